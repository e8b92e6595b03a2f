"""What the commands share: kinds of value, the power, and the flags of the solvers."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from risbf_torch.multistart.backends import BACKENDS
from risbf_torch.scenarios.presets import NOISE_DBM, PRESETS

_WITH_EFFORT = ("unfolded", "search")


def shape(text: str) -> tuple[int, int]:
    rows, _, columns = text.lower().partition("x")
    if not (rows.isdecimal() and columns.isdecimal()):
        raise argparse.ArgumentTypeError(f"must be ROWSxCOLUMNS, as in 8x16; got {text!r}")
    return int(rows), int(columns)


def size(text: str) -> int | tuple[int, int]:
    """A count, or ROWSxCOLUMNS."""
    return shape(text) if "x" in text.lower() else int(text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def add_arguments(parser: argparse.ArgumentParser, many: dict[str, Any]) -> None:
    """`many` holds the settings of the flags that may be swept."""
    add = parser.add_argument_group("the power").add_argument
    add("--snr-db", type=float, metavar="DB", help="transmit power over noise power", **many)
    add("--tx-power-dbm", type=float, metavar="DBM", help="with --noise-dbm, in place of --snr-db", **many)
    add("--noise-dbm", type=float, metavar="DBM", help=f"{NOISE_DBM:g} in the paper's scenarios")
    add = parser.add_argument_group("the solvers").add_argument
    add("--effort", type=int, help="of search (default 2) and unfolded (default 1)")
    add("--backend", choices=BACKENDS, help="numba is the fused kernel; default auto")


def refuse(args: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Refuse any of the flags `names` that was given."""
    for name in names:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def check_effort(args: argparse.Namespace, methods: Collection[str]) -> None:
    """Refuse an effort that none of `methods` would use."""
    if not set(_WITH_EFFORT) & set(methods):
        refuse(args, ["effort"], f"belongs to {' and '.join(_WITH_EFFORT)}, not to {', '.join(methods)}")


def solver_flags(args: argparse.Namespace, method: str) -> dict[str, Any]:
    """Those of the given flags that `method` takes."""
    given = {"backend": args.backend, "effort": args.effort if method in _WITH_EFFORT else None}
    return {name: value for name, value in given.items() if value is not None}


def snr_db(args: argparse.Namespace, given: float | None, tx_power_dbm: float | None) -> float:
    """Transmit power over noise power, from whichever flags describe it."""
    if given is not None:
        if tx_power_dbm is not None or args.noise_dbm is not None:
            raise ValueError("give either --snr-db, or --tx-power-dbm with --noise-dbm, not both")
        return given
    name = None if args.file else args.scenario or "fig3"
    noise = NOISE_DBM if args.noise_dbm is None and name in ("fig3", "fig4") else args.noise_dbm
    if tx_power_dbm is not None and noise is not None:
        return tx_power_dbm - noise
    if name is None or tx_power_dbm is not None or args.noise_dbm is not None:
        raise ValueError("the power is unknown; give --snr-db, or --tx-power-dbm with --noise-dbm")
    return PRESETS[name].snr_db


def keep_inputs(targets: Iterable[Path | None], args: argparse.Namespace) -> None:
    """Refuse to write over a file that the command reads, or to write one file twice."""
    named = [
        getattr(args, name, None) for name in ("file", "alphabet", "checkpoint", "metal", "empty", "groups")
    ]
    inputs = [path.expanduser() for path in (*named, *(args.states or ())) if isinstance(path, Path)]
    written = [path.expanduser().resolve() for path in targets if path]
    for target in written:
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"{target} is an input of this command; write to another name")
        if written.count(target) > 1:
            raise ValueError(f"{target} is named for two outputs; give each its own name")


def served(weights: list[float] | None) -> list[int] | slice:
    """An index of the users who are to get anything."""
    return [user for user, weight in enumerate(weights or ()) if weight > 0] or slice(None)
