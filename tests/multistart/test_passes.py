"""The further descents that keep a method away from saddle points and above a static RIS."""

import numpy as np
import pytest
import torch
from helpers import BACKENDS, channels, single

import risbf_torch as rb


@pytest.mark.parametrize("n_ris", [1, 4, 16, 64])
@pytest.mark.parametrize("n_users", [None, 3])
def test_optimising_is_never_worse_than_a_static_panel(n_ris, n_users):
    given = rb.scenarios.preset("rayleigh", n_ris=n_ris, n_tx=4, n_rx=2, n_users=n_users, gain_sd_db=15).draw(
        64
    )
    static = rb.solve(given, 0.0, 2, 1, "static").rate
    for method in ("unfolded", "search", "refinement"):
        assert (rb.solve(given, 0.0, 2, 1, method).rate >= static * (1 - 1e-5)).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("bits", "least"), [(2, 0.92), (None, 0.97)])
def test_exact_mode_leaves_the_real_axis(bits, least, backend):
    given = rb.Channels(*(hop.real for hop in single(1, (128, 16, 4), (128, 4, 16))))
    exact, search = rb.solve(given, -2.0, 4, bits, backend=backend), rb.solve(given, -2.0, 4, bits, "search")
    assert exact.rate.mean() >= least * search.rate.mean()
    assert rb.DACBPG(4, 2, step_size=0.1, n_layers=3, backend=backend)(given, -2.0).phi.imag.abs().max() == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_dead_stream_revives(backend):
    beams = np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(16)) / 16).astype(np.complex64)
    given, model = rb.Channels(beams[:, [0, 3]], beams[[0, 5]]), rb.DACBPG(2, 2, backend=backend)
    assert model(given, 10.0).rate >= 0.8 * rb.solve(given, 10.0, 2, 2, "search").rate
    for dead in ([[1, 0]] * 4, [[0.5, 0.5]] * 4, [[0, 0]] * 4):
        assert (
            model(channels(), 10.0, precoder=np.array(dead) / 2).rate >= model(channels(), 10.0).rate
        ).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_channel_of_low_rank_is_no_saddle(backend):
    left, right, h_rd = single(0, (8, 20, 1), (8, 1, 4), (8, 3, 20))
    model = rb.DACBPG(2, 2, n_layers=4, tolerance=0, backend=backend)
    assert (model(rb.Channels(left @ right, h_rd), 0.0).iterations == 4).all()


@pytest.mark.parametrize("n_users", [None, 3])
def test_more_effort_never_lowers_a_networks_rate(n_users):
    given = rb.scenarios.preset("rayleigh", n_users=n_users).draw(24)
    rates = [rb.solve(given, -21.0, 2, 1, "unfolded", effort=effort).rate for effort in (1, 2, 4, 7)]
    assert (torch.stack(rates).diff(dim=0) >= 0).all()
    assert rates[2].mean() > rates[0].mean()
    model = rb.load_pretrained(multiuser=bool(n_users), effort=4)
    assert torch.equal(model(given, -21.0).rate, rates[2])
