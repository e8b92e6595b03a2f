"""The mean rate of each method on the references' own channels.

python -m benchmarks.rates [--seed 1] [--out results/rates]
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import ROWS, has_users, reference_rate, solver, stack
from benchmarks.harness import print_table
from risbf_torch.experiments import plots

OURS = ("exact", "unfolded", "search")
ONE_USER, SEVERAL = ("pgm", "refinement"), ("alternating", "zero_forcing", "refinement")


def table(rows: dict[str, Any], baselines: tuple[str, ...], count: int, seed: int) -> None:
    lines = []
    for name, row in rows.items():
        links = row.links(count, seed)
        rates = [np.mean([reference_rate(row, link) for link in links])]
        rates += [solver(row, method)(stack(row, links)).rate.mean() for method in (*baselines, *OURS)]
        lines.append([f"`{name}`", *(f"{rate:.3f}" for rate in rates)])
    print_table("bit/s/Hz", ["Case", "reference", *baselines, *OURS], lines)


def fairness(seed: int) -> None:
    """How near the networks come to exact mode under the fair utilities."""
    measures = {"min": lambda rates: rates.amin(-1), "log": lambda rates: rates.log().mean(-1).exp()}
    lines = []
    for name, row in ROWS.items():
        if has_users(row):
            channels, line = stack(row, row.links(50, seed)), [f"`{name}`"]
            for utility, measure in measures.items():
                for method in OURS:
                    found = solver(replace(row, uneven=False), method, utility=utility)(channels)
                    line.append(f"{measure(found.user_rates).mean():.3f}")
            lines.append(line)
    print_table("bit/s/Hz", ["Case", *(f"{u}: {method}" for u in measures for method in OURS)], lines)


def against_snr(path: Path, seed: int) -> None:
    row, powers = replace(ROWS["crowded-1bit"], n_users=6, uneven=False), range(-10, 25, 5)
    channels, figure = stack(row, row.links(50, seed)), Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for index, method in enumerate((*OURS[::-1], *SEVERAL, "hadamard", "random", "static", "no_ris")):
        rates = [solver(replace(row, snr_db=float(power)), method)(channels).rate.mean() for power in powers]
        axes.plot(powers, rates, label=method, **plots.style(index))
    axes.set(xlabel="snr_db", ylabel="sum rate (bit/s/Hz)", title="6 users, 4 antennas, 64 elements, 1 bit")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    plots.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/rates"))
    args = parser.parse_args()
    table({name: row for name, row in ROWS.items() if not has_users(row)}, ONE_USER, 100, args.seed)
    table({name: row for name, row in ROWS.items() if has_users(row)}, SEVERAL, 50, args.seed)
    fairness(args.seed)
    against_snr(args.out / "users.png", args.seed)
