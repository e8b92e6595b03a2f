"""What the commands share: kinds of value, the power, and the flags of the solvers."""

from __future__ import annotations

import argparse
import contextlib
import io
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from risbf_torch.experiments.methods import WITH_EFFORT
from risbf_torch.experiments.text import counted as counted
from risbf_torch.io.disk import together
from risbf_torch.multistart.backends import BACKENDS
from risbf_torch.scenarios.presets import NOISE_DBM, PRESETS


def shape(text: str) -> tuple[int, int]:
    """ROWSxCOLUMNS."""
    rows, _, columns = text.lower().partition("x")
    if not (rows.isdecimal() and columns.isdecimal()):
        raise argparse.ArgumentTypeError(f"must be ROWSxCOLUMNS, as in 8x16; got {text!r}")
    return int(rows), int(columns)


def size(text: str) -> int | tuple[int, int]:
    """A count, or ROWSxCOLUMNS."""
    return shape(text) if "x" in text.lower() else int(text)


def add_arguments(parser: argparse.ArgumentParser, many: dict[str, Any]) -> None:
    """`many` holds the settings of the flags that may be swept."""
    add = parser.add_argument_group("the power").add_argument
    add("--snr-db", type=float, metavar="DB", help="transmit power over noise power", **many)
    add("--tx-power-dbm", type=float, metavar="DBM", help="with --noise-dbm, in place of --snr-db", **many)
    add(
        "--noise-dbm",
        type=float,
        metavar="DBM",
        help=f"{NOISE_DBM:g} in the scenarios fig3, fig4 and geometry",
    )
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
    if not set(WITH_EFFORT) & set(methods):
        refuse(args, ["effort"], f"belongs to {' and '.join(WITH_EFFORT)}, not to {', '.join(methods)}")


def scenario_name(args: argparse.Namespace) -> str | None:
    """The preset that the channels are drawn from, or None if they are read."""
    return None if getattr(args, "from_file", args.file) else args.scenario or "fig3"


def noise_dbm(args: argparse.Namespace) -> float | None:
    """The noise power, if --noise-dbm or a scenario in physical units gives it."""
    return (
        NOISE_DBM
        if args.noise_dbm is None and scenario_name(args) in ("fig3", "fig4", "geometry")
        else args.noise_dbm
    )


def snr_db(args: argparse.Namespace, given: float | None, tx_power_dbm: float | None) -> float:
    """Transmit power over noise power, from whichever flags describe it."""
    if given is not None:
        if tx_power_dbm is not None or args.noise_dbm is not None:
            raise ValueError("give either --snr-db, or --tx-power-dbm with --noise-dbm, not both")
        return given
    name, noise = scenario_name(args), noise_dbm(args)
    if tx_power_dbm is not None and noise is not None:
        return tx_power_dbm - noise
    if name is None or tx_power_dbm is not None or args.noise_dbm is not None:
        raise ValueError("the power is unknown; give --snr-db, or --tx-power-dbm with --noise-dbm")
    return PRESETS[name].snr_db


def keep_inputs(targets: Iterable[Path | None], args: argparse.Namespace, more: Iterable[Any] = ()) -> None:
    """Refuse to write over a file that the command reads, or to write one file twice.

    The inputs are the files that the usual flags name, and any paths in `more`.
    """
    named = [
        getattr(args, name, None)
        for name in ("file", "alphabet", "transmission", "checkpoint", "metal", "empty", "groups")
    ]
    inputs = [path.expanduser() for path in (*named, *(args.states or ()), *more) if isinstance(path, Path)]
    written = [path.expanduser().resolve() for path in targets if path]
    for target in written:
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"{target} is an input of this command; write to another name")
        if written.count(target) > 1:
            raise ValueError(f"{target} is named for two outputs; give each its own name")


@contextlib.contextmanager
def writing() -> Iterator[None]:
    """Replace all the files that the block writes, or none. What it prints is shown only once they are."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, together():
        yield
    print(printed.getvalue(), end="")
