"""Channels from a scenario or a file, a bounded chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.scenarios import Rician, Scenario, estimate

_CHUNK_BYTES = 2**26
LONGEST_CHUNK = 256
# The axis that each size counts, in each part of the channels that has it.
_SIZE_AXES = {
    "n_ris": {"h_sr": -2, "h_rd": -1, "cascaded": -3},
    "n_users": {"h_rd": -3, "h_sd": -3, "cascaded": -4},
    "n_tx": {"h_sr": -1, "h_sd": -1, "cascaded": -1},
    "n_rx": {"h_rd": -2, "h_sd": -2, "cascaded": -2},
}


@dataclass(frozen=True)
class Supply:
    """The first `count` realisations of `source`. `seed` names the draws and the estimation errors."""

    source: Scenario | Channels
    count: int
    seed: int = 0

    def chunks(self, longest: int = LONGEST_CHUNK) -> Iterator[tuple[int, Channels]]:
        """Yield each chunk's first index, and its channels with one batch dimension."""
        one = self.part(0, 1)
        size = sum(hop.numel() * hop.element_size() for hop in one.parts.values())
        length = max(1, min(longest, _CHUNK_BYTES // size))
        for first in range(0, self.count, length):
            yield first, self.part(first, min(length, self.count - first))

    def part(self, first: int, count: int) -> Channels:
        """Realisations `first` to `first + count - 1`, with one batch dimension."""
        if isinstance(self.source, Scenario):
            return self.source.draw(count, self.seed, first=first)
        return flat_rows(self.source, np.arange(first, first + count))

    def estimate(self, truth: Channels, first: int, error: float) -> Channels:
        """The chunk `truth`, which begins at realisation `first`, plus noise of relative power `error`."""
        powers = self.source.mean_powers() if isinstance(self.source, Scenario) else None
        return estimate(truth, error, self.seed, first=first, mean_powers=powers) if error else truth

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape that results should have."""
        if isinstance(self.source, Channels) and math.prod(self.source.batch_shape) == self.count:
            return self.source.batch_shape
        return (self.count,)

    def changed(self, **changes: Any) -> Supply:
        """The scenario with other attributes, or the first elements, users or antennas of given channels."""
        source = self.source
        if isinstance(source, Scenario):
            for key in changes:
                checks.one_of(
                    "a setting of compare or of its scenario", key, [f.name for f in fields(source)]
                )
            source = replace(source, **changes)
            for key in (key for key in changes if key.startswith("user_") and source.n_users is None):
                raise ValueError(f"{key} places several users, so it needs n_users")
            return replace(self, source=source)
        if "behind" in changes:
            source = source.with_behind(changes.pop("behind"))
        for key, size in changes.items():
            checks.one_of("a setting of compare or a size of its channels", key, (*_SIZE_AXES, "behind"))
            size = checks.whole(f"{key}, for a part of the given channels,", size, 1, getattr(source, key))
            source = source if size == getattr(source, key) else _narrowed(source, key, size)
        return replace(self, source=source)

    def with_fixed_direct_link(self) -> Supply:
        """The same channels, from a scenario whose direct link stays as strong if the panel's size changes.

        By default that of `Rician` matches the path through a random RIS, which grows with the panel.
        """
        source = self.source
        if not isinstance(source, Rician) or source.gain_sd_db is not None:
            return self
        gain_db = source.gain_sr_db + source.gain_rd_db + 10 * math.log10(math.prod(source.grids()[1]))
        return replace(self, source=replace(source, gain_sd_db=gain_db))


def longest_chunk(methods: Iterable[Any]) -> int:
    """The most channels to solve at once. Exhaustive search gets few, so that the progress bar moves."""
    return 4 if "exhaustive" in methods else LONGEST_CHUNK


def _narrowed(channels: Channels, key: str, size: int) -> Channels:
    axes = _SIZE_AXES[key]
    parts = {name: part.narrow(axes[name], 0, size) for name, part in channels.parts.items() if name in axes}
    if key == "n_ris" and channels.coupling is not None:
        # The other elements then act as if they ended in matched loads.
        parts["coupling"] = channels.coupling[..., :size, :size]
    error, behind = (
        value[..., :size] if key == "n_users" and value is not None else value
        for value in (channels.error, channels.behind)
    )
    return (
        channels.with_error(None).with_behind(None).with_parts(**parts).with_error(error).with_behind(behind)
    )
