"""A coded downlink in Sionna: three users at once, each hearing the others' streams as interference.

python examples/multiuser_link.py [--frames 100]
"""

import argparse

import numpy as np
import torch
from sionna import phy
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, tr38901

import risbf_torch as rb
from risbf_torch.io.sionna import from_ofdm, precoded_channel

parser = argparse.ArgumentParser()
parser.add_argument("--frames", type=int, default=100)
args = parser.parse_args()

USERS, SNR_DB = 3, -15.0
phy.config.seed = 0
grid = phy.ofdm.ResourceGrid(8, 32, 30e3, num_streams_per_tx=USERS, num_guard_carriers=(4, 3), dc_null=True)


def hop(n_from: int, n_to: int) -> torch.Tensor:
    """A 3GPP TDL channel without path loss, which stays the same for a frame."""
    model = tr38901.TDL("A", 100e-9, 3.5e9, num_tx_ant=n_from, num_rx_ant=n_to)
    return GenerateOFDMChannel(model, phy.ofdm.ResourceGrid(1, grid.fft_size, 30e3))(args.frames)


h_rd = torch.cat([hop(64, 1) for _ in range(USERS)], 1)
channels = from_ofdm(hop(4, 64), h_rd, resource_grid=grid, multiuser=True)

# Rate-1/2 LDPC and 16-QAM: 2 bit/s/Hz for every user, so it is the least rate that counts.
n = 4 * grid.num_data_symbols
encoder = phy.fec.ldpc.LDPC5GEncoder(n // 2, n)
decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=10)
mapper, demapper = phy.mapping.Mapper("qam", 4), phy.mapping.Demapper("app", "qam", 4)
equaliser = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((USERS, 1), int), USERS))
noise = torch.ones(())

for method in ("static", "exact"):
    solution = rb.solve(channels, SNR_DB, n_streams=1, bits=2, method=method, utility="min")
    h = precoded_channel(channels, solution, SNR_DB, resource_grid=grid)  # [frame, user, 1, 1, stream, 1, 32]
    bits = phy.mapping.BinarySource()([args.frames, 1, USERS, n // 2])
    y = ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(grid)(mapper(encoder(bits))), h, noise)
    known = phy.ofdm.RemoveNulledSubcarriers(grid)(h).expand(-1, -1, -1, -1, -1, grid.num_ofdm_symbols, -1)
    errors = decoder(demapper(*equaliser(y, known, 0 * noise, noise))) != bits
    print(f"{method}, bit/s/Hz:", *(f"{rate:.2f}" for rate in solution.user_rates.mean((0, 1))))
    print(f"{method}, block error rate:", *(f"{share:.2f}" for share in errors.any(-1).float().mean((0, 1))))
