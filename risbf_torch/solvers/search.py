"""The search and successive refinement. Neither gives gradients, so the kernel serves any device."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from risbf_torch.multistart import backends
from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.codebook import best_of_all
from risbf_torch.multistart.passes import SMALL_PANEL, Passes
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
from risbf_torch.multistart.subspace import with_strongest_directions, within_row_space
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, rows_of, with_rows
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
# With no more than 2 to this many settings, trying them all costs about as much as the rounds.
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
    """One unit of effort. Each kind of start gives its best, polished."""

    descend: backends.Descend
    seed: int
    number: int

    def __call__(self, batch: Batch, best: Outcome) -> tuple[Outcome, Tensor]:
        """The better of `best` and the round's starts; and [batch], whether those ended far apart."""
        relaxation, several = batch.relaxation, batch.n_users > 1
        unsettled = torch.ones_like(best.saddle)
        if not several:
            probed, turned = self._annealed(batch, _PROBES, 2), self._turned(batch, best.precoder)
            best = keep_better(batch, keep_better(batch, best, probed), turned)
            if relaxation.n_controls > SMALL_PANEL:
                # Where such different starts end level, more would only find that optimum again.
                unsettled = (probed.user_rates.minimum(turned.user_rates) < (1 - _LEVEL) * best.user_rates)[
                    :, 0
                ]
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

    def carry_over(self, true: Batch, best: Outcome, before: Outcome, found: Outcome) -> Outcome:
        """`best`, or what this round `found` on the reduced channels, polished on the true ones."""
        changed, setting = (found.setting != before.setting).any(1), found.setting
        best = best._replace(iterations=best.iterations + found.iterations - before.iterations)
        return retry(
            true,
            best,
            changed,
            lambda part, rows: self._best_of(part, FIXED_RIS, Start(setting.index_select(0, rows)), 1),
        )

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
        return self._best_of(batch, _quick(2, 3, 3.0), start, 2)

    def _disturbed(
        self, batch: Batch, setting: Tensor, schedule: Schedule, count: int, kept: int, most: float = 0.7
    ) -> Outcome:
        """Copies of `setting` with a random share that grows to `most`."""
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

    def run(true: Batch, reduced: Batch) -> Outcome:
        best = _first_guess(true, descend, options.seed)
        found = best if reduced is true else descend(reduced, FIXED_RIS, Start(best.setting))
        resting = torch.zeros_like(best.saddle)
        for number in range(options.effort or DEFAULT_EFFORT):
            # A few rays make few local optima, so a round whose starts all end level on them counts as two.
            rows, resting = (~resting).nonzero()[:, 0], torch.zeros_like(resting)
            if not len(rows):
                continue
            search_round, before, chosen = (
                _Round(descend, options.seed, number),
                rows_of(found, rows),
                rows.cpu().numpy(),
            )
            after, unsettled = search_round(reduced.only(chosen), before)
            found, resting[rows] = with_rows(found, rows, after), ~unsettled & (reduced is not true)
            if reduced is not true:
                after = search_round.carry_over(true.only(chosen), rows_of(best, rows), before, after)
            best = found if reduced is true else with_rows(best, rows, after)
        return best

    best = within_row_space(batch, lambda part: with_strongest_directions(part, run))
    return best._replace(relaxed=best.phi.clone())


def _first_guess(batch: Batch, descend: backends.Descend, seed: int) -> Outcome:
    """The best of exact mode, a static RIS and, where there are very few, all settings."""
    relaxation, best = batch.relaxation, Passes(EXACT, seed=seed, until_converged=True).run(batch, descend)
    if not must_choose_streams(batch):  # or exact mode has done so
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
