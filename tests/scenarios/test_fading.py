import numpy as np
import pytest
import torch
from helpers import stacked
from numpy.testing import assert_allclose
from reference import ROWS

import risbf_torch as rb
from risbf_torch.scenarios import Clustered, Rician, estimate, preset

SMALL = {"n_tx": 4, "n_rx": 2, "n_ris": (2, 3)}


def mean_power(hop):
    return float(hop.abs().double().square().mean())


def test_path_loss_is_free_space_at_one_metre_and_then_the_exponent():
    first_metre = (299_792_458 / 28e9 / (4 * np.pi)) ** 2
    expected = first_metre / np.array([np.hypot(30, 10) ** 1.9, np.hypot(10, 10) ** 1.9, 40**4.39])
    assert_allclose(
        [mean_power(hop) for hop in preset("fig3", **SMALL).draw(20_000).hops], expected, rtol=0.03
    )


@pytest.mark.parametrize("model", [Clustered, Rician])
@pytest.mark.parametrize("rice", [0.0, 1.0, 10.0])
@pytest.mark.parametrize("n_subcarriers", [None, 2])
def test_power_rice_factor_and_circular_symmetry(model, rice, n_subcarriers):
    scenario = model(rice_factor=rice, n_subcarriers=n_subcarriers, **SMALL)
    for hop, power, k in zip(
        scenario.draw(20_000).hops, scenario.mean_powers(), (rice, rice, 0), strict=True
    ):
        z = hop.numpy().astype(complex) / np.sqrt(power)
        assert np.mean(abs(z) ** 2) == pytest.approx(1, abs=0.03)
        assert np.mean(abs(z) ** 4) == pytest.approx((k**2 + 4 * k + 2) / (k + 1) ** 2, rel=0.05)
        assert max(abs(z.mean(0)).max(), abs((z**2).mean(0)).max()) < 0.04


@pytest.mark.parametrize("name", ["fig4-16-1bit", "fig3-256-1bit", "rayleigh-100-1bit"])
def test_rates_are_distributed_as_on_the_references_channels(name):
    row = ROWS[name]
    ours, theirs = (
        rb.solve(given, row.snr_db, row.n_streams).rate.numpy()
        for given in (preset(row.scenario, n_ris=row.n_ris).draw(600), stacked(row.links(600, seed=3)))
    )
    assert abs(ours.mean() - theirs.mean()) < 4 * np.sqrt((ours.var() + theirs.var()) / 600)


def test_a_linear_array_sees_a_plane_wave():
    hop = Clustered(n_ris=(1, 8), n_tx=1, rice_factor=1e14).draw(50, dtype=torch.complex128).h_sr[..., 0]
    turns = hop[:, 1:] / hop[:, :-1]
    assert_allclose(turns, turns[:, :1].expand(-1, 7), atol=1e-5)
    assert turns.angle().std() > 0.5


@pytest.mark.parametrize("model", [Clustered, Rician])
def test_subcarriers_decorrelate_as_the_delay_spread_says(model):
    scenario = model(rice_factor=0.0, n_subcarriers=8, bandwidth_hz=80e6, delay_spread_s=20e-9, **SMALL)
    hop = scenario.draw(8000).h_sr
    correlation = (hop * hop[:, :1].conj()).mean((0, 2, 3)).abs() / mean_power(hop)
    assert_allclose(correlation, 1 / np.hypot(1, 2 * np.pi * 10e6 * np.arange(8) * 20e-9), atol=0.03)


@pytest.mark.parametrize("name", ["fig3", "rician"])
def test_draws_depend_on_the_seed_and_the_index_alone(name):
    scenario = preset(name, **SMALL)
    whole = scenario.draw(10, seed=4)
    for part, hop in zip(scenario.draw(3, seed=4, first=6).hops, whole.hops, strict=True):
        assert_allclose(part, hop[6:9], rtol=1e-5)
    assert not np.isin(scenario.draw(10, seed=5).h_sr, whole.h_sr).any()


def test_estimation_error_has_its_share_of_each_hops_power():
    scenario = preset("fig3", **SMALL)
    truth = scenario.draw(5000)
    for seen in (estimate(truth, 0.25), estimate(truth, 0.25, mean_powers=scenario.mean_powers())):
        for noisy, hop in zip(seen.hops, truth.hops, strict=True):
            assert mean_power(noisy - hop) / mean_power(hop) == pytest.approx(0.25, rel=0.05)
            assert ((noisy - hop) * hop.conj()).mean().abs() < 0.02 * mean_power(hop)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("fig5", {}, "the scenario must be one of"),
        ("fig3", {"rice": 1}, "a setting of fig3"),
        ("fig3", {"n_ris": 0}, "n_ris must"),
        ("fig3", {"rx_position": (0, 0)}, "three different points"),
        ("fig3", {"n_ris": 10**8}, "of memory"),
    ],
)
def test_impossible_scenarios(name, changes, message):
    with pytest.raises(ValueError, match=message):
        preset(name, **changes).draw(1000)


@pytest.mark.parametrize(
    ("name", "changes", "total"),
    [
        ("fig3", {}, 2.44771018e-07 + 3.98663750e-07j),
        ("fig4", {"n_users": 2, "n_subcarriers": 2}, 6.33769737e-08 - 4.63336525e-09j),
        ("rayleigh", {"n_users": 2}, 6.72949289e00 + 1.27461556e01j),
        ("rician", {"n_subcarriers": 2}, 2.08410563e01 - 1.24217075e01j),
    ],
)
def test_released_presets_keep_drawing_the_same_channels(name, changes, total):
    drawn = preset(name, **SMALL, **changes).draw(2, seed=7, dtype=torch.complex128)
    assert_allclose(drawn.matrix(torch.ones(6)).sum(), total, rtol=1e-7)


@pytest.mark.parametrize("model", [Clustered, Rician])
def test_an_infinite_rice_factor_leaves_the_line_of_sight_alone(model):
    alone, nearly = (model(rice_factor=rice, **SMALL).draw(3) for rice in (np.inf, 1e16))
    for hop, other in zip(alone.hops, nearly.hops, strict=True):
        assert_allclose(hop, other, rtol=1e-5)
