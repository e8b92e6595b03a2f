"""Several users, against the NumPy reference, autograd and exhaustive search."""

import functools

import numpy as np
import oracle
import pytest
import reference_users
import torch
from helpers import BACKENDS, UNEVEN, channels, gaussian, outside_file, stacked
from numpy.testing import assert_allclose
from reference_users import ROWS

import risbf_torch as rb
from risbf_torch.core.utility import UTILITIES
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.solvers.dispatch import METHODS

# On 50 channels of seed 1: the reference's rate, the best known, and the best known of the worst user.
TARGETS = {
    "miso-0dB-1bit": (10.347, 11.151, 2.770),
    "miso-25dB-2bit": (45.038, 45.383, 11.332),
    "crowded-1bit": (22.299, 25.929, None),
    "mimo-2bit": (40.018, 41.168, None),
    "clustered-1bit": (20.142, 23.182, 5.190),
}
SERVING = [method for method in METHODS if method != "pgm"]
WITH_UTILITIES = [method for method in SERVING if method not in ("alternating", "zero_forcing")]


def user_hops(lead=(3,), n_users=3, n_tx=4, n_ris=6, n_rx=2, seed=0):
    rng = np.random.default_rng(seed)
    shapes = [(n_ris, n_tx), (n_users, n_rx, n_ris), (n_users, n_rx, n_tx)]
    return [gaussian(rng, *lead, *shape) for shape in shapes]


def users(*args, wideband=False, **kwargs):
    return rb.Channels(*user_hops(*args, **kwargs), wideband, multiuser=True)


@functools.cache
def on_row(name, method, **options):
    row = ROWS[name]
    given = stacked(row.links(50, seed=1), multiuser=True)
    return rb.solve(given, row.snr_db, row.n_streams, row.bits, method, weights=row.weights, **options)


@pytest.mark.parametrize("name", TARGETS)
def test_the_rates_to_reach(name):
    exact, best, worst = TARGETS[name]
    assert on_row(name, "exact").rate.mean() >= 0.99 * exact
    assert on_row(name, "search").rate.mean() >= 0.995 * best
    assert on_row(name, "unfolded", effort=4).rate.mean() >= 0.97 * best
    if worst:
        assert on_row(name, "search", utility="min").user_rates.amin(-1).mean() >= 0.99 * worst


def test_the_shipped_network_beats_exact_mode():
    shares = [on_row(name, "unfolded").rate.mean() / on_row(name, "exact").rate.mean() for name in TARGETS]
    assert min(shares) >= 1
    assert np.mean(shares) >= 1.03


@pytest.mark.parametrize("method", ["exact", "unfolded", "search"])
@pytest.mark.parametrize("name", ["miso-0dB-1bit", "crowded-1bit"])
def test_each_utility_wins_by_its_own_measure(name, method):
    weights = torch.tensor(ROWS[name].weights)
    rates = {utility: on_row(name, method, utility=utility).user_rates for utility in UTILITIES}
    measures = {
        "sum": lambda r: (weights * r).sum(-1),
        "log": lambda r: (weights * r.log()).sum(-1),
        "min": lambda r: (r / weights).amin(-1),
    }
    if method == "unfolded":
        # On users of equal strength the three optima are close, and a single start may miss the sum's.
        del measures["sum"]
    for utility, measure in measures.items():
        assert max(rates, key=lambda other: measure(rates[other]).mean()) == utility


def test_the_search_beats_the_authors_of_a_public_file():
    import scipy.io

    path = outside_file("guo_four_users.mat")
    weights = scipy.io.loadmat(path)["weight"].ravel()
    given = rb.read_channels(path, multiuser=True, report=lambda text: None)
    assert rb.solve(given, 0.0, 1, None, "search", weights=weights).rate.mean() >= 1.365


def test_user_rates_are_the_references():
    link, rng = user_hops(()), np.random.default_rng(1)
    precoder, phi, weights = gaussian(rng, 3, 4, 2), gaussian(rng, 6), np.array([0.5, 0, 2])
    given, expected = rb.Channels(*link, multiuser=True), reference_users.user_rates(link, precoder, phi, 7.0)
    assert_allclose(rb.user_rates(given, precoder, phi, 7.0), expected)
    assert_allclose(rb.achievable_rate(given, precoder, phi, 7.0, weights), weights @ expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["miso-25dB-2bit", "crowded-1bit", "mimo-2bit"])
