"""Cascaded channels and real panels, against brute force and against the plain forms."""

import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, channels, gaussian, hops, outside_file, row_channels
from numpy.testing import assert_allclose
from reference import ROWS

import risbf_torch as rb
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.solvers.dispatch import METHODS
from tests.solvers.test_rates import TARGETS


def cascade_of(given):
    return rb.Channels.from_cascaded(
        given.h_rd.mT[..., None] * given.h_sr[..., None, :], given.h_sd, given.wideband
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_search_reaches_brute_force(seed):
    rng, k = np.random.default_rng(seed), 1 + 2 * (seed % 2)
    given = rb.Channels.from_cascaded(gaussian(rng, 6, k, 9, 2, 3), gaussian(rng, 6, k, 2, 3), wideband=True)
    panel = oracle.random_panel(rng, 9, k, n_groups=5)
    best = oracle.best_rate(given, panel, 0.0, 2)
    assert_allclose(rb.solve(given, 0.0, 2, panel=panel, method="exhaustive").rate, best)
    found = rb.solve(given, 0.0, 2, panel=panel, method="search")
    assert_allclose(found.rate, oracle.user_rates(given, found.precoder, found.phi, 0.0)[:, 0])
    assert_allclose(rb.achievable_rate(given, found.precoder, found.phi, 0.0), found.rate)
    assert found.rate.mean() >= 0.999 * best.mean()
    assert found.phi.shape == ((6, k, 9) if len(panel.states) > 1 else (6, 9))


@pytest.mark.parametrize("seed", range(12))
def test_the_back_ends_agree(seed):
    rng, multiuser = np.random.default_rng(seed), seed % 3 == 0
    lead = (2, 3, 2) if multiuser else (2, 3)
    given = rb.Channels.from_cascaded(
        gaussian(rng, *lead, 21, 2, 3), gaussian(rng, *lead, 2, 3), True, multiuser
    )
    panel = oracle.random_panel(rng, 21, 3)
    panel = rb.Panel(None, groups=np.arange(21) // 2, stuck={4: 0.5j}) if seed % 5 == 0 else panel
    options = (
        {"learnable": True, "effort": 2} if seed % 2 else {"start": ["static", "hadamard"][seed // 2 % 2]}
    )
    with torch.no_grad():
        torched, kernel = (
            rb.DACBPG(1, panel=panel, n_layers=5, backend=b, **options)(given, -8.0, history=True)
            for b in BACKENDS
        )
    for field in ("relaxed", "phi", "rate", "history"):
        assert_allclose(getattr(kernel, field), getattr(torched, field), atol=1e-4, err_msg=field)


@pytest.mark.parametrize("name", ["fig3-256-2bit", "fig4-16-1bit", "rayleigh-100-1bit"])
def test_the_cascaded_form_of_a_row_has_one_path_for_each_element_and_the_same_rate(name):
    row, given = ROWS[name], cascade_of(row_channels(name))
    assert given.h_sr.shape == row_channels(name).h_sr.shape
    assert (
        rb.solve(given, row.snr_db, row.n_streams, row.bits, "search").rate.mean() >= 0.998 * TARGETS[name][1]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_group_is_the_sum_of_its_matrices_and_a_stuck_element_is_direct(method):
    given = cascade_of(channels(n_ris=12))
    panel = rb.Panel(2, shape=(4, 3), groups="columns", stuck={4: 1})
    matrices = given.cascaded.clone()
    direct, matrices[:, 4] = given.h_sd + 1j * matrices[:, 4] * (method != "no_ris"), 0
    small = rb.Channels.from_cascaded(matrices.unflatten(1, (4, 3)).sum(1), direct)
    ours, plain = (
        rb.solve(channels(n_ris=12), 0.0, 2, panel=panel, method=method),
        rb.solve(small, 0.0, 2, 2, method),
    )
    assert_allclose(ours.rate.mean(), plain.rate.mean(), rtol=0.02 if method == "unfolded" else 1e-5)
    assert_allclose(ours.rate, oracle.user_rates(given, ours.precoder, ours.phi, 0.0)[:, 0])


def test_grouping_makes_the_problem_smaller():
    given = rb.scenarios.preset("rician", n_ris=(16, 16), n_tx=4, n_rx=2).draw(1)
    batch = checked_batch(given, 0.0, 1, rb.Panel(shape=(16, 16), groups="rows"))
    assert batch.hops[0].shape[-2] == 16 * 2
    assert rb.Panel(shape=(3, 4), groups=(2, 2)).labels(12).tolist() == [0, 0, 1, 1, 0, 0, 1, 1, 2, 2, 3, 3]


def test_the_contest_panel():
    data = np.load(outside_file("spcup_2021.npz"))
    direct, columns = (
        np.fft.fft(data[key], 500, axis=1).astype(np.complex64) for key in ("direct_taps", "cascaded_taps")
    )

    def search(cascaded, panel):
        given = rb.Channels.from_cascaded(
            cascaded[..., None, None], direct[: len(cascaded), :, None, None], True
        )
        return rb.solve(given, 125.0, 1, panel=panel, method="search").rate

    rates = search(columns, rb.Panel(states=data["states"]))
    assert rates.mean() >= 0.999 * 11.454
    panel = rb.Panel(states=data["states"], shape=(64, 64), groups="columns")
    assert_allclose(search(np.tile(columns[:3] / 64, 64), panel), rates[:3], rtol=1e-4)


def test_gradients_reach_cascaded_channels_that_an_optimiser_moves():
    matrices = torch.tensor(gaussian(np.random.default_rng(0), 3, 8, 2, 3), requires_grad=True)
    given, model = (
        rb.Channels.from_cascaded(matrices),
        rb.load_pretrained(panel=rb.Panel(groups=np.arange(8) // 2)),
    )
    rates = []
    for _ in range(2):
        rates.append(model(given, 0.0).rate.sum())
        (direction,) = torch.autograd.grad(rates[-1], matrices)
        with torch.no_grad():
            matrices += 1e-3 * direction
    assert rates[1] > rates[0]


def test_a_result_does_not_depend_on_the_rank_of_its_batch_mates():
    matrices = cascade_of(channels(n_ris=70)).cascaded
    alone = rb.solve(rb.Channels.from_cascaded(matrices[:1]), -10.0, 2, method="unfolded").rate
    matrices[1] += torch.tensor(gaussian(np.random.default_rng(0), 70, 3, 4))
    assert_allclose(
        rb.solve(rb.Channels.from_cascaded(matrices), -10.0, 2, method="unfolded").rate[:1], alone
    )


def test_tracking_on_a_panel_whose_states_vary():
    rng = np.random.default_rng(3)
    panel = rb.Panel(states=np.exp(1j * (np.arange(4) * 1.5 + rng.normal(0, 0.1, (3, 9, 4)))), stuck={2: 3})
    given = channels((3, 3), wideband=True)
    best = rb.solve(given, 0.0, 2, panel=panel, method="search")
    for start in (best, best.states, best.phi):
        assert torch.equal(rb.DACBPG(2, panel=panel)(given, 0.0, start=start).states, best.states)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.Panel(groups="columns"), "needs the panel's shape"),
        (lambda: rb.Panel(shape=(2, 2), groups="diagonals"), "groups"),
        (lambda: rb.Panel(shape=(2, 2), groups=[0, 1, 2]), "4 in shape, 3 in groups"),
        (lambda: rb.Panel(stuck={0: 2}), "each state of stuck"),
        (lambda: rb.Panel(None, stuck={0: 0}), "must give coefficients"),
        (lambda: rb.Panel(states=np.ones((2, 2, 2, 2))), "states must have shape"),
        (lambda: rb.Panel(3, states=[1, -1]), "contradicts"),
        (
            lambda: rb.solve(channels(), 0.0, 1, panel=rb.Panel(shape=(2, 2))),
            "4 elements in its shape.*have 9",
        ),
        (lambda: rb.solve(channels(), 0.0, 1, panel=rb.Panel(stuck={9: 0})), "each element of stuck"),
        (
            lambda: rb.solve(channels(), 0.0, 1, panel=rb.Panel(states=[[[1, -1]], [[1, 1j]]])),
            "2 subcarriers",
        ),
        (lambda: rb.solve(channels(), 0.0, 1, 3, panel=rb.Panel(2)), "cannot go with a panel"),
        (lambda: rb.Channels.from_cascaded(np.ones((9, 3, 5)), hops()[2]), "h_sd must have shape"),
    ],
)
def test_bad_panels(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_refilling_a_cascaded_array_cannot_make_the_rate_false(kind):
    first, second = gaussian(np.random.default_rng(0), 2, 8, 2, 3)
    with torch.inference_mode():
        array = kind(first)
        given = rb.Channels.from_cascaded(array)
        before = rb.solve(given, 0.0).rate
        array[:] = kind(second)
        assert rb.solve(given, 0.0).rate == before
        for _ in range(2):
            found = rb.solve(given, 0.0)
            assert_allclose(found.rate, rb.achievable_rate(given, found.precoder, found.phi, 0.0))
            given.cascaded.copy_(torch.tensor(second))
