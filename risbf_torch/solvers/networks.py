"""Exact mode and the shipped networks, as methods. Building a module costs more than solving a channel."""

from __future__ import annotations

import functools

import numpy as np
import torch

from risbf_torch.core.panel import Panel
from risbf_torch.descent import readout
from risbf_torch.models.pretrained import load_pretrained
from risbf_torch.multistart import backends
from risbf_torch.multistart.annealing import annealed
from risbf_torch.multistart.passes import Passes
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import EXACT, NORMALISED, Schedule
from risbf_torch.solvers.options import Options


def exact(batch: Batch, options: Options) -> Outcome:
    """Algorithm 1 with backtracking, from a static RIS."""
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    passes = Passes(descend, descend, EXACT, seed=options.seed, history=options.history, until_converged=True)
    return passes(batch)


def unfolded(batch: Batch, options: Options) -> Outcome:
    """The shipped network that suits `batch`. One user's coupled link takes an annealed schedule instead."""
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    utility = batch.utility if isinstance(batch.utility, str) else "sum"
    schedule, start = shipped(batch.relaxation.n_states, batch.n_users > 1, utility)
    if batch.n_users == 1 and not batch.link_kind.IS_LINEAR:
        schedule, start = annealed(batch), "soft"
    passes = Passes(descend, descend, schedule, start, options.effort or 1, options.seed, options.history)
    return passes(batch)


@functools.lru_cache(maxsize=32)
def shipped(n_states: int, multiuser: bool, utility: str = "sum") -> tuple[Schedule, str]:
    """The layers and the start of a shipped network."""
    with torch.device("cpu"):
        panel = Panel(states=np.exp(2j * np.pi * np.arange(n_states) / n_states)) if n_states else Panel(None)
        model = load_pretrained(panel=panel, multiuser=multiuser, utility=utility)
    return Schedule(NORMALISED, readout.numbers(model.layers)), model._start
