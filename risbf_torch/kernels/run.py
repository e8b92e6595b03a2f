"""Feed a batch to the kernel, on as many plain threads as torch may use."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch.core.utility import UTILITIES
from risbf_torch.kernels import loop
from risbf_torch.kernels.jit.stored import StoredRecord
from risbf_torch.kernels.threads import share
from risbf_torch.kernels.workspace import WorkspaceSizes, allocate, tables_of
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import EXACT, SOFTNESS, Schedule, Start

# A chunk is short, so that Ctrl-C is heard and copies stay small.
_CHUNK_BYTES = 2**23
_CHUNK_CHANNELS = 64
# Less work than this, in bytes of channel, is not worth starting a thread for.
_THREAD_BYTES = 2**19
_SLOW_BYTES = 2**29
_KEPT_BYTES, _KEPT_SPACES = 2**23, 16
_HARD_TURN, _NO_NOISE = np.full(1, 1 / SOFTNESS, complex), np.zeros((1, 0), complex)
_failures: dict[str, str] = {}
_idle: dict[Any, StoredRecord] = {}


class KernelLayout:
    """What the kernel needs to know of a batch, apart from its numbers."""

    def __init__(self, batch: Batch, n_pooled: int = 0) -> None:
        wiring, n_users = batch.wiring, batch.n_users
        n_tx, n_rx = batch.hops[0].shape[-1], batch.hops[1].shape[-2] // n_users
        single = batch.dtype == torch.complex64
        self.dtype: Any = np.complex64 if single else np.complex128
        self.real: Any = np.float32 if single else np.float64
        ends = (n_tx, n_rx) if n_users == 1 else (n_rx, n_tx)
        (n_tables, n_basis, _), n_paths, k = batch.relaxation.basis.shape, wiring.n_paths, batch.n_subcarriers
        self.sizes = WorkspaceSizes(
            k, n_users, batch.n_streams, *ends, n_paths, wiring.n_controls, n_basis, n_tables > 1, n_pooled
        )
        self.precoder, self.phi = (k, n_users, n_tx, batch.n_streams), (n_tables, n_paths)
        self.kind = _kind(batch)
        self.relaxation, self.no_hop = tables_of(batch.relaxation, self.real), np.empty((1, 0, 0), self.real)
        self.channel_bytes = k * (n_paths * (n_tx + n_users * n_rx)) * batch.dtype.itemsize

    def outcome(self, size: int, n_history: int = 0) -> Outcome:
        zeros, phi = np.zeros, (size, *self.phi)
        return Outcome(
            zeros((size, *self.precoder), self.dtype), zeros((size, self.sizes.n_controls), np.int64),
            zeros(phi, self.dtype), zeros(phi, self.dtype), zeros((size, self.sizes.n_users), self.real),
            zeros(size, np.int64), zeros((size, n_history), self.real), zeros(size), zeros(size, bool),
            zeros(size, bool),
        )  # fmt: skip

    def run(
        self,
        workspace: StoredRecord,
        schedule: Schedule,
        given: StoredRecord,
        out: StoredRecord,
        begin: int,
        places: ndarray,
        hops: list[ndarray],
    ) -> None:
        """Call `loop.descend`. The last of its three `hops`, the direct link, may be missing."""
        first, second, direct = hops if len(hops) == 3 else (*hops, self.no_hop)
        loop.descend(
            self.kind, workspace, self.relaxation, schedule, given, out, begin, places, first, second, direct
        )

    def borrow(self, thread: int = 0) -> StoredRecord:
        """A workspace, from an earlier call if possible: allocating costs more than solving a channel."""
        return _idle.pop((self.sizes, self.real, thread), None) or allocate(self.sizes, self.real)

    def give_back(self, workspace: StoredRecord, thread: int = 0) -> None:
        if self.channel_bytes <= _KEPT_BYTES:
            _idle[self.sizes, self.real, thread] = workspace
        if len(_idle) > _KEPT_SPACES:
            for key in list(_idle)[:-_KEPT_SPACES]:
                _idle.pop(key, None)


def prepare(batch: Batch) -> str | None:
    """Compile or load the kernel for this kind of batch. Returns why that failed, or None if it did not."""
    kind = _kind(batch)
    if not (loop.descend.is_ready(kind) or kind in _failures):
        layout, no_places = KernelLayout(batch), np.zeros((3, 0), np.int64)
        given, out = StoredRecord(inputs_of(batch, Start(), layout.dtype)), StoredRecord(layout.outcome(0))
        try:
            layout.run(layout.borrow(), EXACT, given, out, 0, no_places, [layout.no_hop] * 2)
        except Exception as error:  # Numba's internals, which the compiler uses, can fail in any way
            _failures[kind] = (
                f"it does not compile ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
            )
    return _failures.get(kind)


def is_slow(work: int, schedule: Schedule) -> bool:
    """Whether one channel of `work` bytes over all its starts could keep Ctrl-C waiting."""
    return work * max(len(schedule.layers), schedule.closing_steps) > _SLOW_BYTES


def _kind(batch: Batch) -> str:
    """What decides the types of the kernel's arguments."""
    users = "one user" if batch.n_users == 1 else "several users"
    return f"{users} in {str(batch.dtype).removeprefix('torch.')}"


