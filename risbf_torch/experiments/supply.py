"""Channels from a scenario or a file, a bounded chunk at a time."""

from __future__ import annotations

import math
import sys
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
        size = sum(hop.numel() * hop.element_size() for hop in one.hops)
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
        source = self.source
        if isinstance(source, Scenario):
            return replace(self, source=replace(source, n_ris=n_ris))
        n_ris = checks.whole("the size of a part of the file's panel", n_ris, 1, source.n_ris)
        smaller = Channels(
            source.h_sr[..., :n_ris, :], source.h_rd[..., :n_ris], source.h_sd, source.wideband
        )
        return replace(self, source=smaller)


def progress(total: int, description: str, done: int = 0) -> Any:
    """A bar on stderr that appears only if the work lasts, and that a log file can bear."""
    from tqdm import tqdm

    interval = 0.2 if sys.stderr.isatty() else 5
    return tqdm(
        total=total, initial=done, desc=description, unit="ch", delay=1, mininterval=interval, leave=False
    )
