"""Share the kernel's work among plain threads.

Numba's own thread pool is avoided: it can reset torch's thread count and does not survive a fork.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial

from numpy import ndarray

_MOST_THREADS = 1024  # for all callers together; the pool starts only those that are needed


def _new_pool() -> None:
    """Threads are kept between calls, since waiting for a new one can take as long as a small batch."""
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "risbf")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


# Only Linux has these. The call is too short to release the GIL for.
_current_core = (
    getattr(ctypes.PyDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None
)


def _keep_apart(cores: dict[int, int], thread: int) -> None:
    """Move this thread to a free core if it shares one with another of `cores`, and note where it is.

    On a virtual machine, Linux often wakes a thread on the core of the one that woke it, and leaves both
    there for milliseconds while another core is idle. The thread is not pinned: it gets its affinity back.
    """
    if _current_core is None:
        return
    taken = {core for other, core in list(cores.items()) if other != thread}
    if _current_core() in taken:
        allowed = os.sched_getaffinity(0)
        with contextlib.suppress(OSError):  # as when no core is free
            try:
                os.sched_setaffinity(0, allowed - taken)
            finally:
                os.sched_setaffinity(0, allowed)
    cores[thread] = _current_core()


def _submitted(jobs: list[Callable[[], None]]) -> list[Future[None]]:
    """Hand `jobs` to the pool. Once Python has begun to exit, it takes no more, and those are dropped."""
    futures = []
    for job in jobs:
        try:
            futures.append(_pool.submit(job))
        except RuntimeError as error:
            if "shutdown" not in str(error):
                raise
    return futures


def share(
    work: Callable[[int, Iterator[slice]], None],
    queue: Iterator[slice],
    n_threads: int,
    stop: ndarray,
    slow: bool,
) -> None:
    """Call `work` on `n_threads` threads, each with its number and its share of `queue`.

    Python hears Ctrl-C only on this thread, and not inside the kernel. So if even one channel is `slow`,
    this thread only waits. Any exception sets `stop`, at which the kernel returns.
    """
    if n_threads == 1 and not slow:
        return work(0, queue)
    lock = threading.Lock()
    cores: dict[int, int] = {}

    def following(thread: int) -> slice | None:
        _keep_apart(cores, thread)
        with lock:
            return None if stop[0] else next(queue, None)

    def take_part(thread: int) -> None:
        try:
            work(thread, iter(partial(following, thread), None))
        except BaseException:
            stop[0] = True
            raise

    try:
        helpers = _submitted([partial(take_part, thread) for thread in range(not slow, n_threads)])
        if not (slow and helpers):
            take_part(0)
            helpers = [helper for helper in helpers if not helper.cancel()]  # too late to find any work
        while wait(helpers, 0.1).not_done:
            pass
    finally:
        stop[0] = True
    for helper in helpers:
        helper.result()
