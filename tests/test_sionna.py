"""The adapter, against the real package."""

import numpy as np
import pytest
import torch
from helpers import python
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.io.sionna import from_ofdm, precoded_channel

phy = pytest.importorskip("sionna.phy")


def drawn(n_rx, n_rx_ant, n_tx_ant, n_symbols=2):
    grid = phy.ofdm.ResourceGrid(n_symbols, 6, 1e6)
    tdl = phy.channel.tr38901.TDL("A", 300e-9, 3.5e9, num_rx_ant=n_rx_ant, num_tx_ant=n_tx_ant, min_speed=3e4)
    return torch.cat([phy.channel.GenerateOFDMChannel(tdl, grid)(3) for _ in range(n_rx)], 1)


@pytest.mark.parametrize("method", ["exact", "unfolded", "search"])
def test_our_rate_is_that_of_the_channel_that_sionna_applies(method):
    phy.config.seed = 0
    h_sr, h_rd, h_sd = 1e-4 * drawn(1, 12, 4), 1e-3 * drawn(2, 3, 12), 1e-7 * drawn(2, 3, 4)
    channels = from_ofdm(h_sr, h_rd, h_sd)
    solution = rb.solve(channels, 130.0, 2, 2, method)
    assert solution.rate.shape == (3, 2, 2)

    # Sionna carries each stream over the first hop, the panel and the second hop, to receiver 1.
    apply, h = phy.channel.ApplyOFDMChannel(), precoded_channel(channels, solution, 130.0)
    columns = []
    for stream in range(2):
        x = solution.precoder[:, 1, ..., stream].permute(0, 3, 1, 2)[:, None] * (1e13 / 2) ** 0.5
        reflected = apply(x, h_sr) * solution.phi[:, 1].mT[:, None, :, :, None]
        columns.append((apply(reflected, h_rd) + apply(x, h_sd))[:, 1])
        symbols = torch.zeros(3, 1, 2, 2, 6, dtype=h.dtype)
        symbols[:, :, stream] = 1
        assert_allclose(apply(symbols, h)[:, 1], columns[-1], atol=1e-4)
    applied = torch.stack(columns, -1).permute(0, 2, 3, 1, 4)
    rate = torch.logdet(torch.eye(2) + applied.mH @ applied).real.mean(-1) / np.log(2)
    assert_allclose(solution.rate[:, 1], rate, rtol=1e-5)


def test_one_setting_can_be_held_over_time_and_gradients_pass():
    h_sr, h_rd = drawn(1, 12, 4).requires_grad_(), drawn(1, 3, 12)
    solution = rb.solve(from_ofdm(h_sr[..., :1, :], h_rd[..., :1, :]), 0.0, 2)
    h = precoded_channel(from_ofdm(h_sr, h_rd), solution, 0.0)
    assert h.shape == (3, 1, 3, 1, 2, 2, 6)
    h.abs().sum().backward()
    assert h_sr.grad.any()
    assert from_ofdm(h_sr[0], h_rd[0]).batch_shape == (1, 1, 2)


def test_wrong_layouts():
    with pytest.raises(ValueError, match="h_sr must have one transmitter and one RIS"):
        from_ofdm(drawn(2, 12, 4), drawn(2, 3, 12))
    with pytest.raises(ValueError, match=r"h_rd must have shape \[batch, rx, rx_ant"):
        from_ofdm(drawn(1, 12, 4), torch.ones(3, 12))


FREE_SPACE = """
from sionna import rt
import numpy as np
from risbf_torch.io.sionna import from_paths

scene = rt.load_scene()
scene.frequency = 3e9
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")

def trace(start, end):
    scene.add([rt.Transmitter("tx", start), rt.Receiver("rx", end)])
    paths = rt.PathSolver()(scene, max_depth=0)
    scene.remove("tx"), scene.remove("rx")
    return paths

tx, ris, rx = [0, 0, 0], [3, 0, 0], [3, 4, 0]
channels = from_paths(trace(tx, ris), trace(ris, rx), trace(tx, rx), frequencies=[-2e7, 0, 2e7])
np.save("hops.npy", np.stack([hop.flatten() for hop in channels.hops]))
"""


def test_traced_hops_keep_their_loss_and_delay(tmp_path, ray_tracer):
    python("-c", FREE_SPACE, cwd=tmp_path)
    metres, hertz = np.array([[3], [4], [5]]), 3e9 + np.array([-2e7, 0, 2e7])
    friis = 299_792_458 / 3e9 / (4 * np.pi * metres) * np.exp(-2j * np.pi * hertz * metres / 299_792_458)
    assert_allclose(np.load(tmp_path / "hops.npy"), friis, rtol=1e-3)
