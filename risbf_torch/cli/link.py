"""The flags that describe the link: the panel, the streams, and how several users share the rate."""

from __future__ import annotations

import argparse
import cmath
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch import checks
from risbf_torch.cli import options, source
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_weights
from risbf_torch.core.star import PROTOCOLS
from risbf_torch.experiments.methods import Setup
from risbf_torch.experiments.supply import Supply
from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.disk import existing
from risbf_torch.io.panel import read_panel
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.scenarios import Scenario

CONTINUOUS = "continuous"
_SHOWN_STATES = 8
_READER_FLAGS = ("frequencies", "parameter", "metal", "empty")


def bits(text: str) -> int | str:
    if text.lower() in (CONTINUOUS, "none", "null"):
        return CONTINUOUS
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be 1 to 8 or {CONTINUOUS}, got {text!r}")
    return int(text)


def groups(text: str) -> str | tuple[int, int] | Path:
    if re.fullmatch(r"\d+[xX]\d+", text):
        return options.shape(text)
    return text if text in ("rows", "columns") else Path(text)


def stuck(text: str) -> tuple[int, int | complex]:
    element, _, state = text.partition("=")
    try:
        return int(element), int(state) if re.fullmatch(r"-?\d+", state) else complex(state)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be ELEMENT=STATE, as in 17=0; got {text!r}") from None


def add_arguments(parser: argparse.ArgumentParser, many: dict[str, Any]) -> None:
    """`many` holds the settings of the flags that may be swept."""
    add = parser.add_argument_group("the link").add_argument
    add("--streams", type=int, help="for each user; default 2, or 1 with several users or a single antenna")
    add("--weights", type=float, nargs="+", metavar="W", help="one for each user; default 1")
    add("--utility", choices=["sum", "min", "log"], help="of several users' weighted rates; default sum")
    add(
        "--users-behind",
        type=int,
        nargs="+",
        metavar="USER",
        help="the users behind a STAR panel, counted from 0",
    )
    add_panel_arguments(parser, many)


def add_panel_arguments(parser: argparse.ArgumentParser, many: dict[str, Any] | None = None) -> None:
    """The flags of the hardware alone."""
    add = parser.add_argument_group("the panel", "Elements count row by row, from 0.").add_argument
    add("--bits", type=bits, help=f"1 to 8 or {CONTINUOUS}; default 1", **(many or {}))
    add("--amplitude", type=float, help="of the ideal states; default 1")
    add("--alphabet", type=Path, metavar="CSV", help="measured states, in place of --bits")
    add(
        "--states", type=Path, nargs="+", metavar="FILE",
        help="the same against frequency: one table, or a Touchstone file for each state, in order",
    )  # fmt: skip
    add(
        "--frequencies", nargs="+", metavar="HZ",
        help="at which to read --states: one for all subcarriers, one for each, or FIRST:LAST evenly spaced",
    )  # fmt: skip
    add("--parameter", metavar="SIJ", help="of the Touchstone files; default S11")
    add("--metal", type=Path, metavar="FILE", help="the same measurement of a metal plate")
    add("--empty", type=Path, metavar="FILE", help="and that of the empty holder")
    add("--star", choices=PROTOCOLS, help="a STAR panel, which also transmits; each phase has --bits")
    add(
        "--splits",
        type=float,
        nargs="+",
        metavar="SHARE",
        help="of --star's power that it may reflect; default 0.5",
    )
    add("--transmission", type=Path, metavar="CSV", help="a STAR panel's measured states, beside --alphabet")
    add("--shape", type=options.shape, metavar="ROWSxCOLUMNS")
    add(
        "--groups", type=groups, metavar="HOW",
        help="what shares a control line: rows, columns, tiles of ROWSxCOLUMNS, or a text file of labels",
    )  # fmt: skip
    add(
        "--stuck", type=stuck, nargs="+", action="extend", metavar="ELEMENT=STATE",
        help="with continuous phases, the state is a coefficient such as 1.0",
    )  # fmt: skip


def show(args: argparse.Namespace, setup: Setup, remarks: Iterable[str] = (), without: str = "") -> None:
    """Print a line with the link's facts, but for the one named `without`, and then its states."""
    print(", ".join([*(fact for key, fact in setup.facts().items() if key != without), *remarks]))
    show_states(args, setup.panel)


