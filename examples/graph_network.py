"""Train a small graph network to choose a 2-bit RIS's phases, and compare it with the built-in methods.

python examples/graph_network.py [--steps 300] [--count 500]

The same network trains from the command line, in this folder:

risbf train +model._target_=graph_network.GraphNetwork model.bits=2 data=users optimizer.lr=0.01
"""

import argparse
import copy

import lightning
import torch
from torch import Tensor, nn

import risbf_torch as rb
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule

SNR_DB = -10.0


class GraphNetwork(nn.Module):
    """Single-antenna users are the nodes of a complete graph, so one network serves any number of them.

    In each round, every edge (u, v) looks at how strong and how alike the two users' channels are. From
    that it decides whether the RIS should raise or lower their inner product, and sends each element the
    change of its coefficient that would do so.
    """

    def __init__(self, panel: rb.Panel, n_rounds: int = 4, width: int = 16) -> None:
        super().__init__()
        self.panel = panel
        self.encoders = nn.ModuleList(nn.Sequential(nn.Linear(4, width), nn.Tanh()) for _ in range(n_rounds))
        self.gates = nn.ModuleList(nn.Linear(2 * width, 1) for _ in range(n_rounds))

    def forward(self, channels: rb.Channels, snr_db: Tensor | float) -> Tensor:
        """The reflection coefficients [batch, n_ris]."""
        amplitude = 10 ** (torch.as_tensor(snr_db).float()[..., None, None] / 20)
        phi = torch.zeros_like(channels.h_sr[..., 0]) + 0.1
        for encoder, gate in zip(self.encoders, self.gates, strict=True):
            h = amplitude * channels.matrix(phi)[..., 0, :]  # [batch, n_users, n_tx], over the noise
            norms = torch.linalg.vector_norm(h, dim=-1, keepdim=True)
            beams = h / norms
            overlap = beams @ beams.mH  # [batch, n_users, n_users]
            strength = norms.log1p().expand_as(overlap)
            features = [overlap.abs().square(), strength, strength.mT, torch.eye(channels.n_users)]
            edges = encoder(torch.stack(torch.broadcast_tensors(*features), -1))
            nodes = edges.mean(-2, keepdim=True).expand_as(edges)
            wanted = (gate(torch.cat([edges, nodes], -1))[..., 0] * overlap) @ beams  # the change in h
            messages = (channels.h_rd[..., 0, :].conj() * (wanted @ channels.h_sr.mH)).sum(-2)
            phi = phi + messages / messages.abs().mean(-1, keepdim=True)
            phi = phi / phi.abs().clamp_min(1)
        return rb.round_to_panel(phi.sgn(), self.panel)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="of training")
    parser.add_argument("--count", type=int, default=500, help="channels in the comparison")
    args = parser.parse_args()

    torch.manual_seed(0)
    scenario = rb.scenarios.preset("rayleigh", n_users=3, n_tx=4, n_rx=1, n_ris=32)
    network = GraphNetwork(rb.Panel(bits=2))
    untrained = copy.deepcopy(network)

    # The network returns only the RIS's coefficients. RateModule adds the best precoder for them.
    data = ChannelDataModule(DataConfig(scenarios=scenario, snr_db=SNR_DB, batch_size=64))
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(
        max_steps=args.steps, accelerator="cpu", limit_val_batches=0, gradient_clip_val=0.03, **quiet
    )
    trainer.fit(RateModule(network, lr=0.02), datamodule=data)

    methods = {"static": "static", "untrained": untrained, "graph": network, "unfolded": "unfolded"}
    print(rb.compare(methods, scenario, snr_db=SNR_DB, bits=2, n_streams=1, count=args.count))


if __name__ == "__main__":
    main()
