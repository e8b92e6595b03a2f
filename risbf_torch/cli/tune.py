"""`risbf tune`: the best pattern for a log of power readings, and the next patterns to measure."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
from numpy import ndarray

from risbf_torch import checks
from risbf_torch.cli import link, options
from risbf_torch.core.panel import Panel
from risbf_torch.experiments.text import counted
from risbf_torch.io.controller import check_has_states, line_states, panel_size
from risbf_torch.io.disk import atomic
from risbf_torch.io.power_log import Layout, PowerLog, empty_log, read_power_log
from risbf_torch.io.results import check_target
from risbf_torch.tuning.confirmation import Confirmation
from risbf_torch.tuning.fitted import FittedChannel
from risbf_torch.tuning.methods import Lines, Readings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="LOG", help="a table of patterns and their power in dB or dBm"
    )
    link.add_panel_arguments(parser)
    add = parser.add_argument_group("the log").add_argument
    add(
        "--per",
        choices=["element", "line"],
        help="what has a state in a pattern; by default its length tells",
    )
    add("--order", choices=["rows", "columns"], default="rows", help="of a pattern's elements; default rows")
    add(
        "--bit-order", choices=["msb", "lsb"], default="msb", help="which bit of hex comes first; default msb"
    )
    add("--power-column", metavar="TITLE", help="the readings' column, if several could be it")
    add = parser.add_argument_group("the next readings").add_argument
    add("--next", type=Path, metavar="FILE", help="write the patterns to measure next, spelled as in the log")
    add("--count", type=int, help="of those patterns; by default it grows with the log")
    add("--seed", type=int, help="of those patterns; default 0")


def run(args: argparse.Namespace) -> None:
    if args.next is None:
        options.refuse(args, ("count", "seed"), "belongs to --next, which was not given")
    else:
        options.keep_inputs([check_target(args.next, (".txt", ".csv", ".hex"))], args)
    count = None if args.count is None else checks.whole("--count", args.count)
    seed = checks.whole("--seed", args.seed or 0, 0)
    panel = link.panel_from_flags(args)
    log = _read(args, panel)
    lines = Lines(panel, log.states.shape[1])
    readings = Readings(lines.canonical(line_states(log.states.numpy(), panel)), log.power_db.numpy())
    method = FittedChannel(lines)
    print(f"{args.file}: {_summary(log, readings, lines)}")
    best = method.answer(readings) if len(readings.taken().power_db) else None
    if best is not None and method.fit is not None:
        _report(method, best, readings, log)
    elif args.next is None:
        raise ValueError(
            f"{args.file}: too few readings, since a fit needs at least 2 different patterns; --next FILE "
            "writes some to measure"
        )
    if args.next:
        rng = np.random.default_rng([seed, len(readings.power_db)])
        patterns = method.propose(readings, count or method.batch_size(len(readings.power_db)), rng)
        if method.fit is not None:
            patterns[0] = best  # so that each round checks the last one's answer
        _write(args.next, lines.states(patterns), panel, log.layout)
        first = ", the best one first" if method.fit is not None else ""
        print(f"Wrote {args.next}: {counted(len(patterns), 'pattern')} to measure{first}")


def _read(args: argparse.Namespace, panel: Panel) -> PowerLog:
    """The log, which need not exist yet when the first patterns are asked for."""
    check_has_states(panel)
    packing = {"per": args.per, "order": args.order, "bit_order": args.bit_order}
    if args.next and not args.file.expanduser().exists():
        if (n_ris := panel_size(panel)) is None:
            raise ValueError(
                f"{args.file}: no such file; to begin a log, give the panel's --shape ROWSxCOLUMNS"
            )
        return empty_log(n_ris, **packing)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        log = read_power_log(args.file, panel, **packing, power_column=args.power_column)
    for note in notes:
        print(f"Warning: {note.message}")
    return log


def _summary(log: PowerLog, readings: Readings, lines: Lines) -> str:
    patterns, power_db = readings.taken()
    missed = len(readings.power_db) - len(power_db)
    titles = [log.layout.header[i] for i in log.layout.power if log.layout.header and len(power_db)]
    return (
        counted(len(power_db), "reading")
        + f" ({', '.join(titles)})" * bool(titles)
        + f" of {counted(len({pattern.tobytes() for pattern in patterns}), 'pattern')}"
        + f", and {missed} missed" * bool(missed)
        + f"; {counted(lines.n_ris, 'element')} on {counted(lines.count, 'control line')}, "
        + f"with {lines.panel.n_states} states"
    )


def _report(method: FittedChannel, best: ndarray, readings: Readings, log: PowerLog) -> None:
    fit, lines, unit = method.fit, method.lines, log.unit
    assert fit is not None

    def as_hex(pattern: ndarray) -> str:
        return f"0x{log.layout.notation.hex(lines.states(pattern), lines.panel)}"

    highest = np.nanargmax(readings.power_db)
    print(f"Best pattern:    {as_hex(best)}")
    print(
        f"Predicted power: {fit.predict(lines.states(best)):.2f} {unit}, beside a best reading of "
        f"{readings.power_db[highest]:.2f} {unit}"
    )
    if own := Confirmation(best, readings).readings_of(best):
        print(f"Measured power:  {np.median(own):.2f} {unit}, from {counted(len(own), 'reading')}")
    print(
        f"Held-out error:  {fit.error_db:.2f} dB (median {fit.median_error_db:.2f} dB), with rank {fit.rank}"
    )
    if fit.warnings:
        print(f"Highest reading: {as_hex(readings.patterns[highest])}")
    for warning in fit.warnings:
        print(f"Warning: {warning}")


def _write(path: Path, states: ndarray, panel: Panel, layout: Layout) -> None:
    """One pattern on each line, with no header."""
    with atomic(path) as file:
        file.writelines(
            f"{layout.delimiter.join(layout.notation.cells(each, panel))}\n".encode() for each in states
        )
