# A paper's table and figure: a method of your own against three of ours, over SNR and panel size.
import torch

import risbf_torch as rb


def mine(channels: rb.Channels, snr_db: float) -> torch.Tensor:
    overlap = ((channels.h_rd.mH @ channels.h_sd) * channels.h_sr.conj()).sum(-1)
    return (overlap.angle() / (torch.pi / 2)).round().long() % 4  # most in phase with the direct link


methods = ["exact", "unfolded", "search", mine]
table = rb.compare(methods, rb.scenarios.preset("rayleigh"), snr_db=[-30, -20, -10], n_ris=[16, 64], bits=2)
print(table)
table.save("results/mine")  # .csv, .json, .tex, .png and .pdf
