"""Two ways to climb the rate. Each returns a loss to differentiate, and the batch's true mean rate."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from risbf_torch.core.problem import achievable_rate, true_rate
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.training.sources import Sample

GRADIENTS = ("autograd", "smoothed")
_PAIRS = 6
_SPREAD = 0.15


def autograd_loss(model: DACBPG, sample: Sample) -> tuple[Tensor, Tensor]:
    """Back-propagate through the layers from the relaxed point, since rounding has no gradient."""
    solution = model(sample.estimate, sample.snr_db)
    climbed = achievable_rate(sample.truth, solution.precoder, solution.relaxed, sample.snr_db)
    with torch.no_grad():
        rate = true_rate(solution, sample.truth, sample.estimate, sample.snr_db).mean()
    # Relative gains, so that strong links do not drown out weak ones.
    return -(climbed / (climbed.detach() + 1)).mean(), rate


def smoothed_loss(model: DACBPG, sample: Sample, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Estimate the gradient of the rounded rate, averaged over Gaussian changes of the parameters.

    Autograd cannot see a channel jump to another local optimum, nor past an element that has reached
    a state. Pairs of opposite changes see both, and need only forward passes, which the kernel runs.
    """
    parameters = {name: value for name, value in model.named_parameters() if value.requires_grad}
    flat = torch.cat(list(parameters.values()))

    def rates(values: Tensor) -> Tensor:
        changed = dict(zip(parameters, values.chunk(len(parameters)), strict=True))
        solution = functional_call(model, changed, (sample.estimate, sample.snr_db))
        return true_rate(solution, sample.truth, sample.estimate, sample.snr_db)

    with torch.no_grad():
        changes = torch.from_numpy(rng.standard_normal((_PAIRS, len(flat)))).to(flat)
        up, down = (
            torch.stack([rates(flat + sign * change) for change in changes]) for sign in (_SPREAD, -_SPREAD)
        )
        slopes = ((up - down) / (up + down + 2)).mean(1).to(flat) / _SPREAD
    return -((slopes[:, None] * changes).mean(0) * flat).sum(), (up + down).mean() / 2