def descend(batch: Batch, schedule: Schedule, start: Start, history: bool = False) -> Outcome:
    """Run `schedule` from each start, and keep the best. Channels on another device are copied."""
    wiring, size, n_starts = batch.wiring, batch.size, len(start.turns)
    layout = KernelLayout(batch, schedule.n_finalists if n_starts > schedule.n_finalists else 0)
    out, given = (
        layout.outcome(size, len(schedule.layers) + 1 if history else 0),
        inputs_of(batch, start, layout.dtype),
    )
    hops = [_Hop(batch, hop, layout.real) for hop in batch.hops]

    work = (layout.channel_bytes + 2**14 * batch.n_users) * n_starts
    n_threads = 1 if size == 1 else max(1, min(torch.get_num_threads(), size, size * work // _THREAD_BYTES))
    records = StoredRecord(given), StoredRecord(out)

    def solve(thread: int, chunks: Iterator[slice]) -> None:
        workspace = layout.borrow(thread)
        for chunk in chunks:
            places = np.zeros((3, chunk.stop - chunk.start), np.int64)
            arrays = [hop.fetch(chunk, places[i]) for i, hop in enumerate(hops)]
            layout.run(workspace, schedule, *records, chunk.start, places, arrays)
        layout.give_back(workspace, thread)

    share(solve, _chunks(size, work, n_threads), n_threads, given.stop, is_slow(work, schedule))
    if not math.isfinite(out.user_rates.sum()):
        _idle.clear()
        raise batch.not_finite()
    if not batch.relaxation.IS_DISCRETE:
        out = out._replace(setting=out.phi[:, 0, wiring.first_paths] * (1 / wiring.amplitude))
    tensors = map(torch.from_numpy, out)
    return Outcome(*(tensors if batch.device.type == "cpu" else (x.to(batch.device) for x in tensors)))


def _array(value: Tensor, dtype: Any) -> ndarray:
    return np.ascontiguousarray(value.numpy(force=True), dtype)


def start_at(setting: ndarray, dtype: Any) -> dict[str, Any]:
    """The fields of `Inputs` that start at `setting`. Continuous phases go in as a scaled soft start."""
    if setting.dtype.kind == "c":
        return {"phases": np.ascontiguousarray(setting, dtype), "turns": _HARD_TURN, "noise": _NO_NOISE}
    return {"states": np.ascontiguousarray(setting, np.int64)}


def inputs_of(batch: Batch, start: Start, dtype: Any) -> loop.Inputs:
    """What the kernel needs beside the hops, with complex numbers in the precision `dtype`."""
    states, phases, turns = np.empty((0, 0), np.int64), np.empty((0, 0), dtype), start.turns
    if start.phases is not None:
        phases = _array(start.phases, dtype)
    elif not turns.any():
        phases = np.zeros((1, batch.wiring.n_controls), dtype)
    precoder = (
        np.empty((0, 0, 0), dtype) if start.precoder is None else _array(start.precoder.flatten(1, 2), dtype)
    )
    snr_db = batch.rows(batch.snr_db, 0) if batch.snr_db.ndim else batch.snr_db
    weights = batch.rows(batch.weights, 1) if batch.weights.ndim > 1 else batch.weights
    given = loop.Inputs(
        _array(snr_db, float), _array(weights, float).reshape(-1, batch.n_users),
        UTILITIES.index(batch.utility), states, phases, turns, start.noise, precoder,
        np.zeros(1, bool),
    )  # fmt: skip
    return (
        given if start.setting is None else given._replace(**start_at(start.setting.numpy(force=True), dtype))
    )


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
    """Slices of channels that each take `work`. They shrink, so that the threads finish together."""
    first, longest = 0, min(_CHUNK_BYTES // work, _CHUNK_CHANNELS)
    while first < size:
        length = max((size - first) // (2 * n_threads - 1), _THREAD_BYTES // work)
        stop = min(first + max(1, min(length, longest)), size)
        yield slice(first, stop)
        first = stop
