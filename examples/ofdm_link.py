"""A coded OFDM link in Sionna: the bit error rate with a static and with an optimised RIS.

python examples/ofdm_link.py [--out ofdm_link.png] [--frames 200]
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from sionna import phy
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, tr38901

import risbf_torch as rb
from risbf_torch.io.sionna import from_ofdm, precoded_channel

parser = argparse.ArgumentParser()
parser.add_argument("--out", default="ofdm_link.png")
parser.add_argument("--frames", type=int, default=200)
args = parser.parse_args()

CARRIER, SUBCARRIERS, SYMBOLS = 3.5e9, 48, 4
phy.config.seed = 0
grid = phy.ofdm.ResourceGrid(1, SUBCARRIERS, 30e3)


def hop(model: str, departure: tuple[int, int], arrival: tuple[int, int]) -> torch.Tensor:
    """A 3GPP CDL channel between two planar arrays, without path loss."""
    bs, ut = (tr38901.AntennaArray(*shape, "single", "V", "omni", CARRIER) for shape in (departure, arrival))
    return GenerateOFDMChannel(tr38901.CDL(model, 100e-9, CARRIER, ut, bs, "downlink"), grid)(args.frames)


channels = from_ofdm(hop("D", (2, 4), (8, 8)), hop("C", (8, 8), (2, 2)))

# Rate-1/2 LDPC and 16-QAM. One stream, since a fixed modulation would fail on a water-filled weak one.
n = 4 * SUBCARRIERS * SYMBOLS
encoder = phy.fec.ldpc.LDPC5GEncoder(n // 2, n)
decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=10)
mapper, demapper = phy.mapping.Mapper("qam", 4), phy.mapping.Demapper("app", "qam", 4)


def bit_error_rate(method: str, snr_db: float) -> float:
    solution = rb.solve(channels, snr_db, n_streams=1, bits=2, method=method)
    h = precoded_channel(channels, solution, snr_db)  # [frame, 1, rx_ant, 1, 1, 1, subcarrier]
    bits = phy.mapping.BinarySource()([args.frames, n // 2])
    x = mapper(encoder(bits)).reshape(-1, 1, 1, SYMBOLS, SUBCARRIERS)
    y = ApplyOFDMChannel()(x, h, 1.0)
    h = h[:, :, :, 0, 0].expand_as(y)
    gain = h.abs().square().sum(2)  # maximum-ratio combining
    llr = demapper(((h.conj() * y).sum(2) / gain).flatten(1), 1 / gain.flatten(1))
    return float((decoder(llr) != bits).float().mean())


figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
powers = range(-48, -19, 2)
for method, label, style in (("static", "static RIS", "s--"), ("search", "optimised RIS, 2 bits", "o-")):
    errors = [bit_error_rate(method, float(snr_db)) for snr_db in powers]
    print(f"{method}:", *(f"{error:.4f}" for error in errors))
    axes.semilogy(powers, [error or math.nan for error in errors], style, label=label, fillstyle="none")
axes.set(xlabel="transmit power over noise power (dB), without path loss", ylabel="bit error rate")
axes.set_title(f"8 x 4 antennas, 64 elements, 16-QAM, rate-1/2 LDPC, {args.frames} frames", fontsize=10)
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(args.out, dpi=120)
