"""`risbf solve`: one method on a file or a scenario, beside the baselines."""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from risbf_torch.cli import controller, least_power, link, options, pilots, source
from risbf_torch.cli.results import Results
from risbf_torch.core.channels import Channels
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.knowledge import Knowledge, KnowledgePlanner
from risbf_torch.experiments.methods import Setup, make_solver
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.supply import longest_chunk
from risbf_torch.experiments.sweep import Curve, Point, solve_chunk
from risbf_torch.experiments.table import served
from risbf_torch.io.results import check_target
from risbf_torch.scenarios import Scenario
from risbf_torch.solvers.dispatch import METHODS, NETWORKS, ON_KERNEL
from risbf_torch.statistics import mean_and_interval

_BASELINES = {"static RIS": "static", "no RIS": "no_ris"}
_SAMPLE = 32  # channels that are solved again, to draw the convergence or to try another method
_SMALL_GAIN = 1.02  # over a static RIS; below it, exact mode may have stopped at its start


@dataclass
class _Rates:
    """What was found on all the channels.

    Attributes:
        rates: For the method and then each baseline, [count].
        user_rates: The same, [count, n_users]; empty for one user.
        expected_rates: What the method predicted from its estimates, a chunk at a time.
        unchanged: [count], whether the method's RIS setting is the static one.
        seconds: The time that the method took.
    """

    rates: dict[str, Tensor]
    user_rates: dict[str, Tensor]
    expected_rates: list[Tensor]
    unchanged: Tensor
    seconds: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=METHODS,
        metavar="NAME",
        help=f"{', '.join(METHODS)}; default exact, or unfolded with --checkpoint or --least-power",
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
    parser.add_argument(
        "--least-power", type=float, nargs="+", metavar="RATE",
        help="find the least power that gives these bit/s/Hz: one target for all users, or one for each",
    )  # fmt: skip
    parser.add_argument(
        "--ignore-coupling",
        action="store_true",
        help="solve as if the elements were not coupled; score with it",
    )
    source.add_arguments(parser, 100, {})
    link.add_arguments(parser, {})
    options.add_arguments(parser, {})
    pilots.add_arguments(parser, {})
    controller.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    method = _check_flags(args)
    measured = pilots.read(args)
    has_truth = "observed" not in measured
    supply = (
        source.supply(args, args.n_ris, args.users) if has_truth else pilots.blank_channels(args, measured)
    )
    supply = link.with_users_behind(args, supply)
    snr_db = None if args.least_power else options.snr_db(args, args.snr_db, args.tx_power_dbm)
    one = supply.part(0, 1)
    states = link.ideal(args, args.bits) | link.measured(args, one.n_subcarriers)
    setup = link.build(args, states, supply, args.n_ris, args.checkpoint)
    controller.check(args, setup.panel, method, one.n_ris)
    if has_truth:
        knowledge = KnowledgePlanner().plan(
            pilots.settings(args, measured) | {"snr_db": snr_db, "ignore_coupling": args.ignore_coupling},
            supply,
            setup.panel,
        )
    else:
        knowledge, supply = Knowledge(), pilots.estimate(args, measured, supply, setup.panel)
    methods = {method: method} | {label: name for label, name in _BASELINES.items() if name != method}
    facts = list(knowledge.facts().values())
    if snr_db is None:
        link.show(args, setup, facts, without="utility")
        least_power.run(args, methods, supply, setup, knowledge)
        return

    curves = [
        Curve(label, make_solver(label, name, setup, args.effort), "", knowledge)
        for label, name in (methods | {method: args.checkpoint or method}).items()
    ]
    point, results = Point(supply, snr_db, curves, setup.weights), Results(args, supply, setup)
    found = _solve_all(point, setup, results)
    link.show(args, setup, [f"snr_db {snr_db:g}", *facts])
    _print(found, setup.weights)
    if method == "exact":
        _report_static_start(point, setup, found)
    with options.writing():
        results.write(method=method, snr_db=snr_db, **knowledge.record())
        if args.plot:
            _plot(args, point, setup, results.solution[0], found)


def _check_flags(args: argparse.Namespace) -> str:
    """Refuse what can be refused before a long file is read, and return the method's name."""
    method = args.method or ("unfolded" if args.checkpoint or args.least_power else "exact")
    if args.checkpoint and method != "unfolded":
        raise ValueError(f"--checkpoint belongs to --method unfolded, got it with --method {method}")
    options.check_effort(args, [method])
    if args.least_power:
        least_power.check_flags(args)
    if args.out:
        check_target(args.out)
    if args.plot:
        args.plot = check_target(args.plot, (".png", ".pdf", ".svg"))
    options.keep_inputs(
        [args.out, args.plot, args.grid, args.hex], args, source.inputs(args) + pilots.inputs(args)
    )
    link.check_flags(args)
    return method


