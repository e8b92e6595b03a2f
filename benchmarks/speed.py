"""Time, rate and peak memory of each method, beside the plain NumPy reference.

python -m benchmarks.speed [--out results/bench] [--rounds 7]
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import risbf_torch as rb
from benchmarks.harness import in_new_process, median_seconds, peak_megabytes, print_table
from risbf_torch.experiments import plots
from tests import reference

ROW = reference.ROWS["fig3-256-2bit"]
COUNT = 512
REFERENCE = "NumPy reference"
# How many channels are timed one at a time, and as a batch. The slow methods get fewer.
METHODS = {
    REFERENCE: (32, 0),
    "PGM": (8, COUNT),
    "successive refinement": (128, COUNT),
    "exact, torch": (16, COUNT),
    "exact, kernel": (COUNT, COUNT),
    "unfolded": (COUNT, COUNT),
    "search": (32, 64),
}
Case = tuple[str, bool]  # a method, and whether it gets the channels as one batch
CASES = [(name, batched) for name in METHODS for batched in (False, True) if METHODS[name][batched]]


def stack(links: list[reference.Link]) -> rb.Channels:
    return rb.Channels(*(np.stack(hop).astype(np.complex64) for hop in zip(*links, strict=True)))


def solver(name: str) -> Callable[[Any], Any]:
    problem = {"snr_db": ROW.snr_db, "n_streams": ROW.n_streams, "bits": ROW.bits}
    if name == REFERENCE:
        return partial(reference.dacbpg, **problem)
    if name == "exact, torch":
        return partial(rb.DACBPG(ROW.n_streams, ROW.bits, backend="torch"), snr_db=ROW.snr_db)
    method = {"PGM": "pgm", "successive refinement": "refinement", "exact, kernel": "exact"}.get(name, name)
    return partial(rb.solve, **problem, method=method)


def job(name: str, batched: bool, links: list[reference.Link]) -> Callable[[], list[Any]]:
    """A function that solves `links` and returns their rates."""
    solve = solver(name)
    inputs = links if name == REFERENCE else [stack(links)] if batched else [stack([one]) for one in links]
    return lambda: [solve(each).rate for each in inputs]


def seconds_per_channel(rounds: int) -> dict[Case, float]:
    links = ROW.links(COUNT)
    jobs = {(name, batched): job(name, batched, links[: METHODS[name][batched]]) for name, batched in CASES}
    return {case: t / METHODS[case[0]][case[1]] for case, t in median_seconds(jobs, rounds).items()}


def memory_and_rate(name: str) -> tuple[float, float, float]:
    """Megabytes for one channel and for the batch, and the mean rate of all the channels."""
    links = ROW.links(COUNT)
    one, batch = job(name, False, links[:1]), job(name, True, links[: METHODS[name][True] or 1])
    one()  # loads the code
    rates = []
    peaks = peak_megabytes(one), peak_megabytes(lambda: rates.extend(batch()))
    return *peaks, float(np.mean(rates if METHODS[name][True] == COUNT else job(name, True, links)()))


def plot(times: dict[Case, float], rates: dict[str, float], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, name in enumerate(METHODS):
        look = plots.style(index) | {"linestyle": ":", "markersize": 8}
        own = [1e3 * times.get((name, batched), math.nan) for batched in (False, True)]
        axes.semilogx(own, [rates[name]] * 2, label=name, **look)
        axes.semilogx(own[1], rates[name], **look | {"fillstyle": "full"})
    axes.set(xlabel="ms for each channel (filled: in a batch; hollow: alone)", ylabel=plots.RATE)
    axes.set_title("256 elements, 2 bits, 64 x 16 antennas, 2 streams, 2 cores", fontsize=11)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, fontsize=9)
    plots.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()

    times = {cores: in_new_process(cores, seconds_per_channel, args.rounds) for cores in (1, 2)}
    others = {name: in_new_process(2, memory_and_rate, name) for name in METHODS}
    # A second BLAS thread may slow the reference down, so it is credited with its better time.
    base = min(each[REFERENCE, False] for each in times.values())
    rows = []
    for name, batched in CASES:
        one, two = times[1][name, batched], times[2][name, batched]
        size, memory, rate = METHODS[name][True] if batched else 1, others[name][batched], others[name][2]
        rows.append(
            [
                name,
                size,
                f"{1e3 * one:.3g}",
                f"{1e3 * two:.3g}",
                f"{base / two:.1f}",
                f"{rate:.3f}",
                f"{memory:.1f}",
            ]
        )
    header = ["Method", "Batch", "ms, 1 core", "ms, 2 cores", "Speed-up, 2 cores", "bit/s/Hz", "Peak MB"]
    print_table("For each channel of fig3-256-2bit", header, rows)
    plot(times[2], {name: values[2] for name, values in others.items()}, args.out / "speed.png")


if __name__ == "__main__":
    main()
