"""`risbf solve`."""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from risbf_torch.checks import check_memory
from risbf_torch.cli import controller, link, options, source
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply
from risbf_torch.experiments.sweep import Solver, on_truth
from risbf_torch.io.results import check_target, write_solution
from risbf_torch.scenarios import Scenario
from risbf_torch.solvers.dispatch import METHODS, NETWORKS, ON_KERNEL
from risbf_torch.statistics import mean_and_interval

_BASELINES = {"static RIS": "static", "no RIS": "no_ris"}
_TRACED = 32  # channels whose convergence is drawn: a history scores every layer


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
        help="draw the panel, its beam, the convergence and the rates; default solution.png",
    )  # fmt: skip
    source.add_arguments(parser, 100, {})
    link.add_arguments(parser, {})
    options.add_arguments(parser, {})
    controller.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    method = args.method or ("unfolded" if args.checkpoint else "exact")
    if args.checkpoint and method != "unfolded":
        raise ValueError(f"--checkpoint belongs to --method unfolded, got it with --method {method}")
    options.check_effort(args, [method])
    if args.out:
        check_target(args.out)
    if args.plot:
        args.plot = check_target(args.plot, (".png", ".pdf", ".svg"))
    options.keep_inputs([args.out, args.plot, args.grid, args.hex], args)
    link.check_flags(args)
    supply = source.supply(args, args.n_ris, args.users)
    snr_db = options.snr_db(args, args.snr_db, args.tx_power_dbm)
    states = link.ideal(args.bits) | link.measured(args, supply)
    chosen = link.build(args, states, supply, args.n_ris, args.checkpoint)
    controller.check(args, chosen.panel, method, supply.part(0, 1).n_ris)

    solvers = {method: chosen.solver(args, method, args.checkpoint)}
    solvers |= {label: chosen.solver(args, name) for label, name in _BASELINES.items() if name != method}
    rates, user_rates, solution, seconds = _solve_all(args, supply, snr_db, chosen, solvers)

    error = f", estimation error {args.estimation_error:g}" if args.estimation_error else ""
    chosen.show(args, f", snr_db {snr_db:g}{error}")
    _print(rates, user_rates.get(method), chosen.weights)
    print(f"{method} took {seconds:.3g} s, {1e3 * seconds / supply.count:.3g} ms for each channel")
    if args.out:
        _write(args, supply, chosen, solution, method=method, snr_db=snr_db)
        print(f"Wrote {args.out}")
    if solution.states is not None:
        controller.write(args, chosen.panel, solution.states)
    if args.plot:
        _plot(args, supply, snr_db, chosen, solution[0], rates, user_rates)
        print(f"Wrote {args.plot}")


def _solve_all(
    args: argparse.Namespace, supply: Supply, snr_db: float, chosen: link.Link, solvers: dict[str, Solver]
) -> tuple[dict[str, Tensor], dict[str, Tensor], Solution, float]:
    """Each solver's rates and user rates; and the first one's solution and time.

    The solution is one channel's, unless it is to be written.
    """
    method, one = next(iter(solvers)), supply.part(0, 1)
    kept = supply.count if args.out or args.grid or args.hex else 1
    each = 40 * one.n_ris * len(chosen.panel.states) + 32 * one.n_tx * one.n_subcarriers * one.n_users
    check_memory(f"solving {supply.count} channels", 24 * (1 + one.n_users) * supply.count + kept * each)
    if args.backend != "torch" and (method in ON_KERNEL or (one.multiuser and method != "exhaustive")):
        solvers[method](one, snr_db)  # loads the kernel, so that the time is that of solving
    rates = {label: torch.empty(supply.count, dtype=torch.float64) for label in solvers}
    user_rates = {
        label: rates[label].new_empty(supply.count, one.n_users) for label in solvers if one.multiuser
    }
    whole: dict[str, Any] = {}
    seconds = 0.0
    with progress(supply.count, method) as advance:
        for first, truth in supply.chunks(4 if method == "exhaustive" else LONGEST_CHUNK):
            seen = supply.estimate(truth, first, args.estimation_error)
            rows = slice(first, first + len(truth))
            for label, solver in solvers.items():
                began = time.perf_counter()
                part = solver(seen, snr_db)
                seconds += (time.perf_counter() - began) * (label == method)
                part = on_truth(part, truth, seen, snr_db, chosen.weights)
                rates[label][rows] = part.rate
                if part.user_rates is not None:
                    user_rates[label][rows] = part.user_rates
                for name, value in vars(part).items() if label == method and first < kept else ():
                    if not first:
                        whole[name] = None if value is None else value.new_empty(kept, *value.shape[1:])
                    if value is not None:
                        whole[name][rows] = value[:kept]
            advance(len(truth))
    return rates, user_rates, Solution(**whole), seconds


