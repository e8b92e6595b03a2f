"""Gradient steps of the precoder alone, for an objective whose best precoder has no closed form."""

from __future__ import annotations

from torch import Tensor

from risbf_torch.descent.blocks import PrecoderBlock
from risbf_torch.descent.steps import PRECODER, Backtracking
from risbf_torch.problem.objective import Objective
from risbf_torch.problem.paths import Paths


def climb_precoder(objective: Objective, link: Paths, precoder: Tensor, n_steps: int) -> Tensor:
    """`precoder` [batch, K, U * S, n_in] after `n_steps` of line 4 alone, on a link whose RIS is fixed."""
    beams = last = link.beams(precoder)
    ris, rule, step = link.without_ris(), Backtracking(), None
    for q in range(n_steps):
        block = PrecoderBlock.at(link, objective, beams + q / (q + 3) * (beams - last), ris)
        step = rule(block, PRECODER, step).size
        beams, last = block.move(step), beams
    return beams[..., : link.n_in]
