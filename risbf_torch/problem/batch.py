"""One call: any batch shape as a flat list of problems, and their outcome as a `Solution`."""

from __future__ import annotations

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels, check_weights, score, snr_tensor, without_autocast
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility
from risbf_torch.problem.problem import Outcome, Problem
from risbf_torch.problem.schedule import DOUBLE_LOUD, SINGLE_LOUD
from risbf_torch.problem.wiring import wiring_of

# On a CPU a chunk should fit the last cache, unless a loop's many small operations cost more than
# the misses do. An accelerator wants much more at once.
_CHUNK_BYTES, _LOOP_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 2**25, 2**27, 2**29
# The dimensions of each optional argument that are not batch.
_GIVEN_DIMS = {"start": 2, "precoder": 4}

P = ParamSpec("P")
R = TypeVar("R")


def eagerly(function: Callable[P, R]) -> Callable[P, R]:
    """Keep torch's tracers out of `function`, which branches on data and may call the kernel.

    `torch.compiler.disable` as a decorator would import the compiler, which takes a second.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        checks.untraced()
        return function(*args, **kwargs)

    return call


def _warn_of_last_axis(shape: tuple[int, ...]) -> None:
    """Sionna lines one value for each example up with the first axis; broadcasting takes the last."""
    warnings.warn(
        f"snr_db [{shape[0]}] broadcasts along the last axis of the batch {list(shape)}; for one value for "
        f"each example, give it the shape {[shape[0]] + [1] * (len(shape) - 1)}",
        stacklevel=5,
    )


class Batch:
    """The checked arguments of one call. Broadcast inputs are never expanded beyond a chunk.

    Args:
        panel: The hardware, or None for no RIS.
        given: `start` [..., 1 or K, n_ris] and `precoder` [..., 1 or K, U, n_tx, S], if there are any.

    Attributes:
        hops: [..., K, rows, columns] over the wiring's paths, with the users' rows stacked.
        index: Which of the flat batch's channels are meant; None for all.
    """

    def __init__(
        self,
        channels: Channels,
        snr_db: Any,
        n_streams: int,
        panel: Panel | None,
        weights: Any = None,
        utility: Utility = "sum",
        **given: Tensor,
    ) -> None:
        check_channels(channels)
        n_tx, n_rx, n_ris, n_bands = channels.n_tx, channels.n_rx, channels.n_ris, channels.n_subcarriers
        self.n_streams = checks.whole("n_streams", n_streams)
        if n_streams > min(n_tx, n_rx):
            raise ValueError(
                f"n_streams must be at most {min(n_tx, n_rx)} with {n_tx} transmit and {n_rx} receive "
                f"antennas{' for each user' * channels.multiuser}, got {n_streams}"
            )
        if utility != "sum" and not channels.multiuser:
            raise ValueError(f"utility={utility!r} weighs users, and needs channels with multiuser=True")
        self.channels, self.panel, self.utility, self.given = channels, panel, utility, given
        self.n_users, self.n_subcarriers = channels.n_users, n_bands
        self.dtype, self.device = channels.dtype, channels.device
        self.snr_db, self.weights = snr_tensor(snr_db, self.device), check_weights(weights, channels)
        checks.no_tangents(*channels.hops, self.snr_db, self.weights, *given.values())
        self.shape = checks.broadcast(
            channels=channels.batch_shape,
            snr_db=self.snr_db.shape,
            weights=self.weights.shape[:-1],
            **{name: value.shape[: -_GIVEN_DIMS[name]] for name, value in given.items()},
        )
        if (
            channels.wideband
            and len(channels.batch_shape) > 1
            and self.snr_db.shape == channels.batch_shape[:1] != (1,)
        ):
            _warn_of_last_axis(channels.batch_shape)
        self.size = math.prod(self.shape)
        self.index: np.ndarray | None = None
        if not self.size:
            raise ValueError(f"the batch must hold at least one channel, got shape {list(self.shape)}")

        hops = list(channels.hops)
        if channels.multiuser:
            hops[1:] = [hop.flatten(-3, -2) for hop in hops[1:]]
        if not channels.wideband:
            hops = [hop.unsqueeze(-3) for hop in hops]
        self.wiring = wiring_of(panel, n_ris, hops[0].shape[-2] // n_ris, min(n_tx, self.n_users * n_rx))
        if len(self.wiring.basis) not in (1, n_bands):
            raise ValueError(
                f"the panel's states are for {len(self.wiring.basis)} subcarriers, "
                f"but the channels have {n_bands}"
            )
        self.hops = [
            hop if hop.shape[-3] == n_bands else hop.expand(*hop.shape[:-3], n_bands, -1, -1)
            for hop in self.wiring.lower(*hops)
        ]

    @property
    def channel_bytes(self) -> int:
        return sum(math.prod(hop.shape[-3:]) for hop in self.hops) * self.dtype.itemsize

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
        hops = [self.rows(hop, 3, chunk) for hop in self.hops]
        snr_db, weights = self.rows(self.snr_db, 0, chunk), self.rows(self.weights, 1, chunk)
        return Problem.of(hops, self.wiring, snr_db, self.n_streams, weights, self.utility)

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
        """Why a result is NaN. Channels were checked when they were made, but may since have changed."""
        for name, part in self.channels.parts.items():
            checks.finite(name, part)
        return ValueError(
            f"the rate overflowed the precision of {self.dtype}; "
            "check snr_db, the channels' units and step_size"
        )

    def solve(self, method: Callable[[Batch], Outcome]) -> Solution:
        """The solution that `method` finds, in the caller's terms."""
        fields = self._fields(method)
        precoder, channels = fields["precoder"], self.channels
        lead = precoder.shape[1:2] * channels.wideband + precoder.shape[2:3] * channels.multiuser
        items = {"precoder": (*lead, *precoder.shape[3:])}
        if len(self.wiring.basis) == 1:
            items["phi"] = items["relaxed"] = (channels.n_ris,)
        if not channels.multiuser:
            fields["user_rates"] = None
        for name, value in fields.items():
            if value is not None:
                fields[name] = value.reshape((*self.shape, *items.get(name, value.shape[1:])))
        return Solution(**fields)

    def _fields(self, method: Callable[[Batch], Outcome]) -> dict[str, Any]:
        """Those of `Solution` for the flat batch, with every axis."""
        out, wiring = method(self), self.wiring
        precoder, rates = out.precoder, out.user_rates
        if self.channels.multiuser and self.n_users == 1:  # solved as one user, whose weight may be 0
            served = self.rows(self.weights, 1) > 0
            precoder, rates = precoder * served[..., None, None, None], rates * served
        fields = {
            "precoder": precoder,
            "states": wiring.element_states(out.setting),
            "phi": wiring.element_phi(out.phi),
            "relaxed": wiring.element_phi(out.relaxed),
            "rate": self._weighted(rates),
            "iterations": out.iterations,
            "history": out.history if out.history.shape[1] else None,
            "user_rates": rates,
        }
        loudest = out.loudness.max().item() if checks.has_values(out.loudness) else 0
        if loudest > DOUBLE_LOUD and self.n_users * self.n_streams > 1:
            raise ValueError(
                f"snr_db gives up to {10 * math.log10(loudest):.0f} dB at the receiver, where even "
                "the precision of complex128 cannot tell streams from rounding noise; check the units"
            )
        if loudest > SINGLE_LOUD and self.dtype == torch.complex64:
            rows = (out.loudness > SINGLE_LOUD).nonzero()[:, 0]
            for name, value in self.only(rows.cpu().numpy())._in_double(method).items():
                fields[name] = None if value is None else fields[name].index_copy(0, rows, value)
        return fields

    def _weighted(self, rates: Tensor) -> Tensor:
        if not self.channels.multiuser:
            return rates[:, 0]
        return (rates * self.rows(self.weights, 1)).sum(-1).to(rates.dtype)

    def _in_double(self, method: Callable[[Batch], Outcome]) -> dict[str, Any]:
        """`_fields` of channels too loud for single precision: solved in double, rounded, then scored."""
        own = self.channels.batch_shape
        numbers = self.rows(torch.arange(math.prod(own), device="cpu").reshape(own), 0)
        channels = flat_rows(self.channels, numbers.numpy()).to(torch.complex128)
        snr_db, weights = (
            self.rows(self.snr_db, 0),
            self.rows(self.weights, 1) if channels.multiuser else None,
        )
        given = {name: self.rows(value, _GIVEN_DIMS[name]) for name, value in self.given.items()}
        twin = Batch(channels, snr_db, self.n_streams, self.panel, weights, self.utility, **given)
        fields = dict(vars(Solution(**twin._fields(method)).to(self.dtype)))
        rates = score(channels, fields["precoder"], fields["phi"], snr_db).float()
        fields |= {"user_rates": rates, "rate": self._weighted(rates)}
        if (history := fields["history"]) is not None:
            fields["history"] = torch.where(history == history[:, -1:], fields["rate"][:, None], history)
        return fields
