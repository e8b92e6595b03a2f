"""Step rules: the only difference between the exact and the learned modes."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch.descent.blocks import Block
from risbf_torch.descent.watched import Watched
from risbf_torch.problem.problem import take
from risbf_torch.problem.schedule import DOUBLE_SLACK, FIRST_MOVE, LONGEST_MOVE, MAX_HALVINGS, SINGLE_SLACK

PRECODER, SURFACE = 0, 1


class Step(NamedTuple):
    """A step size, and the objective that it reaches if the rule happened to compute it."""

    size: Tensor
    value: Tensor | None = None


class FixedStep(Watched):
    """The paper's single step size alpha."""

    def __init__(self, size: float) -> None:
        super().__init__()
        self.size = size

    def sizes(self) -> list[float]:
        """The precoder's and the RIS's step."""
        return [self.size, self.size]

    def forward(self, block: Block, which: int, last: Tensor | None) -> Step:
        return Step(torch.full_like(block.value, self.size, dtype=block.point.real.dtype))


class Backtracking(Watched):
    """Try twice the last step, then halve it until the descent lemma holds; each channel for itself."""

    @torch.no_grad()
    def forward(self, block: Block, which: int, last: Tensor | None) -> Step:
        peak = block.peak()
        peak = peak.clamp_min(math.sqrt(torch.finfo(peak.dtype).tiny))
        size = FIRST_MOVE / peak if last is None else 2 * torch.minimum(last, LONGEST_MOVE / peak)
        slack = DOUBLE_SLACK if peak.dtype == torch.float64 else SINGLE_SLACK
        floor = block.value - slack * block.value.abs().clamp_max(1)
        reached = torch.empty_like(floor)
        line, rows = block.line(), torch.arange(len(size), device=size.device)
        for _ in range(MAX_HALVINGS):
            tried = size[rows]
            value, promised = line.trial(tried)
            reached[rows] = value
            failed = value < floor[rows] + promised
            pending = failed.reshape(len(rows), -1).any(1)
            left = int(pending.sum())
            if not left:
                break
            size[rows] = torch.where(failed, tried / 2, tried)
            if 2 * left <= len(rows):
                line, rows = take(line, pending), rows[pending]
        return Step(size, reached)


class NormalisedStep(Watched):
    """A step of set length along the normalised gradient, so that one value suits every link.

    Attributes:
        log_size: [2], the natural logarithm of the precoder's and the RIS's step.
    """

    def __init__(self, size: float, learnable: bool) -> None:
        super().__init__()
        self.log_size = nn.Parameter(torch.full((2,), math.log(size))) if learnable else None
        self.size = size

    def sizes(self) -> list[float]:
        """The precoder's and the RIS's step."""
        if self.log_size is None:
            return [self.size, self.size]
        return [math.exp(value.real) for value in self.log_size.tolist()]

    def forward(self, block: Block, which: int, last: Tensor | None) -> Step:
        unit = block.unit_step()
        return Step(unit * (self.size if self.log_size is None else self.log_size[which].real.to(unit).exp()))
