"""The best precoder for a given RIS setting."""

import helpers
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.scenarios import preset

SMALL = {"n_tx": 4, "n_rx": 2, "n_ris": 6}


def phases(*shape):
    return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(0).random(shape)))


@pytest.mark.parametrize("wideband", [False, True])
def test_one_user_gets_water_filling(wideband):
    given, phi = helpers.channels((3, 2), wideband=wideband), 0.7 * phases(3, *[2] * (not wideband), 9)
    found = rb.precode(given, phi, -8.0, n_streams=3)
    assert_allclose(found.rate, helpers.water_filled_rate(given, phi, -8.0, 3))
    assert_allclose(found.rate, helpers.plain_rate(given, found.precoder, found.phi, -8.0))
    assert found.states is None


@pytest.mark.parametrize("n_subcarriers", [None, 3])
@pytest.mark.parametrize(
    ("n_users", "options"),
    [
        (None, {"n_streams": 2}),
        (2, {}),
        (3, {"n_streams": 2, "weights": [1, 0, 2]}),
        (3, {"utility": "min"}),
        (5, {"utility": "log"}),
    ],
)
def test_the_static_setting_scores_what_the_static_method_does(n_subcarriers, n_users, options):
    given = preset("fig3", n_users=n_users, n_subcarriers=n_subcarriers, **SMALL).draw(8)
    static = rb.solve(given, 150.0, method="static", **options)
    found = rb.precode(given, static.phi, 150.0, **options)
    assert (found.precoder.shape, found.precoder.dtype) == (static.precoder.shape, torch.complex64)
    assert_allclose(found.rate, static.rate, rtol=1e-4)
    rate = rb.achievable_rate(given, found.precoder, found.phi, 150.0, options.get("weights"))
    assert_allclose(found.rate, rate, rtol=1e-5)


def test_settings_channels_and_powers_broadcast():
    given, phi, snr_db = helpers.channels(()), phases(5, 9), torch.tensor([[-5.0], [5.0]])
    found = rb.precode(given, phi, snr_db)
    assert found.phi.shape == (2, 5, 9)
    assert_allclose(found[1, 3].rate, rb.precode(given, phi[3], 5.0).rate)


def test_coefficients_may_vary_by_subcarrier():
    given, phi = helpers.channels((2, 3), wideband=True), phases(2, 3, 9)
    each = rb.precode(rb.Channels(*given.hops), phi, 0.0, 2)
    found = rb.precode(given, phi, 0.0, 2)
    assert_allclose(found.rate, each.rate.mean(-1))
    assert found.phi.equal(phi)


@pytest.mark.parametrize("n_users", [None, 2])
def test_the_gradient_of_the_rate_is_its_slope(n_users):
    given = preset("rayleigh", n_users=n_users, **SMALL).draw(1, dtype=torch.complex128)

    def rate(phi, h_rd):
        return rb.precode(given.with_parts(h_rd=h_rd), phi, -10.0).rate

    inputs = phases(6).requires_grad_(), given.h_rd.clone().requires_grad_()
    assert torch.autograd.gradcheck(rate, inputs, eps=1e-4, atol=1e-4, rtol=1e-3, fast_mode=True)


def test_a_link_with_no_path_has_rate_zero_and_a_finite_gradient():
    phi = torch.zeros(9, dtype=torch.complex128, requires_grad=True)
    found = rb.precode(helpers.channels(direct=False), phi, 0.0, 2)
    found.rate.sum().backward()
    assert not found.rate.any()
    assert phi.grad.isfinite().all()


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        (np.arange(9) % 2, "look like states"),
        (np.ones(8), r"phi must have shape \[..., 9\]"),
        (np.ones((2, 9)), "do not broadcast"),
        (np.full(9, np.nan), "phi has NaN"),
    ],
)
def test_bad_coefficients(phi, message):
    with pytest.raises(ValueError, match=message):
        rb.precode(helpers.channels(), phi, 0.0)


def test_an_estimates_error_counts_as_it_does_for_the_static_method():
    given = preset("rayleigh", n_users=2, **SMALL).draw(3).with_error([[1.0, 5.0]])
    static = rb.solve(given, 0.0, method="static")
    found = rb.precode(given, torch.ones(2, 1, 6), 0.0)
    assert_allclose(found.expected_rate, static.expected_rate.expand(2, 3), rtol=1e-4)
    assert (found.expected_rate < found.rate).all()


@pytest.mark.parametrize(
    ("scenario", "panel"),
    [
        (preset("coupled", n_users=2, **SMALL), rb.Panel(2)),
        (preset("rayleigh", n_users=2, behind=[False, True], **SMALL), rb.Panel.star("coupled_phases")),
    ],
)
def test_coupled_and_star_panels(scenario, panel):
    given = scenario.draw(3)
    static = rb.solve(given, 0.0, method="static", panel=panel)
    found = rb.precode(given, static.phi, 0.0)
    assert_allclose(found.user_rates, static.user_rates, atol=2e-3)
    assert found.reflection.equal(static.reflection)


def test_a_sweep_as_long_as_the_band_is_not_taken_for_subcarriers():
    one = rb.scenarios.preset("rayleigh", n_ris=8, n_subcarriers=2).draw(1)[0]
    solution = rb.solve(one, [-20.0, 20.0], 2, method="search")
    assert rb.precode(one, solution.phi, [-20.0, 20.0], 2).rate.allclose(solution.rate, rtol=1e-4)
