"""`risbf solve`."""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch

from risbf_torch.checks import check_memory
from risbf_torch.cli import options
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import true_rate
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply, progress
from risbf_torch.experiments.sweep import Solver
from risbf_torch.io.results import check_target, write_solution
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.scenarios import Scenario
from risbf_torch.scenarios.arrays import grid
from risbf_torch.solvers.dispatch import METHODS, NETWORKS, ON_KERNEL, network, solve
from risbf_torch.statistics import mean_and_interval

_BASELINES = {"no RIS": "no_ris", "static RIS": "static"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)}; default exact"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="CKPT", help="your own network, for the unfolded method"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help=".npz or .mat for everything, .csv for the states"
    )
    parser.add_argument(
        "--plot", nargs="?", type=Path, const=Path("solution.png"), metavar="FILE",
        help="draw the panel and the convergence; default solution.png",
    )  # fmt: skip
    options.add_arguments(parser, count=100, several=False)


def run(args: argparse.Namespace) -> None:
    method = args.method or ("unfolded" if args.checkpoint else "exact")
    if args.checkpoint and method != "unfolded":
        raise ValueError(f"--checkpoint belongs to --method unfolded, got it with --method {method}")
    if args.effort is not None and method != "search":
        raise ValueError(f"--effort belongs to --method search, got it with --method {method}")
    if args.out:
        check_target(args.out)
    if args.plot:
        args.plot = check_target(args.plot, (".png", ".pdf", ".svg"))
    options.keep_inputs([args.out, args.plot], [args.file, args.alphabet, args.checkpoint])
    chosen = options.hardware(args, args.bits)
    Alphabet.of(chosen.get("bits", 1), chosen.get("alphabet"))  # before a long file is read
    supply = options.supply(args, args.n_ris)
    snr_db = options.snr_db(args, args.snr_db, args.tx_power_dbm)
    link = options.with_defaults(chosen, supply, args.checkpoint)
    alphabet = Alphabet.of(link["bits"], link["alphabet"], link["amplitude"])

    model = network(method if method in NETWORKS else "exact", link["n_streams"], alphabet)
    if args.checkpoint:
        model = load_checkpoint(args.checkpoint, **chosen)
    solvers: dict[str, Solver] = {
        label: partial(solve, **link, method=name) for label, name in _BASELINES.items() if name != method
    }
    solvers[method] = (
        model
        if method in NETWORKS
        else partial(solve, **link, method=method, effort=args.effort, seed=args.seed)
    )
    rates, solution, seconds = _solve_all(args, supply, snr_db, solvers, method)

    error = f", estimation error {args.estimation_error:g}" if args.estimation_error else ""
    options.show(link, f", snr_db {snr_db:g}{error}")
    for label, values in rates.items():
        mean, interval = mean_and_interval(values)
        print(
            f"  {label:11} {mean:7.3f} bit/s/Hz"
            + ("" if math.isnan(interval) else f"  (± {interval:.3f}, 95%)")
        )
    engine = "the fused kernel" if method in ON_KERNEL else "torch"
    print(
        f"{method} took {seconds:.3g} s on {engine}, {1e3 * seconds / supply.count:.3g} ms for each channel"
    )
    if args.out:
        settings = {
            "method": method,
            "snr_db": snr_db,
            "seed": args.seed,
            "estimation_error": args.estimation_error,
        }
        settings |= {"wideband": supply.part(0, 1).wideband} | (
            {} if alphabet.continuous else {"alphabet": alphabet.basis}
        )
        shaped: dict[str, Any] = {
            name: value if value is None else value.reshape((*supply.shape, *value.shape[1:]))
            for name, value in vars(solution).items()
        }
        write_solution(args.out, Solution(**shaped), **settings)
        print(f"Wrote {args.out}")
    if args.plot:
        _plot(args, supply, snr_db, model, method, solution, rates)
        print(f"Wrote {args.plot}")


def _solve_all(
    args: argparse.Namespace, supply: Supply, snr_db: float, solvers: dict[str, Solver], method: str
) -> tuple[dict[str, torch.Tensor], Solution, float]:
    """Each solver's rates; the method's solution (one channel's, unless to be written); and its time."""
    one = supply.part(0, 1)
    kept = supply.count if args.out else 1
    check_memory(
        f"solving {supply.count} channels",
        24 * supply.count + kept * (40 * one.n_ris + 32 * one.n_tx * one.n_subcarriers),
    )
    if method in ON_KERNEL:
        # Load the kernel now, so that the time is that of solving.
        solve(Channels(one.h_sr.new_ones(1, 1), one.h_sr.new_ones(1, 1)), 0.0, 1, method=method)
    rates = {label: torch.empty(supply.count, dtype=torch.float64) for label in solvers}
    whole: dict[str, Any] = {}
    seconds = 0.0
    with progress(supply.count, method) as bar:
        for first, truth in supply.chunks(4 if method == "exhaustive" else LONGEST_CHUNK):
            seen = supply.estimate(truth, first, args.estimation_error)
            rows = slice(first, first + truth.batch_shape[0])
            for label in reversed(solvers):
                began = time.perf_counter()
                part = solvers[label](seen, snr_db)
                seconds += (time.perf_counter() - began) * (label == method)
                rates[label][rows] = rate = true_rate(part, truth, seen, snr_db)
                for name in (field.name for field in fields(Solution) if label == method and first < kept):
                    value = rate if name == "rate" else getattr(part, name)
                    if not first:
                        whole[name] = None if value is None else value.new_empty(kept, *value.shape[1:])
                    if value is not None:
                        whole[name][rows] = value[:kept]
            bar.update(len(rate))
    return rates, Solution(**whole), seconds


def _plot(
    args: argparse.Namespace,
    supply: Supply,
    snr_db: float,
    model: Any,
    method: str,
    solution: Solution,
    rates: dict[str, torch.Tensor],
) -> None:
    from risbf_torch.experiments import plots

    source, n_ris = supply.source, solution.phi.shape[-1]
    shape = source.grids()[1] if isinstance(source, Scenario) else grid("--n-ris", args.n_ris or n_ris)
    _, channels = next(supply.chunks())
    traced = model(supply.estimate(channels, 0, args.estimation_error), snr_db, history=True)
    history = traced.history.mean(0)[: int(traced.iterations.max()) + 1].numpy()
    label = method if method in NETWORKS else "exact"
    levels = {
        name: float(values[: len(traced.rate)].mean()) for name, values in rates.items() if name != label
    }
    label += ", on the estimates" if args.estimation_error else ""
    figure = plots.panel_and_convergence(solution, shape, len(model._alphabet.basis), history, label, levels)
    plots.save(figure, args.plot)
