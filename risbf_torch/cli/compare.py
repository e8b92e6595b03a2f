"""`risbf compare`: turn the flags into a call of `rb.compare`, and write its table as files."""

from __future__ import annotations

import argparse
import importlib
import math
import os
import re
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from risbf_torch.cli import link, options, pilots, source
from risbf_torch.experiments.comparison import DEFAULT_COUNT, compare
from risbf_torch.experiments.export import write_table
from risbf_torch.experiments.knowledge import PILOT_SETTINGS
from risbf_torch.experiments.methods import Setup, is_checkpoint
from risbf_torch.experiments.rows import ResultRow, write_rows
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.table import Comparison, describe_failure
from risbf_torch.experiments.text import value_text
from risbf_torch.io.disk import check_folder
from risbf_torch.solvers.dispatch import METHODS

# The flags that take several values, and the setting of `rb.compare` that each of them sweeps.
_AXES = {
    "snr_db": "snr_db",
    "tx_power_dbm": "snr_db",
    "n_ris": "n_ris",
    "bits": "panel",
    "users": "n_users",
    "n_patterns": "n_patterns",
    "pilot_snr_db": "pilot_snr_db",
}
_SUFFIXES = (".csv", ".json", ".png", ".pdf")
_USER_SUFFIXES = ("-users.csv", "-users.png", "-users.pdf")
_OPTIONAL_COLUMNS = ("expected_rate", "net_rate", "net_rate_ci95", "net_gain", "net_gain_ci95")
_FUNCTION = re.compile(r"(.+):([^\W\d][\w.]*)")


@dataclass(frozen=True)
class _Sweep:
    """The one thing that is swept.

    Attributes:
        axis: Its name in the files, which is that of its flag.
        key: Its name in `rb.compare`.
        arguments: The arguments of `rb.compare` that describe the points.
        setups: The link at each point.
        snr_dbs: The SNR at each point.
    """

    axis: str
    key: str
    arguments: dict[str, Any]
    setups: list[Setup]
    snr_dbs: list[float]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods", nargs="+", default=["exact", "unfolded", "search", "static"], metavar="NAME",
        help=f"any of {', '.join(METHODS)}; .ckpt files; or your own as MODULE:FUNCTION. "
        "Gains are measured against the first",
    )  # fmt: skip
    parser.add_argument(
        "--out",
        type=Path,
        metavar="STEM",
        help="write STEM.csv, .json, .png, .pdf and any STEM-users.*; default results/compare",
    )
    parser.add_argument("--latex", action="store_true", help="also write the table as STEM.tex")
    parser.add_argument(
        "--sweep", nargs="+", metavar=("KEY", "VALUE"),
        help="sweep estimation_error or a number of the scenario, as in --sweep spacing 0.25 0.5",
    )  # fmt: skip
    many = {"nargs": "+"}
    source.add_arguments(parser, DEFAULT_COUNT, many)
    link.add_arguments(parser, many)
    options.add_arguments(parser, many)
    pilots.add_arguments(parser, many)
    add = parser.add_argument_group("what imperfect knowledge costs").add_argument
    add(
        "--coherence",
        type=int,
        metavar="SYMBOLS",
        help="also show the rate net of the pilots' share of a block",
    )
    add("--with-known-channels", action="store_true", help="also run each method on the true channels")
    add(
        "--ignore-coupling",
        action="store_true",
        help="also run each method as if the elements were not coupled",
    )
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in _AXES)
    parser.epilog = f"To sweep, give several values to one of {flags}, or use --sweep."


