"""Each method's speed as a ratio to the plain NumPy reference, on 2 cores; and its growth with the users.

python -m benchmarks.speed [--rounds 5]
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

from benchmarks.cases import ROWS, reference_rate, solver, stack
from benchmarks.harness import in_new_process, median_seconds, print_table

NAMES = ("fig3-256-2bit", "miso-0dB-1bit", "clustered-1bit")
# The method, its options, how many channels are timed, and whether each has a call of its own.
METHODS: dict[str, tuple[str, dict[str, Any], int, bool]] = {
    "exact": ("exact", {}, 256, False),
    "exact, one channel for each call": ("exact", {}, 128, True),
    "exact, in torch": ("exact", {"backend": "torch"}, 256, False),
    "unfolded": ("unfolded", {}, 256, False),
    "unfolded, effort 4": ("unfolded", {"effort": 4}, 256, False),
    "search": ("search", {}, 64, False),
}
N_REFERENCE = 6


def _seconds(row: Any, labels: list[str], rounds: int, shrink: int = 1) -> dict[str, float]:
    """For each channel."""
    links = row.links(256 // shrink)
    jobs: dict[str, Any] = {"reference": lambda: [reference_rate(row, link) for link in links[:N_REFERENCE]]}
    counts = {"reference": N_REFERENCE}
    for label in labels:
        method, options, count, alone = METHODS[label]
        chosen, counts[label] = links[: count // shrink], count // shrink
        calls = [stack(row, [link]) for link in chosen] if alone else [stack(row, chosen)]
        jobs[label] = partial(
            lambda solve, calls: [solve(c) for c in calls], solver(row, method, **options), calls
        )
    return {label: seconds / counts[label] for label, seconds in median_seconds(jobs, rounds).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds

    columns = []
    for name in NAMES:
        times = in_new_process(2, _seconds, ROWS[name], list(METHODS), rounds)
        # A second BLAS thread may slow the reference down, so it is credited with its better time.
        base = min(
            times.pop("reference"), in_new_process(1, _seconds, ROWS[name], [], rounds, 8)["reference"]
        )
        columns.append(
            [f"{1e3 * base:.3g} ms", *(f"{1e3 * t:.3g} ms, {base / t:.3g}x" for t in times.values())]
        )
    print_table(
        "For each channel", ["Method", *NAMES], zip(["NumPy reference", *METHODS], *columns, strict=True)
    )

    rows = []
    for n_users in (4, 10, 20, 40):
        row = replace(ROWS["miso-0dB-1bit"], n_users=n_users, n_tx=2 * n_users)
        times = in_new_process(2, _seconds, row, ["exact", "unfolded"], 1, 8)
        rows.append([n_users, *(f"{1e3 * seconds:.3g}" for seconds in times.values())])
    print_table("ms for each channel, with two antennas for each user", ["Users", *times], rows)


if __name__ == "__main__":
    main()
