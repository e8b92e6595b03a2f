"""The torch back end: run layers over a flat batch."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch.descent import readout
from risbf_torch.descent.closing import downlink_precoder, settle
from risbf_torch.descent.layer import Iterate, Layer
from risbf_torch.descent.polish import polish
from risbf_torch.descent.starts import first_iterate, spectral_phases
from risbf_torch.descent.steps import Backtracking, NormalisedStep
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome, Problem, better, take
from risbf_torch.problem.schedule import BACKTRACKING, CALM_ITERATIONS, FAINT, FIXED, Schedule, Start

# Dropping converged channels copies the others, so wait until this share has converged.
_DROP_SHARE = 0.25
# Several starts of a small batch run as one, since operations on it cost more to issue than to do.
_TOGETHER_BYTES = 2**25


def descend(
    batch: Batch,
    schedule: Schedule,
    start: Start,
    history: bool = False,
    layers: Iterable[nn.Module] | None = None,
    sealed: bool = False,
) -> Outcome:
    """Run `schedule` from each start, and keep the best. A model brings its own `layers`.

    They are `sealed` if no derivative is wanted and no user's code sees their tensors. Inference mode then
    saves a tenth of the time.
    """
    ready = [_on(batch.device, layer) for layer in (_layers_of(schedule) if layers is None else layers)]
    extra = 32 * len(batch.wiring.alphabet.basis) * batch.wiring.n_controls
    extra += 64 * batch.n_subcarriers * (batch.n_users * batch.n_streams) ** 2

    def solve(problem: Problem, chunk: slice) -> Outcome:
        def rows(value: Tensor | None) -> Tensor | None:
            if value is None:
                return None
            value = value.to(batch.device, batch.dtype if value.is_complex() else None)
            return value.expand(batch.size, *value.shape[1:])[chunk]

        own = start._replace(
            setting=rows(start.setting), phases=rows(start.phases), precoder=rows(start.precoder)
        )
        lift = torch.where(problem.loudness > 0, FAINT / problem.loudness, 1).clamp(1, 1e300).sqrt()
        climbed = (
            problem if schedule.rule == FIXED else replace(problem, objective=problem.objective.boosted(lift))
        )
        width = max(1, _TOGETHER_BYTES // ((batch.channel_bytes + extra) * len(lift)))
        return _Descent(problem, climbed, schedule, ready).best(own, history, width)

    run = torch.inference_mode()(solve) if sealed else solve
    return batch.map(run, extra_bytes=extra * len(start.turns), loops=True)


def _layers_of(schedule: Schedule) -> nn.ModuleList:
    rows = schedule.layers.tolist()
    if schedule.rule == BACKTRACKING:
        return nn.ModuleList(Layer(Backtracking(), row) for row in rows)
    with torch.device("cpu"):
        layers = nn.ModuleList(
            Layer(NormalisedStep(1, True), row, ("extrapolation", "annealing")) for row in rows
        )
    readout.assign(layers.double(), schedule.layers)
    return layers.requires_grad_(False)


def _on(device: torch.device, layer: nn.Module) -> Any:
    """`layer` with its weights on `device`, so that the loop copies nothing. The module stays where it is."""
    weights = dict(layer.named_parameters()) | dict(layer.named_buffers())
    moved = {name: weight.to(device) for name, weight in weights.items() if weight.device != device}
    return (lambda *args: torch.func.functional_call(layer, moved, args)) if moved else layer


class _Reached(NamedTuple):
    """Where every channel of a chunk stands."""

    precoder: Tensor
    weights: Tensor
    aim: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class _Descent:
    """One chunk. `climbed` is `problem` as the layers see it, which differs on very faint channels."""

    problem: Problem
    climbed: Problem
    schedule: Schedule
    layers: list[Any]

    def best(self, start: Start, history: bool, width: int) -> Outcome:
        """The best outcome of all starts, of which `width` run side by side."""
        firsts, size = list(self._first_weights(start)), len(self.problem.loudness)
        ends: list[_Reached] = []
        rates = []
        for first in range(0, len(firsts), width):
            some = firsts[first : first + width]
            together = self._repeated(len(some))
            precoder = None if start.precoder is None else torch.cat([start.precoder] * len(some))
            at, saddle = first_iterate(
                together.climbed, torch.cat(some), precoder, self.schedule.rule == BACKTRACKING
            )
            for reached in together._run(at):
                if history:
                    rates.append((self._close(reached).user_rates * self.problem.weights).sum(-1))
            ends += map(_Reached._make, zip(*(field.split(size) for field in reached), strict=True))

        finalists = self._finalists(ends)
        outcomes: list[Outcome] = []
        for first in range(0, len(finalists), width):
            chosen = finalists[first : first + width]
            closed = self._repeated(len(chosen))._close(_Reached(*map(torch.cat, zip(*chosen, strict=True))))
            outcomes += map(Outcome._make, zip(*(field.split(size) for field in closed), strict=True))
        utility = getattr(self.problem.objective, "utility", "sum")
        best = functools.reduce(lambda a, b: better(a, b, self.problem.weights, utility), outcomes)
        if history:
            rates += rates[-1:] * (len(self.layers) + 1 - len(rates))
            best = best._replace(history=torch.stack(rates, -1).to(best.user_rates.dtype))
        return best._replace(
            saddle=saddle[:size], iterations=best.iterations + sum(end.iterations for end in ends)
        )

    def _repeated(self, count: int) -> _Descent:
        if count == 1:
            return self
        rows = torch.arange(len(self.problem.loudness), device=self.problem.loudness.device).repeat(count)
        problem = take(self.problem, rows)
        return replace(
            self, problem=problem, climbed=replace(problem, objective=take(self.climbed.objective, rows))
        )

    def _first_weights(self, start: Start) -> Iterator[Tensor]:
        hull, like = self.problem.hull, self.problem.link.receive
        if start.setting is not None:
            yield hull.vertex(start.setting)
            return
        phases = like.new_zeros(len(like), hull.wiring.n_controls)
        if start.turns.any():
            phases = spectral_phases(self.problem) if start.phases is None else start.phases
        for turn, noise in zip(start.turns.tolist(), torch.from_numpy(start.noise).to(like), strict=True):
            yield hull.lean(turn * phases + (noise if len(noise) else 0))

    def _run(self, at: Iterate) -> Iterator[_Reached]:
        """At the start and after each layer."""
        problem, tolerance, n_in = self.climbed, self.schedule.tolerance, self.problem.link.n_in
        rows = torch.arange(len(at.beams), device=at.beams.device)
        calm = torch.zeros_like(rows)
        reached = _Reached(at.beams[..., :n_in], at.weights, at.aim, torch.zeros_like(rows))
        yield reached
        for layer in self.layers:
            before, at = at.value, layer(problem.link, problem.objective, problem.hull, at)
            if not tolerance:
                reached = _Reached(at.beams[..., :n_in], at.weights, at.aim, reached.iterations + 1)
                yield reached
                continue

            live = calm < CALM_ITERATIONS
            reached = _Reached(
                reached.precoder.index_copy(0, rows[live], at.beams[live, ..., :n_in]),
                reached.weights.index_copy(0, rows[live], at.weights[live]),
                reached.aim.index_copy(0, rows[live], at.aim[live]) if at.aim.requires_grad else reached.aim,
                reached.iterations.index_add(0, rows, live.long()),
            )
            yield reached

            if before is not None and at.value is not None:
                still = (at.value - before).abs() <= tolerance * at.value.abs()
                calm = torch.where(still | ~live, calm + 1, 0)
            live = calm < CALM_ITERATIONS
            left = int(live.sum())
            if not left:
                return
            if left <= (1 - _DROP_SHARE) * len(rows):
                problem, at, rows, calm = take(problem, live), take(at, live), rows[live], calm[live]

    def _finalists(self, ends: list[_Reached]) -> list[_Reached]:
        """Each channel's best ends once they are rounded, with their own precoders."""
        if len(ends) <= self.schedule.n_finalists:
            return ends
        link, hull = self.climbed.link, self.climbed.hull

        def score(end: _Reached) -> Tensor:
            phi = hull.phi(hull.vertex(hull.nearest(hull.phi(end.weights))))
            return self.climbed.objective.value(link.signal(link.beams(end.precoder), phi)).mean(-1)

        picks = torch.stack([score(end) for end in ends]).topk(self.schedule.n_finalists, 0).indices
        rows = torch.arange(picks.shape[1], device=picks.device)
        fields = [torch.stack(field) for field in zip(*ends, strict=True)]
        return [_Reached(*(field[pick, rows] for field in fields)) for pick in picks]

    def _close(self, end: _Reached) -> Outcome:
        climbed, hull, sweeps = self.climbed, self.climbed.hull, None
        relaxed = hull.phi(end.weights)
        setting = hull.nearest(relaxed)
        phi = hull.phi(hull.vertex(setting))
        if end.aim.requires_grad and not hull.continuous:
            # Neither rounding nor a projection that ends on a state has a useful derivative.
            soft = hull.soften(end.aim)
            phi = phi + (soft - soft.detach())
        if climbed.link.n_users == 1 and not self.schedule.water_fill:
            return self.problem.outcome(setting, end.precoder, phi=phi, relaxed=relaxed)
        held = climbed.link.held(phi)
        precoder = settle(climbed, self.schedule, held, end.precoder)
        if self.schedule.polish:
            setting, precoder, sweeps = polish(climbed, self.schedule, setting, precoder)
            phi = hull.phi(hull.vertex(setting))
            held = climbed.link.held(phi)
        precoder = downlink_precoder(climbed, held, precoder)
        return self.problem.outcome(setting, precoder, phi=phi, relaxed=relaxed, iterations=sweeps, held=held)