def run(args: argparse.Namespace) -> None:
    stem = (args.out or Path("results/compare")).expanduser()
    stem = stem.with_suffix("") if stem.suffix.lower() in _SUFFIXES else stem
    check_folder(stem.parent)
    suffixes = _SUFFIXES + _USER_SUFFIXES + (".tex",) * args.latex
    options.keep_inputs(
        [Path(f"{stem}{suffix}") for suffix in suffixes], args, source.inputs(args) + pilots.inputs(args)
    )
    swept = [name for name in _AXES if len(getattr(args, name) or []) > 1] + (args.sweep or [])[:1]
    if len(swept) > 1:
        raise ValueError(
            f"sweep one thing at a time, got several values for {' and '.join(swept)}; "
            "rb.compare in Python takes any grid"
        )
    axis = swept[0] if swept else "snr_db"
    methods = {name: _method(name) for word in args.methods for name in _names(word)}
    checkpoints = [Path(name) for name, method in methods.items() if is_checkpoint(method)]
    options.check_effort(args, ["unfolded"] if checkpoints else methods)
    link.check_flags(args)
    fixed = [None if axis == name else (getattr(args, name) or [None])[0] for name in ("n_ris", "users")]
    supply = link.with_users_behind(args, source.supply(args, fixed[0], fixed[1], axis))
    sweep = _plan(args, axis, supply, checkpoints)

    first = sweep.setups[0]
    arguments = {"n_streams": first.n_streams, "weights": args.weights, "utility": first.utility}
    arguments |= {"effort": args.effort, "backend": args.backend, "coherence": args.coherence}
    arguments |= pilots.settings(args, pilots.read(args)) | sweep.arguments
    methods = _variants(args, methods, arguments)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* failed at .* without that row")  # reported below
            table = compare(methods, supply.source, count=supply.count, seed=supply.seed, **arguments)
    except BaseException as error:
        if (finished := getattr(error, "table", None)) and finished.entries:
            print(f"The finished points:\n{finished._renamed(sweep.key, axis).body()}")
        raise
    name = options.scenario_name(args) or ", ".join(path.name for path in source.inputs(args))
    print(table.title)
    if axis != "bits":
        link.show_states(args, first.panel)
    table = replace(table._renamed(sweep.key, axis), title=f"{name}: {table.title}")
    print(table.body())
    with options.writing():
        _write(args, stem, table, sweep, bool(swept))
    if table.failures:
        others = f" (and {len(table.failures) - 1} more; see {stem}.json)" * (len(table.failures) > 1)
        raise ValueError(describe_failure(table.failures[0]) + others)


def _names(word: str) -> list[str]:
    """The methods in one word of --methods, which may list several with commas."""
    if word.lower().endswith((".npz", ".mat")):
        raise ValueError(f"{word} is not a method; put the channel file before --methods")
    return [word] if is_checkpoint(word) else word.split(",")


