"""Feed a batch to the kernel, on as many plain threads as torch may use.

Numba's own thread pool is avoided: it can reset torch's thread count and does not survive a fork.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.problem import Outcome
from risbf_torch.core.settings import SOFTNESS, Schedule, Start
from risbf_torch.core.utility import UTILITIES
from risbf_torch.kernels import loop
from risbf_torch.kernels.workspace import Sizes, Workspace, allocate, hull_of

# A chunk is short, so that threads finish together, Ctrl-C is heard and copies stay small.
_CHUNK_BYTES = 2**21
_CHUNK_CHANNELS = 64
# Less work than this, in bytes of channel, is not worth starting a thread for.
_THREAD_BYTES = 2**19
_KEPT_BYTES, _KEPT_SPACES = 2**23, 4
_EACH = ("snr_db", "weights", "states", "phases", "precoder")  # the inputs that may differ by channel
_kept = threading.local()


def descend(batch: Batch, schedule: Schedule, start: Start, history: bool = False) -> Outcome:
    """Run `schedule` from each start, and keep the best. Channels on another device are copied."""
    channels, wiring, size, k = batch.channels, batch.wiring, batch.size, batch.n_subcarriers
    n_users, n_streams, n_paths, n_controls = (
        batch.n_users,
        batch.n_streams,
        len(wiring.owner),
        wiring.n_controls,
    )
    dtype, real = (
        (np.complex64, np.float32) if batch.dtype == torch.complex64 else (np.complex128, np.float64)
    )
    n_in, n_out = (channels.n_tx, channels.n_rx) if n_users == 1 else (channels.n_rx, channels.n_tx)
    n_tables, n_basis, _ = wiring.basis.shape
    n_pooled = schedule.n_finalists if len(start.turns) > schedule.n_finalists else 0
    sizes = Sizes(k, n_users, n_streams, n_in, n_out, n_paths, n_controls, n_basis, n_tables > 1, n_pooled)
    out = Outcome(
        np.empty((size, k, n_users, channels.n_tx, n_streams), dtype),
        np.empty((size, n_controls), np.int64),
        np.empty((size, n_tables, n_paths), dtype),
        np.empty((size, n_tables, n_paths), dtype),
        np.empty((size, n_users), real),
        np.empty(size, np.int64),
        np.empty((size, len(schedule.layers) + 1 if history else 0), real),
        np.empty(size),
        np.empty(size, bool),
    )
    hops = [_Hop(batch, hop, real) for hop in batch.hops]
    hops[:2] = hops[:2] if n_users == 1 else hops[1::-1]
    given, hull = _inputs(batch, start, dtype), hull_of(wiring, real)
    kind = f"{'one user' if n_users == 1 else 'several users'} in {dtype.__name__}"
    nothing = np.empty((1, 0, 0), real)

    channel_bytes = batch.channel_bytes
    work = (channel_bytes + 2**14 * n_users) * len(start.turns)
    n_threads = 1 if size == 1 else max(1, min(torch.get_num_threads(), size, size * work // _THREAD_BYTES))
    length = max(1, min(_CHUNK_BYTES // work, _CHUNK_CHANNELS, size // n_threads))

    def solve(chunks: Any) -> None:
        workspace = _workspace(sizes, real, channel_bytes <= _KEPT_BYTES)
        for first in chunks:
            chunk = slice(first, min(first + length, size))
            rows = np.zeros((3, chunk.stop - first), np.int64)
            arrays = [hop.fetch(chunk, places) for hop, places in zip(hops, rows, strict=False)]
            part, own = out, given._replace(rows=rows)
            if length < size:
                part = Outcome(*(field[chunk] for field in out))
                own = own._replace(**{n: x[chunk] for n in _EACH if len(x := getattr(own, n)) == size})
            loop.descend(kind, workspace, hull, schedule, own, part, *(*arrays, nothing)[:3])

    _share(solve, range(0, size, length), n_threads)
    if not math.isfinite(out.user_rates.sum()):
        _kept.spaces = {}
        raise batch.not_finite()
    if wiring.continuous:
        out = out._replace(
            setting=out.phi[:, 0, wiring.first_paths] * real(1 / wiring.alphabet.basis[0].real)
        )
    tensors = map(torch.from_numpy, out)
    return Outcome(*(tensors if batch.device.type == "cpu" else (x.to(batch.device) for x in tensors)))


def _array(value: Tensor, dtype: Any) -> ndarray:
    return np.ascontiguousarray(value.numpy(force=True), dtype)


def _inputs(batch: Batch, start: Start, dtype: Any) -> loop.Inputs:
    states, phases, turns = np.empty((0, 0), np.int64), np.empty((0, 0), dtype), start.turns
    if start.setting is not None and not batch.wiring.continuous:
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


def _workspace(sizes: Sizes, real: Any, keep: bool) -> Workspace:
    """One of this thread's last few workspaces if it fits: allocating costs more than solving a channel."""
    spaces = vars(_kept).setdefault("spaces", {})
    workspace = spaces.pop((sizes, real), None) or allocate(sizes, real)
    if keep:
        spaces[sizes, real] = workspace
        if len(spaces) > _KEPT_SPACES:
            del spaces[next(iter(spaces))]
    return workspace


def _share(work: Callable[[Any], None], items: range, n_threads: int) -> None:
    """Call `work` on this thread and on others, with iterators that share `items` between them."""
    if n_threads == 1:
        return work(items)
    queue, lock = iter(items), threading.Lock()
    failures: list[BaseException] = []

    def following() -> int | None:
        with lock:
            return None if failures else next(queue, None)

    def guarded() -> None:
        try:
            work(iter(following, None))
        except BaseException as error:
            failures.append(error)

    helpers = [threading.Thread(target=guarded) for _ in range(n_threads - 1)]
    for helper in helpers:
        helper.start()
    guarded()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
