"""Random numbers addressed by (seed, realisation), so that chunks, workers and ranks never overlap."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks

Seed = int | Sequence[int]


class Draws:
    """Independent streams for realisations `first` to `first + count - 1`."""

    def __init__(self, seed: Seed, purpose: int, first: int, count: int, dtype: torch.dtype) -> None:
        parts = [checks.whole("seed", part, 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        if dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        # With the length in it, (1, 0) and 1 are different seeds.
        self._sequence = np.random.SeedSequence([purpose, len(parts), *parts])
        self.first, self.count = checks.whole("first", first, 0), checks.whole("count", count)
        self.dtype, self.real = dtype, dtype.to_real()

    def uniform(self, *shape: int) -> Tensor:
        """[count, *shape] in [0, 1), in double precision."""
        bits = np.random.PCG64(self._sequence.spawn(1)[0]).advance(self.first * math.prod(shape))
        return torch.from_numpy(np.random.Generator(bits).random((self.count, *shape)))

    def phase(self, *shape: int) -> Tensor:
        return self.turns(self.uniform(*shape))

    def gaussian(self, *shape: int) -> Tensor:
        """Circular with unit power. Unlike the usual samplers, this uses a fixed count of numbers."""
        return self.phase(*shape) * (1 - self.uniform(*shape)).to(self.real).log().neg().sqrt()

    def turns(self, turns: Tensor) -> Tensor:
        """exp(2j pi turns)."""
        angle = (2 * math.pi * turns.frac()).to(self.real)
        return torch.complex(angle.cos(), angle.sin())
