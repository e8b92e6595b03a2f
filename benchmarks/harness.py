"""Timing, memory and tables."""

import ctypes
import math
import multiprocessing
import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

K = TypeVar("K", bound=Hashable)
R = TypeVar("R")
_PATIENCE_S = 30  # a job that has used this much gets no more turns


def median_seconds(jobs: Mapping[K, Callable[[], object]], rounds: int) -> dict[K, float]:
    """After a warm-up, the jobs take turns, so that a slow spell of the machine falls on them all."""
    times: dict[K, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + rounds):
        for name, job in jobs.items():
            if len(times[name]) > 1 and sum(times[name]) > _PATIENCE_S:
                continue
            # Idle BLAS and OpenMP threads spin for a while, on the cores that the next job needs.
            time.sleep(0.1)
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def in_new_process(cores: int, function: Callable[..., R], *args: Any, **environment: str) -> R:
    """`function(*args)`, in a process whose libraries all use `cores` threads."""
    threads = {f"{library}_NUM_THREADS": str(cores) for library in ("OMP", "MKL", "OPENBLAS")}
    with (
        mock.patch.dict(os.environ, threads | environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def peak_megabytes(job: Callable[[], object]) -> float:
    """How far `job` lifts the resident memory. It needs Linux, and is NaN elsewhere."""
    if sys.platform != "linux":
        return math.nan

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6

    # Freed memory that the allocator kept would hide new use.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the docs have it."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
