"""Alternating optimisation and zero forcing, against the plain NumPy of reference_users."""

import itertools

import numpy as np
import pytest
import reference_users
import scipy.linalg
import torch
from helpers import UNEVEN, channels, gaussian, water_filled_rate
from numpy.testing import assert_allclose, assert_equal

import risbf_torch as rb
from risbf_torch.multistart import restarts
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.solvers.precoders import Reception, block_diagonalisation, wmmse

both = pytest.mark.parametrize("method", ["alternating", "zero_forcing"])
# What reference_users.alternating gets on links(50, seed=1).
TEXTBOOK = {
    "miso-0dB-1bit": 9.648,
    "miso-25dB-2bit": 28.497,
    "crowded-1bit": 20.278,
    "mimo-2bit": 37.215,
    "clustered-1bit": 12.607,
}


def hops(lead=(3,), n_users=3, n_tx=4, n_rx=2, n_ris=8):
    rng = np.random.default_rng(0)
    shapes = (n_ris, n_tx), (n_users, n_rx, n_ris), (n_users, n_rx, n_tx)
    return [gaussian(rng, *lead, *shape) for shape in shapes]


def users(*args, **kwargs):
    return rb.Channels(*hops(*args, **kwargs), multiuser=True)


def plain_rates(links, solution, snr_db):
    each = zip(links, solution.precoder.numpy(), solution.phi.numpy(), strict=True)
    return np.array([reference_users.user_rates(*arguments, snr_db) for arguments in each])


def test_wmmse_and_the_slope_are_the_textbooks():
    rng, weights = np.random.default_rng(0), torch.tensor([0.5, 1.0, 0.2], dtype=torch.float64)
    h, start = gaussian(rng, 3, 2, 4), gaussian(rng, 3, 4, 2)
    want = reference_users.wmmse(h / 6**0.5, start, weights.numpy())
    got = wmmse(torch.tensor(h), torch.tensor(np.hstack(start) / 6**0.5), weights, 1)
    assert_allclose(got * 6**0.5, np.hstack(want))
    heard = torch.tensor(h @ np.hstack(start), requires_grad=True)
    Reception.of(heard).value(weights).backward()
    assert_allclose(2 * Reception.of(heard.detach()).slope(weights), heard.grad)


@pytest.mark.parametrize("last_weight, n_served", [(0.8, 6), (0.2, 5)])
def test_block_diagonalisation_water_fills_the_null_spaces_or_drops_a_stream_for_more(last_weight, n_served):
    h, weights = 30 * gaussian(np.random.default_rng(0), 3, 2, 8), np.array([0.5, 1.0, last_weight])
    spaces = [scipy.linalg.null_space(np.vstack(np.delete(h, k, 0))) for k in range(3)]
    gains = np.array([scipy.linalg.svdvals(own @ space) ** 2 for own, space in zip(h, spaces, strict=True)])
    powers = weights[:, None] * (1 + (1 / gains).sum()) / (2 * weights.sum()) - 1 / gains
    classic = weights @ np.log2(1 + powers * gains).sum(1)
    precoder = block_diagonalisation(torch.tensor(h), torch.tensor(weights), 2).numpy()
    link = np.zeros((1, 8)), np.zeros((3, 2, 1)), h
    rate = weights @ reference_users.user_rates(
        link, 6**0.5 * np.stack(np.hsplit(precoder, 3)), np.ones(1), 0.0
    )
    assert precoder.any(0).sum() == n_served
    assert rate == pytest.approx(classic) if n_served == 6 else rate > classic


@pytest.mark.parametrize(
    "name, method",
    [
        *((name, "alternating") for name in TEXTBOOK),
        ("crowded-1bit", "zero_forcing"),
        ("mimo-2bit", "zero_forcing"),
    ],
)
def test_they_reach_the_textbook_rates(name, method):
    row = reference_users.ROWS[name]
    links = row.links(50, seed=1)
    given = rb.Channels(*map(np.stack, zip(*links, strict=True)), multiuser=True)
    solution = rb.solve(given, row.snr_db, row.n_streams, row.bits, method, weights=row.weights)
    assert_allclose(solution.user_rates, plain_rates(links, solution, row.snr_db), atol=1e-6)
    assert solution.rate.mean() > TEXTBOOK[name]


def test_zero_forcing_chooses_among_more_users_than_antennas():
    given = users(n_users=6, n_tx=3, n_rx=1)
    solution = rb.solve(given, 30.0, 1, method="zero_forcing")
    heard = (given.matrix(solution.phi)[:, :, 0] @ solution.precoder[..., 0].mT).abs()
    served = solution.user_rates > 1e-9
    assert served.sum(-1).tolist() == [3, 3, 3]
    assert (heard * (1 - torch.eye(6)))[served].max() < 1e-10


