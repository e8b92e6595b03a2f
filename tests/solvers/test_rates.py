"""The rates that the methods must reach, in complex64."""

import numpy as np
import pytest
from helpers import BACKENDS, channels, outside_file, row_channels
from reference import ROWS

import risbf_torch as rb

# On 100 channels of seed 1: the reference's rate, and the best of 33 polished starts.
TARGETS = {
    "fig3-256-1bit": (6.757, 6.774),
    "fig3-256-2bit": (7.644, 7.656),
    "fig4-16-1bit": (3.429, 3.573),
    "fig4-256-1bit": (11.086, 11.121),
    "fig4-256-1bit-40dBm": (15.202, 15.449),
    "fig4-256-2bit-40dBm": (16.605, 16.938),
    "rayleigh-100-1bit": (12.037, 12.431),
    "rayleigh-100-2bit": (13.816, 14.116),
}


def mean_rate(name, method):
    row = ROWS[name]
    return float(rb.solve(row_channels(name), row.snr_db, row.n_streams, row.bits, method).rate.mean())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", TARGETS)
def test_exact_mode_reaches_the_reference(name, backend):
    row = ROWS[name]
    solution = rb.DACBPG(row.n_streams, row.bits, backend=backend)(row_channels(name), row.snr_db)
    assert solution.rate.mean() >= 0.995 * TARGETS[name][0]


def test_the_shipped_networks_beat_exact_mode():
    shares = [mean_rate(name, "unfolded") / exact for name, (exact, _) in TARGETS.items()]
    assert min(shares) >= 0.995
    assert np.mean(shares) >= 1.005


@pytest.mark.parametrize("bits", [3, 4, 6, 8, None])
def test_the_shipped_networks_serve_finer_phases(bits):
    for name in ("fig3-256-2bit", "fig4-256-2bit-40dBm", "rayleigh-100-2bit"):
        row = ROWS[name]
        ours, exact = (
            rb.solve(row_channels(name), row.snr_db, row.n_streams, bits, m) for m in ("unfolded", "exact")
        )
        assert ours.rate.mean() >= 0.99 * exact.rate.mean()


@pytest.mark.parametrize("name", TARGETS)
def test_search_reaches_the_best_known(name):
    assert mean_rate(name, "search") >= 0.999 * TARGETS[name][1]


def test_exhaustive_search_finds_the_known_optimum():
    assert mean_rate("fig4-16-1bit", "exhaustive") == pytest.approx(3.573, abs=5e-4)


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("direct", [False, True])
def test_search_reaches_the_optimum_of_a_single_antenna_link(bits, direct):
    given = channels((12,), 1, 500, 1, direct, dtype=np.complex64)
    paths = (given.h_rd[:, 0] * given.h_sr[..., 0]).numpy().astype(complex)
    sums, turn = [], 2 * np.pi / 2**bits
    for i, path in enumerate(paths):
        # The best states change only where the summed signal's angle crosses one of these.
        edges = np.sort((np.angle(path)[:, None] + turn * (np.arange(2**bits) + 0.5)).ravel() % (2 * np.pi))
        phi = np.exp(1j * turn * np.round((edges[:, None] + 1e-9 - np.angle(path)) / turn))
        sums.append(np.abs(phi @ path + (complex(given.h_sd[i]) if direct else 0)).max())
    optimum = np.log2(1 + 1e-4 * np.square(sums))
    found = rb.solve(given, -40.0, 1, bits, "search").rate.numpy()
    assert (found <= optimum + 1e-4).all()
    assert found.mean() >= 0.999 * optimum.mean()


@pytest.mark.parametrize(
    ("name", "snr_db", "n_streams", "h_sd", "rates"),
    [
        ("pgm_authors.mat", 120.0, 4, None, (8.188, 8.889)),
        ("simris_indoor.mat", 130.0, 2, None, (23.274, 23.663)),
        ("simris_indoor.mat", 130.0, 2, "none", (9.869, 10.952)),
    ],
)
def test_exact_mode_on_other_simulators(name, snr_db, n_streams, h_sd, rates):
    given = rb.read_channels(outside_file(name), h_sd=h_sd)
    for bits, rate in enumerate(rates, 1):
        assert rb.solve(given, snr_db, n_streams, bits).rate.mean() >= 0.995 * rate


def test_pgm_matches_its_authors_and_search_beats_them():
    given = rb.read_channels(outside_file("pgm_authors.mat"))
    assert float(rb.solve(given, 120.0, 4, None, "pgm").rate.mean()) == pytest.approx(9.250, rel=0.003)
    for bits, theirs in ((1, 8.130), (2, 8.964)):
        assert rb.solve(given, 120.0, 4, bits, "search").rate.mean() > theirs


@pytest.mark.parametrize(("bits", "one_subcarrier", "best_known"), [(1, 14.275, 14.523), (2, 15.341, 15.553)])
def test_a_ray_traced_wideband_street(bits, one_subcarrier, best_known):
    given = rb.read_channels(outside_file("sionna_rt_street.npz"), wideband=True)
    rate = {m: rb.solve(given, 115.0, 2, bits, m).rate.mean() for m in ("exact", "unfolded", "search")}
    assert rate["search"] >= 0.998 * best_known
    assert min(rate["exact"], rate["unfolded"]) > one_subcarrier
