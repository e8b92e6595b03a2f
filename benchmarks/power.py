"""Tuning from power readings: the dB lost against the exact optimum, the time taken, and the docs' plot.

python -m benchmarks.power [losses] [greedy] [panels] [times] [plot] [--count 10] [--out results/power]
"""

import argparse
import functools
import itertools
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import risbf_torch as rb
from benchmarks.harness import median_seconds, print_table
from tests.simulated_testbed import Testbed

SHAPE = (16, 16)
PANEL = rb.Panel(1, shape=SHAPE)
LINKS = {"No direct link": 0, "As strong as a random RIS": 1, "10 dB stronger": 10}
METHODS = {
    "fit": "tune",
    "offline": "Fit to random patterns",
    "conditional_mean": "Conditional sample mean",
    "greedy": "Greedy flips",
    "random": "Best of random",
}
STUCK = {element: element % 2 for element in range(0, 256, 10)}
HARDER: dict[str, dict[str, Any]] = {
    "2 bits": {"panel": rb.Panel(2, shape=SHAPE)},
    "Four lossy, uneven states": {
        "panel": rb.Panel(states=[0.9, 0.2 + 0.5j, -0.6 + 0.1j, 0.1 - 0.8j], shape=SHAPE)
    },
    "Two lossy states, 150° apart": {"panel": rb.Panel(states=[0.9, -0.6 + 0.35j], shape=SHAPE)},
    "A tenth of the elements stuck": {"panel": rb.Panel(1, shape=SHAPE, stuck=STUCK)},
    "2% of readings wrong by 20 dB": {"panel": PANEL, "wild": 0.02},
    "A floor as strong as a random RIS": {"panel": PANEL, "floor": 1.0},
}


def loss_db(method: str, n_readings: int, testbed: Testbed, seed: int) -> float:
    if method != "offline":
        states = rb.tune(testbed, testbed.panel, n_readings, method=method, seed=seed, progress=False).states
    else:
        fit = rb.estimate_from_power(*testbed.random_readings(n_readings), groups=testbed.panel)
        states = rb.solve(fit.channels, 80.0, method="search", panel=testbed.panel).states
    return float(testbed.loss_db(states))


@functools.cache  # the plot and the tables share their runs
def mean_losses(
    method: str, n_readings: int, seeds: range, panel: rb.Panel = PANEL, **meter: Any
) -> list[float]:
    """The mean over `seeds`, on each of the three links."""
    return [
        float(
            np.mean([loss_db(method, n_readings, Testbed(panel, direct, seed=s, **meter), s) for s in seeds])
        )
        for direct in LINKS.values()
    ]


def cell(losses: list[float]) -> str:
    return " / ".join(f"{loss:.2f}" if loss < 3 else f"{loss:.1f}" for loss in losses)


def losses(seeds: range) -> None:
    budgets = (256, 512, 1024)
    rows = [
        [name, *(cell(mean_losses(method, count, seeds, noise_db=0.5)) for count in budgets)]
        for method, name in METHODS.items()
    ]
    title = f"dB lost with 0.5 dB of noise: {' / '.join(LINKS)}"
    print_table(title, ["Readings", *map(str, budgets)], rows)


def greedy(seeds: range) -> None:
    """The cases that favour greedy flips: a quiet meter, and few control lines."""
    columns = rb.Panel(1, shape=SHAPE, groups="columns")
    cases = [
        (PANEL, 256, 0.02, 256),
        (PANEL, 256, 0.02, 512),
        (columns, 16, 0.02, 32),
        (columns, 16, 0.5, 64),
    ]
    rows = [
        [n_lines, noise_db, count]
        + [cell(mean_losses(method, count, seeds, panel, noise_db=noise_db)) for method in ("greedy", "fit")]
        for panel, n_lines, noise_db, count in cases
    ]
    header = ["Control lines", "Noise (dB)", "Readings", METHODS["greedy"], METHODS["fit"]]
    print_table(f"dB lost: {' / '.join(LINKS)}", header, rows)


def panels(seeds: range) -> None:
    runs = {"Fit to 1,024 random": ("offline", 1024), "tune, 512": ("fit", 512)}
    rows = [
        [name, *(cell(mean_losses(*run, seeds, **case)) for run in runs.values())]
        for name, case in HARDER.items()
    ]
    print_table(f"dB lost: {' / '.join(LINKS)}", ["Case", *runs], rows)


def times(seed: int) -> None:
    """The meter's own time is left out, and that of writing the log is counted."""
    rows = []
    for bits, (name, direct) in itertools.product((1, 2), LINKS.items()):
        testbed = Testbed(rb.Panel(bits, shape=SHAPE), direct, seed=seed)
        readings = testbed.random_readings(1024)
        job = {"fit": lambda r=readings, panel=testbed.panel: rb.estimate_from_power(*r, groups=panel)}
        own = [f"{1e3 * seconds_per_reading(testbed, count):.1f}" for count in (512, 1024)]
        rows.append([bits, name, f"{median_seconds(job, 1)['fit']:.2f}", *own])
    header = [
        "Bits",
        "Link",
        "Fit of 1,024 readings (s)",
        "tune, 512 (ms a reading)",
        "tune, 1,024 (ms a reading)",
    ]
    print_table("256 elements", header, rows)


def seconds_per_reading(testbed: Testbed, n_readings: int) -> float:
    measuring = 0.0

    def measure(states: Any) -> float:
        nonlocal measuring
        start = time.perf_counter()
        power_db = testbed(states)
        measuring += time.perf_counter() - start
        return power_db

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        rb.tune(measure, testbed.panel, n_readings, Path(folder, "run.csv"), progress=False)
        return (time.perf_counter() - start - measuring) / n_readings


def plot(path: Path, seeds: range) -> None:
    budgets = [64, 128, 256, 384, 512, 1024]
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    panes = figure.subplots(1, len(LINKS), sharey=True)
    for (method, name), marker in zip(METHODS.items(), "osD^v", strict=True):
        power = -np.array([mean_losses(method, count, seeds, noise_db=0.5) for count in budgets])
        for axes, curve in zip(panes, power.T, strict=True):
            axes.plot(budgets, curve, marker=marker, markersize=4, label=name if axes is panes[0] else None)
    for axes, (title, direct) in zip(panes, LINKS.items(), strict=True):
        axes.set(title=f"Direct link {title[0].lower()}{title[1:]}" if direct else title, xlabel="readings")
        axes.set_xticks(range(0, 1025, 256))
        axes.grid(alpha=0.3)
    panes[0].set_ylabel("power of the answer (dB from the optimum)")
    figure.legend(loc="outside lower center", ncols=len(METHODS), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="losses, greedy, panels, times or plot; by default, all")
    parser.add_argument("--count", type=int, default=10, help="channels in each mean")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("results/power"))
    args = parser.parse_args()
    own = range(args.seed, args.seed + args.count)
    parts = {
        "losses": lambda: losses(own),
        "greedy": lambda: greedy(own),
        "panels": lambda: panels(own),
        "times": lambda: times(args.seed),
        "plot": lambda: plot(args.out / "tuning.png", own),
    }
    if unknown := set(args.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}; got {', '.join(unknown)}")
    warnings.simplefilter("ignore", UserWarning)  # small budgets are too few on purpose
    for part in args.parts or parts:
        parts[part]()