@both
@pytest.mark.parametrize("bits", [2, None])
def test_one_user_gets_water_filling_and_nearly_exact_modes_rate(method, bits):
    given = channels((6,), n_ris=16)
    solution = rb.solve(given, 0.0, 2, bits, method)
    assert_allclose(solution.rate, water_filled_rate(given, solution.phi, 0.0, 2), rtol=1e-6)
    assert solution.rate.mean() > 0.97 * rb.solve(given, 0.0, 2, bits, backend="torch").rate.mean()


@both
def test_users_without_a_channel_or_a_weight_change_nothing_for_the_others(method):
    h_sr, h_rd, h_sd = hops(n_users=4)
    h_rd[:, 1] = h_sd[:, 1] = h_sr[2] = h_sd[2] = 0
    solution = rb.solve(
        rb.Channels(h_sr, h_rd, h_sd, multiuser=True), 5.0, 2, 2, method, weights=[1, 2, 3, 0]
    )
    rest = rb.Channels(h_sr, h_rd[:, ::2], h_sd[:, ::2], multiuser=True)
    assert not solution.user_rates[:, 1::2].any()
    assert not solution.user_rates[2].any()
    assert_allclose(solution.rate, rb.solve(rest, 5.0, 2, 2, method, weights=[1, 3]).rate, rtol=0.02)


@both
def test_a_channels_result_is_its_own_and_one_subcarrier_is_narrowband(method):
    whole = rb.solve(users(), 5.0, 2, 2, method)
    alone = rb.Channels(*(hop[1:2] for hop in hops()), wideband=True, multiuser=True)
    assert_allclose(rb.solve(alone, 5.0, 2, 2, method).user_rates, whole.user_rates[1], rtol=1e-6)


@pytest.mark.parametrize("method, share", [("alternating", 0.93), ("zero_forcing", 0.97)])
def test_any_panel_comes_near_brute_force(method, share):
    rng, labels = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2, 3])
    table = UNEVEN * (1 + 0.2 * gaussian(rng, 2, 7, 3))
    cascaded, h_sd = gaussian(rng, 8, 2, 2, 7, 1, 3), gaussian(rng, 8, 2, 2, 1, 3)
    given = rb.Channels.from_cascaded(cascaded, h_sd, wideband=True, multiuser=True)
    solution = rb.solve(
        given, 20.0, 1, method=method, panel=rb.Panel(states=table, groups=labels, stuck={4: 1})
    )
    settings = np.array(list(itertools.product(range(3), repeat=4)))[:, labels]
    settings[:, 4] = 1
    assert (solution.states.numpy()[:, None] == settings).all(-1).any(-1).all()
    assert_allclose(solution.phi, table[:, np.arange(7), solution.states].swapaxes(0, 1))
    assert_allclose(solution.rate, rb.achievable_rate(given, solution.precoder, solution.phi, 20.0))
    # At this SNR, zero forcing with equal powers is nearly the best precoder.
    h = np.einsum("ksn,bkunt->sbkut", table[:, np.arange(7), settings], cascaded[..., 0, :]) + h_sd[..., 0, :]
    best = np.log2(1 + 50 / (abs(np.linalg.pinv(h)) ** 2).sum(-2)).sum(-1).mean(-1).max(0)
    assert solution.rate.mean() > share * best.mean()


@both
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("rank_one", [False, True])
def test_from_the_weakest_links_to_the_strongest(method, dtype, rank_one):
    h_sr, h_rd, _ = hops(())
    h_sr = h_sr[:, :1] * h_sr[:1] if rank_one else h_sr
    given = rb.Channels(1e-5 * h_sr, 1e-4 * h_rd, multiuser=True).to(dtype)
    snr_db = torch.linspace(-250, 180, 12) + 160
    solution = rb.solve(given, snr_db, 2, 1, method)
    assert_allclose(solution.precoder.abs().square().sum((1, 2, 3)), 6, rtol=1e-5)
    assert_allclose(
        solution.user_rates, rb.user_rates(given, solution.precoder, solution.phi, snr_db), atol=1e-3
    )
    assert (solution.rate[5:].diff() > 0).all()


@both
def test_a_channel_that_a_static_ris_cancels_is_no_trap(method):
    given = rb.Channels(np.ones((4, 1)), np.array([[1.0, -1, 1, -1]]))
    assert_allclose(rb.solve(given, 0.0, 1, 1, method).rate, np.log2(17))


@both
@pytest.mark.parametrize("utility", ["min", "log", lambda rates: rates.sqrt().sum(-1)])
def test_other_utilities_are_refused_by_name(method, utility):
    with pytest.raises(ValueError, match=f"method='{method}' .* utility="):
        rb.solve(users(), 0.0, 1, method=method, utility=utility)


