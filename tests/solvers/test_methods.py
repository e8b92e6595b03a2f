"""The baselines and the search, against plain loops."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import UNEVEN, channels, plain_rate, water_filled_rate
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.solvers import exhaustive
from risbf_torch.solvers.dispatch import METHODS


def best_of(given, settings, snr_db, n_streams):
    return water_filled_rate(given, np.array(settings)[:, None], snr_db, n_streams).max(0)


@pytest.mark.parametrize("snr_db", [-20.0, 0.0, 30.0])
@pytest.mark.parametrize(("n_tx", "n_rx"), [(5, 3), (3, 6)])
def test_fixed_settings_are_water_filled(snr_db, n_tx, n_rx):
    given = channels(n_tx=n_tx, n_rx=n_rx)
    for method, phi in (("no_ris", np.zeros(9)), ("static", np.ones(9)), ("random", None)):
        solution = rb.solve(given, snr_db, 3, 2, method)
        assert_allclose(
            solution.rate, water_filled_rate(given, solution.phi if phi is None else phi, snr_db, 3)
        )


def test_the_random_ris_follows_its_seed():
    given = channels(n_ris=400)
    first, again, other = (rb.solve(given, 0.0, 1, 2, "random", seed=seed).states for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert first[0].bincount().min() > 70


@pytest.mark.parametrize("n_ris", [1, 8, 11])
@pytest.mark.parametrize("wideband", [False, True])
def test_hadamard_keeps_the_best_column(n_ris, wideband):
    given = channels((4, 2) if wideband else (4,), n_ris=n_ris, wideband=wideband)
    columns = scipy.linalg.hadamard(1 << (n_ris - 1).bit_length())[:n_ris].T
    assert_allclose(rb.solve(given, 0.0, 2, 2, "hadamard").rate, best_of(given, columns, 0.0, 2))


@pytest.mark.parametrize("table", [[1, -1], UNEVEN])
@pytest.mark.parametrize("wideband", [False, True])
def test_refinement_ends_where_no_element_can_gain(table, wideband):
    given = channels((4, 3) if wideband else (4,), wideband=wideband)
    solution = rb.solve(given, 0.0, 2, alphabet=table, method="refinement")
    assert_allclose(solution.rate, water_filled_rate(given, solution.phi, 0.0, 2))
    for element, state in itertools.product(range(9), table):
        phi = solution.phi.clone()
        phi[:, element] = state
        assert (plain_rate(given, solution.precoder, phi, 0.0) <= solution.rate.numpy() + 1e-9).all()


@pytest.mark.parametrize(("table", "n_ris"), [([1, -1], 9), ([1, 1j, -1, -1j], 4), (UNEVEN, 5), ([1, -1], 1)])
@pytest.mark.parametrize(("n_streams", "snr_db", "wideband"), [(1, 0, False), (2, -15, True), (3, 20, False)])
@pytest.mark.parametrize("block", [2**18, 8])
def test_exhaustive_search_equals_a_plain_loop(table, n_ris, n_streams, snr_db, wideband, block, monkeypatch):
    monkeypatch.setattr(exhaustive, "_BLOCK", block)
    given = channels((3, 2) if wideband else (3,), n_ris=n_ris, direct=n_streams != 2, wideband=wideband)
    expected = best_of(given, list(itertools.product(table, repeat=n_ris)), snr_db, n_streams)
    assert_allclose(rb.solve(given, snr_db, n_streams, alphabet=table, method="exhaustive").rate, expected)


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("exhaustive", "no_ris")])
@pytest.mark.parametrize(("bits", "n_ris"), [(1, 10), (2, 5)])
def test_no_method_beats_exhaustive_search(method, bits, n_ris):
    given = channels((20,), n_ris=n_ris)
    assert (
        rb.solve(given, 0.0, 2, bits, method).rate <= rb.solve(given, 0.0, 2, bits, "exhaustive").rate + 1e-9
    ).all()


@pytest.mark.parametrize("table", [UNEVEN, rb.lossy_alphabet(2)])
@pytest.mark.parametrize(("direct", "snr_db"), [(True, 0.0), (False, -15.0), (False, 15.0)])
def test_search_reaches_exhaustive_search_with_real_alphabets(table, direct, snr_db):
    given = channels((30,), direct=direct, dtype=np.complex64)
    found, best = (
        rb.solve(given, snr_db, 2, alphabet=table, method=m).rate.mean() for m in ("search", "exhaustive")
    )
    assert found >= 0.999 * best


@pytest.mark.parametrize("states", [{"bits": 1}, {"bits": 3}, {"bits": None}, {"alphabet": UNEVEN}])
@pytest.mark.parametrize("wideband", [False, True])
def test_search_is_seeded_and_never_falls_below_exact_mode_or_a_lower_effort(states, wideband):
    given = channels((12, 2), n_ris=24, dtype=np.complex64, wideband=wideband)
    exact = rb.solve(given, 0.0, 3, **states).rate
    low, high, again = (rb.solve(given, 0.0, 3, method="search", effort=e, **states).rate for e in (1, 3, 3))
    assert (low >= exact).all()
    assert (high >= low).all()
    assert torch.equal(high, again)
    assert high.mean() > exact.mean()


@pytest.mark.parametrize("direct", [False, True])
def test_continuous_pgm_finds_the_closed_form_of_a_single_antenna_link(direct):
    given = channels((5,), 1, 20, 1, direct)
    total = (given.h_rd[:, 0] * given.h_sr[..., 0]).abs().sum(1) + (
        given.h_sd.abs().flatten() if direct else 0
    )
    assert_allclose(rb.solve(given, 0.0, 1, None, "pgm").rate, torch.log2(1 + total**2), rtol=1e-3)


def test_the_lossy_model():
    theta = np.arange(4) * np.pi / 2
    beta = 0.8 * ((np.sin(theta - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2
    assert_allclose(rb.lossy_alphabet(2), beta * np.exp(1j * theta))
    assert_allclose(rb.lossy_alphabet(1, beta_min=1), [1, -1], atol=1e-12)


@pytest.mark.parametrize("strength", [1e-2, 1e-4])
def test_pgm_with_a_faint_direct_link_does_as_well_as_with_none(strength):
    drawn = rb.scenarios.preset("rayleigh", n_ris=25).draw(6)
    faint, none = (
        rb.solve(rb.Channels(drawn.h_sr, drawn.h_rd, h_sd), 0.0, 4, None, "pgm").rate.mean()
        for h_sd in (strength * drawn.h_sd, None)
    )
    assert faint >= 0.99 * none


def test_pgm_relaxes_an_on_off_panel_to_a_circle_through_its_states():
    given = channels((8,), n_ris=16)
    ours, static = (rb.solve(given, 0.0, 2, method=m, alphabet=[0, 1]) for m in ("pgm", "static"))
    assert_allclose((ours.relaxed - 0.5).abs(), 0.5)
    assert ours.rate.mean() > static.rate.mean()