def show_states(args: argparse.Namespace, panel: Panel) -> None:
    """Print what was understood of a table of states, unless its reader has printed that."""
    one_table = "states" in panel.arguments() and not args.states and panel.states.shape[:2] == (1, 1)
    states = panel.states[0, 0].tolist() if one_table else []
    for index, state in enumerate(states[:_SHOWN_STATES]):
        back = "" if panel.transmission is None else f"; transmits {_polar(panel.transmission[0, 0, index])}"
        print(f"  state {index}: {_polar(state)}{back}")
    if states[_SHOWN_STATES:]:
        print(f"  and {len(states) - _SHOWN_STATES} more")


def _polar(value: Any) -> str:
    return f"amplitude {abs(value):.3f}, phase {math.degrees(cmath.phase(value or 0)):.1f} degrees"


def panel_from_flags(args: argparse.Namespace) -> Panel:
    """The panel that the flags of `add_panel_arguments` describe, for a command that has no channels."""
    check_flags(args)
    return _panel(args, ideal(args, args.bits) | measured(args, 1), args.shape)


def check_flags(args: argparse.Namespace) -> None:
    """Refuse what can be refused before a long file is read."""
    kinds = [f"--{name}" for name in ("bits", "alphabet", "states") if getattr(args, name) is not None]
    if len(kinds) > 1:
        raise ValueError(f"give either {kinds[0]} or {kinds[1]}, not both")
    if args.states is None:
        # A Touchstone file of channels is read at --frequencies too.
        options.refuse(
            args,
            _READER_FLAGS[bool(getattr(args, "ris_ports", None)) :],
            "belongs to --states, which was not given",
        )
    if args.star is None:
        options.refuse(args, ["splits"], "belongs to --star, which was not given")
    else:
        options.refuse(
            args, ("alphabet", "states", "amplitude"), "cannot go with the lossless states of --star"
        )
    if args.alphabet is None:
        options.refuse(args, ["transmission"], "needs --alphabet, with the same states' reflection")
    for resolution in args.bits if isinstance(args.bits, list) else [args.bits]:
        Panel(**ideal(args, resolution))
    if len(dict(args.stuck or ())) < len(args.stuck or ()):
        raise ValueError("--stuck names an element twice")


def ideal(args: argparse.Namespace, resolution: int | str | None) -> dict[str, Any]:
    """Arguments of `Panel` for a value of --bits, and for --star."""
    if args.star is not None:
        if isinstance(resolution, str):
            raise ValueError(f"--star is a table of states, so --bits must be a number, got {resolution}")
        star = Panel.star(args.star, 1 if resolution is None else resolution, splits=args.splits)
        return {"states": star.states, "transmission": star.transmission}
    return {} if resolution is None else {"bits": None if resolution == CONTINUOUS else resolution}


def measured(args: argparse.Namespace, n_subcarriers: int) -> dict[str, Any]:
    """Arguments of `Panel` for --alphabet and --transmission, or for --states."""
    if args.states is None:
        tables = {"states": args.alphabet, "transmission": args.transmission}
        return {side: read_alphabet(path) for side, path in tables.items() if path is not None}
    hertz = args.frequencies and _frequencies(args.frequencies, n_subcarriers)
    files = args.states if len(args.states) > 1 else args.states[0]
    return {
        "states": read_panel(
            files, hertz, parameter=args.parameter, metal=args.metal, empty=args.empty
        ).states
    }


def _frequencies(words: list[str], n_subcarriers: int) -> Any:
    hertz, span = source.parse_frequencies(words)
    if len(hertz) == 1:
        return hertz[0]
    if n_subcarriers == 1 or not (span or len(hertz) == n_subcarriers):
        raise ValueError(
            f"--frequencies must be one value or one for each subcarrier, got {' '.join(words)} for channels "
            f"with {options.counted(n_subcarriers, 'subcarrier')}"
        )
    return np.linspace(hertz[0], hertz[1], n_subcarriers) if span else hertz