def _solve_all(point: Point, setup: Setup, results: Results) -> _Rates:
    """Run the method, which is the first curve of `point`, and the baselines, a chunk at a time."""
    supply, main = point.supply, point.curves[0]
    method, one = main.label, supply.part(0, 1)
    if setup.backend != "torch" and (method in ON_KERNEL or (one.multiuser and method != "exhaustive")):
        main.solver(
            main.knowledge.seen(one, supply, 0), point.snr_db
        )  # loads the kernel, so that the time is that of solving
    rates = {curve.label: torch.empty(supply.count, dtype=torch.float64) for curve in point.curves}
    user_rates = {key: rates[key].new_empty(supply.count, one.n_users) for key in rates if one.multiuser}
    found = _Rates(rates, user_rates, [], torch.zeros(supply.count, dtype=torch.bool), 0.0)
    with progress(supply.count, method) as advance:
        for first, truth in supply.chunks(longest_chunk([method])):
            seen, rows = main.knowledge.seen(truth, supply, first), slice(first, first + len(truth))
            parts = {curve.label: solve_chunk(curve, point, truth, seen) for curve in point.curves}
            for label, (part, _) in parts.items():
                rates[label][rows] = part.rate
                if part.user_rates is not None:
                    user_rates[label][rows] = part.user_rates
            part, seconds = parts[method]
            results.add(first, part)
            found.seconds += seconds
            found.expected_rates += [] if part.expected_rate is None else [part.expected_rate]
            if method == "exact":
                found.unchanged[rows] = part.phi.isclose(parts["static RIS"][0].phi).flatten(1).all(1)
            advance(len(truth))
    return found


def _report_static_start(point: Point, setup: Setup, found: _Rates) -> None:
    """Say where exact mode stayed at or near its static start, if it matters, and what does better there.

    Each of its steps may be too short to carry any element to another state, as on wide bands.
    """
    exact, count = found.rates["exact"], point.supply.count
    n_unchanged = int(found.unchanged.sum())
    stalled = found.unchanged
    if setup.utility == "sum":  # under another utility, the rate is not what is maximised
        stalled = stalled | (exact < _SMALL_GAIN * found.rates["static RIS"])
    rows = stalled.nonzero()[:_SAMPLE, 0].tolist()
    advice, is_better = "Try --method unfolded or --method search.", False
    if rows and setup.utility == "sum":
        curve = replace(point.curves[0], solver=make_solver("unfolded", "unfolded", setup))
        truth = [point.supply.part(row, 1) for row in rows]
        seen = [curve.knowledge.seen(one, point.supply, row) for one, row in zip(truth, rows, strict=True)]
        other = float(solve_chunk(curve, point, Channels.cat(truth), Channels.cat(seen))[0].rate.mean())
        own = float(exact[rows].mean())
        if is_better := other > _SMALL_GAIN * own:
            advice = f"On {len(rows)} of those it gets {own:.3f} bit/s/Hz, and --method unfolded {other:.3f}."
    if is_better or 2 * n_unchanged >= count:
        facts = [f"never left its static start on {n_unchanged}"] * bool(n_unchanged)
        if n_near := int(stalled.sum()) - n_unchanged:
            facts.append(f"gained under {_SMALL_GAIN - 1:.0%} over a static RIS on {n_near}")
        total = options.counted(count, "channel")
        print(f"Note: exact, the paper's algorithm, {' and '.join(facts)} of {total}.\n{advice}")


def _print(found: _Rates, weights: list[float] | None) -> None:
    rates, method = found.rates, next(iter(found.rates))
    user_rates, count = found.user_rates.get(method), len(rates[method])

    def line(label: str, values: Tensor, remark: str = "") -> None:
        mean, interval = mean_and_interval(values)
        spread = "" if math.isnan(interval) else f"  (± {interval:.3f}, 95%)"
        print(f"  {label:12} {mean:7.3f} bit/s/Hz{spread}{remark}")

    if user_rates is not None:
        print(f"The {'weighted ' * bool(weights)}sum of the users' rates:")
    for label in reversed(rates):
        line(label, rates[label])
    if found.expected_rates:
        line("expected", torch.cat(found.expected_rates), f"  by {method}, from what it knew")
    if user_rates is not None:
        print(f"Each user's own rate with {method}:")
        for user, values in enumerate(user_rates.T):
            line(f"user {user}", values, f"  weight {weights[user]:g}" if weights else "")
        line("the worst", user_rates[:, served(weights)].amin(1))
    print(f"{method} took {found.seconds:.3g} s, {1e3 * found.seconds / count:.3g} ms for each channel")


def _plot(args: argparse.Namespace, point: Point, setup: Setup, first: Solution, found: _Rates) -> None:
    from risbf_torch.experiments import plots

    supply, main = point.supply, point.curves[0]
    _, channels = next(supply.chunks(_SAMPLE))
    label = main.label if main.label in NETWORKS else "exact"
    seen = main.knowledge.seen(channels, supply, 0)
    solver: Any = make_solver(label, args.checkpoint or label, setup, args.effort)
    history = solver(seen, point.snr_db, history=True)
    levels = {
        name: float(rates[: len(channels)].mean()) for name, rates in found.rates.items() if name != label
    }
    label += ", on what it knew" * (seen is not channels)
    # A beam needs the panel's geometry, and what falls on it.
    has_beam = setup.panel.shape and not channels.is_cascaded and main.label != "no_ris"
    spacing = supply.source.spacing if isinstance(supply.source, Scenario) else 0.5
    channel = channels[0] if has_beam else None
    figure = plots.overview(
        first, channel, setup.panel, spacing, {label: history}, levels, found.user_rates or found.rates
    )
    plots.save(figure, args.plot)
    print(f"Wrote {args.plot}")