def _method(name: str) -> Any:
    """What `rb.compare` takes for one name of --methods."""
    if name in METHODS or is_checkpoint(name):
        return name
    if not (match := _FUNCTION.fullmatch(name)):
        raise ValueError(
            f"--methods takes {', '.join(METHODS)}, a checkpoint file or MODULE:FUNCTION; got {name!r}"
        )
    module, folder = match[1], Path.cwd()
    if module.endswith(".py"):
        module, folder = Path(module).stem, Path(module).expanduser().resolve().parent
    # As `python -m` does, so that the user's module and its neighbours are found.
    sys.path.insert(0, os.fspath(folder))
    importlib.invalidate_caches()
    try:
        found = importlib.import_module(module)
    except Exception as error:
        raise ValueError(
            f"--methods {name}: cannot import {match[1]}: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.append(sys.path.pop(sys.path.index(os.fspath(folder))))
    function: Any = found
    for part in match[2].split("."):
        function = getattr(function, part, None)
    if not callable(function):
        raise ValueError(f"--methods {name}: {found.__file__} has no function or network named {match[2]}")
    return function


def _variants(args: argparse.Namespace, methods: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Each method once for each prior, and once more for each reference that a flag asks for."""
    priors = list(dict.fromkeys(args.prior or ()))
    variants: dict[str, Any] = {f", {name}": {"prior": name} for name in priors} if priors[1:] else {"": {}}
    if args.with_known_channels:
        if not arguments["estimation_error"] and all(arguments[key] is None for key in PILOT_SETTINGS):
            raise ValueError(
                "--with-known-channels needs pilots or --estimation-error; they are known already"
            )
        variants[", known channels"] = {"known_channels": True}
    if args.ignore_coupling:
        variants[", coupling ignored"] = {"ignore_coupling": True}
        variants[", coupling ignored, new precoder"] = {"ignore_coupling": True, "new_precoder": True}
    return {
        name + suffix: {"method": method, **own}
        for name, method in methods.items()
        for suffix, own in variants.items()
    }


def _plan(args: argparse.Namespace, axis: str, supply: Supply, checkpoints: list[Path]) -> _Sweep:
    """The points of the sweep. Each gets a link of its own, since the panel follows its size and bits."""
    key = axis if args.sweep else _AXES[axis]
    values: list[Any] = _numbers(args) if args.sweep else getattr(args, axis) or [None]
    measured = link.measured(args, supply.part(0, 1).n_subcarriers)
    points: dict[Any, Any] = {}
    setups, snr_dbs, panels = [], [], {}
    for value in values:
        flags = {name: value if name == axis else (getattr(args, name) or [None])[0] for name in _AXES}
        snr_db = options.snr_db(args, flags["snr_db"], flags["tx_power_dbm"])
        changes_channels = key in ("n_ris", "n_users") or (args.sweep and key != "estimation_error")
        own = supply.changed(**{key: value}) if changes_channels else supply
        setup = _one_link(args, link.ideal(args, flags["bits"]) | measured, own, flags["n_ris"], checkpoints)
        n_ris = own.part(0, 1).n_ris
        label = {"snr_db": snr_db, "n_ris": n_ris, "bits": str(value)}.get(axis, value)
        if label in points:
            raise ValueError(f"each point of a sweep needs its own {axis}, got {label} twice")
        points[label] = {"snr_db": snr_db, "panel": setup.panel}.get(key, value)
        panels[n_ris] = setup.panel
        setups.append(setup)
        snr_dbs.append(snr_db)
    if len({setup.n_streams for setup in setups}) > 1:
        raise ValueError(f"the default number of streams changes with {axis}; give --streams")
    arguments = {"snr_db": snr_dbs[0], "panel": lambda n_ris: panels[n_ris], key: points}
    return _Sweep(axis, key, arguments, setups, snr_dbs)


def _numbers(args: argparse.Namespace) -> list[float]:
    """The values of --sweep."""
    words = args.sweep
    given = [key for key in ("estimation_error", "n_tx", "n_rx") if getattr(args, key)]
    if words[0] in given + [pair.partition("=")[0] for pair in args.set or ()]:
        raise ValueError(f"--sweep and another flag both give {words[0]}; give one")
    if words[0] in (*_AXES, *_AXES.values(), "n_streams", "utility", "effort"):
        raise ValueError(
            f"--sweep is for estimation_error and the scenario's numbers; {words[0]} has its own flag"
        )
    try:
        values = [int(word) if word.isdecimal() else float(word) for word in words[1:]]
    except ValueError:
        values = []
    if not values:
        raise ValueError(f"--sweep must be a name and numbers, as in spacing 0.25 0.5; got {' '.join(words)}")
    return values


def _one_link(
    args: argparse.Namespace, states: dict[str, Any], supply: Supply, n_ris: Any, checkpoints: list[Path]
) -> Setup:
    """The link that every method gets."""
    setup = link.build(args, states, supply, n_ris, *checkpoints[:1])
    for path in checkpoints[1:]:
        if (other := link.build(args, states, supply, n_ris, path)).record() != setup.record():
            raise ValueError(
                f"{checkpoints[0]} ({setup}) and {path} ({other}) are for different links; "
                "choose one for both with --streams, --utility and the panel's flags"
            )
    return setup


def _write(args: argparse.Namespace, stem: Path, table: Comparison, sweep: _Sweep, is_swept: bool) -> None:
    from risbf_torch.experiments import plots

    axis, rows = sweep.axis, []
    for row in table.rows:
        figures = {key: row[key] for key in ResultRow._fields if key in row}
        own = ResultRow(panel="", curve=row["method"], x=row[axis], against=table.against, **figures)
        is_base = own.curve == table.against
        rows.append(own._replace(against="", gain=math.nan, gain_ci95=math.nan) if is_base else own)
    links = [setup.record() | {"snr_db": snr} for setup, snr in zip(sweep.setups, sweep.snr_dbs, strict=True)]
    times = [{key: row[key] for key in ("method", axis, "time_s")} for row in table.rows]
    settings = vars(args) | {
        "count": rows[0].count,
        "links": links,
        "times": times,
        "failures": table.failures,
    }
    extra = {key: [row[key] for row in table.rows] for key in _OPTIONAL_COLUMNS if key in table.rows[0]}
    write_rows(stem, rows, axis, settings, extra)
    plots.save(plots.comparison_table(table), Path(f"{stem}.png"), Path(f"{stem}.pdf"))
    print(f"Wrote {stem}.csv, .json, .png and .pdf")
    if args.latex:
        table.save(f"{stem}.tex")
        print(f"Wrote {stem}.tex")
    if sweep.setups[0].n_users:
        lines: list[tuple[Any, ...]] = []
        spreads: dict[str, dict[str, Any]] = {}
        for entry in table.entries:
            x = entry.point[axis]
            lines += [(entry.method, x, user, *means) for user, means in entry.user_means().items()]
            title = f"{axis} {value_text(axis, x)}" if is_swept else ""
            spreads.setdefault(title, {})[entry.method] = entry.measurement.user_rates
        write_table(Path(f"{stem}-users.csv"), ("curve", axis, "user", "rate", "rate_ci95"), lines)
        figure = plots.user_distributions(spreads, table.title)
        plots.save(figure, Path(f"{stem}-users.png"), Path(f"{stem}-users.pdf"))
        print(f"Wrote {stem}-users.csv, .png and .pdf")