def _print(rates: dict[str, Tensor], user_rates: Tensor | None, weights: list[float] | None) -> None:
    def line(label: str, values: Tensor, remark: str = "") -> None:
        mean, interval = mean_and_interval(values)
        spread = "" if math.isnan(interval) else f"  (± {interval:.3f}, 95%)"
        print(f"  {label:12} {mean:7.3f} bit/s/Hz{spread}{remark}")

    if user_rates is not None:
        print(f"The {'weighted ' * bool(weights)}sum of the users' rates:")
    for label in reversed(rates):
        line(label, rates[label])
    if user_rates is not None:
        print(f"Each user's own rate with {next(iter(rates))}:")
        for user, values in enumerate(user_rates.T):
            line(f"user {user}", values, f"  weight {weights[user]:g}" if weights else "")
        line("the worst", user_rates[:, options.served(weights)].amin(1))


def _write(
    args: argparse.Namespace, supply: Supply, chosen: link.Link, solution: Solution, **settings: Any
) -> None:
    panel, one = chosen.panel, supply.part(0, 1)
    settings |= {"seed": args.seed, "estimation_error": args.estimation_error, "wideband": one.wideband}
    if not panel.continuous:
        settings["alphabet"] = panel.states[0, 0] if panel.states.shape[:2] == (1, 1) else panel.states
    optional = {"utility": chosen.utility, "weights": chosen.weights, "effort": args.effort}
    optional |= {"groups": panel.arguments()["groups"], "stuck": list(panel.stuck) or None}
    settings |= {name: value for name, value in optional.items() if value is not None}
    shaped: dict[str, Any] = {
        name: value if value is None else value.reshape((*supply.shape, *value.shape[1:]))
        for name, value in vars(solution).items()
    }
    write_solution(args.out, Solution(**shaped), **settings)


def _plot(
    args: argparse.Namespace,
    supply: Supply,
    snr_db: float,
    chosen: link.Link,
    first: Solution,
    rates: dict[str, Tensor],
    user_rates: dict[str, Tensor],
) -> None:
    from risbf_torch.experiments import plots

    method, (_, channels) = next(iter(rates)), next(supply.chunks(_TRACED))
    label = method if method in NETWORKS else "exact"
    seen = supply.estimate(channels, 0, args.estimation_error)
    traced = chosen.network(args, label, args.checkpoint)(seen, snr_db, history=True)
    levels = {name: float(values[: len(channels)].mean()) for name, values in rates.items() if name != label}
    label += ", on the estimates" if args.estimation_error else ""
    # A beam needs the panel's geometry, and what falls on it.
    lit_by = channels[0] if chosen.panel.shape and channels.cascaded is None and method != "no_ris" else None
    spacing = supply.source.spacing if isinstance(supply.source, Scenario) else 0.5
    figure = plots.overview(
        first, lit_by, chosen.panel, spacing, {label: traced}, levels, user_rates or rates
    )
    plots.save(figure, args.plot)
