"""Random numbers addressed by (seed, realisation), so that chunks, workers and ranks never overlap."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks

Seed = int | Sequence[int]


def phasors(turns: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(2j pi turns). Whole turns are dropped first, so that long paths keep their phase in complex64."""
    angle = (2 * math.pi * turns.frac()).to(_real_dtype(dtype))
    return torch.complex(angle.cos(), angle.sin())


def _real_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return dtype.to_real()


class Draws:
    """Random numbers for realisations `first` to `first + count - 1` of the sequence that `seed` names.

    Each call takes a new stream and skips the part of it that belongs to earlier realisations, so that a
    realisation's numbers do not depend on which others are drawn with it.

    Args:
        purpose: Tells apart the things that one seed draws, such as the hops and their estimation errors.
    """

    def __init__(self, seed: Seed, purpose: int, first: int, count: int, dtype: torch.dtype) -> None:
        parts = [checks.whole("seed", part, 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        self.dtype, self.real = dtype, _real_dtype(dtype)
        # With the length in it, (1, 0) and 1 are different seeds.
        self._sequence = np.random.SeedSequence([purpose, len(parts), *parts])
        self.first, self.count = checks.whole("first", first, 0), checks.whole("count", count)

    def uniform(self, *shape: int) -> Tensor:
        """[count, *shape], uniform in [0, 1) and in double precision."""
        bits = np.random.PCG64(self._sequence.spawn(1)[0]).advance(self.first * math.prod(shape))
        return torch.from_numpy(np.random.Generator(bits).random((self.count, *shape)))

    def phase(self, *shape: int) -> Tensor:
        """[count, *shape], uniform on the unit circle."""
        return self.turns(self.uniform(*shape))

    def gaussian(self, *shape: int) -> Tensor:
        """[count, *shape] of CN(0, 1). Unlike the usual samplers, this uses a fixed count of numbers."""
        return self.phase(*shape) * (1 - self.uniform(*shape)).to(self.real).log().neg().sqrt()

    def turns(self, turns: Tensor) -> Tensor:
        """exp(2j pi turns), in the precision of the draws."""
        return phasors(turns, self.dtype)
