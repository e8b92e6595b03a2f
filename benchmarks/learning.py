"""What training adds to the shipped networks, and each method's rate against its time.

python -m benchmarks.learning [--out results/learning] [--only table|plot]
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import risbf_torch as rb
from benchmarks.cases import ROWS, has_users, solver, stack, weights
from benchmarks.harness import median_seconds, print_table
from risbf_torch.experiments import plots
from risbf_torch.statistics import mean_and_interval

TEST_SEED, TUNING_SEED = 2, 3
PANELS = {
    "fig4-256-2bit-40dBm": "One user, 256 elements, 2 bits",
    "crowded-1bit": "8 users, 64 elements, 1 bit",
}


def rates(model: rb.DACBPG, row: Any, channels: rb.Channels) -> np.ndarray:
    return model(channels, row.snr_db, weights=weights(row)).rate.numpy()


@torch.no_grad()
def best_constant(row: Any) -> rb.DACBPG:
    """The shipped network with the same parameters in every layer, tuned on this very case."""
    model = rb.load_pretrained(row.bits, row.n_streams, multiuser=has_users(row))
    channels = stack(row, row.links(48 if has_users(row) else 128, TUNING_SEED))

    def score(values: torch.Tensor) -> float:
        for layer in model.layers:
            for weight, value in zip(layer.parameters(), values.view(-1, 2), strict=True):
                weight.copy_(value)
        return float(rates(model, row, channels).mean())

    # A compass search, from the mean over the trained layers.
    best = torch.stack([torch.cat(list(layer.parameters())) for layer in model.layers]).mean(0)
    top = score(best)
    for stride in (0.8, 0.4, 0.4, 0.2, 0.1):
        for move in torch.cat([torch.eye(len(best)), -torch.eye(len(best))]) * stride:
            while (tried := score(best + move)) > top:
                best, top = best + move, tried
    score(best)
    return model


def table() -> None:
    lines = []
    for name, row in ROWS.items():
        channels = stack(row, row.links(200 if has_users(row) else 500, TEST_SEED))
        constant = rates(best_constant(row), row, channels)
        exact, shipped, more = (
            solver(row, method, effort=effort)(channels).rate.numpy()
            for method, effort in (("exact", None), ("unfolded", 1), ("unfolded", 4))
        )
        gain, interval = mean_and_interval(100 * (shipped - constant) / constant.mean())
        means = (f"{each.mean():.2f}" for each in (exact, constant, shipped, more))
        lines.append([f"`{name}`", *means, f"{gain:+.1f} ± {interval:.1f}%"])
    print_table(
        "bit/s/Hz", ["Case", "Exact", "Best constants", "Shipped", "`effort=4`", "Training adds"], lines
    )


def plot(path: Path) -> None:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    curves = {"exact": [None], "unfolded": [1, 2, 4, 8], "search": [1, 2, 4], "refinement": [None]}
    curves |= {"pgm": [None], "alternating": [None], "zero_forcing": [None]}
    legend = {}
    for axes, (name, title) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        row, count = ROWS[name], 96
        channels, skipped = stack(row, row.links(count, TEST_SEED)), ("alternating", "zero_forcing")
        for index, (method, efforts) in enumerate(curves.items()):
            if method not in (("pgm",) if has_users(row) else skipped):
                jobs = {effort: partial(solver(row, method, effort=effort), channels) for effort in efforts}
                times = [1e3 * seconds / count for seconds in median_seconds(jobs, 1).values()]
                means = [job().rate.mean() for job in jobs.values()]
                look = plots.style(index) | {"markersize": 8}
                (legend[method],) = axes.semilogx(times, means, **look)
        axes.set(xlabel="ms for each channel, on 2 cores", ylabel=plots.RATE, title=title)
        axes.grid(alpha=0.3)
    labels = [
        f"{method}, effort {each[0]} to {each[-1]}" if each[0] else method for method, each in curves.items()
    ]
    figure.legend([legend[method] for method in curves], labels, loc="outside lower center", ncols=4)
    plots.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/learning"))
    parser.add_argument("--only", choices=["table", "plot"])
    args = parser.parse_args()
    if args.only != "plot":
        table()
    if args.only != "table":
        plot(args.out / "rate_and_time.png")
