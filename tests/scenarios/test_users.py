"""Drawn channels with several users, and their estimates."""

import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose
from reference_users import ROWS

import risbf_torch as rb
from risbf_torch.scenarios import estimate, preset
from risbf_torch.scenarios.presets import PRESETS

SMALL = {"n_tx": 3, "n_rx": 2, "n_ris": 6}
FIRST_METRE = (299_792_458 / 28e9 / (4 * np.pi)) ** 2


def powers(hop, axes=(-2, -1)):
    return np.mean(abs(np.asarray(hop, complex)) ** 2, axes)


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("band", [(), (4,)])
def test_a_user_depends_on_the_seed_the_index_and_its_number_alone(name, band):
    settings = SMALL | {"n_subcarriers": band[0] if band else None}
    five = preset(name, n_users=5, **settings).draw(10, seed=4)
    assert (five.multiuser, five.h_rd.shape) == (True, (10, *band, 5, 2, 6))
    two = preset(name, n_users=2, **settings).draw(3, seed=4, first=6)
    assert_allclose(two.h_sr, preset(name, n_users=None, **settings).draw(10, seed=4).h_sr[6:9], rtol=1e-5)
    for part, whole in zip(two.hops[1:], five.hops[1:], strict=True):
        assert_allclose(part, whole[6:9, ..., :2, :, :], rtol=1e-5)
    entries = np.concatenate([hop.flatten() for hop in five.hops])
    assert len(np.unique(entries)) == len(entries)


@pytest.mark.parametrize("height", [(), (1.5,)])
def test_users_fill_a_disc_around_the_receiver(height):
    places = {"tx_position": (0, 0), "ris_position": (30, 10), "rx_position": (40, 0)}
    places = {
        key: (*xy, *(height and (height[0] if key == "rx_position" else 6,))) for key, xy in places.items()
    }
    drawn = preset("fig3", n_users=4, rice_factor=1e12, user_region_m=8, **places, **SMALL).draw(3000)
    points = np.random.default_rng(0).uniform(-8, 8, (20_000, 2))
    points = points[np.hypot(*points.T) < 8] + (40, 0)
    drop = 4.5 if height else 0
    to_ris, to_tx = (np.hypot(np.hypot(*(points - end).T), drop) for end in ((30, 10), (0, 0)))
    assert scipy.stats.ks_2samp((FIRST_METRE / powers(drawn.h_rd).ravel()) ** (1 / 1.9), to_ris).pvalue > 0.01
    assert powers(drawn.h_sd).mean() / np.mean(FIRST_METRE / to_tx**4.39) == pytest.approx(1, abs=0.03)


def test_each_user_has_the_loss_and_the_delay_of_its_own_distance():
    scenario = preset("fig4", n_users=3, rice_factor=1e14, n_subcarriers=4, bandwidth_hz=20e6, **SMALL)
    h_rd = scenario.draw(500, dtype=torch.complex128).h_rd[..., 0, 0].numpy()
    metres = (FIRST_METRE / abs(h_rd[:, 0]) ** 2) ** (1 / 1.9)
    assert scipy.stats.kstest(metres.ravel(), "uniform", (3, 7)).pvalue > 0.01
    assert_allclose(h_rd[:, 1] / h_rd[:, 0], np.exp(-2j * np.pi * 5e6 * metres / 299_792_458), atol=1e-5)


def test_rician_users_have_their_gains_spread():
    scenario = preset("rician", n_users=4, rice_factor=1e12, gain_rd_db=-7, user_spread_db=20, **SMALL)
    decibels = 10 * np.log10(powers(scenario.draw(500).h_rd)).ravel()
    assert scipy.stats.kstest(decibels, "uniform", (-17, 20)).pvalue > 0.01


@pytest.mark.parametrize("name", ROWS)
def test_channels_are_distributed_as_the_references(name):
    row = ROWS[name]
    settings = {key: getattr(row, key) for key in ("n_users", "n_tx", "n_rx", "n_ris")}
    if not row.clustered:
        settings |= {"gain_rd_db": -10 * np.log10(row.n_ris), "direct_link": bool(row.direct)}
        settings |= {"gain_sd_db": 20 * np.log10(row.direct)} if row.direct else {}
    drawn = preset("fig4" if row.clustered else "rayleigh", **settings).draw(300)
    ours = drawn.matrix(torch.ones(row.n_ris)).numpy()
    theirs = np.stack([h_sd + h_rd @ h_sr for h_sr, h_rd, h_sd in row.links(300, seed=3)])
    ours, theirs = (np.linalg.svd(h.reshape(300, -1, row.n_tx), compute_uv=False) for h in (ours, theirs))
    for mode in (0, 3):
        assert scipy.stats.ks_2samp(ours[:, mode], theirs[:, mode]).pvalue > 0.002


@pytest.mark.parametrize("n_subcarriers", [None, 3])
@pytest.mark.parametrize("cascaded", [False, True])
def test_estimation_error_follows_each_users_own_power(n_subcarriers, cascaded):
    scenario = preset("fig3", n_users=3, n_subcarriers=n_subcarriers, **SMALL)
    drawn = scenario.draw(2000)
    gains = torch.tensor([1, 1e-3, 0])[:, None, None]
    truth = drawn.with_parts(h_rd=drawn.h_rd * gains, h_sd=drawn.h_sd * gains)
    if cascaded:
        matrices = torch.einsum("...urn,...nt->...unrt", truth.h_rd, truth.h_sr)
        truth = rb.Channels.from_cascaded(matrices, truth.h_sd, truth.wideband, multiuser=True)
    for known in (None, scenario.mean_powers()):
        seen = estimate(truth, 0.1, mean_powers=known)
        assert seen.parts.keys() == truth.parts.keys()
        for name in truth.parts.keys() - {"h_sr"}:
            true, noisy = (
                each.parts[name].movedim(1 + truth.wideband, 0).flatten(2) for each in (truth, seen)
            )
            shares = powers((noisy - true)[:2], -1) / powers(true[:2], -1)
            assert_allclose(shares.mean(1), 0.1, rtol=0.04)
            assert not noisy[2].any()
    for name, part in estimate(truth[5:7], 0.1, first=5, mean_powers=known).parts.items():
        assert_allclose(part, seen.parts[name][5:7], rtol=1e-5)


def test_cascaded_estimates_take_the_product_of_the_hops_powers():
    zero = rb.Channels.from_cascaded(np.zeros((500, 6, 2, 3)), np.zeros((2, 3)))
    seen = estimate(zero, 0.5, mean_powers=(2, 3, 10))
    assert_allclose([powers(seen.cascaded).mean(), powers(seen.h_sd).mean()], [3, 5], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("fig3", {"n_users": 0}, "n_users must"),
        ("fig3", {"n_users": 10**9}, "of memory"),
        ("fig3", {"user_region_m": 3}, "needs n_users"),
        ("fig3", {"n_users": 2, "user_region_m": -1}, "user_region_m"),
        ("fig4", {"n_users": 2, "user_region_m": (5, 2)}, "the far end"),
        ("rician", {"n_users": 2, "user_spread_db": float("nan")}, "user_spread_db"),
    ],
)
def test_impossible_users(name, changes, message):
    with pytest.raises(ValueError, match=message):
        preset(name, **changes).draw(1000)
