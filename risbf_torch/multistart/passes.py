"""The descents that one call of a model makes, on either back end."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels, check_precoder
from risbf_torch.core.solution import Solution
from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.backends import Descend
from risbf_torch.multistart.codebook import best_codeword
from risbf_torch.multistart.restarts import at_least_static, keep_better, retry, soft_starts
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome
from risbf_torch.problem.schedule import BACKTRACKING, DEAD_MODE, HELD, NORMALISED, Schedule, Start

STARTS = ("static", "hadamard", "random", "spectral", "soft")
# With more controls than this, a static RIS is too far behind to be worth checking.
SMALL_PANEL = 64


def given_arguments(
    channels: Channels, panel: Panel, n_streams: int, start: Any, precoder: Any
) -> dict[str, Tensor]:
    """Check a call's `start` and `precoder`, and return those that were given as `Batch` takes them."""
    check_channels(channels)
    given = {}
    if start is not None:
        lead = start.rate.shape if isinstance(start, Solution) else None
        first = channels.banded_phi(
            "start", start.phi if isinstance(start, Solution) else start, lead
        ).detach()
        if first.is_complex() or first.is_floating_point():
            given["start"] = first.to(channels.dtype)
        elif panel.continuous:
            raise ValueError("start holds integer states, but continuous phases have none; give coefficients")
        else:
            given["start"] = first.long()
            for extreme in given["start"].aminmax() if checks.has_values(first) else ():
                checks.whole("each state of start", int(extreme), 0, panel.n_states - 1)
    if precoder is not None:
        if channels.n_users > 1:
            raise ValueError(
                "precoder cannot start several users, who are solved on the dual uplink; give start"
            )
        given["precoder"] = check_precoder(precoder, channels, n_streams).to(channels.dtype)
    return given


class Passes(NamedTuple):
    """A model's own descent, and then those that guard or improve on it.

    Attributes:
        descend: The back end.
        own: The same, through the model's layers.
        training: If so, the static RIS gets a single start, since more would cost more than the network.
    """

    descend: Descend
    own: Descend
    schedule: Schedule
    start: str = "static"
    effort: int = 1
    seed: int = 0
    history: bool = False
    training: bool = False

    def __call__(self, batch: Batch) -> Outcome:
        start, wiring = self._first(batch), batch.wiring
        out = self.own(batch, self.schedule, start, self.history)
        if self.schedule.rule == BACKTRACKING:
            return self._leave_saddles(batch, start, out)
        if self.schedule.rule == NORMALISED and wiring.n_controls <= SMALL_PANEL:
            if self.training:
                out = keep_better(batch, out, self.descend(batch, HELD, Start(wiring.static)))
            else:
                out = at_least_static(self.descend, batch, out)
        if self.effort > 1:
            schedule = annealed(batch)._replace(n_finalists=self.effort - 1)
            more = self.descend(batch, schedule, soft_starts(batch, self.seed, 1, self.effort - 1))
            out = keep_better(batch, out, more)
        return out

    def _first(self, batch: Batch) -> Start:
        wiring, given = batch.wiring, batch.given
        if "start" in given:
            start = Start(batch.rows(wiring.setting(given["start"]), 1))
        elif self.start == "hadamard":
            start = Start(best_codeword(batch, lambda: self.descend))
        elif self.start in ("static", "random"):
            start = Start(wiring.static if self.start == "static" else wiring.random(self.seed))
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