def test_twelve_iterations_reach_the_references_states(name, backend):
    row = ROWS[name]
    links = row.links(2, seed=5)
    model = rb.DACBPG(row.n_streams, row.bits, n_layers=12, tolerance=0, backend=backend)
    ours = model(stacked(links, complex, multiuser=True), row.snr_db, weights=row.weights)
    for i, link in enumerate(links):
        theirs = reference_users.dacbpg(link, row.snr_db, row.n_streams, row.bits, row.weights, 12)
        assert_allclose(ours.phi[i], theirs.phi, atol=1e-9)
        assert float(ours.rate[i]) == pytest.approx(row.weights @ theirs.rates, rel=2e-3)


@pytest.mark.parametrize("wideband", [False, True])
def test_gradcheck_of_the_rates(wideband):
    rng = np.random.default_rng(0)
    values = [
        *user_hops((2,), 2, 2, 3),
        gaussian(rng, 2, 2, 2, 2),
        gaussian(rng, 3),
        np.array(3.0),
        [0.5, 2.0],
    ]
    inputs = [torch.tensor(np.array(value), requires_grad=True) for value in values]

    def rates(*x):
        given = rb.Channels(*x[:3], wideband, multiuser=True)
        return rb.user_rates(given, *x[3:6]), rb.achievable_rate(given, *x[3:])

    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True)


@pytest.mark.parametrize("utility", [*UTILITIES, lambda rates: rates.sqrt().sum(-1)])
def test_the_slope_agrees_with_autograd(utility):
    batch = checked_batch(users((2, 3), wideband=True), 0.0, 2, rb.Panel(), [1, 0.5, 2.0], utility)
    objective = batch.problem(slice(0, 2)).objective
    signal = torch.tensor(gaussian(np.random.default_rng(0), 2, 3, 6, 4), requires_grad=True)
    (expected,) = torch.autograd.grad(objective.value(signal).sum(), signal)
    assert_allclose(2 * objective.value_and_slope(signal.detach())[1], expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(18))