def crowded(count=12):
    return rb.scenarios.preset("rayleigh", n_users=6, n_rx=1, n_tx=3, n_ris=8).draw(count, seed=4)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_static_ris_serves_the_right_users_of_a_crowd(backend):
    given, snr = crowded(), 100.0
    h = given.matrix(torch.ones(8))[:, :, 0].numpy().astype(complex)
    # Zero forcing with equal power, for the best three of the six
    best = 0
    for chosen in itertools.combinations(range(6), 3):
        costs = (abs(np.linalg.inv(h[:, chosen])) ** 2).sum(1)
        best = np.maximum(best, np.log2(1 + snr / 3 / costs).sum(-1))
    found = rb.solve(given, 20.0, method="static", backend=backend).rate.numpy()
    assert found.mean() > 0.995 * best.mean()


@pytest.mark.parametrize("method", ["unfolded", "search", "refinement", "hadamard", "exhaustive"])
def test_no_choice_of_states_loses_to_a_static_ris_in_a_crowd(method):
    given, weights = crowded(6), [1, 2, 0, 1, 3, 1]
    given = given.with_parts(h_sr=given.h_sr * 0.01)  # so that only the precoder matters
    static, found = (rb.solve(given, 20.0, method=each, weights=weights) for each in ("static", method))
    assert (found.rate >= static.rate * (1 - 1e-5)).all()
    assert not static.user_rates[:, 2].any()


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("utility", ["sum", "log", "min"])
def test_the_network_never_loses_to_a_static_ris_however_strong_the_panel(utility, wideband):
    bands = {"n_subcarriers": 3} if wideband else {}
    given = rb.scenarios.preset("rayleigh", n_users=5, n_rx=2, n_tx=3, n_ris=8, **bands).draw(40, seed=2)
    strength = torch.logspace(-2, 1, 40).view(-1, *[1] * (given.h_sr.ndim - 1))
    given, snr_db = given.with_parts(h_sr=given.h_sr * strength), torch.tensor([[-20.0], [5.0], [30.0]])
    static, found = (
        rb.solve(given, snr_db, 1, method=each, utility=utility).user_rates for each in ("static", "unfolded")
    )
    worth = {"sum": torch.sum, "log": lambda r, dim: r.log().mean(dim).exp(), "min": torch.amin}[utility]
    assert (worth(found, -1) >= worth(static, -1) * (1 - 1e-4)).all()


@pytest.mark.parametrize("utility", ["sum", "log", "min"])
def test_nor_does_it_lose_under_uneven_weights_with_a_dead_user(utility):
    given = rb.scenarios.preset("rayleigh", n_users=5, n_rx=1, n_tx=3, n_ris=8).draw(40, seed=3)
    alive, weights = torch.tensor([1, 1, 1, 1, 0])[:, None, None], torch.tensor([9, 1, 3, 0.5, 2])
    given = given.with_parts(h_sr=given.h_sr * 0.01, h_rd=given.h_rd * alive, h_sd=given.h_sd * alive)
    rates = [
        rb.solve(given, 20.0, method=m, weights=weights, utility=utility) for m in ("static", "unfolded")
    ]
    rates, weights = torch.stack([each.user_rates[:, :4] for each in rates]), weights[:4]
    static, found = {
        "sum": (rates * weights).sum(-1),
        "log": (rates.log() * weights / weights.sum()).sum(-1).exp(),
        "min": (rates / weights).amin(-1),
    }[utility]
    assert (found >= static * (1 - 1e-4)).all()


def test_the_bound_on_a_rate_pools_the_antennas_of_the_users_above_each_weight():
    given = rb.scenarios.preset("rayleigh", n_users=3, n_rx=2, n_tx=3, n_ris=8).draw(4, seed=2)

    def pooled(*chosen):
        one = rb.Channels(given.h_sr, *(hop[:, chosen].flatten(1, 2) for hop in (given.h_rd, given.h_sd)))
        return rb.solve(one, 7.0, min(3, one.n_rx), method="static").rate

    batch, weights = (
        checked_batch(given, 7.0, 1, rb.Panel(bits=1)),
        torch.tensor([2.0, 0.5, 3.0]).expand(4, 3),
    )
    found = restarts._rate_bound(batch.problem(slice(0, 4)), batch.relaxation.static, weights)
    assert_allclose(found, 0.5 * pooled(0, 1, 2) + 1.5 * pooled(0, 2) + pooled(2), rtol=1e-5)


@pytest.mark.parametrize("weights", [None, [1, 4, 0.5, 1, 2, 0]])
def test_the_network_tries_a_static_ris_only_where_it_can_win(weights, monkeypatch):
    given = rb.scenarios.preset("rayleigh", n_users=6, n_rx=1, n_tx=3, n_ris=64).draw(4, seed=4)
    given = given.with_parts(h_sr=given.h_sr * torch.tensor([1, 0.001, 1, 1])[:, None, None])
    tried, best_precoded = [], restarts.best_precoded

    def watched(descend, batch, setting):
        if setting is batch.relaxation.static:
            tried.append(batch.index)
        return best_precoded(descend, batch, setting)

    monkeypatch.setattr(restarts, "best_precoded", watched)
    rb.solve(given, -20.0, method="unfolded", weights=weights)
    assert_equal(tried, [[1]])
