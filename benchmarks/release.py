"""Time this checkout against another, in turns, on 2 cores.

git worktree add ../released 56202aa
python -m benchmarks.release ../released [--rounds 7]
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import risbf_torch as rb
from benchmarks.cases import ROWS, solver, stack
from benchmarks.harness import print_table

NAMES = ("fig3-256-2bit", "miso-0dB-1bit", "clustered-1bit")
Job = tuple[Callable[[], list[rb.Solution]], int]


def _each(solve: Callable[..., rb.Solution], calls: list[rb.Channels]) -> list[rb.Solution]:
    return [solve(channels) for channels in calls]


def _tracking() -> Job:
    """Each channel has moved a little since its last solution."""
    row = ROWS["fig3-256-2bit"]
    model, before = rb.DACBPG(row.n_streams, row.bits), [stack(row, [link]) for link in row.links(128)]
    last = [model(channels, row.snr_db) for channels in before]
    moved = [c.with_parts(h_rd=c.h_rd + 0.05 * before[n - 1].h_rd) for n, c in enumerate(before)]
    return lambda: [model(c, row.snr_db, start=s) for c, s in zip(moved, last, strict=True)], len(moved)


def _full_rank() -> dict[str, Job]:
    """The paper's sizes in rich scattering, where looking for a few rays finds none."""
    channels = rb.scenarios.preset("rayleigh", n_tx=64, n_rx=16, n_ris=256).draw(128)
    methods = {"exact": ("exact", None), "unfolded, effort=4": ("unfolded", 4), "search": ("search", None)}
    return {
        f"full rank: {label}": (
            partial(
                _each,
                partial(rb.solve, snr_db=-40.0, n_streams=2, bits=2, method=method, effort=effort),
                [channels],
            ),
            len(channels),
        )
        for label, (method, effort) in methods.items()
    }


def jobs() -> dict[str, Job]:
    """Each job, and its number of channels. They use only what every release has."""
    found = {"fig3-256-2bit: tracking with start=": _tracking()}
    for name in NAMES:
        row = ROWS[name]
        links = row.links(256)
        whole, few, singles = (
            [stack(row, links)],
            [stack(row, links[:64])],
            [stack(row, [x]) for x in links[:128]],
        )
        for label, solve, calls, count in (
            ("exact", solver(row, "exact"), whole, 256),
            ("exact, one channel for each call", solver(row, "exact"), singles, 128),
            ("exact, in torch", solver(row, "exact", backend="torch"), whole, 256),
            ("unfolded", solver(row, "unfolded"), whole, 256),
            ("unfolded, one channel for each call", solver(row, "unfolded"), singles, 128),
            ("unfolded, effort=4", solver(row, "unfolded", effort=4), whole, 256),
            ("search", solver(row, "search"), few, 64),
        ):
            found[f"{name}: {label}"] = partial(_each, solve, calls), count
    return found | _full_rank()


def serve() -> None:
    """For each name on standard input, print that job's seconds for each channel, and its mean rate."""
    known = jobs()
    print(*known, sep="\t", flush=True)
    for line in sys.stdin:
        job, count = known[line.strip()]
        start = time.perf_counter()
        solutions = job()
        seconds = time.perf_counter() - start
        print(seconds / count, np.mean([solution.rate.mean() for solution in solutions]), flush=True)


def _server(checkout: Path) -> Any:
    """This file's `serve`, in a process that imports the package of `checkout`."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(server: Any, name: str) -> list[float]:
    time.sleep(0.1)  # the other process's idle threads spin for a while
    print(name, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="time the jobs whose name holds this")
    args, rows = parser.parse_args(), []
    with _server(args.other.resolve()) as theirs, _server(Path(__file__).parents[1]) as ours:
        names, _ = (server.stdout.readline().strip().split("\t") for server in (theirs, ours))
        for name in (name for name in names if args.only in name):
            turns = [(_ask(theirs, name), _ask(ours, name)) for _ in range(1 + args.rounds)][1:]
            ratio = statistics.median(old[0] / new[0] for old, new in turns)
            (_, old_rate), (_, new_rate) = turns[0]
            milliseconds = 1e3 * statistics.median(new[0] for _, new in turns)
            rows.append([name, f"{milliseconds:.3g}", f"{ratio:.2f}", f"{new_rate / old_rate - 1:+.3%}"])
    print_table("This checkout", ["Job", "ms for each channel", "Times as fast", "Change of rate"], rows)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
