"""`risbf compare`."""

from __future__ import annotations

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

from risbf_torch.cli import link, options, source
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply
from risbf_torch.experiments.sweep import (
    Curve,
    Outcome,
    Point,
    Row,
    run_point,
    summarise,
    write_rows,
    write_table,
)
from risbf_torch.io.results import check_folder
from risbf_torch.solvers.dispatch import METHODS, check_method
from risbf_torch.statistics import mean_and_interval

_PRINTED_USERS = 10  # the CSV has them all
_AXES = {
    "snr_db": "transmit power over noise power (dB)",
    "tx_power_dbm": "transmit power (dBm)",
    "n_ris": "RIS elements",
    "bits": "bits",
    "users": "users",
}
_SUFFIXES = (".csv", ".json", ".png", ".pdf")
_USER_SUFFIXES = ("-users.csv", "-users.png", "-users.pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods", nargs="+", default=["exact", "unfolded", "search", "static"], metavar="NAME",
        help=f"any of {', '.join(METHODS)}, or .ckpt files; gains are measured against the first",
    )  # fmt: skip
    parser.add_argument(
        "--out",
        type=Path,
        metavar="STEM",
        help="write STEM.csv, .json, .png, .pdf and any STEM-users.*; default results/compare",
    )
    many = {"nargs": "+"}
    source.add_arguments(parser, 200, many)
    link.add_arguments(parser, many)
    options.add_arguments(parser, many)
    parser.epilog = (
        "To sweep, give several values to one of --snr-db, --tx-power-dbm, --n-ris, --bits and --users."
    )


def run(args: argparse.Namespace) -> None:
    from risbf_torch.experiments import plots

    stem = (args.out or Path("results/compare")).expanduser()
    stem = stem.with_suffix("") if stem.suffix.lower() in _SUFFIXES else stem
    check_folder(stem.parent)
    options.keep_inputs([Path(f"{stem}{suffix}") for suffix in _SUFFIXES + _USER_SUFFIXES], args)
    swept = [name for name in _AXES if len(getattr(args, name) or []) > 1]
    if len(swept) > 1:
        raise ValueError(f"sweep one thing at a time, got several values for {' and '.join(swept)}")
    axis = swept[0] if swept else "snr_db"
    methods = list(dict.fromkeys(name for word in args.methods for name in _names(word)))
    points, links = _points(args, axis, methods)

    longest = 4 if "exhaustive" in methods else LONGEST_CHUNK
    with progress(len(points) * len(methods) * points[0].supply.count, "compare") as advance:
        outcomes = [run_point(point, advance, longest) for point in points]
    rows = [row for pair in zip(points, outcomes, strict=True) for row in summarise(*pair)]
    # Only what holds at every point describes the sweep.
    facts = [fact for key, fact in links[0].facts().items() if all(o.facts()[key] == fact for o in links)]
    if len(facts) == len(links[0].facts()):
        links[0].show(args)
    else:
        print(", ".join(facts))
    each = [outcome for point in outcomes for outcome in point.values()]
    total = "rate" if not links[0].utility else "weighted sum rate" if args.weights else "sum rate"
    _print(rows, each, axis, total, args.weights)
    records = [
        chosen.record() | {"snr_db": point.snr_db} for chosen, point in zip(links, points, strict=True)
    ]
    write_rows(stem, rows, axis, vars(args) | {"count": rows[0].count, "links": records})

    facts += [] if swept and axis in ("snr_db", "tx_power_dbm") else [f"snr_db {points[0].snr_db:g}"]
    if links[0].utility and axis != "users":
        facts.insert(0, options.counted(links[0].n_users, "user"))
    name = args.file.name if args.file else args.scenario or "fig3"
    title = f"{name}: {', '.join(facts)}, {options.counted(rows[0].count, 'realisation')}"
    figure = plots.comparison(rows, _AXES[axis], title, f"{total} (bit/s/Hz)")
    plots.save(figure, Path(f"{stem}.png"), Path(f"{stem}.pdf"))
    print(f"Wrote {stem}.csv, .json, .png and .pdf")
    if links[0].utility:
        table = [
            (row.curve, row.x, *entry)
            for row, own in zip(rows, each, strict=True)
            for entry in _users(own, args.weights)
        ]
        write_table(Path(f"{stem}-users.csv"), ("curve", axis, "user", "rate", "rate_ci95"), table)
        spreads = {
            f"{axis} {_text(point.x)}" if swept else "": {name: o.user_rates for name, o in found.items()}
            for point, found in zip(points, outcomes, strict=True)
        }
        plots.save(
            plots.user_distributions(spreads, title), Path(f"{stem}-users.png"), Path(f"{stem}-users.pdf")
        )
        print(f"Wrote {stem}-users.csv, .png and .pdf")


