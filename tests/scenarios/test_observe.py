import numpy as np
import pytest
import torch
from helpers import gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb


@pytest.mark.parametrize("by_subcarrier", [False, True])
def test_it_is_the_end_to_end_channel(by_subcarrier):
    """Every axis has the size 3, so that none can stand in for another unnoticed."""
    rng = np.random.default_rng(0)
    h_sr, h_rd, h_sd = gaussian(rng, 3, 3, 3, 3), gaussian(rng, 3, 3, 3, 3, 3), gaussian(rng, 3, 3, 3, 3, 3)
    patterns = gaussian(rng, *(3,) * (2 + by_subcarrier))
    want = (
        np.einsum("bkurn,kpn,bknt->bkuprt", h_rd, np.broadcast_to(patterns, (3, 3, 3)), h_sr)
        + h_sd[:, :, :, None]
    )
    assert_allclose(rb.scenarios.observe(rb.Channels(h_sr, h_rd, h_sd, True, True), patterns, None), want)


def test_the_noise_has_its_variance_and_belongs_to_the_realisation():
    truth, patterns = rb.scenarios.preset("rayleigh").draw(3), rb.design_pilots(rb.Panel(), 100).patterns
    seen = rb.scenarios.observe(truth, patterns, [0.0, 10.0, 20.0], seed=4)
    noise = seen - rb.scenarios.observe(truth, patterns, None)
    assert seen.dtype == torch.complex64
    assert_allclose(noise.abs().square().mean((1, 2, 3)), [1, 0.1, 0.01], rtol=0.06)
    assert_allclose(rb.scenarios.observe(truth[2], patterns, 20.0, seed=4, first=2), seen[2], atol=1e-4)
    assert not rb.scenarios.observe(truth[0], patterns, 0.0, seed=5).allclose(seen[0], atol=0.1)


def test_coupled_panels_are_observed_with_their_coupling_and_estimates_keep_it():
    truth = rb.scenarios.preset("rayleigh", n_ris=4).draw(2).with_coupling(0.2 * np.ones((4, 4)))
    patterns = rb.design_pilots(rb.Panel(2), 4, 3, random=True).patterns
    assert_allclose(rb.scenarios.observe(truth, patterns, None)[:, 1], truth.matrix(patterns[1]))
    assert rb.scenarios.estimate(truth).coupling.equal(truth.coupling)


def test_refusals_name_the_cause():
    truth, ones = rb.scenarios.preset("rayleigh", n_ris=4, n_users=2).draw(2), np.ones((3, 4))
    for arguments, message in [
        ((truth, ones[0], 0.0), r"patterns must have shape \[n_patterns, 4\], got \[4\]"),
        ((truth, np.eye(4, dtype=int), 0.0), "look like states"),
        ((truth, ones, np.zeros(3)), "pilot_snr_db must"),
        ((truth.with_behind([False, True]), ones, 0.0), "STAR"),
    ]:
        with pytest.raises(ValueError, match=message):
            rb.scenarios.observe(*arguments)
