"""Feed a batch to the kernel, on as many plain threads as torch may use.

Numba's own thread finalists is avoided: it can reset torch's thread count and does not survive a fork.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import UTILITIES
from risbf_torch.kernels import loop
from risbf_torch.kernels.workspace import Sizes, Workspace, allocate, tables_of
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.results import NEGLIGIBLE_RATE
from risbf_torch.problem.schedule import MOST_SINGLE_SNR, SOFTNESS, Schedule, Start

# A chunk is short, so that Ctrl-C is heard and copies stay small.
_CHUNK_BYTES = 2**23
_CHUNK_CHANNELS = 64
# Less work than this, in bytes of channel, is not worth starting a thread for.
_THREAD_BYTES = 2**19
_KEPT_BYTES, _KEPT_SPACES = 2**23, 8
_EACH = ("snr_db", "weights", "states", "phases", "precoder")  # the inputs that may differ by channel
_idle: dict[Any, Workspace] = {}


class _Layout:
    """What the kernel needs to know of a batch, apart from its numbers."""

    def __init__(self, batch: Batch, n_pooled: int = 0) -> None:
        channels, wiring, n_users = batch.channels, batch.wiring, batch.n_users
        single = batch.dtype == torch.complex64
        self.dtype: Any = np.complex64 if single else np.complex128
        self.real: Any = np.float32 if single else np.float64
        ends = (channels.n_tx, channels.n_rx) if n_users == 1 else (channels.n_rx, channels.n_tx)
        (n_tables, n_basis, _), n_paths, k = batch.relaxation.basis.shape, wiring.n_paths, batch.n_subcarriers
        self.sizes = Sizes(
            k, n_users, batch.n_streams, *ends, n_paths, wiring.n_controls, n_basis, n_tables > 1, n_pooled
        )
        self.precoder, self.phi = (k, n_users, channels.n_tx, batch.n_streams), (n_tables, n_paths)
        self.kind = f"{'one user' if n_users == 1 else 'several users'} in {self.dtype.__name__}"
        self.relaxation, self.no_hop = tables_of(batch.relaxation, self.real), np.empty((1, 0, 0), self.real)
        self.channel_bytes = k * (n_paths * (channels.n_tx + n_users * channels.n_rx)) * batch.dtype.itemsize

    def outcome(self, size: int, n_history: int = 0) -> Outcome:
        zeros, phi = np.zeros, (size, *self.phi)
        return Outcome(
            zeros((size, *self.precoder), self.dtype), zeros((size, self.sizes.n_controls), np.int64),
            zeros(phi, self.dtype), zeros(phi, self.dtype), zeros((size, self.sizes.n_users), self.real),
            zeros(size, np.int64), zeros((size, n_history), self.real), zeros(size), zeros(size, bool),
        )  # fmt: skip

    def borrow(self, thread: int = 0) -> Workspace:
        """An earlier call's if there is one: allocating costs more than solving a channel."""
        return _idle.pop((self.sizes, self.real, thread), None) or allocate(self.sizes, self.real)

    def give_back(self, workspace: Workspace, thread: int = 0) -> None:
        if self.channel_bytes <= _KEPT_BYTES:
            _idle[self.sizes, self.real, thread] = workspace
            for key in list(_idle)[:-_KEPT_SPACES]:
                _idle.pop(key, None)