def with_users_behind(args: argparse.Namespace, supply: Supply) -> Supply:
    """The channels, with the users of --users-behind on the far side of the panel."""
    if args.users_behind is None:
        return supply
    n_users = supply.part(0, 1).n_users
    if isinstance(supply.source, Scenario) and isinstance(args.users, list):
        n_users = max(args.users)
    for user in args.users_behind:
        checks.whole("each user of --users-behind", user, 0, n_users - 1)
    return supply.changed(behind=tuple(user in args.users_behind for user in range(n_users)))


def build(
    args: argparse.Namespace,
    states: dict[str, Any],
    supply: Supply,
    n_ris: Any,
    checkpoint: Path | None = None,
) -> Setup:
    """The link that the flags describe, completed from a checkpoint if there is one.

    Args:
        args: The flags.
        states: Arguments of `Panel`, from `ideal` or `measured`.
        supply: The channels.
        n_ris: This point's value of --n-ris.
        checkpoint: A network whose streams, utility and panel hold where no flag gives them.
    """
    one = supply.part(0, 1)
    n_streams, utility, own = 1 if one.multiuser else min(2, one.n_tx, one.n_rx), "sum", {}
    if checkpoint is not None:
        known = args.utility or (None if one.multiuser else "sum")
        model = load_checkpoint(checkpoint, **({"utility": known} if known else {}))
        n_streams, utility, own = model.n_streams, str(model.utility), model.panel.arguments()
        if states:
            own = {name: own[name] for name in ("shape", "groups", "stuck")}
    shape = args.shape or (n_ris if isinstance(n_ris, tuple) else None)
    if isinstance(supply.source, Scenario):
        shape = supply.source.grids()[1]
    panel = _panel(args, own | states, shape)
    panel.labels(one.n_ris)
    if one.behind is not None and one.behind.any() and panel.transmission is None:
        raise ValueError(
            "users behind the panel need a STAR panel; give --star, or --alphabet with --transmission"
        )
    n_streams = n_streams if args.streams is None else args.streams
    if not one.multiuser:
        options.refuse(args, ("weights", "utility"), "is for several users; add --multiuser or --users")
        return Setup(n_streams, panel, seed=args.seed, backend=args.backend)
    weights = _weights(args, one)
    return Setup(n_streams, panel, one.n_users, weights, args.utility or utility, args.seed, args.backend)


def _panel(args: argparse.Namespace, arguments: dict[str, Any], shape: tuple[int, int] | None) -> Panel:
    """A panel of these `arguments`, with whatever the flags change in them."""
    if shape is None and arguments.get("shape") is None and isinstance(args.groups, str | tuple):
        raise ValueError("--groups needs the panel's --shape ROWSxCOLUMNS, and so one size of a file's panel")
    given = {
        "amplitude": args.amplitude,
        "shape": shape,
        "groups": _labels(args.groups) if isinstance(args.groups, Path) else args.groups,
        "stuck": args.stuck and dict(args.stuck),
    }
    return Panel(**arguments | {name: value for name, value in given.items() if value is not None})


def _weights(args: argparse.Namespace, one: Channels) -> list[float] | None:
    """A sweep of the users takes the first weights at each point."""
    if args.weights is None:
        return None
    most = max(args.users) if isinstance(args.users, list) else one.n_users
    if len(args.weights) != most:
        raise ValueError(f"--weights must be one for each of the {most} users, got {len(args.weights)}")
    return check_weights(args.weights[: one.n_users], one).tolist()


def _labels(path: Path) -> np.ndarray:
    if not path.expanduser().exists():
        raise ValueError(
            f"--groups must be rows, columns, ROWSxCOLUMNS or a file of labels, got {str(path)!r}"
        )
    try:
        text = re.sub(r"\Asep=.", "", existing(path).read_text("utf-8-sig"))  # a spreadsheet's first line
        lines = re.sub('[,;"]', " ", text).splitlines()
        if not any(line.partition("#")[0].strip() for line in lines):
            raise ValueError("it is empty")
        return np.loadtxt(lines, ndmin=1)
    except ValueError as error:
        raise ValueError(
            f"{path}: --groups wants a number for each element, in a list or a grid: {error}"
        ) from None
