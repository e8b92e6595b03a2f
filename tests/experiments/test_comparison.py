"""`rb.compare`: the grid, the scores, and what happens when a method fails."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import ROOT, channels, water_filled_rate
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb

SMALL = {"n_tx": 4, "n_rx": 2, "n_ris": 6}


def scenario(**changes):
    return rb.scenarios.preset("rayleigh", **SMALL | changes)


def zeros(given, snr_db):
    return torch.zeros(len(given), given.n_ris, dtype=torch.int64)


def test_a_grid_gives_what_solve_gives_with_paired_intervals():
    methods = {"fixed": "static", "paper": "exact"}
    grid = {"snr_db": np.array([-15.0, -5.0]), "bits": [1, None], "n_tx": range(2, 4)}
    table = rb.compare(methods, scenario(), **grid, n_streams=2, count=7, seed=3)
    assert len({tuple(row[key] for key in ("method", *grid)) for row in table.rows}) == len(table.rows) == 16
    for row in table.rows:
        drawn = scenario(n_tx=row["n_tx"]).draw(7, 3)
        own, base = (
            rb.solve(drawn, row["snr_db"], 2, row["bits"], method).rate.double().numpy()
            for method in (methods[row["method"]], "static")
        )
        assert_allclose(table.rates(row["method"], **{key: row[key] for key in grid}), own, rtol=1e-5)
        for key, values in (("rate", own), ("gain", own - base)):
            interval = scipy.stats.t.ppf(0.975, 6) * scipy.stats.sem(values)
            assert_allclose([row[key], row[f"{key}_ci95"]], [values.mean(), interval], atol=1e-5)
        assert row["time_s"] > 0


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {"bits": 2, "n_streams": 2}),
        ({"n_subcarriers": 5}, {"estimation_error": 0.3}),
        ({"n_users": 3}, {"weights": [1, 2, 0.5], "utility": "min"}),
        ({"n_users": 3, "n_subcarriers": 2}, {"n_streams": 2}),
        ({"n_subcarriers": 5}, {"panel": rb.Panel(states=np.linspace([[1, -1j]], [[0.9j, -1]], 5))}),
    ],
)
def test_the_static_states_score_what_static_does(changes, settings):
    def as_coefficients(given, snr_db, panel):
        phi = panel.states[:, 0, :1].expand(len(given), -1, given.n_ris)
        return phi.squeeze(1).numpy()

    methods = {"static": "static", "states": zeros, "phi": as_coefficients, "one": lambda c, _: [0] * c.n_ris}
    table = rb.compare(methods, scenario(**changes), -3.0, count=5, **settings)
    for name in methods:
        assert_allclose(table.rates(name), table.rates("static"), rtol=1e-3 if "n_users" in changes else 1e-5)


def test_coefficients_get_the_water_filling_precoder():
    given, phi = channels((4,)), np.exp(2j * np.pi * np.random.default_rng(0).random((4, 9)))
    table = rb.compare({"mine": lambda *_: phi}, given, 3.0, bits=None, n_streams=3)
    assert_allclose(table.rates("mine"), water_filled_rate(given, phi, 3.0, 3))


def test_a_method_can_neither_claim_a_rate_nor_change_the_channels():
    def boastful(given, snr_db):
        found = rb.solve(given, snr_db, method="static")
        given.h_sd.mul_(100)
        return rb.Solution(found.precoder, None, found.phi, None, found.rate + 100, None)

    given = channels((2, 3))
    table = rb.compare([boastful, "static"], given, 0.0)
    expected = rb.solve(channels((2, 3)), 0.0, method="static").rate.flatten()
    assert_allclose([table.rates("boastful"), table.rates("static")], [expected] * 2)
    assert_array_equal(given.h_sd, channels((2, 3)).h_sd)


def test_methods_see_the_estimates_and_are_scored_on_the_truth():
    methods = {"noisy": "exact", "known": {"method": "exact", "known_channels": True}}
    table = rb.compare(methods, scenario(), 0.0, estimation_error=[0.0, 0.5], count=300, against="known")
    truth = scenario().draw(300)
    found = rb.solve(rb.scenarios.estimate(truth, 0.5, mean_powers=scenario().mean_powers()), 0.0)
    expected = rb.achievable_rate(truth, found.precoder, found.phi, 0.0)
    assert_allclose(table.rates("noisy", estimation_error=0.5), expected, rtol=1e-4)
    assert [np.sign(row["gain"]) for row in table.rows] == [0, 0, -1, 0]


def test_networks_and_checkpoints_are_methods():
    network = rb.load_pretrained(bits=2, n_streams=2).train()
    methods = {"built in": "unfolded", "module": network, "file": ROOT / "checkpoints" / "2bit.ckpt"}
    table = rb.compare(methods, scenario(), 0.0, bits=2, count=4)
    for name in methods:
        assert_allclose(
            table.rates(name), rb.solve(scenario().draw(4), 0.0, 2, 2, "unfolded").rate, rtol=1e-5
        )
    assert network.training


def test_a_function_may_use_autograd():
    def ascent(given, snr_db):
        angles = torch.zeros(len(given), given.n_ris, requires_grad=True)
        given.matrix(torch.exp(1j * angles)).abs().square().sum().backward()
        return torch.exp(1j * (angles + 0.3 * angles.grad.sign()))

    assert rb.compare(["static", ascent], scenario(), 0.0, bits=None, count=8).rows[1]["gain"] > 0.1


@pytest.mark.parametrize(
    ("name", "changes"), [("rayleigh", {}), ("rician", {"n_users": 2, "user_spread_db": 6})]
)
def test_the_direct_link_holds_still_in_a_sweep_of_the_panel(name, changes):
    source = rb.scenarios.preset(name, **changes)
    table = rb.compare(["no_ris"], source, -21.0, n_ris=[4, 100, (3, 5)], count=3)
    expected = rb.solve(source.draw(3), -21.0, method="no_ris").rate.mean()
    assert_allclose([row["rate"] for row in table.rows], expected, rtol=1e-5)


def test_a_panel_can_follow_the_sweep():
    def by_columns(bits, shape):
        return rb.Panel(bits, shape=shape, groups="columns")

    table = rb.compare(["exact"], scenario(), 0.0, bits=2, panel=by_columns, n_ris=[(2, 3), (3, 2)], count=3)
    expected = rb.solve(scenario(n_ris=(3, 2)).draw(3), 0.0, panel=by_columns(2, (3, 2)))
    assert_allclose(table.rates("exact", n_ris=(3, 2)), expected.rate)


def test_given_channels_keep_their_first_antennas():
    given = channels((3,))
    table = rb.compare("exact", given, 0.0, n_tx=[2, 4], n_rx=1)
    part = rb.Channels(given.h_sr[..., :2], given.h_rd[:, :1], given.h_sd[:, :1, :2])
    assert_allclose(table.rates("exact", n_tx=2), rb.solve(part, 0.0).rate)


def test_a_position_is_one_value_and_a_list_of_them_a_sweep():
    source = rb.scenarios.preset("fig3", **SMALL)
    one = rb.compare("static", source, 115.0, rx_position=[20, 0], count=2)
    two = rb.compare("static", source, 115.0, rx_position=[[20, 0], [50, 0]], count=2)
    assert_array_equal(one.rates("static"), two.rates("static", rx_position=(20, 0)))


def test_what_ignoring_the_coupling_costs():
    truth = rb.scenarios.preset("coupled", n_ris=9).draw(4)
    blind = {"method": "pgm", "ignore_coupling": True}
    methods = {"aware": "exact", "blind": blind, "fresh": blind | {"new_precoder": True}}
    table = rb.compare(methods, truth, 5.0, n_ris=[6, 9])
    found = rb.solve(rb.Channels(*truth.hops), 5.0, method="pgm")
    assert_allclose(table.rates("blind", n_ris=9), rb.achievable_rate(truth, found.precoder, found.phi, 5.0))
    assert_allclose(table.rates("fresh", n_ris=9), rb.precode(truth, found.phi, 5.0).rate)
    assert table.rows[4]["expected_rate"] == pytest.approx(float(found.rate.mean()))
    part = rb.Channels(truth.h_sr[:, :6], truth.h_rd[..., :6], truth.h_sd, coupling=truth.coupling[:6, :6])
    assert_allclose(table.rates("aware", n_ris=6), rb.solve(part, 5.0).rate, rtol=1e-5)


def test_a_method_that_fails_costs_only_its_own_row():
    def fragile(given, snr_db):
        return zeros(given, 1 / snr_db)

    with pytest.warns(
        UserWarning, match=r"fragile failed at snr_db 0: ZeroDivisionError.*test_comparison.py"
    ):
        table = rb.compare([fragile, "exact"], scenario(), [-1.0, 0.0, 1.0], count=2)
    assert [row["snr_db"] for row in table.rows] == [-1, -1, 0, 1, 1]
    assert [math.isnan(row["gain"]) for row in table.rows] == [False, False, True, False, False]
    assert "fragile failed" in str(table)
    with pytest.warns(UserWarning), pytest.raises(ZeroDivisionError):
        rb.compare([fragile], scenario(), 0.0, count=2)


def test_an_interruption_carries_the_finished_points():
    def slow(given, snr_db):
        if snr_db > 0:
            raise KeyboardInterrupt
        return zeros(given, snr_db)

    with pytest.raises(KeyboardInterrupt) as caught:
        rb.compare([slow], scenario(), [-1.0, 0.0, 1.0], count=2)
    assert [row["snr_db"] for row in caught.value.table.rows] == [-1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": []}, "one or more"),
        ({"methods": ["best"]}, "got 'best'"),
        ({"methods": ["exact", "exact"]}, "different names"),
        ({"methods": {"a": {"method": "exact", "bits": 2}}}, "a setting of method 'a'"),
        ({"methods": {"a": {"method": "exact", "effort": 2}}}, "effort belongs"),
        ({"methods": {"a": lambda channels, snr_db, steps: 0}}, "needs steps"),
        ({"methods": {"a": {"method": "exact", "ignore_coupling": True}}}, "no coupling"),
        ({"source": "fig3"}, "source must"),
        ({"snr_db": []}, "at least one"),
        ({"snr_db": [0, math.nan]}, "snr_db must"),
        ({"snr_db": [1, 1.0]}, "1 twice"),
        ({"bits": [1, 9]}, "bits must"),
        ({"bits": 2, "panel": rb.Panel(2)}, "cannot go with a panel"),
        ({"panel": rb.Panel(shape=(2, 3)), "n_ris": [6, 9]}, "6 elements"),
        ({"n_streams": 2, "n_rx": [2, 1]}, "n_streams must"),
        ({"weights": [1, 2]}, "multiuser"),
        ({"weights": [1, 2], "n_users": [2, 3]}, "each of the 3 users"),
        ({"utility": "min"}, "several users"),
        ({"effort": 2}, "effort belongs"),
        ({"against": "search"}, "against must"),
        ({"n_elements": 4}, "'n_elements'"),
        ({"coherence": 100}, "needs n_patterns"),
        ({"count": 0}, "count must"),
        ({"source": channels(), "count": 4}, "from 1 to 3"),
        ({"source": channels(), "spacing": 0.25}, "'spacing'"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    def never(given, snr_db):
        pytest.fail("the work has begun")

    with pytest.raises(ValueError, match=message):
        rb.compare(**{"methods": [never], "source": scenario(), "snr_db": 0.0} | arguments)


def test_a_network_gets_streams_that_fit_and_says_if_it_solves_another_problem():
    single = rb.scenarios.preset("rayleigh", n_tx=2, n_rx=1, n_ris=8, n_users=2)
    methods = {"built in": "unfolded", "network": rb.load_pretrained()}
    first, second = rb.compare(methods, single, -5.0, count=4, progress=False).rows
    assert second["rate"] == pytest.approx(first["rate"])
    with pytest.warns(UserWarning, match=r"'network' has Panel\(bits=1\).*maximises 'sum', not 'min'"):
        rb.compare(methods, single, -5.0, bits=2, utility="min", count=4, progress=False)
