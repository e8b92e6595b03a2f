"""The descents that one call of a model makes, on either back end."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.descent import loop
from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.backends import Descend, choose
from risbf_torch.multistart.codebook import best_codeword
from risbf_torch.multistart.restarts import (
    at_least_static,
    keep_better,
    must_choose_streams,
    retry,
    soft_starts,
)
from risbf_torch.multistart.subspace import within_row_space
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    DEAD_MODE,
    FIXED_RIS,
    NORMALISED,
    USERS_ITERATIONS,
    Schedule,
    Start,
)

STARTS = ("static", "hadamard", "random", "spectral", "soft")
# With more controls than this, a static RIS is too far behind to be worth checking,
# unless it can make up for that by a better choice of streams.
SMALL_PANEL = 64
# A further start has found the network's optimum again if their rates differ by less than this share.
_SAME_RATE = 1.5e-3
# The coefficients of one optimum have at least this correlation, however they were rounded.
_SAME_DIRECTION = 0.7
# From this many controls on, a further start that only finds the best optimum again uses up this much effort.
# On smaller panels, another start is still too likely to find a better one.
LARGE_PANEL, _COST_OF_A_REPEAT = 128, 3


class Passes(NamedTuple):
    """A model's own descent, and then those that guard or improve on it.

    Attributes:
        schedule: That of the model's own descent.
        start, effort, seed, history: As in `DACBPG`.
        training: If so, the static RIS gets a single start, since more would cost more than the network.
        until_converged: Whether several users may take more iterations than there are layers.
    """

    schedule: Schedule
    start: str = "static"
    effort: int = 1
    seed: int = 0
    history: bool = False
    training: bool = False
    until_converged: bool = False

    def run(self, batch: Batch, descend: Descend, own: Descend | None = None) -> Outcome:
        """Solve `batch` on the back end `descend`. `own` is the same, but through a model's own layers."""
        run = partial(self._run, descend=descend, own=own or descend)
        # For so few descents, the kernel's own factors of a hop save more than a projection would.
        return within_row_space(batch, run) if descend is loop.descend else run(batch)

    def schedule_for(self, n_users: int) -> Schedule:
        """The schedule of the first descent."""
        if n_users > 1 and self.until_converged:
            return self.schedule._replace(max_iterations=USERS_ITERATIONS)
        return self.schedule

    def is_one_descent(self, batch: Batch) -> bool:
        """Whether `run` is one descent from a start that all channels share, except at saddle points."""
        return not (self.effort > 1 or self.start == "hadamard" or self._checks_static(batch))

    def _checks_static(self, batch: Batch) -> bool:
        if self.schedule.rule == NORMALISED:
            return batch.relaxation.n_controls <= SMALL_PANEL or must_choose_streams(batch)
        return self.schedule.rule == BACKTRACKING and self.until_converged and must_choose_streams(batch)

    def _run(self, batch: Batch, descend: Descend, own: Descend) -> Outcome:
        start, relaxation = self.first_start(batch, descend), batch.relaxation
        out = own(batch, self.schedule_for(batch.n_users), start, self.history)
        if self.schedule.rule == BACKTRACKING:
            out = self._leave_saddles(batch, own, start, out)
        if self._checks_static(batch) and self.training:
            out = keep_better(batch, out, descend(batch, FIXED_RIS, Start(relaxation.static)))
        elif self._checks_static(batch):
            out = at_least_static(descend, batch, out)
            if batch.utility != "sum" and not relaxation.basis.all():
                # Where a state switches a path off, rounding may switch off all that reach one user.
                out = keep_better(
                    batch, out, descend(batch, FIXED_RIS._replace(polish=True), Start(out.setting))
                )
        return self._further_starts(batch, descend, out) if self.effort > 1 else out

    def _further_starts(self, batch: Batch, descend: Descend, best: Outcome) -> Outcome:
        """Annealed descents from random starts. Where the first finds `best` again, two others are saved."""

        def starts(part: Batch, first: int, count: int) -> Outcome:
            schedule = annealed(part)._replace(n_finalists=count)
            return descend(part, schedule, soft_starts(part, self.seed, first, count))

        def with_more(holder: Outcome, chosen: Tensor, count: int) -> Outcome:
            return (
                retry(batch, holder, chosen, lambda part, _: starts(part, 2, count)) if count > 0 else holder
            )

        if batch.relaxation.n_controls < LARGE_PANEL or batch.device.type == "meta":
            return keep_better(batch, best, starts(batch, 1, self.effort - 1))
        probe = starts(batch, 1, 1)
        repeated = torch.from_numpy(same_optimum(probe, best, _SAME_RATE)).to(batch.device)
        best = with_more(keep_better(batch, best, probe), ~repeated, self.effort - 2)
        return with_more(best, repeated, self.effort - 1 - _COST_OF_A_REPEAT)

    def first_start(self, batch: Batch, descend: Descend | None = None) -> Start:
        """The start that the call gave, or else the one that the model names."""
        relaxation, given = batch.relaxation, batch.given
        if "start" in given:
            start = Start(batch.rows(relaxation.setting_of(given["start"]), 1))
        elif self.start == "hadamard":
            start = Start(best_codeword(batch, lambda: descend or choose("auto", batch)))
        elif self.start in ("static", "random"):
            start = Start(relaxation.static if self.start == "static" else relaxation.random(self.seed))
        else:
            start = soft_starts(batch, self.seed) if self.start == "soft" else Start()
        if "precoder" not in given:
            return start
        precoder = batch.rows(given["precoder"], 4)[:, :, 0].mT
        return start._replace(precoder=precoder.expand(-1, batch.n_subcarriers, -1, -1))

    def _leave_saddles(self, batch: Batch, own: Descend, start: Start, out: Outcome) -> Outcome:
        """No gradient revives a dead stream or leaves the real axis, so those channels start again."""
        schedule = self.schedule_for(batch.n_users)
        if start.precoder is not None:
            gains = torch.linalg.svdvals(start.precoder.detach()).square()

            def with_modes(part: Batch, rows: Tensor) -> Outcome:
                shared = start.setting is None or len(start.setting) == 1
                setting = start.setting if shared or start.setting is None else start.setting[rows]
                again = start._replace(setting=setting, precoder=None)
                return self._leave_saddles(part, own, again, own(part, schedule, again, self.history))

            out = retry(batch, out, (gains[..., -1] <= DEAD_MODE * gains[..., 0]).any(1), with_modes)
        return retry(
            batch,
            out,
            out.saddle,
            lambda part, _: own(part, schedule, soft_starts(part, self.seed), self.history),
        )


def _values(value: Tensor) -> np.ndarray:
    """The entries of `value`, also under `torch.func.grad`, where it has no memory of its own."""
    return np.array(value.tolist()) if checks.is_transformed() else value.numpy(force=True)


def same_optimum(first: Outcome, second: Outcome, share: float) -> np.ndarray:
    """[batch]: whether the rates agree within `share`, and the coefficients but for a common turn."""
    rates, others = (_values(outcome.user_rates) for outcome in (first, second))
    a, b = (_values(outcome.phi.flatten(1)) for outcome in (first, second))
    sizes = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    alike = abs((a * b.conj()).sum(1)) >= _SAME_DIRECTION * sizes
    return alike & (abs(rates - others) <= share * others).all(1)
