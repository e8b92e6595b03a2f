"""The least power for rate targets, against closed forms and the classical fixed point."""

import math

import helpers
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference_least_power import fixed_point_db, rank_one_db

import risbf_torch as rb
from risbf_torch.scenarios import preset
from risbf_torch.solvers import least_power as module

SMALL = {"n_tx": 4, "n_rx": 1, "n_ris": 12}


def delivered(given, found):
    return rb.user_rates(given, found.precoder, found.phi, found.snr_db)


@pytest.mark.parametrize("direct", [0, 1, 8])
def test_one_user_with_a_rank_one_first_hop_reaches_the_closed_form(direct):
    h_sr, h_rd, h_sd = helpers.hops((40,), n_ris=32, n_rx=1)
    hops, rates = (
        (h_sr[:, :, :1] @ h_sr[:, :1] * 1e-4, h_rd * 1e-3, h_sd * direct * 1e-7),
        np.geomspace(0.1, 15, 40),
    )
    found = rb.least_power(rb.Channels(*hops).to(torch.complex64), rates, bits=None)
    assert_allclose(found.snr_db, rank_one_db(*hops, rates), rtol=0, atol=0.02)


@pytest.mark.parametrize("wideband", [False, True])
def test_one_users_power_is_the_inverse_of_water_filling(wideband):
    given = helpers.channels((3,) * wideband, wideband=wideband, dtype=np.complex64)
    rates = [0.01, 3.0, 25.0]
    found = rb.least_power(given, rates, n_streams=3, bits=2)
    assert_allclose(found.rate, rates, atol=1e-4)
    for each, rate in zip((found[i] for i in range(3)), rates, strict=True):
        assert helpers.water_filled_rate(given, each.phi, each.snr_db.item(), 3) == pytest.approx(
            rate, abs=1e-4
        )


@pytest.mark.parametrize(
    ("n_users", "rates"), [(3, [0.2, 4.0, 2.0]), (4, [3.0, 0.0, 1.0, 5.0]), (6, [1.2] * 6)]
)
def test_single_antenna_users_get_the_least_power_that_the_phases_allow(n_users, rates):
    given = preset("rician", n_users=n_users, user_spread_db=20, **SMALL).draw(3)
    found = rb.least_power(given, rates)
    assert_allclose(delivered(given, found), [rates] * 3, atol=1e-4)
    h = given.to(torch.complex128).matrix(found.phi)[:, :, 0].numpy()
    assert_allclose(found.snr_db, [fixed_point_db(each, rates) for each in h], rtol=0, atol=1e-3)
    static = rb.least_power(given, rates, method="static")
    assert (found.snr_db < static.snr_db).all()


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"n_rx": 2}, {"n_streams": 2}),
        ({"n_rx": 2, "n_subcarriers": 3}, {"method": "exact", "bits": None}),
        ({"n_subcarriers": 3, "n_tx": 2}, {"method": "random"}),
        ({}, {"panel": rb.Panel(states=helpers.UNEVEN, shape=(3, 4), groups="columns", stuck={1: 2})}),
        ({}, {"method": "no_ris"}),
    ],
)
def test_every_kind_of_link_meets_its_targets_within_the_budget(settings, options):
    given = preset("rayleigh", n_users=3, gain_sr_db=-60, gain_rd_db=-50, **SMALL | settings).draw(4)
    rates = torch.tensor([[[1.0, 0.5, 1.5]], [[0.3, 2.0, 0.0]]])
    found = rb.least_power(given, rates, **options)
    assert (found.snr_db.shape, found.snr_db.dtype) == ((2, 4), torch.float32)
    assert_allclose(delivered(given, found), rates.expand(2, 4, 3), atol=1e-3)
    assert_allclose(found.user_rates, delivered(given, found), atol=1e-5)
    assert_allclose(
        found.precoder.abs().square().sum((-3, -2, -1)), 3 * options.get("n_streams", 1), rtol=1e-5
    )
    assert_allclose(rb.least_power(given[2], rates[1, 0], **options).snr_db, found.snr_db[1, 2], atol=0.01)


def test_four_users_on_two_antennas_cannot_all_have_one_bit():
    """The sum of SINR / (1 + SINR) stays below the number of antennas at any power."""
    given = preset("rayleigh", n_users=4, **SMALL | {"n_tx": 2}).draw(3)
    found = rb.least_power(given, torch.tensor([0.999, 1.001, 8.0, 0.0])[:, None, None])
    assert_allclose(delivered(given, found[0]), 0.999, atol=1e-4)
    assert found.snr_db[1:3].isposinf().all()
    assert found.snr_db[3].isneginf().all()
    assert not found.precoder[1:].any()
    assert not found.user_rates[1:].any()


