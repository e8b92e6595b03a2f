"""The search and successive refinement. Neither gives gradients, so the kernel serves any device."""

from __future__ import annotations

import torch

from risbf_torch.batch import Batch
from risbf_torch.core.problem import Outcome
from risbf_torch.core.settings import EXACT, HELD, Start
from risbf_torch.models import backends
from risbf_torch.models.annealing import annealed
from risbf_torch.models.passes import Passes
from risbf_torch.models.restarts import keep_better, soft_starts
from risbf_torch.solvers.options import Options

DEFAULT_EFFORT = 2


@torch.no_grad()
def search(batch: Batch, options: Options) -> Outcome:
    """Exact mode, a static RIS, and then `effort` rounds of annealed starts."""
    descend = backends.choose(options.backend, batch)
    best = keep_better(
        batch, Passes(descend, descend, EXACT)(batch), descend(batch, HELD, Start(batch.wiring.static))
    )
    schedule = annealed(batch)._replace(n_finalists=2, polish=not batch.wiring.continuous)
    for repeat in range(options.effort or DEFAULT_EFFORT):
        best = keep_better(
            batch, best, descend(batch, schedule, soft_starts(batch, options.seed, 12 * repeat, 12))
        )
    return best._replace(relaxed=best.phi.clone())


@torch.no_grad()
def refine(batch: Batch, options: Options) -> Outcome:
    """Successive refinement from a static RIS. `iterations` counts its sweeps over the panel."""
    descend = backends.choose(options.backend, batch)
    out = descend(batch, HELD._replace(polish=True), Start(batch.wiring.static))
    return out._replace(relaxed=out.phi.clone())
