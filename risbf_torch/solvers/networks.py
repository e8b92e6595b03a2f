"""Exact mode and the shipped networks, as methods. Building a module costs more than solving a channel."""

from __future__ import annotations

import functools

import numpy as np
import torch

from risbf_torch.core.panel import Panel
from risbf_torch.descent import readout
from risbf_torch.models.pretrained import load_pretrained
from risbf_torch.multistart import backends
from risbf_torch.multistart.annealing import for_states
from risbf_torch.multistart.passes import Passes
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.coupled import coupled_layers
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import EXACT, NORMALISED, Schedule
from risbf_torch.solvers.options import Options


def exact(batch: Batch, options: Options) -> Outcome:
    """Algorithm 1 with backtracking, from a static RIS."""
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    return Passes(descend, descend, EXACT, seed=options.seed, history=options.history)(batch)


def unfolded(batch: Batch, options: Options) -> Outcome:
    """The shipped network that suits `batch`. One user's coupled link takes `coupled_layers` instead."""
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    schedule, start = shipped(batch.relaxation.n_states, batch.n_users > 1)
    if batch.n_users == 1 and not batch.link_kind.IS_LINEAR:
        schedule, start = (
            Schedule(NORMALISED, for_states(coupled_layers(), batch.relaxation.n_states)),
            "soft",
        )
    return Passes(descend, descend, schedule, start, options.effort or 1, options.seed, options.history)(
        batch
    )


@functools.lru_cache(maxsize=32)
def shipped(n_states: int, multiuser: bool) -> tuple[Schedule, str]:
    """The layers and the start of a shipped network."""
    with torch.device("cpu"):
        panel = Panel(states=np.exp(2j * np.pi * np.arange(n_states) / n_states)) if n_states else Panel(None)
        model = load_pretrained(panel=panel, multiuser=multiuser)
    return Schedule(NORMALISED, readout.numbers(model.layers)), model._start
