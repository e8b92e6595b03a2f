"""Exact mode and the shipped networks, as methods. Building a module costs more than solving a channel."""

from __future__ import annotations

import functools

import torch

from risbf_torch.core.alphabet import Alphabet
from risbf_torch.descent import readout
from risbf_torch.models.checkpoints import load_pretrained
from risbf_torch.multistart import backends
from risbf_torch.multistart.passes import Passes
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome
from risbf_torch.problem.schedule import EXACT, NORMALISED, Schedule
from risbf_torch.solvers.options import Options


def exact(batch: Batch, options: Options) -> Outcome:
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    return Passes(descend, descend, EXACT, seed=options.seed)(batch)


def unfolded(batch: Batch, options: Options) -> Outcome:
    descend = backends.choose(options.backend, batch, backends.gradient_or_device(batch))
    schedule, start = shipped(batch.wiring.alphabet, batch.n_users > 1)
    return Passes(descend, descend, schedule, start, options.effort or 1, options.seed)(batch)


@functools.lru_cache(maxsize=32)
def shipped(alphabet: Alphabet, multiuser: bool) -> tuple[Schedule, str]:
    """The layers and the start of a shipped network."""
    with torch.device("cpu"):
        model = load_pretrained(multiuser=multiuser, **alphabet.arguments())
    return Schedule(NORMALISED, readout.numbers(model.layers)), model._start
