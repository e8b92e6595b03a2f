"""One iteration of Algorithm 1."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from risbf_torch.core.numerics import plus
from risbf_torch.descent.blocks import Block, PrecoderBlock, SurfaceBlock
from risbf_torch.descent.steps import PRECODER, SURFACE, Step
from risbf_torch.descent.watched import Watched
from risbf_torch.problem.link import Link
from risbf_torch.problem.objective import Objective
from risbf_torch.problem.relaxation import Relaxation
from risbf_torch.problem.schedule import BOOST, PRECODER_EXTRAPOLATION, PULL, SHARPNESS


@dataclass(frozen=True, eq=False)
class Iterate:
    """What one layer hands to the next.

    Attributes:
        beams, last_beams: [batch, K, U * S, n_in + paths], F and the one before it (see `Link.beams`).
        mix, last_mix: [batch, n_states, n_controls], the paper's t and the one before it.
        unprojected: Like `mix`, before its projection.
        precoder_step, surface_step: [batch, K] and [batch], the steps that led here.
        value: [batch], the objective here, if the step rule computed it.
    """

    beams: Tensor
    last_beams: Tensor
    mix: Tensor
    last_mix: Tensor
    unprojected: Tensor
    precoder_step: Tensor | None = None
    surface_step: Tensor | None = None
    value: Tensor | None = None

    @property
    def weights(self) -> Tensor:
        """`mix`, under the name by which layer hooks first knew it."""
        return self.mix


class Layer(Watched):
    """Extrapolate, then take a projected gradient step, first for the precoder and then for the RIS.

        P = F + w_F (F - F_last)        F' = project(P + alpha_F * grad_F(P, t))
        y = t + w_t (t - t_last)        t' = project(y + alpha_t * (grad_t(F', y) + pull * |grad_t| * y))

    Lines 5 and 7 of the paper open the next layer instead of closing this one. The iterates are
    the same, and the last layer is left with no weight that does nothing. The paper has no pull. A
    negative one keeps the elements undecided, as in mean-field annealing.

    Args:
        step: The rule that chooses alpha_F and alpha_t.
        row: The layer's numbers, as in `Schedule.layers`.
        learnable: The kinds of parameter to make, of "extrapolation" and "annealing".

    Attributes:
        extrapolation: [2], w_F and w_t if they are learnable; else None, and both are `weight`.
        annealing: [2], the pull, and the logarithm of a factor on `boost`; or None, for 0 and 0.
        boost: The layer sees a channel with this many times the amplitude.
        sharpness: The exponent of the soft minimum, under the utility "min".
    """

    def __init__(self, step: nn.Module, row: Sequence[float], learnable: Collection[str] = ()) -> None:
        super().__init__()
        self.step = step
        self.weight, self.boost, self.sharpness = row[PRECODER_EXTRAPOLATION], row[BOOST], row[SHARPNESS]
        initial, annealing = torch.tensor(row[PRECODER_EXTRAPOLATION:PULL]), torch.tensor([row[PULL], 0.0])
        self.extrapolation = nn.Parameter(initial) if "extrapolation" in learnable else None
        self.annealing = nn.Parameter(annealing) if "annealing" in learnable else None

    def numbers(self) -> list[float]:
        """Its row of `Schedule.layers`, after the steps."""
        extrapolation = [self.weight] * 2 if self.extrapolation is None else self.extrapolation.real.tolist()
        pull, gain = (0.0, 0.0) if self.annealing is None else self.annealing.real.tolist()
        return [*extrapolation, pull, self.boost * math.exp(gain), self.sharpness]

    def forward(self, link: Link, objective: Objective, relaxation: Relaxation, at: Iterate) -> Iterate:
        w = (self.weight,) * 2 if self.extrapolation is None else self.extrapolation.real.to(at.mix)
        pull, gain = (None, None) if self.annealing is None else self.annealing.real.to(at.mix)
        boost = self.boost if gain is None else self.boost * gain.exp()
        objective = objective.boosted(boost).sharpened(self.sharpness)

        p = plus(at.beams, w[PRECODER] * (at.beams - at.last_beams))
        precoder = PrecoderBlock.at(link, objective, p, link.at(relaxation.phi(at.mix)))
        precoder_step, _ = self._choose(precoder, PRECODER, at.precoder_step)
        beams = precoder.move(precoder_step)

        y = at.mix + w[SURFACE] * (at.mix - at.last_mix)
        surface = SurfaceBlock.at(link, objective, relaxation, beams, y, pull)
        surface_step, value = self._choose(surface, SURFACE, at.surface_step)
        unprojected = surface.unprojected(surface_step)

        return Iterate(
            beams,
            at.beams,
            relaxation.project(unprojected),
            at.mix,
            unprojected,
            precoder_step,
            surface_step,
            value,
        )

    def _choose(self, block: Block, which: int, last: Tensor | None) -> Step:
        """The rule's step, with a size for each of `block.value`."""
        step = self.step(block, which, last)
        if not isinstance(step, tuple) or len(step) != 2:
            raise ValueError(f"a step rule must return Step(size), got {type(step).__name__}")
        size, value = step
        if not isinstance(size, Tensor) or not size.ndim:
            size = size * torch.ones_like(block.value, dtype=block.point.real.dtype)
        return Step(size, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A checkpoint of format 1 has no annealing, and is a network that does none.
        if self.annealing is not None and prefix + "extrapolation" in state_dict:
            state_dict.setdefault(prefix + "annealing", torch.zeros_like(self.annealing))
        super()._load_from_state_dict(state_dict, prefix, *args)
