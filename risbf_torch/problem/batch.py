"""One call's problems as a flat list, which the solvers take in chunks of bounded size."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.core.coupling import SINGULAR_LOOP
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import without_autocast
from risbf_torch.core.star import two_sided_paths
from risbf_torch.core.utility import Utility
from risbf_torch.problem.coupled import CoupledLink
from risbf_torch.problem.link import Link
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.paths import Paths
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.relaxation import relaxation_of
from risbf_torch.problem.wiring import wiring_of

# On a CPU a chunk should fit the last cache, unless a loop's many small operations cost more than
# the misses do. An accelerator wants much more at once.
_CHUNK_BYTES, _LOOP_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 2**25, 2**27, 2**29
# A coupled channel's matrices of n_ris^2 entries: the coupling, and the loops of a layer with their factors.
_LOOP_MATRICES = 6
# The dimensions of each optional argument that are not batch.
_GIVEN_DIMS = {"start": 2, "precoder": 4}


class Batch:
    """The arguments of one call, as `checked_batch` makes them. Broadcast ones are expanded chunk by chunk.

    Args:
        snr_db, weights: [...] and [..., n_users], in double precision.
        panel: The hardware, or None for no RIS.
        given: `start` [..., 1 or K, n_ris] and `precoder` [..., 1 or K, U, n_tx, S], if there are any.

    Attributes:
        shape, size: The common batch shape of the arguments, and the number of channels in hand.
        index: Which of the flat batch's channels are in hand; None for all.
        hops: [..., K, rows, columns] over the wiring's paths, with the users' rows stacked. A coupled
            link's last is its coupling, in which K may be 1.
        link_kind: The kind of `Link` that those make.
        may_resonate: Whether the channels are coupled strongly enough to need `coupled_layers`.
    """

    def __init__(
        self,
        channels: Channels,
        snr_db: Tensor,
        n_streams: int,
        panel: Panel | None,
        weights: Tensor,
        utility: Utility,
        given: dict[str, Tensor],
    ) -> None:
        self.channels, self.panel, self.utility, self.given = channels, panel, utility, given
        self.snr_db, self.weights, self.n_streams = snr_db, weights, int(n_streams)
        self.n_users, self.n_subcarriers = channels.n_users, channels.n_subcarriers
        self.dtype, self.device = channels.dtype, channels.device
        self.shape = checks.broadcast(
            channels=channels.batch_shape,
            snr_db=snr_db.shape,
            weights=weights.shape[:-1],
            **{name: value.shape[: -_GIVEN_DIMS[name]] for name, value in given.items()},
        )
        self.size = math.prod(self.shape)
        self.index: np.ndarray | None = None

        paths, n_ris = channels.paths(), channels.n_ris
        side = min(channels.n_tx, self.n_users * channels.n_rx)
        coupled = channels.coupling is not None and panel is not None
        two_sided = channels.behind is not None and panel is not None and panel.transmission is not None
        rank = paths[0].shape[-2] // n_ris
        self.wiring = wiring_of(panel, n_ris, rank, side, channels.is_cascaded, coupled, two_sided)
        self.relaxation = relaxation_of(self.wiring)
        self.link_kind: type[Link] = CoupledLink if coupled else Paths
        self.may_resonate = coupled
        if len(self.relaxation.basis) not in (1, self.n_subcarriers):
            raise ValueError(
                f"the panel's states are for {len(self.relaxation.basis)} subcarriers, "
                f"but the channels have {self.n_subcarriers}"
            )
        if two_sided:
            assert channels.behind is not None
            paths = two_sided_paths(
                paths, channels.behind if channels.multiuser else channels.behind[..., None]
            )
        if coupled:
            *paths, coupling = self.wiring.lower_coupled(paths, channels.canonical()["coupling"])
        else:
            paths = self.wiring.lower(*paths)
        k = self.n_subcarriers
        self.hops = [hop if hop.shape[-3] == k else hop.expand(*hop.shape[:-3], k, -1, -1) for hop in paths]
        if coupled:
            self.hops.append(coupling)

    @property
    def channel_bytes(self) -> int:
        """The memory of one channel's hops, and of what a coupled link makes of its coupling."""
        entries = sum(math.prod(hop.shape[-3:]) for hop in self.hops)
        if not self.link_kind.IS_LINEAR:
            n_loops = max(self.hops[-1].shape[-3], len(self.relaxation.basis))
            entries += (_LOOP_MATRICES - 1) * n_loops * self.wiring.n_paths**2
        return entries * self.dtype.itemsize

    def with_channels(self, channels: Channels) -> Batch:
        """The same call, on other channels."""
        return Batch(
            channels, self.snr_db, self.n_streams, self.panel, self.weights, self.utility, self.given
        )

    def with_hops(self, hops: list[Tensor]) -> Batch:
        """The channels in hand, with `hops` [batch, K, rows, columns] in place of their own.

        `channels` stays as it was, so the result serves only solvers that read the hops.
        """
        part = copy.copy(self)
        part.snr_db, part.weights = self.rows(self.snr_db, 0), self.rows(self.weights, 1)
        part.given = {name: self.rows(value, _GIVEN_DIMS[name]) for name, value in self.given.items()}
        part.hops, part.shape, part.index = hops, (self.size,), None
        return part

    def flat_channels(self, chunk: slice = slice(None)) -> Channels:
        """`chunk` of the channels in hand, with one batch dimension."""
        own = self.channels.batch_shape
        numbers = self.rows(torch.arange(math.prod(own), device="cpu").reshape(own), 0, chunk)
        return flat_rows(self.channels, numbers.numpy())

    def flattened(self, dtype: torch.dtype) -> Batch:
        """A copy of the channels in hand, with one batch dimension and in the precision `dtype`."""
        channels = self.flat_channels().to(dtype)
        given = {name: self.rows(value, _GIVEN_DIMS[name]) for name, value in self.given.items()}
        snr_db, weights = self.rows(self.snr_db, 0), self.rows(self.weights, 1)
        return Batch(channels, snr_db, self.n_streams, self.panel, weights, self.utility, given)

    def only(self, rows: np.ndarray) -> Batch:
        """The channels numbered `rows`, which may repeat. Nothing is copied."""
        part = copy.copy(self)
        part.index, part.size = rows if self.index is None else self.index[rows], len(rows)
        return part

    def rows(self, value: Tensor, n_dims: int, chunk: slice = slice(None)) -> Tensor:
        """`chunk` of the flat batch of `value`, whose last `n_dims` dimensions are not batch."""
        item = value.shape[value.ndim - n_dims :]
        whole = value.expand((*(self.shape or (1,)), *item))
        if self.index is None and (len(self.shape) < 2 or whole.is_contiguous()):
            return whole.reshape(self.size, *item)[chunk]
        flat = np.arange(*chunk.indices(self.size)) if self.index is None else self.index[chunk]
        index = np.unravel_index(flat, self.shape or (1,))
        return whole[tuple(torch.from_numpy(axis.copy()).to(value.device) for axis in index)]

    def chunks(self, extra_bytes: int = 0, loops: bool = False) -> list[slice]:
        """Runs of the flat batch for torch to take at once, if each channel needs `extra_bytes` more."""
        on_cpu = self.device.type == "cpu"
        budget = _DEVICE_CHUNK_BYTES if not on_cpu else _LOOP_CHUNK_BYTES if loops else _CHUNK_BYTES
        length = max(1, budget // (self.channel_bytes + extra_bytes))
        return [slice(first, min(first + length, self.size)) for first in range(0, self.size, length)]

    def problem(self, chunk: slice) -> Problem:
        """The problem of a chunk, for the torch solvers."""
        hops = [self.rows(hop, 3, chunk) for hop in self.hops]
        link, relaxation = self.link_kind.of(hops, self.n_users), self.relaxation.on(hops[0])
        snr_db, weights = self.rows(self.snr_db, 0, chunk), self.rows(self.weights, 1, chunk)
        return Problem.of(link, relaxation, snr_db, self.n_streams, weights, self.utility)

    def map(
        self, solve: Callable[[Problem, slice], Outcome], extra_bytes: int = 0, loops: bool = False
    ) -> Outcome:
        """Solve chunk by chunk in torch. `extra_bytes` is what `solve` needs for each channel."""
        whole: list[Tensor] = []
        for chunk in self.chunks(extra_bytes, loops):
            try:
                with without_autocast(self.device):
                    part = solve(self.problem(chunk), chunk)
            except torch.linalg.LinAlgError as error:
                raise self.not_finite() from error
            whole = whole or [value.new_empty(self.size, *value.shape[1:]) for value in part]
            for target, value in zip(whole, part, strict=True):
                target[chunk] = value
        outcome = Outcome(*whole)
        checks.no_tangents(outcome.user_rates)  # from a network's parameters
        if checks.has_values(outcome.user_rates) and not outcome.user_rates.isfinite().all():
            raise self.not_finite()
        return outcome

    def not_finite(self) -> ValueError:
        """The error for a result that is NaN. The channels may have changed since they were checked."""
        for name, part in self.channels.parts.items():
            checks.finite(name, part)
        if not self.link_kind.IS_LINEAR:
            return ValueError(
                f"{SINGULAR_LOOP}. Or the rate overflowed; check snr_db and the channels' units"
            )
        return ValueError(
            f"the rate overflowed the precision of {self.dtype}; "
            "check snr_db, the channels' units and step_size"
        )
