"""The search and successive refinement. Neither gives gradients, so the kernel can copy from any device."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from risbf_torch.multistart import backends
from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.codebook import best_of_all
from risbf_torch.multistart.passes import LARGE_PANEL, SMALL_PANEL, Passes, same_optimum
from risbf_torch.multistart.restarts import (
    at_least_static,
    best_precoded,
    is_overloaded,
    keep_better,
    must_choose_streams,
    random_phases,
    retry,
    soft_starts,
)
from risbf_torch.multistart.subspace import within_row_space
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, in_groups, rows_of, with_rows
from risbf_torch.problem.schedule import (
    EXACT,
    FIXED_RIS,
    GOLDEN_ANGLE,
    NORMALISED,
    SURFACE_EXTRAPOLATION,
    SURFACE_STEP,
    Schedule,
    Start,
    paper_layers,
)
from risbf_torch.solvers.options import Options

DEFAULT_EFFORT = 2
_N_TURNS, _N_SURVIVORS = 8, 3
# Two results within this share of the best have found the same local optimum.
_LEVEL = 3e-3
# With few controls the relaxation misleads, and polishing is cheap. So random settings are polished as well:
# this many up to the first size of panel, then fewer and fewer, and none from the second size on.
_N_POLISHED, _POLISHED_PANELS = 32, (16, 32)
# On a large panel, sweeps can go on for long with gains below this share.
_SWEEP_TOLERANCE = 3e-5
# With at most 2**_LISTED_BITS settings, trying them all costs about as much as the rounds.
_LISTED_BITS = 8
# Where each kind of start finds its random phases, among a round's rows of the table.
_PROBES, _ANNEALED, _DISTURBED, _ROWS = 0, 10, 50, 100
_CONVERGED = EXACT._replace(layers=paper_layers(300), tolerance=1e-6, water_fill=True)


def _quick(short: int, long: int, precoder_step: float) -> Schedule:
    """Short steps while the direction is chosen, then long ones that drive the elements to their states."""
    layers = np.concatenate([paper_layers(short, precoder_step), paper_layers(long, precoder_step)])
    layers[:short, SURFACE_STEP], layers[short:, SURFACE_STEP] = 0.5, 5
    layers[short + 1 :, SURFACE_EXTRAPOLATION] = 0.9
    return Schedule(NORMALISED, layers)


@dataclass(frozen=True)
class _Round:
    """One unit of effort. Each kind of start gives its best, polished.

    Attributes:
        few_rays: Whether the channels are of a few rays. Those have few local optima, and need fewer starts.
    """

    descend: backends.Descend
    seed: int
    number: int
    few_rays: bool

    def __call__(self, batch: Batch, best: Outcome) -> tuple[Outcome, Tensor]:
        """The better of `best` and the round's starts; and [batch], whether the first two kinds disagreed."""
        relaxation, several = batch.relaxation, batch.n_users > 1
        unsettled = torch.ones_like(best.saddle)
        if not several:
            probed = self._annealed(batch, _PROBES, 1 if self.few_rays else 2)
            turned = self._turned(batch, best.precoder)
            best = keep_better(batch, keep_better(batch, best, probed), turned)
            # Where such different starts agree, more would only find that optimum again.
            if self.few_rays:
                agreed = same_optimum(probed, best, _LEVEL) & same_optimum(turned, best, _LEVEL)
                unsettled = torch.from_numpy(~agreed).to(batch.device)
            elif relaxation.n_controls > SMALL_PANEL:
                lower = probed.user_rates.minimum(turned.user_rates)
                unsettled = (lower < (1 - _LEVEL) * best.user_rates)[:, 0]
        count = 20 if several else 12
        best = retry(batch, best, unsettled, lambda part, _: self._annealed(part, _ANNEALED, count))
        quick, setting = _quick(3, 4, 0.1 if several else 3.0), best.setting
        best = retry(
            batch,
            best,
            unsettled,
            lambda part, rows: self._disturbed(part, setting.index_select(0, rows), quick, 8, 2),
        )
        count = round(np.interp(relaxation.n_controls, _POLISHED_PANELS, (_N_POLISHED, 0)))
        if count and relaxation.IS_DISCRETE:
            best = keep_better(
                batch, best, self._disturbed(batch, best.setting, FIXED_RIS, count, count, most=1)
            )
        return best, unsettled

    def _annealed(self, batch: Batch, first: int, count: int) -> Outcome:
        """Soft random starts, of which the worst are dropped half-way."""
        schedule = annealed(batch)
        schedule = schedule._replace(prune_after=len(schedule.layers) // 2, n_survivors=_N_SURVIVORS)
        start = soft_starts(batch, self.seed, self.number * _ROWS + first, count)
        return self._best_of(batch, schedule, start, 1 + count // 6)

    def _turned(self, batch: Batch, precoder: Tensor) -> Outcome:
        """The spectral phases, turned as a whole: each turn rounds to other states."""
        turns = np.exp(1j * GOLDEN_ANGLE * (self.number * _N_TURNS + np.arange(_N_TURNS)))
        start = Start(turns=turns, noise=np.zeros((_N_TURNS, 0), complex), precoder=precoder[:, :, 0].mT)
        if self.few_rays:
            return self._best_of(batch, _quick(2, 3, 3.0)._replace(prune_after=2, n_survivors=2), start, 1)
        return self._best_of(batch, _quick(2, 3, 3.0), start, 2)

    def _disturbed(
        self, batch: Batch, setting: Tensor, schedule: Schedule, count: int, kept: int, most: float = 0.7
    ) -> Outcome:
        """Start from `setting` blended with random phases, whose share rises to `most` over the starts."""
        shares = np.linspace(0.45, most, count)
        noise = random_phases(self.seed, self.number * _ROWS + _DISTURBED, count, batch.relaxation.n_controls)
        start = Start(
            phases=batch.relaxation.phases(setting), turns=1 - shares + 0j, noise=shares[:, None] * noise
        )
        return self._best_of(batch, schedule, start, kept)

    def _best_of(self, batch: Batch, schedule: Schedule, start: Start, n_finalists: int) -> Outcome:
        discrete = batch.relaxation.IS_DISCRETE
        found = self.descend(
            batch,
            schedule._replace(n_finalists=n_finalists, polish=discrete, sweep_tolerance=_SWEEP_TOLERANCE),
            start,
        )
        if discrete:
            return found
        return keep_better(batch, found, self.descend(batch, _CONVERGED, Start(found.setting)))


@torch.no_grad()
def search(batch: Batch, options: Options) -> Outcome:
    """The better of exact mode and a static RIS, and then a round of starts for each unit of effort."""
    descend = backends.choose(options.backend, batch)

    def rounds(whole: Batch, first: Outcome, chosen: np.ndarray, few_rays: bool) -> Outcome:
        part, best, resting = whole.only(chosen), rows_of(first, chosen), np.zeros(len(chosen), bool)
        for number in range(options.effort or DEFAULT_EFFORT):
            rows, resting = np.flatnonzero(~resting), np.zeros_like(resting)
            if len(rows):
                search_round = _Round(descend, options.seed, number, few_rays)
                found, unsettled = search_round(part.only(rows), rows_of(best, rows))
                # With few rays, a round whose starts agree counts as two: the channel rests for the next.
                best, resting[rows] = with_rows(best, rows, found), ~unsettled.cpu().numpy() & few_rays
        return best

    def run(part: Batch) -> Outcome:
        first = _first_guess(part, descend, options.seed)
        few_rays = first.few_rays.cpu().numpy() & (part.relaxation.n_controls >= LARGE_PANEL)
        return in_groups(few_rays, *(partial(rounds, part, first, few_rays=kind) for kind in (True, False)))

    best = within_row_space(batch, run)
    return best._replace(relaxed=best.phi.clone())


def _first_guess(batch: Batch, descend: backends.Descend, seed: int) -> Outcome:
    """The best of exact mode, a static RIS and, where there are very few, all settings."""
    relaxation, best = batch.relaxation, Passes(EXACT, seed=seed, until_converged=True).run(batch, descend)
    if not must_choose_streams(batch):  # otherwise exact mode has already tried the static RIS
        best = at_least_static(descend, batch, best)
    if relaxation.IS_DISCRETE and relaxation.n_controls * math.log2(relaxation.n_states) <= _LISTED_BITS:
        best = keep_better(batch, best, best_precoded(descend, batch, best_of_all(batch, descend)))
    return best


@torch.no_grad()
def refine(batch: Batch, options: Options) -> Outcome:
    """Successive refinement from a static RIS. `iterations` counts its sweeps over the panel."""
    descend = backends.choose(options.backend, batch)
    sweeps, static = FIXED_RIS._replace(polish=True), Start(batch.relaxation.static)
    out = descend(batch, sweeps, static)
    if is_overloaded(batch):
        # A stream that the static RIS silences seldom returns, so a second run begins with all of them on.
        all_on = descend(batch, sweeps._replace(closing_steps=0), static)
        out = keep_better(
            batch, keep_better(batch, out, all_on), descend(batch, sweeps, Start(all_on.setting))
        )
        out = at_least_static(
            descend, batch, keep_better(batch, out, best_precoded(descend, batch, out.setting))
        )
    return out._replace(relaxed=out.phi.clone())
