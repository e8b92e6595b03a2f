"""The torch back end: run the layers over a flat batch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from risbf_torch.core.alphabet import Alphabet, Hull
from risbf_torch.core.problem import Problem, take
from risbf_torch.core.settings import CALM_ITERATIONS
from risbf_torch.core.solution import Solution
from risbf_torch.models.layer import Iterate

# Dropping converged channels copies the others, so wait until this share has converged.
_DROP_SHARE = 0.25


@dataclass(frozen=True)
class Unrolled:
    """Layers, and how their last iterate becomes a solution."""

    layers: nn.ModuleList
    boosts: list[float]
    alphabet: Alphabet
    tolerance: float
    water_fill: bool

    def __call__(self, problem: Problem, start: Iterate, history: bool) -> Solution:
        hull = Hull.of(self.alphabet, start.beams)
        rates: list[Tensor] = []
        for precoder, weights, iterations in self._run(problem, hull, start):
            if history:
                with torch.no_grad():
                    rates.append(self._round(problem, hull, precoder, weights, iterations).rate)
        solution = self._round(problem, hull, precoder, weights, iterations)
        if not history:
            return solution
        rates += rates[-1:] * (len(self.layers) + 1 - len(rates))
        return replace(solution, history=torch.stack(rates, -1))

    def _run(self, problem: Problem, hull: Hull, at: Iterate) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """Every channel's precoder, weights and iteration count, at the start and after each layer."""
        n_tx = problem.link.n_tx
        rows = torch.arange(len(at.beams), device=at.beams.device)
        calm = torch.zeros_like(rows)
        precoder, weights, iterations = at.beams[..., :n_tx], at.weights, torch.zeros_like(rows)
        yield precoder, weights, iterations
        for layer, boost in zip(self.layers, self.boosts, strict=True):
            objective = problem.objective if boost == 1 else problem.objective.boosted(boost)
            before, at = at.value, layer(problem.link, objective, hull, at)
            if not self.tolerance:
                precoder, weights, iterations = at.beams[..., :n_tx], at.weights, iterations + 1
                yield precoder, weights, iterations
                continue

            live = calm < CALM_ITERATIONS
            precoder = precoder.index_copy(0, rows[live], at.beams[live, ..., :n_tx])
            weights = weights.index_copy(0, rows[live], at.weights[live])
            iterations = iterations.index_add(0, rows, live.long())
            yield precoder, weights, iterations

            if before is not None and at.value is not None:
                still = (at.value - before).abs() <= self.tolerance * at.value
                calm = torch.where(still | ~live, calm + 1, 0)
            live = calm < CALM_ITERATIONS
            left = int(live.sum())
            if not left:
                return
            if left <= (1 - _DROP_SHARE) * len(rows):
                problem, at, rows, calm = take(problem, live), take(at, live), rows[live], calm[live]

    def _round(
        self, problem: Problem, hull: Hull, precoder: Tensor, weights: Tensor, iterations: Tensor
    ) -> Solution:
        relaxed = hull.phi(weights)
        states, phi = self.alphabet.nearest(relaxed)
        kept = None if self.water_fill else precoder
        return problem.solution(states, phi, relaxed=relaxed, precoder=kept, iterations=iterations)