@pytest.mark.parametrize("n_users", [None, 2])
def test_a_user_without_a_path_cannot_be_served(n_users):
    given = preset("fig4", n_users=n_users, **SMALL).draw(2)
    h_rd = given.h_rd.clone()
    h_rd[0, 0] = 0
    found = rb.least_power(given.with_parts(h_rd=h_rd), 0.5)
    assert found.snr_db.isposinf().tolist() == [True, False]
    assert found.precoder.isfinite().all()


@pytest.mark.parametrize("n_users", [None, 2])
def test_absurd_targets_give_inf(n_users):
    given = preset("fig3", n_users=n_users, **SMALL | {"n_rx": 2}).draw(1)
    found = rb.least_power(given, [[400.0], [5000.0]])
    assert found.snr_db.isposinf().all()
    assert not found.precoder.any()


def test_users_behind_one_rank_one_hop_cannot_be_separated():
    given = preset("fig4", n_users=2, rice_factor=math.inf, **SMALL).draw(5)
    assert rb.least_power(given, 2.0).snr_db.isposinf().all()
    assert rb.least_power(given, 0.9).snr_db.isfinite().all()


def test_nulls_beyond_single_precision_give_inf_and_say_why():
    given = preset("rayleigh", n_users=2, **SMALL).draw(2)
    with pytest.warns(UserWarning, match="deeper nulls"):
        assert rb.least_power(given, 50.0, method="static").snr_db.isposinf().all()
    found = rb.least_power(given.to(torch.complex128), 50.0, method="static")
    assert_allclose(found.user_rates, 50, atol=1e-3)


@pytest.mark.parametrize("n_users", [None, 2])
def test_an_estimates_error_counts_as_noise(n_users):
    given = preset("rayleigh", n_users=n_users, **SMALL).draw(3)
    error = torch.tensor([0.0, 2.0, 1e4])
    found = rb.least_power(given.with_error(error[:, None] if n_users else error), 2.0)
    assert found.snr_db.isposinf().tolist() == [False, False, True]
    share = 0.5 if n_users else 1.0  # of two users, each hears the error on the other's stream
    noise_db = 10 * (1 + share * error * 10 ** (found.snr_db / 10)).log10()
    expected = rb.user_rates(given[:2], found.precoder[:2], found.phi[:2], (found.snr_db - noise_db)[:2])
    assert_allclose(expected, 2, atol=1e-4)
    assert_allclose(found.expected_rate[:2], 2 * given.n_users, atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"n_users": 3}, {"n_users": 5, "n_subcarriers": 2}])
def test_it_costs_at_most_five_solves(monkeypatch, settings):
    calls = []
    for owner, name in ((module, "solve"), (rb.DACBPG, "forward")):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, call=call, **k: calls.append(1) or call(*a, **k))
    rb.least_power(preset("rayleigh", **SMALL | settings).draw(2), 1.0)
    assert 1 <= len(calls) <= 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": -1.0}, "not negative"),
        ({"rates": [1.0, math.inf]}, "rates has NaN or infinite"),
        ({"rates": [1.0, 2.0, 3.0]}, r"shape \[..., 2\]"),
        ({"rates": np.ones((4, 2))}, "do not broadcast"),
        ({"rates": 1.0, "method": "alternating"}, "only the sum rate"),
        ({"rates": 1.0, "n_streams": 2}, "n_streams must be at most 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        rb.least_power(preset("rayleigh", n_users=2, **SMALL).draw(3), **options)


@pytest.mark.parametrize(
    ("scenario", "panel"),
    [
        (preset("coupled", n_users=2, **SMALL), rb.Panel(2)),
        (preset("rayleigh", n_users=2, behind=[False, True], direct_link=False, **SMALL), rb.Panel.star()),
    ],
)
def test_coupled_and_star_panels(scenario, panel):
    given, rates = scenario.draw(2), [1.0, 3.0]
    found = rb.least_power(given, rates, panel=panel)
    assert_allclose(delivered(given, found), [rates] * 2, atol=1e-4)
    h = given.to(torch.complex128).matrix(found.phi)[:, :, 0].numpy()
    assert_allclose(found.snr_db, [fixed_point_db(each, rates) for each in h], rtol=0, atol=1e-3)
    assert found.reflection.shape == (2, 12)
