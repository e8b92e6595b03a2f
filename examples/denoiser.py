"""Train a channel denoiser end to end, through the 1-bit unfolded network, on the rate alone.

python examples/denoiser.py [--steps 150]
"""

import argparse

import torch
from torch import Tensor, nn

import risbf_torch as rb

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=150)
args = parser.parse_args()

SNR_DB, ERROR = 130.0, 8.0
scenario = rb.scenarios.preset("fig4", n_tx=16, n_rx=4, n_ris=64)


class Denoiser(nn.Module):
    """A hop is a few plane waves: keep the beams that stand out, by a rule that a small network learns."""

    def __init__(self, rows: tuple[int, int], columns: tuple[int, int]) -> None:
        super().__init__()
        self.shape = rows + columns
        self.gate = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())
        nn.init.zeros_(self.gate[2].weight)  # so that it starts by passing every beam alike

    def forward(self, hop: Tensor) -> Tensor:
        axes = (1, 2, 3, 4)
        beams = torch.fft.fftn(hop.reshape(-1, *self.shape), dim=axes)
        size = beams.abs() / beams.abs().mean(axes, keepdim=True)
        return torch.fft.ifftn(2 * self.gate(size[..., None] - 2)[..., 0] * beams, dim=axes).reshape(
            hop.shape
        )


class Transmitter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        tx, ris, rx = scenario.grids()
        self.first, self.second = Denoiser(ris, tx), Denoiser(rx, ris)
        self.solver = rb.load_pretrained(bits=1, n_streams=1).requires_grad_(False)

    def forward(self, noisy: rb.Channels) -> rb.Solution:
        return self.solver(rb.Channels(self.first(noisy.h_sr), self.second(noisy.h_rd)), SNR_DB)


def true_rate(model: nn.Module, count: int, seed: int) -> Tensor:
    truth = scenario.draw(count, seed)
    solution = model(rb.scenarios.estimate(truth, ERROR, seed))
    return rb.achievable_rate(truth, solution.precoder, solution.phi, SNR_DB).mean()


torch.manual_seed(0)
model = Transmitter()
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
with torch.no_grad():
    print(f"before: {true_rate(model, 500, seed=0):.3f} bit/s/Hz")
for step in range(args.steps):
    optimizer.zero_grad()
    (-true_rate(model, 16, seed=1 + step)).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
with torch.no_grad():
    print(f"after: {true_rate(model, 500, seed=0):.3f} bit/s/Hz")
