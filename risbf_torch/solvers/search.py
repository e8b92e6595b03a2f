"""The search and successive refinement. Neither gives gradients, so the kernel serves any device."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.problem import Outcome
from risbf_torch.core.settings import EXACT, HELD, NORMALISED, SURFACE_STEP, SURFACE_WEIGHT, Schedule, Start, paper_layers
from risbf_torch.models import backends
from risbf_torch.models.annealing import annealed
from risbf_torch.models.passes import SMALL_PANEL, Passes
from risbf_torch.models.restarts import keep_better, random_phases, retry, soft_starts
from risbf_torch.solvers.options import Options

DEFAULT_EFFORT = 2
P=dict(a=2,t=10,tf=1,tl=(2,2),more=12,agree=2e-3,d=8,df=2,gate=.5,surv=3,mu=20,small=32)
# Turning by the golden angle never repeats a rotation, whatever the alphabet's symmetry.
_TURN = math.pi * (3 - math.sqrt(5))
_STARTS_PER_ROUND = 1000  # rows of the table of random phases


def _quick(short: int, long: int, precoder_step: float) -> Schedule:
    """Short steps while the direction is chosen, then long ones that drive the elements to their states."""
    layers = np.concatenate([paper_layers(short, precoder_step), paper_layers(long, precoder_step)])
    layers[:short, SURFACE_STEP], layers[short:, SURFACE_STEP], layers[short + 1 :, SURFACE_WEIGHT] = 0.5, 5, 0.9
    return Schedule(NORMALISED, layers)


_CONVERGED = EXACT._replace(layers=paper_layers(300), tolerance=1e-6, water_fill=True)


@dataclass(frozen=True)
class _Round:
    """The kinds of start that one unit of effort tries. Each gives its best, polished."""

    descend: backends.Descend
    seed: int
    number: int

    def _run(self, batch: Batch, schedule: Schedule, start: Start, n_finalists: int) -> Outcome:
        if not batch.wiring.continuous:
            return self.descend(batch, schedule._replace(n_finalists=n_finalists, polish=True), start)
        found = self.descend(batch, schedule._replace(n_finalists=n_finalists), start)
        return keep_better(batch, found, self.descend(batch, _CONVERGED, Start(found.setting)))

    def annealed(self, batch: Batch, first: int, count: int) -> Outcome:
        """Soft random starts, of which the worst are dropped half-way."""
        schedule = annealed(batch)
        schedule = schedule._replace(gate=int(P['gate']*len(schedule.layers)), n_survivors=P['surv'])
        start = soft_starts(batch, self.seed, self.number * _STARTS_PER_ROUND + first, count)
        return self._run(batch, schedule, start, 1 + count // 6)

    def turned(self, batch: Batch, precoder: Tensor) -> Outcome:
        """The spectral phases, turned as a whole: each turn rounds to other states."""
        count = P['t']
        turns = np.exp(1j * _TURN * (self.number * count + np.arange(count)))
        start = Start(turns=turns, noise=np.zeros((count, 0), complex), precoder=precoder[:, :, 0].mT)
        return self._run(batch, _quick(*P['tl'], 3.0), start, P['tf'])

    def disturbed(self, batch: Batch, setting: Tensor, count: int, n_finalists: int, schedule: Schedule) -> Outcome:
        """Copies of the best setting, with more and more of it random."""
        first, shares = self.number * _STARTS_PER_ROUND + 500, np.linspace(0.45, 0.7, count)
        noise = shares[:, None] * random_phases(self.seed, first, count, batch.wiring.n_controls)
        start = Start(phases=batch.wiring.phases(setting), turns=1 - shares + 0j, noise=noise)
        return self._run(batch, schedule, start, n_finalists)

    def __call__(self, batch: Batch, best: Outcome) -> Outcome:
        small, several = batch.wiring.n_controls <= SMALL_PANEL, batch.n_users > 1
        rugged = torch.ones_like(best.saddle)
        if not several:
            first, turned = self.annealed(batch, 0, P['a']), self.turned(batch, best.precoder)
            best = keep_better(batch, keep_better(batch, best, first), turned)
            # Where such different starts end level, there is one summit, and more would find it again.
            rugged = small | (torch.minimum(first.user_rates, turned.user_rates) < (1 - P['agree']) * best.user_rates)[:, 0]
            P['rug']=float(rugged.float().mean())
        best = retry(batch, best, rugged, lambda part, _: self.annealed(part, 100, P['mu'] if several else P['more']))
        quick, setting = _quick(3, 4, 0.1 if several else 3.0), best.setting
        best = retry(batch, best, rugged, lambda part, rows: self.disturbed(part, setting[rows], P['d'], P['df'], quick))
        if batch.wiring.n_controls <= 24 and not batch.wiring.continuous:
            # With few controls the relaxation misleads, and polishing is cheap.
            best = keep_better(batch, best, self.disturbed(batch, best.setting, P['small'], P['small'], HELD))
        return best


@torch.no_grad()
def search(batch: Batch, options: Options) -> Outcome:
    """The better of exact mode and a static RIS, and then a round of further starts for each unit of effort."""
    descend = backends.choose(options.backend, batch)
    best = Passes(descend, descend, EXACT)(batch)
    best = keep_better(batch, best, descend(batch, HELD, Start(batch.wiring.static)))
    for number in range(options.effort or DEFAULT_EFFORT):
        best = _Round(descend, options.seed, number)(batch, best)
    return best._replace(relaxed=best.phi.clone())


@torch.no_grad()
def refine(batch: Batch, options: Options) -> Outcome:
    """Successive refinement from a static RIS. `iterations` counts its sweeps over the panel."""
    descend = backends.choose(options.backend, batch)
    out = descend(batch, HELD._replace(polish=True), Start(batch.wiring.static))
    return out._replace(relaxed=out.phi.clone())
