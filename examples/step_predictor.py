"""A small neural network inside the layers predicts each channel's steps.

python examples/step_predictor.py [--steps 300]
"""

import argparse
from typing import Any

import lightning
import torch
from torch import Tensor, nn

import risbf_torch as rb
from risbf_torch.training import SURFACE, ChannelDataModule, DataConfig, RateModule, Step

N_LAYERS = 4


class PredictedStep(nn.Module):
    """The normalised step, times a factor that `predictor` reads off the state of the iteration."""

    def __init__(self, predictor: nn.Module, depth: float) -> None:
        super().__init__()
        self.predictor, self.depth = predictor, depth

    def forward(self, block: Any, which: int, last: Tensor | None) -> Step:
        unit = block.unit_step()
        # No feature changes with the path loss, so what is learned carries over to other links.
        features = [
            (block.peak() * unit).log1p(),
            block.value.to(unit).expand_as(unit).log1p(),
            torch.full_like(unit, self.depth),
            torch.full_like(unit, float(which == SURFACE)),
        ]
        factor = self.predictor(torch.stack(features, -1).detach())[..., 0].exp()
        return Step(2 * factor * unit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="of training")
    steps = parser.parse_args().steps

    torch.manual_seed(0)
    predictor = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    for parameter in predictor[-1].parameters():
        nn.init.zeros_(parameter)  # training starts from the constant step
    model = rb.DACBPG(n_streams=4, bits=2, n_layers=N_LAYERS, learnable="step")
    for q, layer in enumerate(model.layers):
        layer.step = PredictedStep(predictor, q / N_LAYERS)

    module = RateModule(model, lr=0.01)
    data = ChannelDataModule(
        DataConfig(scenarios="rayleigh", n_ris=64, snr_offset_db=[0, 10], test_batches=16)
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", limit_val_batches=0, **quiet)
    trainer.fit(module, datamodule=data)
    (test,) = trainer.test(module, datamodule=data, verbose=False)

    gain, interval = test["test/gain_over_start"], test["test/gain_over_start_interval"]
    print(f"Predicted steps: {test['test/rate']:.3f} bit/s/Hz")
    print(f"Exact mode: {test['test/exact_rate']:.3f} bit/s/Hz")
    print(f"Gain over a constant step: {gain:+.3f} ± {interval:.3f} bit/s/Hz")


if __name__ == "__main__":
    main()
