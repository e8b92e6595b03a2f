"""The solvers on STAR panels."""

import numpy as np
import pytest
import surfaces
import torch
from helpers import BACKENDS
from numpy.testing import assert_allclose
from star_optimum import fairest_rates
from surfaces import drawn

import risbf_torch as rb
from risbf_torch.core.rates import scored

_TABLES = 0.7 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 2, 5, 3)))
MEASURED = rb.Panel(states=_TABLES[0], transmission=_TABLES[1], groups=[1, 0, 1, 2, 0], stuck={2: 1})


@pytest.mark.parametrize("n_tx", [1, 4])
@pytest.mark.parametrize("protocol", ["mode_switching", "coupled_phases"])
def test_a_user_on_each_side_is_served_fairly(protocol, n_tx):
    given = drawn(10, 6, n_users=2, n_rx=1, n_tx=n_tx, direct=False).with_behind([False, True])
    panel = rb.Panel.star(protocol)
    best = fairest_rates(given, panel, 5.0)
    for method, mean_share, least_share in (
        ("search", 0.99, 0.9),
        ("exact", 0.9, 0.3),
        ("unfolded", 0.9, 0.3),
    ):
        least = rb.solve(given, 5.0, method=method, panel=panel, utility="min").user_rates.amin(-1).numpy()
        assert least.mean() > mean_share * best.mean(), method
        assert ((least > least_share * best) & (least < 1.0001 * best)).all(), method


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["exact", "unfolded", "refinement", "hadamard"])
def test_a_solution_carries_both_sides(method, backend):
    given = drawn(n_users=2, n_subcarriers=2).with_behind([[False, True], [True, True]])
    solution = rb.solve(given, 0.0, method=method, panel=MEASURED, backend=backend)
    assert_allclose(solution.phi, surfaces.coefficients(MEASURED, solution.states), atol=1e-12)
    assert torch.cat([solution.reflection, solution.transmission], -1).equal(solution.phi)
    assert solution.states[:, 2].tolist() == [1, 1]
    assert solution.states[:, 1].equal(solution.states[:, 4])
    expected = surfaces.user_rates(given, solution, 0.0)
    assert_allclose(solution.user_rates, expected, atol=1e-9)
    assert_allclose(scored(solution, given, 0.0).user_rates, expected, atol=1e-9)


@pytest.mark.parametrize("method", ["zero_forcing", "static", "no_ris"])
def test_the_baselines_report_true_rates_on_an_estimate(method):
    given = drawn(n_users=2, n_rx=1).with_behind([False, True]).with_error(0.01)
    solution = rb.solve(given, 5.0, method=method, panel=rb.Panel.star())
    assert_allclose(solution.user_rates, surfaces.user_rates(given, solution, 5.0), atol=1e-9)


@pytest.mark.parametrize("cascaded", [False, True])
def test_one_users_optimum_is_that_of_brute_force(cascaded):
    given = hops = drawn(n_subcarriers=2).with_behind([True, False])
    if cascaded:
        matrices = torch.einsum("bkrn,bknt->bknrt", given.h_rd, given.h_sr)
        given = rb.Channels.from_cascaded(matrices, given.h_sd, wideband=True, behind=given.behind)
    solution = rb.solve(given, 0.0, method="exhaustive", panel=MEASURED)
    assert_allclose(solution.rate, surfaces.best_rate(hops, MEASURED, 0.0))


def test_a_panel_that_only_transmits_is_an_ordinary_one_to_those_behind_it():
    given, panel = drawn(), rb.Panel(states=[0, 0], transmission=[1, -1])
    through = rb.solve(given.with_behind(True), 0.0, method="exhaustive", panel=panel)
    assert_allclose(through.transmission, rb.solve(given, 0.0, method="exhaustive").phi)


def test_without_sides_every_user_is_in_front():
    given = drawn(n_subcarriers=2)
    solution = rb.solve(given, 0.0, panel=MEASURED)
    expected = surfaces.coefficients(MEASURED, solution.states)
    assert_allclose(torch.cat([solution.phi, solution.transmission], -1), expected, atol=1e-12)
    assert_allclose(solution.rate, rb.achievable_rate(given, solution.precoder, solution.phi, 0.0))


def test_a_start_keeps_states_that_differ_only_behind_the_panel():
    given, panel = drawn(n_users=2).with_behind([False, True]), rb.Panel.star()
    first = rb.solve(given, 0.0, method="random", panel=panel)
    assert {2, 3} <= set(first.states.flatten().tolist())
    unmoving = rb.DACBPG(1, panel=panel, n_layers=1, step_size=1e-9)
    for start in (first, first.phi, first.states):
        assert unmoving(given, 0.0, start=start).states.equal(first.states)


def test_a_static_panel_reflects_and_transmits_in_turn():
    given = drawn(n_users=2).with_behind([False, True])
    solution = rb.solve(given, 0.0, method="static", panel=rb.Panel.star(groups=[0, 1, 1, 2, 3]))
    assert solution.reflection[0].tolist() == [1, 0, 0, 1, 0]
    assert solution.transmission[0].tolist() == [0, 1, 1, 0, 1]


@pytest.mark.parametrize("method", ["pgm", "alternating"])
def test_the_baselines_with_one_phase_for_each_element_refuse_by_name(method):
    with pytest.raises(ValueError, match=f"method='{method}'.*STAR"):
        rb.solve(drawn().with_behind(True), 0.0, method=method, panel=rb.Panel.star())