def _names(word: str) -> list[str]:
    if word.lower().endswith((".npz", ".mat")):
        raise ValueError(f"{word} is not a method; put the channel file before --methods")
    if word not in METHODS and Path(word).expanduser().is_file():
        return [word]
    names = word.split(",")
    for name in set(names) - set(METHODS):
        raise ValueError(f"--methods takes {', '.join(METHODS)} or a checkpoint file, got {name!r}")
    return names


def _points(args: argparse.Namespace, axis: str, methods: list[str]) -> tuple[list[Point], list[link.Link]]:
    """Every point, checked before any is run, and the link of each."""
    kinds = {name: name if name in METHODS else "unfolded" for name in methods}
    options.check_effort(args, kinds.values())
    link.check_flags(args)
    fixed = [None if axis == name else (getattr(args, name) or [None])[0] for name in ("n_ris", "users")]
    supply = source.supply(args, fixed[0], fixed[1], axis)
    measured = link.measured(args, supply)
    checkpoints = {name: Path(name) for name in methods if name not in METHODS}
    points: list[Point] = []
    links = []
    for given, power, n_ris, bits, users in itertools.product(
        *(getattr(args, name) or [None] for name in _AXES)
    ):
        snr_db = options.snr_db(args, given, power)
        own = supply.with_elements(n_ris) if axis == "n_ris" else supply
        own = own.with_users(users) if axis == "users" else own
        chosen = _one_link(args, link.ideal(bits) | measured, own, n_ris, list(checkpoints.values()))
        one, curves = own.part(0, 1), []
        for name, kind in kinds.items():
            check_method(kind, chosen.panel, one)
            solver = chosen.solver(args, kind, checkpoints.get(name))
            curves.append(
                Curve(name, solver, "" if name == methods[0] else methods[0], args.estimation_error)
            )
        x: Any = dict(zip(_AXES, (snr_db, power, one.n_ris, str(bits), users), strict=True))[axis]
        if x in (point.x for point in points):
            raise ValueError(f"each point of a sweep needs its own {axis}, got {x} twice")
        points.append(Point("", x, own, snr_db, curves, chosen.weights))
        links.append(chosen)
    return points, links


def _one_link(
    args: argparse.Namespace, states: dict[str, Any], supply: Supply, n_ris: Any, checkpoints: list[Path]
) -> link.Link:
    """The link that every method gets."""
    chosen = link.build(args, states, supply, n_ris, *checkpoints[:1])
    for path in checkpoints[1:]:
        if (other := link.build(args, states, supply, n_ris, path)).record() != chosen.record():
            raise ValueError(
                f"{checkpoints[0]} ({chosen}) and {path} ({other}) are for different links; "
                "choose one for both with --streams, --utility and the panel's flags"
            )
    return chosen


def _users(outcome: Outcome, weights: list[float] | None) -> list[tuple[int | str, float, float]]:
    """The mean and interval of each channel's worst user, then of each user, if there are several."""
    if outcome.user_rates is None:
        return []
    rates = outcome.user_rates
    worst = rates[:, options.served(weights and weights[: rates.shape[1]])].min(1)
    columns: dict[Any, Any] = {"worst": worst, **dict(enumerate(rates.T))}
    return [(user, *mean_and_interval(values)) for user, values in columns.items()]


def _text(x: Any) -> str:
    return x if isinstance(x, str) else f"{x:g}"


def _print(
    rows: list[Row], outcomes: list[Outcome], axis: str, total: str, weights: list[float] | None
) -> None:
    width, gain_title = max(len("method"), *(len(row.curve) for row in rows)), f"gain over {rows[0].curve}"
    gain_width = max(16, len(gain_title))

    def spread(mean: float, interval: float, sign: str = "") -> str:
        return (
            ""
            if math.isnan(mean)
            else f"{mean:{sign}8.3f}" + (" " * 8 if math.isnan(interval) else f" ± {interval:.3f}")
        )

    def line(x: str, method: str, rate: str, gain: str, users: str) -> None:
        print(f"{x:>12}  {method:{width}}  {rate:>16}  {gain:{gain_width}}  {users}".rstrip())

    if total != "rate":
        print(f"The {total}, then the mean rates of each channel's worst user and of each user:")
    line(axis, "method", "bit/s/Hz ± 95%", gain_title, "  worst   each user" * (total != "rate"))
    for row, outcome in zip(rows, outcomes, strict=True):
        means = [f"{mean:7.3f}" for _, mean, _ in _users(outcome, weights)]
        users = " ".join(means[: 1 + _PRINTED_USERS]) + " ..." * (len(means) > 1 + _PRINTED_USERS)
        line(
            _text(row.x),
            row.curve,
            spread(row.rate, row.rate_ci95),
            spread(row.gain, row.gain_ci95, "+"),
            users,
        )
