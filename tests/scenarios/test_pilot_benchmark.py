"""The published pilots benchmark, against a plain NumPy generator of it."""

import math

import numpy as np
import pytest
import reference_pilots
import scipy.stats
import torch
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.scenarios import preset
from risbf_torch.scenarios.presets import PRESETS


def test_sizes_and_signal_to_noise_ratios():
    drawn = preset("pilots").draw(2)
    assert [hop.shape for hop in drawn.hops] == [(2, 100, 8), (2, 3, 1, 100), (2, 3, 1, 8)]
    assert PRESETS["pilots"].snr_db == reference_pilots.SNR_DB
    for n_users in (1, 3, 8):
        noise = 10 ** (-preset("pilots", n_users=n_users).pilot_snr_db / 10)
        assert noise / reference_pilots.pilot_noise(n_users) == pytest.approx(1)


def test_the_line_of_sight_is_the_references():
    user = np.array([12.0, -7.0, -20.0])
    scenario = preset("pilots", rice_factor=math.inf, user_region_m=(user, user))
    drawn, station = scenario.draw(1, dtype=torch.complex128)[0], reference_pilots.BASE_STATION
    antennas = np.exp(-1j * np.pi * np.arange(8) / np.sqrt(2))
    h_sr = np.outer(reference_pilots._panel_response(station).conj(), antennas)
    h_rd = reference_pilots._panel_response(user)
    assert_allclose(drawn.h_sr, h_sr * reference_pilots._amplitude(np.linalg.norm(station), 30, 22))
    assert_allclose(drawn.h_rd[1, 0], h_rd * reference_pilots._amplitude(np.linalg.norm(user), 30, 22))
    assert_allclose(drawn.h_sr.abs().square(), scenario.mean_powers()[0])


def test_channels_are_distributed_as_the_references():
    def features(h_sr, h_rd, h_sd):
        panel = h_rd[:, :, 0].reshape(-1, 10, 10)
        along_y, along_z = (
            (a * b.conj()).mean((1, 2))
            for a, b in ((panel[..., 1:], panel[..., :-1]), (panel[:, 1:], panel[:, :-1]))
        )
        powers = [np.mean(abs(hop) ** 2, (-2, -1)) for hop in (h_sr, h_rd, h_sd)]
        return (
            *powers,
            np.angle(along_y),
            np.angle(along_z),
            h_sr[:, 13, 5].real,
            (h_rd @ h_sr[:, None]).imag[..., 0],
        )

    ours = [hop.numpy() for hop in preset("pilots").draw(2000, dtype=torch.complex128).hops]
    theirs = reference_pilots.draw(2000, np.random.default_rng(0))
    for a, b in zip(features(*ours), features(*theirs), strict=True):
        assert scipy.stats.ks_2samp(a.ravel(), b.ravel()).pvalue > 0.001


def test_random_phases_give_the_published_rate():
    drawn = preset("pilots").draw(1000)
    phi = reference_pilots.random_patterns(1000, np.random.default_rng(0))
    rate = rb.precode(drawn, phi, reference_pilots.SNR_DB).rate.mean()
    assert rate == pytest.approx(reference_pilots.PUBLISHED_RANDOM_PHASES, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tx_position": (0, 0, 0)}, "must not be the origin"),
        ({"tx_position": (1, 2)}, "tx_position must be three finite numbers"),
        ({"user_region_m": 5}, "user_region_m must be 2 rows"),
    ],
)
def test_impossible_settings(changes, message):
    with pytest.raises(ValueError, match=message):
        preset("pilots", **changes)
