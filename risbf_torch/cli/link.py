"""The flags that describe the link: the panel, the streams, and how several users share the rate."""

from __future__ import annotations

import argparse
import cmath
import math
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch.cli import options
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_weights
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Solver
from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.disk import existing
from risbf_torch.io.panel import read_panel
from risbf_torch.models.checkpoints import load_checkpoint, load_pretrained
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.scenarios import Scenario
from risbf_torch.solvers.dispatch import solve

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
    add = parser.add_argument_group("the panel", "Elements count row by row, from 0.").add_argument
    add("--bits", type=bits, help=f"1 to 8 or {CONTINUOUS}; default 1", **many)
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
    add("--shape", type=options.shape, metavar="ROWSxCOLUMNS")
    add(
        "--groups", type=groups, metavar="HOW",
        help="what shares a control line: rows, columns, tiles of ROWSxCOLUMNS, or a text file of labels",
    )  # fmt: skip
    add(
        "--stuck", type=stuck, nargs="+", action="extend", metavar="ELEMENT=STATE",
        help="with continuous phases, the state is a coefficient such as 1.0",
    )  # fmt: skip


@dataclass(frozen=True)
class Link:
    """What every method of a command is given. `utility` and `weights` are for several users."""

    n_users: int
    n_streams: int
    panel: Panel
    utility: str | None
    weights: list[float] | None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that `solve`, `DACBPG` and the loaders share."""
        return {"n_streams": self.n_streams, "panel": self.panel, "utility": self.utility or "sum"}

    def network(self, args: argparse.Namespace, method: str, checkpoint: Path | None = None) -> Any:
        """Exact mode or a trained network, as a solver that can also keep a history."""
        arguments = self.arguments | options.solver_flags(args, method)
        if checkpoint is not None:
            model = load_checkpoint(checkpoint, **arguments)
        elif method == "unfolded":
            model = load_pretrained(multiuser=self.n_users > 1, **arguments)
        else:
            model = DACBPG(**arguments)
        return partial(model.requires_grad_(False), weights=self.weights)

    def solver(self, args: argparse.Namespace, method: str, checkpoint: Path | None = None) -> Solver:
        if checkpoint is not None:
            return self.network(args, method, checkpoint)
        own = options.solver_flags(args, method)
        return partial(solve, **self.arguments, **own, method=method, weights=self.weights, seed=args.seed)

    def record(self) -> dict[str, Any]:
        """As plain types, for a file of settings."""
        own: dict[str, Any] = {"bits": 1, "amplitude": 1.0} | self.panel.arguments()
        table, labels = own.pop("states", None), own.pop("groups")
        own["alphabet"] = None if table is None else table.squeeze().tolist()
        own["groups"] = None if labels is None else labels.tolist()
        return {"n_streams": self.n_streams, **own, "utility": self.utility, "weights": self.weights}

    def facts(self) -> dict[str, str]:
        """A few words on each part."""
        panel, own = self.panel, self.panel.arguments()
        facts = {"streams": options.counted(self.n_streams, "stream") + " each" * bool(self.utility)}
        if "states" in own:
            facts["bits"] = f"{panel.n_states} measured states"
        else:
            facts["bits"] = "continuous phases" if panel.continuous else options.counted(own["bits"], "bit")
        if own["groups"] is not None:
            facts["groups"] = options.counted(int(own["groups"].max()) + 1, "control line")
        if panel.stuck:
            facts["stuck"] = options.counted(len(panel.stuck), "stuck element")
        return facts | ({"utility": f"utility {self.utility}"} if self.utility else {})

    def __str__(self) -> str:
        return ", ".join(self.facts().values())

    def show(self, args: argparse.Namespace, remark: str = "") -> None:
        """Print the link, and what was understood of a table of states, unless its reader has."""
        print(f"{self}{remark}")
        measured = (
            "states" in self.panel.arguments() and not args.states and self.panel.states.shape[:2] == (1, 1)
        )
        states = self.panel.states[0, 0].tolist() if measured else []
        for index, state in enumerate(states[:_SHOWN_STATES]):
            degrees = math.degrees(cmath.phase(state))
            print(f"  state {index}: amplitude {abs(state):.3f}, phase {degrees:.1f} degrees")
        if states[_SHOWN_STATES:]:
            print(f"  and {len(states) - _SHOWN_STATES} more")


def check_flags(args: argparse.Namespace) -> None:
    """What can be refused before a long file is read."""
    kinds = [f"--{name}" for name in ("bits", "alphabet", "states") if getattr(args, name) is not None]
    if len(kinds) > 1:
        raise ValueError(f"give either {kinds[0]} or {kinds[1]}, not both")
    if args.states is None:
        options.refuse(args, _READER_FLAGS, "belongs to --states, which was not given")
    for resolution in args.bits if isinstance(args.bits, list) else [args.bits]:
        Panel(**ideal(resolution))
    if len(dict(args.stuck or ())) < len(args.stuck or ()):
        raise ValueError("--stuck names an element twice")


def ideal(resolution: int | str | None) -> dict[str, Any]:
    """Arguments of `Panel` for a value of --bits."""
    return {} if resolution is None else {"bits": None if resolution == CONTINUOUS else resolution}


def measured(args: argparse.Namespace, supply: Supply) -> dict[str, Any]:
    """Arguments of `Panel` for --alphabet or --states."""
    if args.states is None:
        return {} if args.alphabet is None else {"states": read_alphabet(args.alphabet)}
    hertz = args.frequencies and _frequencies(args.frequencies, supply.part(0, 1).n_subcarriers)
    files = args.states if len(args.states) > 1 else args.states[0]
    return {
        "states": read_panel(
            files, hertz, parameter=args.parameter, metal=args.metal, empty=args.empty
        ).states
    }


def _frequencies(words: list[str], n_subcarriers: int) -> Any:
    span = len(words) == 1 and words[0].count(":") == 1
    try:
        hertz = [float(word) for word in (words[0].split(":") if span else words)]
    except ValueError:
        raise ValueError(
            f"--frequencies must be hertz, as in 3.6e9 or 3.5e9:3.7e9; got {' '.join(words)}"
        ) from None
    if len(hertz) == 1:
        return hertz[0]
    if n_subcarriers == 1 or not (span or len(hertz) == n_subcarriers):
        raise ValueError(
            f"--frequencies must be one value or one for each subcarrier, got {' '.join(words)} for channels "
            f"with {options.counted(n_subcarriers, 'subcarrier')}"
        )
    return np.linspace(hertz[0], hertz[1], n_subcarriers) if span else hertz


def build(
    args: argparse.Namespace,
    states: dict[str, Any],
    supply: Supply,
    n_ris: Any,
    checkpoint: Path | None = None,
) -> Link:
    """The link that the flags describe, completed from a checkpoint if there is one.

    Args:
        states: From `ideal` or `measured`.
        n_ris: This point's value of --n-ris.
    """
    one = supply.part(0, 1)
    n_streams, utility, own = 1 if one.multiuser else min(2, one.n_tx, one.n_rx), "sum", {}
    if checkpoint is not None:
        known = args.utility or (None if one.multiuser else "sum")
        model = load_checkpoint(checkpoint, **({"utility": known} if known else {}))
        n_streams, utility, own = model.n_streams, str(model.utility), model.panel.arguments()
        if model._arguments["panel"] is None and model._arguments["alphabet"] is None:
            own = Panel(model._arguments["bits"], amplitude=model._arguments["amplitude"]).arguments()
        if states:
            own = {name: own[name] for name in ("shape", "groups", "stuck")}
    shape = args.shape or (n_ris if isinstance(n_ris, tuple) else None)
    if isinstance(supply.source, Scenario):
        shape = supply.source.grids()[1]
    if shape is None and own.get("shape") is None and isinstance(args.groups, str | tuple):
        raise ValueError("--groups needs the panel's --shape ROWSxCOLUMNS, and so one size of a file's panel")
    labels = _labels(args.groups) if isinstance(args.groups, Path) else args.groups
    given = {
        "amplitude": args.amplitude,
        "shape": shape,
        "groups": labels,
        "stuck": args.stuck and dict(args.stuck),
    }
    panel = Panel(**own | states | {name: value for name, value in given.items() if value is not None})
    panel.labels(one.n_ris)
    n_streams = n_streams if args.streams is None else args.streams
    if not one.multiuser:
        options.refuse(args, ("weights", "utility"), "is for several users; add --multiuser or --users")
        return Link(1, n_streams, panel, None, None)
    return Link(one.n_users, n_streams, panel, args.utility or utility, _weights(args, one))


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
        lines = existing(path).read_text("utf-8-sig").replace(",", " ").replace(";", " ").splitlines()
        if not any(line.partition("#")[0].strip() for line in lines):
            raise ValueError("it is empty")
        return np.loadtxt(lines, ndmin=1)
    except ValueError as error:
        raise ValueError(
            f"{path}: --groups wants a number for each element, in a list or a grid: {error}"
        ) from None
