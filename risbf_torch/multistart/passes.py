"""The descents that one call of a model makes, on either back end."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.backends import Descend
from risbf_torch.multistart.codebook import best_codeword
from risbf_torch.multistart.restarts import (
    at_least_static,
    keep_better,
    must_choose_streams,
    retry,
    soft_starts,
)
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


class Passes(NamedTuple):
    """A model's own descent, and then those that guard or improve on it.

    Attributes:
        descend: The back end.
        own: The same, through the model's layers.
        schedule, start, effort, seed, history: As in `DACBPG`.
        training: If so, the static RIS gets a single start, since more would cost more than the network.
        until_converged: Whether several users may take more iterations than there are layers.
    """

    descend: Descend
    own: Descend
    schedule: Schedule
    start: str = "static"
    effort: int = 1
    seed: int = 0
    history: bool = False
    training: bool = False
    until_converged: bool = False

    def __call__(self, batch: Batch) -> Outcome:
        start, relaxation = self._first(batch), batch.relaxation
        if batch.n_users > 1 and self.until_converged:
            self = self._replace(schedule=self.schedule._replace(max_iterations=USERS_ITERATIONS))
        out = self.own(batch, self.schedule, start, self.history)
        if self.schedule.rule == BACKTRACKING:
            out = self._leave_saddles(batch, start, out)
            converged = self.until_converged and must_choose_streams(batch)
            return at_least_static(self.descend, batch, out) if converged else out
        if self.schedule.rule == NORMALISED and (
            relaxation.n_controls <= SMALL_PANEL or must_choose_streams(batch)
        ):
            if self.training:
                out = keep_better(batch, out, self.descend(batch, FIXED_RIS, Start(relaxation.static)))
            else:
                out = at_least_static(self.descend, batch, out)
                if batch.utility != "sum" and not relaxation.basis.all():
                    # Where a state switches a path off, rounding may switch off all that reach one user.
                    polished = self.descend(batch, FIXED_RIS._replace(polish=True), Start(out.setting))
                    out = keep_better(batch, out, polished)
        if self.effort > 1:
            schedule = annealed(batch)._replace(n_finalists=self.effort - 1)
            more = self.descend(batch, schedule, soft_starts(batch, self.seed, 1, self.effort - 1))
            out = keep_better(batch, out, more)
        return out

    def _first(self, batch: Batch) -> Start:
        """The start that the call gave, or else the one that the model names."""
        relaxation, given = batch.relaxation, batch.given
        if "start" in given:
            start = Start(batch.rows(relaxation.setting_of(given["start"]), 1))
        elif self.start == "hadamard":
            start = Start(best_codeword(batch, lambda: self.descend))
        elif self.start in ("static", "random"):
            start = Start(relaxation.static if self.start == "static" else relaxation.random(self.seed))
        else:
            start = soft_starts(batch, self.seed) if self.start == "soft" else Start()
        if "precoder" not in given:
            return start
        precoder = batch.rows(given["precoder"], 4)[:, :, 0].mT
        return start._replace(precoder=precoder.expand(-1, batch.n_subcarriers, -1, -1))

    def _leave_saddles(self, batch: Batch, start: Start, out: Outcome) -> Outcome:
        """No gradient revives a dead stream or leaves the real axis, so those channels start again."""
        if start.precoder is not None:
            gains = torch.linalg.svdvals(start.precoder.detach()).square()

            def with_modes(part: Batch, rows: Tensor) -> Outcome:
                shared = start.setting is None or len(start.setting) == 1
                setting = start.setting if shared or start.setting is None else start.setting[rows]
                again = start._replace(setting=setting, precoder=None)
                return self._leave_saddles(part, again, self.own(part, self.schedule, again, self.history))

            out = retry(batch, out, (gains[..., -1] <= DEAD_MODE * gains[..., 0]).any(1), with_modes)
        return retry(
            batch,
            out,
            out.saddle,
            lambda part, _: self.own(part, self.schedule, soft_starts(part, self.seed), self.history),
        )
