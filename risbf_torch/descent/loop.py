"""The torch back end: run layers over a flat batch."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.descent import readout
from risbf_torch.descent.closing import climb_precoder
from risbf_torch.descent.layer import Iterate, Layer
from risbf_torch.descent.polish import polish
from risbf_torch.descent.starts import first_iterate, spectral_phases
from risbf_torch.descent.steps import Backtracking, NormalisedStep
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, better
from risbf_torch.problem.problem import Problem, take
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    FIXED,
    LEAST_SNR,
    MOST_DIRECTIONS,
    STALLED_ITERATIONS,
    Schedule,
    Start,
)

# Dropping converged channels copies the others, so wait until this share has converged.
_DROP_SHARE = 0.25
# Up to this size, several starts run as one batch, since small operations cost more to issue than to do.
_TOGETHER_BYTES = 2**25


def descend(
    batch: Batch,
    schedule: Schedule,
    start: Start,
    history: bool = False,
    layers: Iterable[nn.Module] | None = None,
    inference: bool = False,
) -> Outcome:
    """Run `schedule` from each start, and keep the best. A model brings its own `layers`.

    With `inference`, they run in torch's inference mode, which saves a tenth of the time. That is safe only
    if no derivative is wanted and no user's code sees their tensors.
    """
    ready = [_on(batch.device, layer) for layer in (layers_of(schedule) if layers is None else layers)]
    extra = 32 * batch.relaxation.n_basis * batch.relaxation.n_controls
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
        width = max(1, _TOGETHER_BYTES // ((batch.channel_bytes + extra) * len(problem.snr_bound)))
        return Descent(problem, schedule, ready).best(own, history, width)

    run = torch.inference_mode()(solve) if inference else solve
    return batch.map(run, extra_bytes=extra * len(start.turns), loops=True)


def layers_of(schedule: Schedule) -> nn.ModuleList:
    """The torch layers that do what `schedule` describes."""
    rows = schedule.layers.tolist()
    if schedule.rule == BACKTRACKING:
        return nn.ModuleList(Layer(Backtracking(), row) for row in rows)
    with checks.outside_transforms(), torch.device("cpu"):
        layers = nn.ModuleList(
            Layer(NormalisedStep(1, True), row, ("extrapolation", "annealing")) for row in rows
        )
        readout.assign(layers.double(), schedule.layers)
    for parameter in layers.parameters():
        parameter.requires_grad = False  # `torch.func.grad` forbids `requires_grad_`
    return layers


def _on(device: torch.device, layer: nn.Module) -> Any:
    """`layer` with its parameters on `device`, so that the loop copies nothing. The module itself stays."""
    tensors = dict(layer.named_parameters()) | dict(layer.named_buffers())
    moved = {name: tensor.to(device) for name, tensor in tensors.items() if tensor.device != device}
    return (lambda *args: torch.func.functional_call(layer, moved, args)) if moved else layer


class _Position(NamedTuple):
    """Where every channel of a chunk stands."""

    precoder: Tensor
    mix: Tensor
    unprojected: Tensor
    iterations: Tensor


class Descent:
    """The layers of a schedule, run on one `Problem`.

    Attributes:
        lifted: `problem`, but a channel below `LEAST_SNR` is amplified to that.
        climbed: The objective of the layers, which may be easier than that of the final precoder.
    """

    def __init__(self, problem: Problem, schedule: Schedule, layers: Iterable[Any]) -> None:
        self.problem, self.schedule, self.layers, self.lifted = problem, schedule, list(layers), problem
        self.climbed = problem.objective
        if schedule.rule != FIXED:
            bound = problem.snr_bound
            lift = torch.where(bound > 0, LEAST_SNR / bound, 1).clamp(1, 1e300).sqrt()
            self.lifted = replace(problem, objective=problem.objective.boosted(lift))
            link = problem.link.linear()
            self.climbed = self.lifted.objective.for_layers(
                bound / (link.n_users * link.n_in * min(link.n_out, MOST_DIRECTIONS))
            )

    def best(self, start: Start, history: bool = False, width: int = 1) -> Outcome:
        """The best outcome of all starts, of which `width` run side by side."""
        firsts, size = list(self._first_mixes(start)), len(self.problem.snr_bound)
        lasts: list[_Position] = []
        rates = []
        for first in range(0, len(firsts), width):
            some = firsts[first : first + width]
            together = self._repeated(len(some))
            precoder = None if start.precoder is None else torch.cat([start.precoder] * len(some))
            at, saddle = first_iterate(
                together.lifted, torch.cat(some), precoder, self.schedule.rule == BACKTRACKING
            )
            for depth, position in enumerate(together._run(at)):
                if history and depth < len(self.layers):
                    rates.append(self._rate(self._close(position)))
            lasts += map(_Position._make, zip(*(field.split(size) for field in position), strict=True))

        finalists = self._finalists(lasts)
        outcomes: list[Outcome] = []
        for first in range(0, len(finalists), width):
            chosen = finalists[first : first + width]
            closed = self._repeated(len(chosen))._close(_Position(*map(torch.cat, zip(*chosen, strict=True))))
            outcomes += map(Outcome._make, zip(*(field.split(size) for field in closed), strict=True))
        best = functools.reduce(
            lambda a, b: better(a, b, self.problem.weights, self.problem.utility), outcomes
        )
        if history:
            rates += [self._rate(best)] * (len(self.layers) + 1 - len(rates))
            best = best._replace(history=torch.stack(rates, -1).to(best.user_rates.dtype))
        return best._replace(
            saddle=saddle[:size], iterations=best.iterations + sum(last.iterations for last in lasts)
        )

    def once(self, mix: Tensor, rival: Tensor | None = None, precoders: Sequence[Tensor] = ()) -> Outcome:
        """A single descent from `mix`. Without backtracking, it never branches on the data.

        Args:
            rival: The mix of a fixed setting, which is returned wherever it is better.
            precoders: Further starts [batch, K, U * S, n_in] of the final precoder, of which the best wins.
        """
        *_, last = self._run(first_iterate(self.lifted, mix, None, False)[0])
        candidates = [
            last,
            *[_Position(each, last.mix, last.unprojected, last.iterations) for each in precoders],
        ]
        if rival is not None:
            candidates.append(self._position(first_iterate(self.lifted, rival, None, False)[0]))
        # Side by side, so that a traced graph holds the final precoder only once.
        count = len(candidates)
        closed = self._repeated(count)._close(
            _Position(*[torch.cat(x) for x in zip(*candidates, strict=True)])
        )
        best, *others = zip(
            *[field.unflatten(0, (count, mix.shape[0])).unbind() for field in closed], strict=True
        )
        for other in others:
            best = better(Outcome(*best), Outcome(*other), self.problem.weights, self.problem.utility)
        return Outcome(*best)

    def _position(self, at: Iterate) -> _Position:
        """Where a descent stands before its first layer."""
        iterations = torch.zeros_like(self.problem.snr_bound, dtype=torch.int64)
        return _Position(at.beams[..., : self.problem.link.n_in], at.mix, at.unprojected, iterations)

    def _rate(self, outcome: Outcome) -> Tensor:
        return (outcome.user_rates * self.problem.weights).sum(-1)

    def _repeated(self, count: int) -> Descent:
        """The same descent, on `count` copies of the batch."""
        if count == 1:
            return self
        rows = torch.arange(self.problem.snr_bound.shape[0], device=self.problem.snr_bound.device).repeat(
            count
        )
        return Descent(take(self.problem, rows), self.schedule, self.layers)

    def _first_mixes(self, start: Start) -> Iterator[Tensor]:
        """The mix at each start."""
        relaxation, like = self.problem.relaxation, self.problem.link.linear().receive
        if start.setting is not None:
            yield relaxation.vertex(start.setting)
            return
        phases = like.new_zeros(len(like), relaxation.n_controls)
        if start.turns.any():
            phases = spectral_phases(self.problem) if start.phases is None else start.phases
        for turn, noise in zip(start.turns.tolist(), torch.from_numpy(start.noise).to(like), strict=True):
            yield relaxation.soft_mix(turn * phases + (noise if len(noise) else 0))

    def _run(self, at: Iterate) -> Iterator[_Position]:
        """Yield where the channels stand at the start and after each layer. Converged ones stay put."""
        problem = replace(self.problem, objective=self.climbed)
        tolerance, n_in = self.schedule.tolerance, problem.link.n_in
        rows = torch.arange(at.beams.shape[0], device=at.beams.device)
        stalled = torch.zeros_like(rows)
        position = self._position(at)
        yield position
        repeats = self.schedule.max_iterations - len(self.layers) if tolerance else 0
        for layer in self.layers + self.layers[-1:] * repeats:
            before, at = at.value, layer(problem.link, problem.objective, problem.relaxation, at)
            if not tolerance:
                position = _Position(at.beams[..., :n_in], at.mix, at.unprojected, position.iterations + 1)
                yield position
                continue

            live = stalled < STALLED_ITERATIONS
            position = _Position(
                position.precoder.index_copy(0, rows[live], at.beams[live, ..., :n_in]),
                position.mix.index_copy(0, rows[live], at.mix[live]),
                position.unprojected.index_copy(0, rows[live], at.unprojected[live])
                if at.unprojected.requires_grad
                else position.unprojected,
                position.iterations.index_add(0, rows, live.long()),
            )
            yield position

            if before is not None and at.value is not None:
                still = (at.value - before).abs() <= tolerance * at.value.abs()
                stalled = torch.where(still | ~live, stalled + 1, 0)
            live = stalled < STALLED_ITERATIONS
            left = int(live.sum())
            if not left:
                return
            if left <= (1 - _DROP_SHARE) * len(rows):
                problem, at, rows, stalled = take(problem, live), take(at, live), rows[live], stalled[live]

    def _finalists(self, lasts: list[_Position]) -> list[_Position]:
        """Each channel's `n_finalists` best last iterates, by their objective once they are rounded."""
        if len(lasts) <= self.schedule.n_finalists:
            return lasts
        link, relaxation = self.lifted.link, self.lifted.relaxation

        def score(last: _Position) -> Tensor:
            ris = self.lifted.response(relaxation.nearest(relaxation.phi(last.mix)))
            return self.climbed.value(ris.signal(link.beams(last.precoder))).mean(-1)

        picks = torch.stack([score(last) for last in lasts]).topk(self.schedule.n_finalists, 0).indices
        rows = torch.arange(picks.shape[1], device=picks.device)
        fields = [torch.stack(field) for field in zip(*lasts, strict=True)]
        return [_Position(*(field[pick, rows] for field in fields)) for pick in picks]

    def _close(self, last: _Position) -> Outcome:
        """Round the RIS, give it its final precoder, polish both if the schedule asks, and score them."""
        problem, relaxation, sweeps = self.lifted, self.lifted.relaxation, None
        relaxed = relaxation.phi(last.mix)
        setting = relaxation.nearest(relaxed)
        ris = problem.link.at(relaxation.rounded_phi(setting, last.unprojected))
        precoder = problem.objective.final_precoder(ris, last.precoder, self.schedule, climb_precoder)
        if self.schedule.polish:
            setting, precoder, sweeps = polish(problem, self.schedule, setting, precoder)
            ris = problem.response(setting)
        return self.problem.outcome(
            setting, ris, problem.objective.to_downlink(ris, precoder), relaxed, sweeps
        )
