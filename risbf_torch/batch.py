"""Any batch shape as one flat list of channels, handed out in chunks of bounded size."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.problem import (
    Problem,
    banded,
    check_channels,
    snr_tensor,
    without_autocast,
)
from risbf_torch.core.solution import Solution

# On a CPU a chunk should fit the last cache, unless a loop's many small operations cost more than
# the misses do. An accelerator wants much more at once.
_CHUNK_BYTES, _LOOP_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 2**25, 2**27, 2**29

P = ParamSpec("P")
R = TypeVar("R")


def eagerly(function: Callable[P, R]) -> Callable[P, R]:
    """Keep `torch.compile` out of `function`, which branches on data and may call the kernel.

    `torch.compiler.disable` as a decorator would import the compiler, which takes a second.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*args, **kwargs)

    return call


class Batch:
    """The checked arguments of one call. Broadcast inputs are never expanded beyond a chunk."""

    def __init__(self, channels: Channels, snr_db: Any, n_streams: int, **others: tuple[int, ...]) -> None:
        """`others` names the batch shapes of any further arguments."""
        check_channels(channels)
        self.n_streams = checks.whole("n_streams", n_streams)
        if n_streams > min(channels.n_tx, channels.n_rx):
            raise ValueError(
                f"n_streams must be at most {min(channels.n_tx, channels.n_rx)} with {channels.n_tx} "
                f"transmit and {channels.n_rx} receive antennas, got {n_streams}"
            )
        self.channels = channels
        self.n_subcarriers = channels.n_subcarriers
        self.hops = [hop.expand(*hop.shape[:-3], self.n_subcarriers, -1, -1) for hop in banded(channels)]
        self.snr_db = snr_tensor(snr_db, channels.h_sr.device)
        self.shape = checks.broadcast(channels=channels.batch_shape, snr_db=self.snr_db.shape, **others)
        self.size = math.prod(self.shape)
        if not self.size:
            raise ValueError(f"the batch must hold at least one channel, got shape {list(self.shape)}")

    @property
    def channel_bytes(self) -> int:
        return sum(math.prod(hop.shape[-3:]) * hop.element_size() for hop in self.hops)

    def rows(self, value: Tensor, n_dims: int, chunk: slice) -> Tensor:
        """`chunk` of the flat batch of `value`, whose last `n_dims` dimensions are not batch."""
        item = value.shape[value.ndim - n_dims :]
        whole = value.expand((*self.shape, *item))
        if len(self.shape) < 2 or whole.is_contiguous():
            return whole.reshape(self.size, *item)[chunk]
        index = np.unravel_index(np.arange(*chunk.indices(self.size)), self.shape)
        return whole[tuple(torch.from_numpy(axis.copy()).to(value.device) for axis in index)]

    def map(
        self, solve: Callable[[Problem, slice], Solution], extra_bytes: int = 0, loops: bool = False
    ) -> Solution:
        """Solve chunk by chunk in torch. `extra_bytes` is what `solve` needs for each channel."""
        device = self.snr_db.device
        budget = _DEVICE_CHUNK_BYTES if device.type != "cpu" else _LOOP_CHUNK_BYTES if loops else _CHUNK_BYTES
        length = max(1, budget // (self.channel_bytes + extra_bytes))
        whole: dict[str, Tensor | None] = {}
        with without_autocast(device):
            for first in range(0, self.size, length):
                chunk = slice(first, min(first + length, self.size))
                hops = [self.rows(hop, 3, chunk) for hop in self.hops]
                try:
                    part = solve(Problem.of(hops, self.rows(self.snr_db, 0, chunk), self.n_streams), chunk)
                except torch.linalg.LinAlgError as error:
                    raise self.not_finite() from error
                for field in fields(Solution):
                    value = getattr(part, field.name)
                    if not first:
                        whole[field.name] = (
                            None if value is None else value.new_empty(self.size, *value.shape[1:])
                        )
                    if (target := whole[field.name]) is not None:
                        target[chunk] = value
        return self.unflatten(whole)

    def not_finite(self) -> ValueError:
        """Why a result is NaN. Channels were checked when they were made, but may since have changed."""
        for name, hop in zip(("h_sr", "h_rd", "h_sd"), self.channels.hops, strict=False):
            checks.finite(name, hop)
        return ValueError(
            f"the rate overflowed {self.hops[0].dtype}; check snr_db, the channels' units and step_size"
        )

    def unflatten(self, flat: dict[str, Any]) -> Solution:
        """A solution in the caller's batch shape, from its fields with a flat batch."""
        if not self.channels.wideband:
            flat["precoder"] = flat["precoder"][:, 0]
        shaped: dict[str, Any] = {
            name: None if value is None else torch.as_tensor(value.reshape((*self.shape, *value.shape[1:])))
            for name, value in flat.items()
        }
        return Solution(**shaped)
