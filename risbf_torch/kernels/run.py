"""Feed a batch to a kernel, on as many plain threads as torch may use.

Numba's own thread pool is avoided: it can reset torch's thread count and does not survive a fork.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.settings import Schedule
from risbf_torch.core.solution import Solution
from risbf_torch.kernels.compiler import Kernel
from risbf_torch.kernels.hull import hull_of
from risbf_torch.kernels.loop import Inputs, Outputs, dacbpg
from risbf_torch.kernels.workspace import Sizes, Workspace, allocate

# A chunk is short, so that threads finish together, Ctrl-C is heard and copies stay small.
_CHUNK_BYTES = 2**21
_CHUNK_CHANNELS = 64
# Less work than this, in bytes of channel, is not worth starting a thread for.
_THREAD_BYTES = 2**19
_KEPT_BYTES = 2**23
_kept = threading.local()

Extras = Callable[[slice], tuple[Any, ...]]


def iterate(
    batch: Batch,
    alphabet: Alphabet,
    schedule: Schedule,
    phi: Tensor | None,
    precoder: Tensor | None,
    history: bool,
) -> Solution:
    """DA-CBPG from `phi` [..., n_ris], else spectrally, and `precoder` [..., K, S, n_tx], if given."""
    starts, precoders = _rows(batch, phi, 1), _rows(batch, precoder, 3)
    return launch(
        dacbpg,
        batch,
        alphabet,
        lambda workspace: lambda chunk: (schedule, starts(chunk), precoders(chunk)),
        n_history=len(schedule.layers) + 1 if history else 0,
    )


def launch(
    kernel: Kernel,
    batch: Batch,
    alphabet: Alphabet,
    make_extras: Callable[[Workspace], Extras],
    n_history: int = 0,
    cost: int = 1,
) -> Solution:
    """Run `kernel` over the batch.

    Args:
        make_extras: Called once in each thread; its result gives the kernel's last arguments for a chunk.
        cost: The work for one channel, in DA-CBPG solves.
    """
    channels, size, k = batch.channels, batch.size, batch.n_subcarriers
    n_tx, n_rx, n_ris = channels.n_tx, channels.n_rx, channels.n_ris
    n_paths = n_ris + (0 if channels.h_sd is None else n_rx)
    sizes = Sizes(k, batch.n_streams, n_tx, n_rx, n_ris, n_paths, len(alphabet.basis))
    dtype = numpy_dtype(batch)
    real = np.float32 if dtype == np.complex64 else np.float64
    out = Outputs(
        np.empty((size, k, n_tx, batch.n_streams), dtype),
        np.empty((size, n_ris), np.int64),
        np.empty((size, n_ris), dtype),
        np.empty((size, n_ris), dtype),
        np.empty(size, real),
        np.empty(size, np.int64),
        np.empty((size, n_history), real),
    )
    hull, snr_db = hull_of(alphabet, dtype), _rows(batch, batch.snr_db, 0)
    hops = [_rows(batch, hop, 3) for hop in batch.hops]
    if channels.h_sd is None:
        hops.append(lambda chunk: np.empty((chunk.stop - chunk.start, k, 0, n_tx), dtype))

    channel_bytes = batch.channel_bytes
    work = (channel_bytes + 2**14) * cost
    n_threads = max(1, min(torch.get_num_threads(), size, size * work // _THREAD_BYTES))
    length = max(1, min(_CHUNK_BYTES // work, _CHUNK_CHANNELS, size // n_threads))

    def solve(chunks: Any) -> None:
        workspace = _workspace(sizes, dtype, channel_bytes <= _KEPT_BYTES)
        extras = make_extras(workspace)
        for first in chunks:
            chunk = slice(first, min(first + length, size))
            given = Inputs(hops[0](chunk), hops[1](chunk), hops[2](chunk), snr_db(chunk))
            part = out if length >= size else Outputs(*(field[chunk] for field in out))
            kernel(dtype.name, *workspace, hull, given, part, *extras(chunk))

    _share(solve, range(0, size, length), n_threads)
    if not np.isfinite(out.rate).all():
        _kept.key = None
        raise batch.not_finite()
    fields: dict[str, Any] = out._asdict()
    if alphabet.continuous:
        fields["states"] = None
    if not n_history:
        fields["history"] = None
    return batch.unflatten(fields)


def numpy_dtype(batch: Batch) -> np.dtype:
    return np.dtype(np.complex64 if batch.channels.h_sr.dtype == torch.complex64 else np.complex128)


def _rows(batch: Batch, value: Tensor | None, n_dims: int) -> Callable[[slice], ndarray]:
    """`Batch.rows` as contiguous arrays, in NumPy, which starts no threads of its own."""
    if value is None:
        nothing = np.empty((0,) * (n_dims + 1), numpy_dtype(batch))
        return lambda chunk: nothing
    conjugated = value.is_conj()
    array = (value.conj() if conjugated else value).numpy(force=True)
    item = array.shape[array.ndim - n_dims :]
    if array.shape[: array.ndim - n_dims] == batch.shape and array.flags.c_contiguous and not conjugated:
        return array.reshape(batch.size, *item).__getitem__
    shape = batch.shape or (1,)
    whole = np.broadcast_to(array, shape + item)

    def rows(chunk: slice) -> ndarray:
        part = np.ascontiguousarray(whole[np.unravel_index(np.arange(chunk.start, chunk.stop), shape)])
        return part.conj() if conjugated else part

    return rows


def _workspace(sizes: Sizes, dtype: np.dtype, keep: bool) -> Workspace:
    """This thread's last workspace if it fits: allocating costs as much as solving one channel."""
    if getattr(_kept, "key", None) == (sizes, dtype):
        return _kept.workspace
    workspace = allocate(sizes, dtype)
    if keep:
        _kept.key, _kept.workspace = (sizes, dtype), workspace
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