def test_the_back_ends_agree(seed):
    rng = np.random.default_rng(seed)
    n_users, n_tx, n_rx = rng.integers(2, 6), rng.choice([2, 5, 17]), rng.choice([1, 2, 3])
    wideband = seed % 4 == 0
    given = users((2, 3) if wideband else (2,), n_users, n_tx, 19, n_rx, seed, wideband=wideband)
    settings = [{"tolerance": 1e-2}, {"step_size": 0.1}, {"learnable": True, "init": "multiuser"}][seed // 6]
    settings |= [{"bits": 1}, {"bits": None}, {"alphabet": UNEVEN}][seed // 2 % 3]
    start = str(rng.choice(["static", "spectral", "soft", "random"]))
    model = rb.DACBPG(min(n_rx, 2), n_layers=5, start=start, utility=UTILITIES[seed % 3], **settings).eval()
    weights = rng.uniform(0.5, 2, n_users) * (np.arange(n_users) != seed % 7)
    kernel = model(given, -8.0, weights=weights, history=True)
    model.backend = "torch"
    with torch.no_grad():
        batched = model(given, -8.0, weights=weights, history=True)
    for field in ("relaxed", "phi", "user_rates", "history", "iterations", "precoder"):
        assert_allclose(getattr(kernel, field), getattr(batched, field), atol=1e-4, err_msg=field)


@pytest.mark.parametrize("method", METHODS)
def test_one_user_gives_the_one_user_rates(method):
    one = channels(n_ris=6)
    given = rb.Channels(one.h_sr, one.h_rd[:, None], one.h_sd[:, None], multiuser=True)
    plain, ours = rb.solve(one, 0.0, 2, method=method), rb.solve(given, 0.0, 2, method=method, weights=[2.0])
    assert plain.user_rates is None
    assert_allclose(ours.user_rates[:, 0], plain.rate)
    assert_allclose(ours.rate, 2 * plain.rate)
    assert ours.precoder.shape == (3, 1, 4, 2)


@pytest.mark.parametrize("method", SERVING)
def test_one_subcarrier_gives_the_narrowband_rates(method):
    wide = rb.Channels(*(hop[:, None] for hop in user_hops()), wideband=True, multiuser=True)
    found = rb.solve(wide, 0.0, 1, method=method)
    assert found.precoder.shape == (3, 1, 3, 4, 1)
    assert_allclose(found.user_rates, rb.solve(users(), 0.0, 1, method=method).user_rates)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("method", WITH_UTILITIES)
def test_users_without_a_channel_or_a_weight_leave_the_others_served(method, utility):
    h_sr, h_rd, h_sd = user_hops(n_users=4)
    h_rd[:, 1] = h_sd[:, 1] = 0
    solve = functools.partial(rb.solve, snr_db=0.0, n_streams=1, method=method, utility=utility)
    rates = solve(rb.Channels(h_sr, h_rd, h_sd, multiuser=True), weights=[1, 1, 0, 1]).user_rates
    alone = solve(rb.Channels(h_sr, h_rd[:, [0, 3]], h_sd[:, [0, 3]], multiuser=True)).user_rates
    assert not rates[:, 1:3].any()
    assert rates.sum() >= 0.95 * alone.sum()
    assert not solve(users(), weights=[0, 0, 0]).user_rates.any()


@pytest.mark.parametrize(("n_users", "n_tx", "snr_db"), [(3, 4, 0.0), (4, 2, 10.0)])
@pytest.mark.parametrize("utility", ["sum", "min"])
def test_the_search_reaches_exhaustive_search_on_8_elements(n_users, n_tx, snr_db, utility):
    given = users((20,), n_users, n_tx, 8, 1)
    found, best = (
        rb.solve(given, snr_db, 1, 1, m, utility=utility).user_rates for m in ("search", "exhaustive")
    )
    measure = torch.sum if utility == "sum" else torch.amin
    assert measure(found, -1).mean() >= 0.995 * measure(best, -1).mean()


@pytest.mark.parametrize("name", TARGETS)
def test_a_held_ris_gets_a_precoder_as_good_as_wmmse(name):
    row = ROWS[name]
    links, phi, theirs = row.links(6), np.ones(row.n_ris), []
    for link in links:
        h = reference_users._root_gain(link, row.snr_db, row.n_streams) * reference_users.effective(link, phi)
        modes = reference_users._strongest_modes(h, row.n_streams)
        precoder = reference_users.to_downlink(np.vstack(h).T, modes, row.n_users)
        for _ in range(60):
            precoder = reference_users.wmmse(h, precoder, row.weights)
        theirs.append(row.weights @ reference_users.user_rates(link, precoder, phi, row.snr_db))
    ours = rb.solve(
        stacked(links, multiuser=True), row.snr_db, row.n_streams, 1, "static", weights=row.weights
    )
    assert ours.rate.mean() >= 0.995 * np.mean(theirs)


@pytest.mark.parametrize("method", ["exact", "unfolded", "refinement", "search"])
def test_an_own_utility(method):
    # On one channel in ten, the sum happens on a better local optimum. So this takes many.
    solve = functools.partial(rb.solve, users((30,), n_rx=1), 0.0, 1, method=method)
    with torch.inference_mode():
        own = solve(utility=lambda rates: rates.log().sum(-1)).user_rates
    assert_allclose(own.log().sum(), solve(utility="log").user_rates.log().sum(), rtol=0.02)
    assert own.log().sum() > solve().user_rates.log().sum()


def test_a_utility_in_numpy_is_refused():
    with pytest.raises(ValueError, match="in torch"):
        rb.solve(users(n_rx=1), 0.0, utility=lambda rates: np.log(rates).sum(-1))


def test_a_network_trains_on_several_users():
    given = users(n_ris=70)
    given.h_rd.requires_grad_()
    model = rb.DACBPG(1, learnable=True, init="multiuser", n_layers=4, utility="log")
    solution = model(given, -10.0)
    solution.rate.sum().backward()
    assert_allclose(
        solution.user_rates.detach(),
        oracle.user_rates(given, solution.precoder.detach(), solution.phi.detach(), -10.0),
    )
    for value in (given.h_rd, *model.parameters()):
        assert value.grad.isfinite().all()
        assert value.grad.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -1, 1]}, "weights must not be negative"),
        ({"weights": [1, np.nan, 1]}, "weights has NaN"),
        ({"weights": [1, 1]}, r"weights must have shape \[..., 3\]"),
        ({"n_streams": 3}, "n_streams must be at most 2.*for each user"),
        ({"utility": "max"}, "utility"),
        ({"utility": lambda rates: rates.sum()}, r"utility must map rates \[..., n_users\]"),
        ({"utility": lambda rates: rates.detach().sum(-1)}, "differentiable"),
        ({"utility": torch.sum, "backend": "numba"}, "utility of your own"),
        ({"method": "pgm"}, "serves one user"),
        ({"channels": channels(), "weights": [1.0]}, "multiuser=True"),
        ({"channels": channels(), "utility": "min"}, "multiuser=True"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.solve(**({"channels": users(), "snr_db": 0.0, "n_streams": 1} | arguments))


def test_a_user_axis_that_does_not_match_and_a_given_precoder_are_refused():
    h_sr, h_rd, h_sd = user_hops()
    with pytest.raises(ValueError, match=r"h_sd must have shape.*n_users"):
        rb.Channels(h_sr, h_rd, h_sd[:, :1], multiuser=True)
    with pytest.raises(ValueError, match="dual uplink"):
        rb.DACBPG(1)(users(), 0.0, precoder=np.ones((3, 4, 1)))
