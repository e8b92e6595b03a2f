import numpy as np
import pytest
import reference
import torch
from helpers import gaussian, outside_file, stacked
from numpy.testing import assert_allclose

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def plane_wave(rng, shape):
    rows, columns = (np.exp(1j * rng.uniform(-np.pi, np.pi) * np.arange(size)) for size in shape)
    return np.kron(rows, columns)


def few_paths(rng, ris, rx, tx, n_paths, n_subcarriers=1):
    """[K, n_ris, n_rx, n_tx], with angles and delays off every grid."""
    shapes = (1, n_subcarriers), ris, rx, tx
    waves = (np.einsum("k,n,r,t->knrt", *(plane_wave(rng, s) for s in shapes)) for _ in range(n_paths))
    return 1e-7 * sum(0.6**i * wave for i, wave in enumerate(waves))


@pytest.mark.parametrize(
    "ris, rx, tx, n_subcarriers, count",
    [
        ((6, 8), (2, 2), (2, 3), 1, 10),
        ((1, 48), (1, 1), (1, 1), 1, 28),
        ((6, 8), (1, 1), (1, 1), 16, 10),
        ((4, 4), (3, 3), (3, 4), 3, 8),
    ],
    ids=["planar", "single antennas", "delays", "low rank"],
)
def test_a_few_paths_are_recovered_from_few_noiseless_patterns(ris, rx, tx, n_subcarriers, count):
    rng = np.random.default_rng(0)
    cascaded = np.stack([few_paths(rng, ris, rx, tx, n, n_subcarriers) for n in (3, 1)], 1)
    truth = rb.Channels.from_cascaded(cascaded, 1e-6 * gaussian(rng, *cascaded[:, :, 0].shape), True, True)
    patterns = rb.design_pilots(rb.Panel(2), truth.n_ris, count, random=True).patterns
    observed, prior = rb.scenarios.observe(truth, patterns, None), rb.priors.Sparse(ris, tx, rx)
    found = rb.estimate_channels(patterns, observed, True, multiuser=True, prior=prior, pilot_snr_db=200.0)
    assert_allclose(found.cascaded, cascaded, atol=1e-10)
    assert_allclose(found.h_sd, truth.h_sd, atol=1e-9)


def test_the_papers_channels_from_sixteen_patterns():
    row = reference.ROWS["fig4-256-1bit"]
    truth, prior = stacked(row.links(8, seed=1)), rb.priors.Sparse(ris=(16, 16), tx=(8, 8), rx=(4, 4))
    patterns = rb.design_pilots(rb.Panel(1), n_patterns=16, prior=prior).patterns
    observed = rb.scenarios.observe(truth, patterns, row.snr_db + 10)
    found = rb.estimate_channels(patterns, observed, prior=prior, pilot_snr_db=row.snr_db + 10)
    solution, known = (rb.solve(each, row.snr_db, 2, method="search") for each in (found, truth))
    assert (
        rb.achievable_rate(truth, solution.precoder, solution.phi, row.snr_db).mean()
        > 0.98 * known.rate.mean()
    )
    assert "cascaded" not in found._parts


def test_a_ray_traced_street():
    truth, prior = (
        rb.read_channels(outside_file("sionna_rt_street.npz"), wideband=True),
        rb.priors.Sparse((8, 8), 8, 4),
    )
    patterns = rb.design_pilots(rb.Panel(2), 64, 16, prior=prior).patterns
    found = rb.estimate_channels(
        patterns, rb.scenarios.observe(truth, patterns, 125.0), True, prior=prior, pilot_snr_db=125.0
    )
    solution = rb.solve(found, 115.0, 2, 2, "search")
    assert rb.achievable_rate(truth, solution.precoder, solution.phi, 115.0).mean() > 0.99 * 15.553


def test_n_taps_hides_later_paths():
    wave = np.exp(-2j * np.pi * np.arange(16)[:, None] * [2, 9] / 16) @ np.exp(
        1j * np.outer([0.5, 2], np.arange(8))
    )
    truth, patterns = (
        rb.Channels.from_cascaded(wave[..., None, None], wideband=True),
        rb.design_pilots(rb.Panel(None), 8).patterns,
    )
    observed = rb.scenarios.observe(truth, patterns, 40.0)
    with pytest.warns(UserWarning, match="plane waves leave much"):
        found = rb.estimate_channels(
            patterns, observed, True, 4, prior=rb.priors.Sparse(8), pilot_snr_db=40.0
        )
    assert_allclose(torch.fft.ifft(found.cascaded[..., 0, 0], dim=0).abs().mean(1)[[2, 9]], [1, 0], atol=0.05)


@pytest.mark.parametrize("pilot_snr_db", [10.0, None])
def test_rich_scattering_draws_a_warning(pilot_snr_db):
    truth, prior = rb.scenarios.preset("rayleigh").draw(6), rb.priors.Sparse((10, 10), (2, 4), (2, 2))
    patterns = rb.design_pilots(rb.Panel(1), 100, 16, prior=prior).patterns
    with pytest.warns(UserWarning, match="Sparse does not fit"):
        rb.estimate_channels(
            patterns, rb.scenarios.observe(truth, patterns, 10.0), prior=prior, pilot_snr_db=pilot_snr_db
        )


def test_gradients_reach_the_observations():
    truth = rb.Channels.from_cascaded(1e7 * few_paths(np.random.default_rng(0), (4, 4), (1, 2), (1, 4), 2)[0])
    patterns = rb.design_pilots(rb.Panel(2), 16, 10, random=True).patterns
    observed, gain = (
        rb.scenarios.observe(truth, patterns, 40.0),
        torch.ones((), dtype=torch.float64, requires_grad=True),
    )
    found = rb.estimate_channels(
        patterns, gain * observed, prior=rb.priors.Sparse((4, 4), 4, 2), pilot_snr_db=40.0
    )
    size = torch.linalg.vector_norm(found.cascaded)
    assert_allclose(torch.autograd.grad(size, gain)[0], size.detach(), rtol=1e-3)
