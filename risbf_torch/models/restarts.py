"""Further descents after a first one, on either back end. Each channel keeps its best."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.problem import Outcome, better
from risbf_torch.core.settings import Start

# Of a soft random start, as a share of the spectral one's distance from the centre.
_RANDOM_SIZE = 0.6


@functools.lru_cache(maxsize=64)
def random_phases(seed: int, first: int, count: int, size: int) -> np.ndarray:
    """Rows `first` onwards, [count, size], of the endless table of unit phases that `seed` names."""
    bits = np.random.PCG64([seed, 1]).advance(first * size)
    return np.exp(2j * np.pi * np.random.Generator(bits).random((count, size)))


def soft_starts(batch: Batch, seed: int, first: int = 0, count: int = 1) -> Start:
    """Random starts near the centre of the hull, the same for every channel."""
    noise = _RANDOM_SIZE * random_phases(seed, first, count, batch.wiring.n_controls)
    return Start(turns=np.zeros(count, complex), noise=noise)


def keep_better(batch: Batch, holder: Outcome, challenger: Outcome) -> Outcome:
    return better(holder, challenger, batch.rows(batch.weights, 1), batch.utility)


def retry(batch: Batch, holder: Outcome, chosen: Tensor, run: Callable[[Batch, Tensor], Outcome]) -> Outcome:
    """Challenge the `chosen` [batch] channels with `run`, which gets them and their numbers."""
    if not chosen.any():
        return holder
    rows = chosen.nonzero()[:, 0]
    part = batch.only(rows.cpu().numpy())
    best = keep_better(part, Outcome(*(value[rows] for value in holder)), run(part, rows))
    return Outcome(*(torch.index_copy(old, 0, rows, new) for old, new in zip(holder, best, strict=True)))
