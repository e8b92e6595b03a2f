"""What training adds to the shipped networks, and each method's rate against its time.

python -m benchmarks.learning [--out results/learning] [--only table|plot]
python -m benchmarks.learning --chain RUN/last.ckpt
"""

import argparse
from collections.abc import Callable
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
from risbf_torch.models.checkpoints import read_checkpoint
from risbf_torch.models.pretrained import pretrained_path
from risbf_torch.priors.chain import PilotChain
from risbf_torch.statistics import mean_and_interval
from risbf_torch.training import DataConfig, sources

Score = Callable[[rb.DACBPG], float]
TEST_SEED, TUNING_SEED = 2, 3
ROUNDS, POPULATION = 25, 32
PANELS = {
    "fig4-256-2bit-40dBm": "One user, 256 elements, 2 bits",
    "crowded-1bit": "8 users, 64 elements, 1 bit",
}


def rates(model: rb.DACBPG, row: Any, channels: rb.Channels) -> np.ndarray:
    return model(channels, row.snr_db, weights=weights(row)).rate.numpy()


def on_case(row: Any) -> Score:
    """The mean rate on other channels of this very case."""
    channels = stack(row, row.links(128, TUNING_SEED))
    return lambda model: float(rates(model, row, channels).mean())


def on_training_data(bits: int, multiuser: bool) -> Score:
    """The measure that the shipped network was trained on, over some of its batches."""
    config = read_checkpoint(pretrained_path(rb.Panel(bits), multiuser))["config"]["data"]
    source = sources.source(DataConfig(**config), TUNING_SEED)
    samples = [source[sources.TRAIN, index] for index in range(64 if multiuser else 20)]

    def score(model: rb.DACBPG) -> float:
        total = 0.0
        for sample in samples:
            model.n_streams = sample.n_streams or 1
            total += float(model(sample.truth, sample.snr_db, weights=sample.weights).rate.log1p().mean())
        return total

    return score


def compass(score: Callable[[torch.Tensor], float], best: torch.Tensor) -> torch.Tensor:
    """Climb one coordinate at a time."""
    top = score(best)
    for stride in (0.8, 0.4, 0.4, 0.2, 0.1):
        for move in torch.cat([torch.eye(len(best)), -torch.eye(len(best))]) * stride:
            while (tried := score(best + move)) > top:
                best, top = best + move, tried
    return best


def cross_entropy(score: Callable[[torch.Tensor], float], centre: torch.Tensor) -> torch.Tensor:
    """Follow the best quarter of a population, which is drawn with the covariance of the recent moves."""
    moves, generator = 0.6 * torch.eye(len(centre)) * len(centre) ** 0.5, torch.Generator().manual_seed(0)
    for _ in range(ROUNDS):
        tried = torch.randn(POPULATION, len(moves), generator=generator) @ moves / len(moves) ** 0.5
        elite = tried[torch.tensor([score(centre + move) for move in tried]).topk(POPULATION // 4).indices]
        centre, moves = centre + elite.mean(0), torch.cat([moves[-2 * len(elite) :], elite])
    return centre


@torch.no_grad()
def best_constant(bits: int, n_streams: int, multiuser: bool, measure: Score) -> rb.DACBPG:
    """The shipped network with one set of parameters for all its layers, chosen to maximise `measure`."""
    model = rb.load_pretrained(bits, n_streams, multiuser=multiuser)

    def score(values: torch.Tensor) -> float:
        for layer in model.layers:
            for weight, value in zip(layer.parameters(), values.view(-1, 2), strict=True):
                weight.copy_(value)
        return measure(model)

    # Either search alone can stall, which would flatter the trained network.
    mean = torch.stack([torch.cat(list(layer.parameters())) for layer in model.layers]).mean(0)
    score(max((compass(score, start) for start in (mean, cross_entropy(score, mean))), key=score))
    return model


def table() -> None:
    lines, general = [], {}
    for name, row in ROWS.items():
        several, kind = has_users(row), (row.bits, has_users(row))
        if kind not in general:
            general[kind] = best_constant(row.bits, 1, several, on_training_data(*kind))
        general[kind].n_streams = row.n_streams
        channels = stack(row, row.links(1000, TEST_SEED))
        exact, shipped, more = (
            solver(row, method, effort=effort)(channels).rate.numpy()
            for method, effort in (("exact", None), ("unfolded", 1), ("unfolded", 4))
        )
        lines.append([f"`{name}`", *(f"{each.mean():.2f}" for each in (exact, shipped, more))])
        for tuned in (general[kind], best_constant(row.bits, row.n_streams, several, on_case(row))):
            constant = rates(tuned, row, channels)
            lines[-1].append(
                "{:+.1f}±{:.1f}%".format(*mean_and_interval(100 * (shipped - constant) / constant.mean()))
            )
    header = ["Case", "Exact", "Network", "`effort=4`", "Over constants", "Over the case's own"]
    print_table("bit/s/Hz", header, lines)


@torch.no_grad()
def chain_table(path: Path, count: int = 6000) -> None:
    """What each trained part of a chain adds, on channels and pilot noise that its run never saw."""
    chain, contents = PilotChain.load(path), read_checkpoint(path)
    if not contents.get("start"):
        raise SystemExit(f"{path} does not hold the starting chain; give the run's last.ckpt")
    trained = {name: value.clone() for name, value in chain.state_dict().items()}
    data = contents["config"]["data"] | {"batch_size": count, "eval_seed": TEST_SEED}
    sample = sources.source(DataConfig(**data), 0)[sources.TEST, 0]

    def delivered(parts: tuple[str, ...]) -> np.ndarray:
        chain.load_state_dict(contents["start"] | {k: v for k, v in trained.items() if k.startswith(parts)})
        found = chain(sample.truth, sample.snr_db, seed=sample.seed, weights=sample.weights)
        return rb.achievable_rate(
            sample.truth, found.precoder, found.phi, sample.snr_db, sample.weights
        ).numpy()

    start = delivered(())
    lines = [["Nothing", f"{start.mean():.2f}", ""]]
    for title, parts in {
        "Patterns": ("patterns",),
        "Patterns and prior": ("patterns", "prior"),
        "Patterns, prior and layers": ("patterns", "prior", "network"),
    }.items():
        found = delivered(parts)
        gain = "{:+.1f}±{:.1f}%".format(*mean_and_interval(100 * (found - start) / start.mean()))
        lines.append([title, f"{found.mean():.2f}", gain])
    print_table("bit/s/Hz", ["Parts with trained weights", "Rate", "Gain"], lines)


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
    parser.add_argument("--chain", type=Path, help="instead, split a trained chain's gain among its parts")
    args = parser.parse_args()
    if args.chain:
        chain_table(args.chain)
    else:
        if args.only != "plot":
            table()
        if args.only != "table":
            plot(args.out / "rate_and_time.png")
