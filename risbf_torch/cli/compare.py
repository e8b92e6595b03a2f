"""`risbf compare`."""

from __future__ import annotations

import argparse
import itertools
import math
from functools import partial
from pathlib import Path
from typing import Any

from risbf_torch.cli import options
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply, progress
from risbf_torch.experiments.sweep import Curve, Point, Row, measure, write_rows
from risbf_torch.io.results import check_folder
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.solvers.dispatch import METHODS, check_method, solve

_AXES = {
    "snr_db": "transmit power over noise power (dB)",
    "tx_power_dbm": "transmit power (dBm)",
    "n_ris": "RIS elements",
    "bits": "bits",
}
_SUFFIXES = (".csv", ".json", ".png", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods", nargs="+", default=["exact", "unfolded", "search", "static"], metavar="NAME",
        help=f"any of {', '.join(METHODS)}, or .ckpt files; gains are measured against the first",
    )  # fmt: skip
    parser.add_argument(
        "--out",
        type=Path,
        metavar="STEM",
        help="write STEM.csv, .json, .png and .pdf; default results/compare",
    )
    options.add_arguments(parser, count=200, several=True)
    parser.epilog = "To sweep, give several values to one of --snr-db, --tx-power-dbm, --n-ris and --bits."


def run(args: argparse.Namespace) -> None:
    from risbf_torch.experiments import plots

    stem = (args.out or Path("results/compare")).expanduser()
    stem = stem.with_suffix("") if stem.suffix.lower() in _SUFFIXES else stem
    check_folder(stem.parent)
    options.keep_inputs([Path(f"{stem}{suffix}") for suffix in _SUFFIXES], [args.file, args.alphabet])
    swept = [name for name in _AXES if len(getattr(args, name) or []) > 1]
    if len(swept) > 1:
        raise ValueError(f"sweep one thing at a time, got several values for {' and '.join(swept)}")
    axis = swept[0] if swept else "snr_db"
    methods = list(dict.fromkeys(name for word in args.methods for name in _names(word)))
    points, links = _points(args, axis, methods)

    longest = 4 if "exhaustive" in methods else LONGEST_CHUNK
    with progress(len(points) * len(methods) * points[0].supply.count, "compare") as bar:
        rows = [row for point in points for row in measure(point, bar.update, longest)]
    if axis != "bits":
        options.show(links[0])
    _print(rows, axis)
    write_rows(stem, rows, axis, vars(args) | {"count": rows[0].count, "links": links})
    source = args.file.name if args.file else args.scenario or "fig3"
    fixed = options.describe(links[0]).split(", ")[: 1 if axis == "bits" else 2]
    fixed += [] if axis in ("snr_db", "tx_power_dbm") else [f"snr_db {points[0].snr_db:g}"]
    title = f"{source}: {', '.join(fixed)}, {rows[0].count} realisations"
    gains = {f"gain over {Path(methods[0]).name}\n(bit/s/Hz)": methods[1:]} if methods[1:] else {}
    plots.save(plots.curves(rows, _AXES[axis], title, gains), Path(f"{stem}.png"), Path(f"{stem}.pdf"))
    print(f"Wrote {stem}.csv, .json, .png and .pdf")


def _names(word: str) -> list[str]:
    if word.lower().endswith((".npz", ".mat")):
        raise ValueError(f"{word} is not a method; put the channel file before --methods")
    if word not in METHODS and Path(word).expanduser().is_file():
        return [word]
    names = word.split(",")
    for name in set(names) - set(METHODS):
        raise ValueError(f"--methods takes {', '.join(METHODS)} or a checkpoint file, got {name!r}")
    return names


def _points(
    args: argparse.Namespace, axis: str, methods: list[str]
) -> tuple[list[Point], list[dict[str, Any]]]:
    """Every point, checked before any is run, and the hardware of each."""
    if args.effort is not None and "search" not in methods:
        raise ValueError("--effort belongs to the method search, which is not among --methods")
    supply = options.supply(args, None if axis == "n_ris" else args.n_ris and args.n_ris[0], axis == "n_ris")
    checkpoints = [Path(name) for name in methods if name not in METHODS]
    points: list[Point] = []
    links = []
    for given, power, n_ris, bits in itertools.product(*(getattr(args, name) or [None] for name in _AXES)):
        snr_db = options.snr_db(args, given, power)
        own = supply.with_elements(n_ris) if axis == "n_ris" else supply
        link = _one_link(options.hardware(args, bits), own, checkpoints)
        one, curves = own.part(0, 1), []
        for name in methods:
            solver: Any
            if name in METHODS:
                check_method(name, Alphabet.of(link["bits"], link["alphabet"], link["amplitude"]), one)
                solver = partial(
                    solve,
                    **link,
                    method=name,
                    seed=args.seed,
                    effort=args.effort if name == "search" else None,
                )
            else:
                solver = load_checkpoint(name, **link)
            curves.append(
                Curve(name, solver, "" if name == methods[0] else methods[0], args.estimation_error)
            )
        x = {"snr_db": snr_db, "tx_power_dbm": power, "n_ris": one.n_ris, "bits": str(bits)}[axis]
        if x in (point.x for point in points):
            raise ValueError(f"each point of a sweep needs its own {axis}, got {x} twice")
        points.append(Point("", x, own, snr_db, curves))
        links.append(link | {"snr_db": snr_db})
    return points, links


def _one_link(chosen: dict[str, Any], supply: Supply, checkpoints: list[Path]) -> dict[str, Any]:
    """The hardware that every method gets."""
    link = options.with_defaults(chosen, supply, *checkpoints[:1])
    for path in checkpoints[1:]:
        if (other := options.with_defaults(chosen, supply, path)) != link:
            raise ValueError(
                f"{checkpoints[0]} ({options.describe(link)}) and {path} ({options.describe(other)}) are for "
                "different links; choose one for both with --streams and --bits or --alphabet"
            )
    return link


def _print(rows: list[Row], axis: str) -> None:
    width = max(len("method"), *(len(row.curve) for row in rows))

    def spread(mean: float, interval: float, sign: str = "") -> str:
        return (
            ""
            if math.isnan(mean)
            else f"{mean:{sign}8.3f}" + (" " * 8 if math.isnan(interval) else f" ± {interval:.3f}")
        )

    print(f"{axis:>12}  {'method':{width}}  {'bit/s/Hz ± 95%':>16}  gain over {rows[0].curve}")
    for row in rows:
        x = row.x if isinstance(row.x, str) else f"{row.x:g}"
        rate, gain = spread(row.rate, row.rate_ci95), spread(row.gain, row.gain_ci95, "+")
        print(f"{x:>12}  {row.curve:{width}}  {rate}  {gain}".rstrip())
