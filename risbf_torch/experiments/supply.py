"""Channels from a scenario or a file, a bounded chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.scenarios import Scenario, estimate

_CHUNK_BYTES = 2**26
LONGEST_CHUNK = 256


@dataclass(frozen=True)
class Supply:
    """The first `count` realisations of `source`. `seed` names the draws and the estimation errors."""

    source: Scenario | Channels
    count: int
    seed: int = 0

    def chunks(self, longest: int = LONGEST_CHUNK) -> Iterator[tuple[int, Channels]]:
        """Each chunk's first index, and its channels with one batch dimension."""
        one = self.part(0, 1)
        size = sum(hop.numel() * hop.element_size() for hop in one.parts.values())
        length = max(1, min(longest, _CHUNK_BYTES // size))
        for first in range(0, self.count, length):
            yield first, self.part(first, min(length, self.count - first))

    def part(self, first: int, count: int) -> Channels:
        if isinstance(self.source, Scenario):
            return self.source.draw(count, self.seed, first=first)
        return flat_rows(self.source, np.arange(first, first + count))

    def estimate(self, truth: Channels, first: int, error: float) -> Channels:
        """What a solver knows of the chunk that begins at `first`."""
        powers = self.source.mean_powers() if isinstance(self.source, Scenario) else None
        return estimate(truth, error, self.seed, first=first, mean_powers=powers) if error else truth

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape that results should have."""
        if isinstance(self.source, Channels) and math.prod(self.source.batch_shape) == self.count:
            return self.source.batch_shape
        return (self.count,)

    def with_elements(self, n_ris: Any) -> Supply:
        """A panel of another size. Of a file's panel, that is its first elements."""
        return self._resized("n_ris", n_ris, {"h_sr": -2, "h_rd": -1, "cascaded": -3})

    def with_users(self, n_users: int) -> Supply:
        """The first users."""
        return self._resized("n_users", n_users, {"h_rd": -3, "h_sd": -3, "cascaded": -4})

    def _resized(self, name: str, size: Any, axes: dict[str, int]) -> Supply:
        """`axes` says where the size `name` lies in each part that has it."""
        source = self.source
        if isinstance(source, Scenario):
            return replace(self, source=replace(source, **{name: size}))
        size = checks.whole(f"{name}, for a part of the file,", size, 1, getattr(source, name))
        parts = {key: part.narrow(axes[key], 0, size) for key, part in source.parts.items() if key in axes}
        return replace(self, source=source.with_parts(**parts))
