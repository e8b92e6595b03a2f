"""Exact mode and the shipped networks, as methods. Building a module costs more than solving a channel."""

from __future__ import annotations

import functools

import numpy as np
import torch

from risbf_torch.core.panel import Panel
from risbf_torch.core.utility import UTILITIES, Utility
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
    return _run(passes_of("exact", 0, False, "sum", options), batch, options)


def unfolded(batch: Batch, options: Options) -> Outcome:
    """The shipped network that suits `batch`. One user's coupled link takes an annealed schedule instead."""
    passes = passes_of("unfolded", batch.relaxation.n_states, batch.n_users > 1, batch.utility, options)
    if batch.n_users == 1 and batch.may_resonate:
        passes = passes._replace(schedule=annealed(batch), start="soft")
    return _run(passes, batch, options)


def passes_of(method: str, n_states: int, multiuser: bool, utility: Utility, options: Options) -> Passes:
    """The descents of the method "exact" or "unfolded"."""
    if method == "exact":
        return Passes(EXACT, seed=options.seed, history=options.history, until_converged=True)
    schedule, start = shipped(n_states, multiuser, utility if utility in UTILITIES else "sum")
    return Passes(schedule, start, options.effort or 1, options.seed, options.history)


def _run(passes: Passes, batch: Batch, options: Options) -> Outcome:
    return passes.run(batch, backends.choose(options.backend, batch, backends.gradient_or_device(batch)))


@functools.lru_cache(maxsize=32)
def shipped(n_states: int, multiuser: bool, utility: Utility = "sum") -> tuple[Schedule, str]:
    """The layers and the start of a shipped network."""
    with torch.device("cpu"):
        panel = Panel(states=np.exp(2j * np.pi * np.arange(n_states) / n_states)) if n_states else Panel(None)
        model = load_pretrained(panel=panel, multiuser=multiuser, utility=utility)
    return Schedule(NORMALISED, readout.numbers(model.layers)), model._start
