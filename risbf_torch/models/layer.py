"""One iteration of Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from risbf_torch.core.alphabet import Hull
from risbf_torch.core.link import Link
from risbf_torch.core.objective import Objective
from risbf_torch.models.blocks import PrecoderBlock, SurfaceBlock
from risbf_torch.models.steps import PRECODER, SURFACE


@dataclass(frozen=True, eq=False)
class Iterate:
    """What one layer hands to the next.

    Attributes:
        beams, last_beams: [batch, K, S, n_tx + n_paths], F and the one before it (see `Link.beams`).
        weights, last_weights: [batch, n_states, n_ris], t and the one before it.
        precoder_step, surface_step: [batch, K] and [batch], the steps that led here.
        value: [batch], the objective here, if the step rule computed it.
    """

    beams: Tensor
    last_beams: Tensor
    weights: Tensor
    last_weights: Tensor
    precoder_step: Tensor | None = None
    surface_step: Tensor | None = None
    value: Tensor | None = None


class Layer(nn.Module):
    """Extrapolate, then take a projected gradient step, first for the precoder and then for the RIS.

        P = F + w_F (F - F_last)        F' = project(P + alpha_F * grad_F(P, t))
        y = t + w_t (t - t_last)        t' = project(y + alpha_t * grad_t(F', y))

    Lines 5 and 7 of the paper open the next layer instead of closing this one. The iterates are
    the same, and the last layer is left with no weight that does nothing.

    Attributes:
        step: The rule that chooses alpha_F and alpha_t.
        extrapolation: [2], w_F and w_t if they are learnable; else None, and both are `weight`.
    """

    def __init__(self, step: nn.Module, weight: float, learnable: bool) -> None:
        super().__init__()
        self.step = step
        self.weight = weight
        self.extrapolation = nn.Parameter(torch.full((2,), weight)) if learnable else None

    def extrapolation_weights(self) -> list[float]:
        """w_F and w_t."""
        if self.extrapolation is None:
            return [self.weight, self.weight]
        return [value.real for value in self.extrapolation.tolist()]

    def forward(self, link: Link, objective: Objective, hull: Hull, at: Iterate) -> Iterate:
        w = (self.weight,) * 2 if self.extrapolation is None else self.extrapolation.real.to(at.weights)

        p = at.beams + w[PRECODER] * (at.beams - at.last_beams)
        precoder = PrecoderBlock.at(link, objective, p, hull.phi(at.weights))
        precoder_step, _ = self.step(precoder, PRECODER, at.precoder_step)
        beams = precoder.move(precoder_step)

        y = at.weights + w[SURFACE] * (at.weights - at.last_weights)
        surface = SurfaceBlock.at(link, objective, hull, beams, y)
        surface_step, value = self.step(surface, SURFACE, at.surface_step)
        weights = surface.move(surface_step)

        return Iterate(beams, at.beams, weights, at.weights, precoder_step, surface_step, value)