def descend(batch: Batch, schedule: Schedule, start: Start, history: bool = False) -> Outcome:
    """Run `schedule` from each start, and keep the best. Channels on another device are copied."""
    wiring, size, n_starts = batch.wiring, batch.size, len(start.turns)
    layout = _Layout(batch, schedule.n_finalists if n_starts > schedule.n_finalists else 0)
    out, given = (
        layout.outcome(size, len(schedule.layers) + 1 if history else 0),
        _inputs(batch, start, layout.dtype),
    )
    hops = [_Hop(batch, hop, layout.real) for hop in batch.hops]
    hops[:2] = hops[:2] if batch.n_users == 1 else hops[1::-1]

    work = (layout.channel_bytes + 2**14 * batch.n_users) * n_starts
    n_threads = 1 if size == 1 else max(1, min(torch.get_num_threads(), size, size * work // _THREAD_BYTES))
    varying = [name for name in _EACH if len(getattr(given, name)) == size]

    def solve(thread: int, chunks: Iterator[slice]) -> None:
        workspace = layout.borrow(thread)
        for chunk in chunks:
            rows = np.zeros((3, chunk.stop - chunk.start), np.int64)
            arrays = [hop.fetch(chunk, rows[i]) for i, hop in enumerate(hops)] + [layout.no_hop]
            own = given._replace(rows=rows, **{name: getattr(given, name)[chunk] for name in varying})
            part = out if rows.shape[1] == size else Outcome(*[field[chunk] for field in out])
            loop.descend(layout.kind, workspace, layout.relaxation, schedule, own, part, *arrays[:3])
        layout.give_back(workspace, thread)

    _share(solve, _chunks(size, work, n_threads), n_threads)
    if not math.isfinite(out.user_rates.sum()):
        _idle.clear()
        raise batch.not_finite()
    if not batch.relaxation.IS_DISCRETE:
        out = out._replace(setting=out.phi[:, 0, wiring.first_paths] * (1 / wiring.amplitude))
    tensors = map(torch.from_numpy, out)
    return Outcome(*(tensors if batch.device.type == "cpu" else (x.to(batch.device) for x in tensors)))


class Repeat:
    """One descent of one plain channel, prepared for any number of channels of the same shapes.

    Checking and arranging a call takes Python longer than the kernel takes to solve it.
    """

    def __init__(self, batch: Batch, start: Start) -> None:
        self.layout, self.continuous = _Layout(batch), not batch.relaxation.IS_DISCRETE
        self.given = _inputs(batch, start, self.layout.dtype)[2:]
        self.rows, band = np.zeros((3, 1), np.int64), batch.n_subcarriers
        self.hops = [(1, band * hop.shape[-2], 2 * hop.shape[-1]) for hop in batch.hops]
        k, _, *matrix = self.layout.precoder
        self.shape, self.elements = batch.shape, (*batch.shape, -1)
        self.precoder = (*batch.shape, *[k] * batch.channels.wideband, *matrix)

    def __call__(self, hops: tuple[Tensor, ...], snr_db: float, schedule: Schedule) -> Solution | None:
        """None where anything is out of the ordinary, which the long way then deals with."""
        layout, arrays = self.layout, []
        for hop, shape in zip(hops, self.hops, strict=True):
            if hop.requires_grad or hop.is_conj() or not hop.is_contiguous():
                return None
            arrays.append(ndarray(shape, layout.real, hop.numpy()))
        arrays.append(layout.no_hop)
        out, given = layout.outcome(1), loop.Inputs(self.rows, np.array([snr_db], float), *self.given)
        workspace = layout.borrow()
        loop.descend(layout.kind, workspace, layout.relaxation, schedule, given, out, *arrays[:3])
        layout.give_back(workspace)
        if (
            not NEGLIGIBLE_RATE < out.user_rates.item() < math.inf
            or out.snr_bound.item() > MOST_SINGLE_SNR
            or out.saddle.item()
        ):
            return None
        tensor, elements = torch.from_numpy, self.elements
        return Solution(
            tensor(out.precoder.reshape(self.precoder)),
            None if self.continuous else tensor(out.setting.reshape(elements)),
            tensor(out.phi.reshape(elements)),
            tensor(out.relaxed.reshape(elements)),
            tensor(out.user_rates.reshape(self.shape)),
            tensor(out.iterations.reshape(self.shape)),
        )


def _array(value: Tensor, dtype: Any) -> ndarray:
    return np.ascontiguousarray(value.numpy(force=True), dtype)


def _inputs(batch: Batch, start: Start, dtype: Any) -> loop.Inputs:
    states, phases, turns = np.empty((0, 0), np.int64), np.empty((0, 0), dtype), start.turns
    if start.setting is not None and batch.relaxation.IS_DISCRETE:
        states = _array(start.setting, np.int64)
    elif start.setting is not None:
        phases, turns = _array(start.setting, dtype), turns / SOFTNESS
    elif start.phases is not None:
        phases = _array(start.phases, dtype)
    elif not turns.any():
        phases = np.zeros((1, batch.wiring.n_controls), dtype)
    precoder = (
        np.empty((0, 0, 0), dtype) if start.precoder is None else _array(start.precoder.flatten(1, 2), dtype)
    )
    snr_db = batch.rows(batch.snr_db, 0) if batch.snr_db.ndim else batch.snr_db
    weights = batch.rows(batch.weights, 1) if batch.weights.ndim > 1 else batch.weights
    return loop.Inputs(
        states, _array(snr_db, float), _array(weights, float).reshape(-1, batch.n_users),
        UTILITIES.index(batch.utility), states, phases, turns, start.noise, precoder,
    )  # fmt: skip


class _Hop:
    """One hop, as the kernel reads it. This is NumPy, which starts no threads of its own."""

    def __init__(self, batch: Batch, hop: Tensor, real: Any) -> None:
        self.conjugated, self.real = hop.is_conj(), real
        self.array = (hop.conj() if self.conjugated else hop).numpy(force=True)
        self.lead = self.array.shape[:-3]
        self.numbers = np.arange(math.prod(self.lead))
        if self.lead != batch.shape:
            self.numbers = np.broadcast_to(self.numbers.reshape(self.lead), batch.shape).ravel()
        if batch.index is not None:
            self.numbers = self.numbers[batch.index]

    def fetch(self, chunk: slice, places: ndarray) -> ndarray:
        """An array [any, K * rows, 2 * columns]. `places` is set to where the chunk's channels are in it."""
        array, places[:] = self.array, self.numbers[chunk]
        if self.conjugated or not array.flags.c_contiguous:
            needed, places[:] = np.unique(places, return_inverse=True)
            array = np.ascontiguousarray(array[np.unravel_index(needed, self.lead)] if self.lead else array)
            array = array.conj() if self.conjugated else array
        k, rows, columns = array.shape[-3:]
        return array.reshape(-1).view(self.real).reshape(-1, k * rows, 2 * columns)


def _chunks(size: int, work: int, n_threads: int) -> Iterator[slice]:
    """Slices of channels that each take `work`. They shrink, so that the threads to_downlink together."""
    first, longest = 0, min(_CHUNK_BYTES // work, _CHUNK_CHANNELS)
    while first < size:
        share = max((size - first) // (2 * n_threads - 1), _THREAD_BYTES // work)
        stop = min(first + max(1, min(share, longest)), size)
        yield slice(first, stop)
        first = stop


def _share(work: Callable[[int, Iterator[slice]], None], queue: Iterator[slice], n_threads: int) -> None:
    """Call `work` on this thread and on others, each with its number and its share of `queue`."""
    if n_threads == 1:
        return work(0, queue)
    lock = threading.Lock()
    failures: list[BaseException] = []

    def following() -> slice | None:
        with lock:
            return None if failures else next(queue, None)

    def guarded(thread: int) -> None:
        try:
            work(thread, iter(following, None))
        except BaseException as error:
            failures.append(error)

    helpers = [threading.Thread(target=guarded, args=(thread,)) for thread in range(1, n_threads)]
    for helper in helpers:
        helper.start()
    guarded(0)
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
