"""The flags that name the channels: a file, or a scenario to draw from."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch import checks
from risbf_torch.cli.options import counted, refuse, size
from risbf_torch.core.channels import Channels
from risbf_torch.experiments.supply import Supply
from risbf_torch.io.channels import named_files, read_channels
from risbf_torch.io.extras import EXTRAS
from risbf_torch.io.names import ROLES
from risbf_torch.scenarios.presets import PRESETS, preset

_PORTS = ("tx_ports", "ris_ports", "rx_ports")
_FILE_FLAGS = (*ROLES, *EXTRAS, "layout", "conjugate_transpose", "transpose", *_PORTS, "reference_ohms")
_SUBCARRIERS, _USERS = 16, 4
_NAMING = (
    "A NAME is a variable (G, link.G, data{2}.H, Gre+1j*Gim), FILE:NAME, or a file of one array (G.npy). "
    "To state its axes, write 'NAME: realisation user element subcarrier', say. The axes are realisation, "
    "realisation2, subcarrier, user, rx, tx, element, row, column, re/im and 1."
)


def hop(text: str) -> str:
    """A role, as h-sr or h_sr."""
    return text.replace("-", "_")


def add_arguments(parser: argparse.ArgumentParser, count: int, many: dict[str, Any]) -> None:
    """`many` holds the settings of the flags that may be swept."""
    parser.set_defaults(default_count=count)
    parser.add_argument(
        "file", nargs="?", type=Path, help=".npz, .pt, .mat or HDF5; without any file, channels are drawn"
    )
    add = parser.add_argument_group(
        "the channels", "With a file, a size is the one it must have."
    ).add_argument
    add("--wideband", action="store_true", help="one RIS setting for all subcarriers")
    add("--multiuser", action="store_true", help="several users, who hear each other's streams as noise")
    add("--users", type=int, metavar="N", help=f"implies --multiuser; default {_USERS} drawn", **many)
    add("--count", type=int, help=f"realisations; default all of a file, or {count} drawn")
    add("--seed", type=int, default=0, help="of the channels, the estimates and the random methods")
    add("--n-tx", type=size, metavar="N", help="a count or ROWSxCOLUMNS")
    add("--n-rx", type=size, metavar="N", help="of each user")
    add("--n-ris", type=size, metavar="N", **many)
    add(
        "--estimation-error",
        type=float,
        default=0.0,
        metavar="E",
        help="solve on estimates, score on the truth",
    )
    add = parser.add_argument_group("drawn channels").add_argument
    add("--scenario", choices=list(PRESETS), help="default fig3, the paper's first layout")
    add("--subcarriers", type=int, metavar="K", help=f"implies --wideband; default {_SUBCARRIERS}")
    add("--set", action="append", metavar="KEY=VALUE", help="any other setting, as in rx_position=[20,0]")
    add = parser.add_argument_group("channel files", _NAMING).add_argument
    add("--h-sr", metavar="NAME", help="the variable of the hop to the RIS")
    add("--h-rd", metavar="NAME", help="that of the hop from it")
    add("--h-sd", metavar="NAME", help="that of the direct link, or none to drop it")
    add("--cascaded", metavar="NAME", help="that of a matrix for each element, in place of the two hops")
    add("--coupling", metavar="NAME", help="that of the elements' scattering matrix, or none")
    add("--behind", metavar="NAME", help="that of the users who are behind a STAR panel, or none")
    add("--error", metavar="NAME", help="that of an estimate's mean squared error, or none")
    add("--layout", choices=["first", "last"], help="where the realisations are")
    hops: dict[str, Any] = {"type": hop, "nargs": "+", "action": "extend", "metavar": "HOP"}
    add("--conjugate-transpose", help="any of h_sr, h_rd, h_sd and cascaded, if saved as H^H", **hops)
    add("--transpose", help="the same, if saved as H^T", **hops)
    add = parser.add_argument_group(
        "a Touchstone file of the whole link",
        "PORTS are numbers from 1, as in 1-4,7, or the file's names, as in 'cell*'. The file is read at "
        "--frequencies; FIRST:LAST needs --subcarriers.",
    ).add_argument
    add("--tx-ports", metavar="PORTS", help="of the transmit antennas")
    add("--ris-ports", metavar="PORTS", help="of the elements, row by row")
    add("--rx-ports", metavar="PORTS", nargs="+", help="of the receive antennas; one PORTS for each user")
    add("--reference-ohms", type=float, metavar="OHMS", help="of the panel's states; default the file's")


def has_file(args: argparse.Namespace) -> bool:
    """Whether the channels are read, from the one file or from those of the hops."""
    return args.file is not None or args.cascaded is not None or None not in (args.h_sr, args.h_rd)


def inputs(args: argparse.Namespace) -> list[Path]:
    """The channel files that the command reads."""
    return [args.file] * (args.file is not None) + named_files(
        *(getattr(args, role) for role in (*ROLES, *EXTRAS))
    )


def supply(args: argparse.Namespace, n_ris: Any, n_users: int | None, swept: str = "") -> Supply:
    """The channels, described on stdout but for the size that is `swept` ("n_ris" or "users")."""
    seed = checks.whole("--seed", args.seed, 0)
    checks.number("--estimation-error", args.estimation_error, 0)
    if n_users is not None:
        checks.whole("--users", n_users)
    if args.shape is not None:
        if swept == "n_ris" or n_ris not in (None, args.shape, math.prod(args.shape)):
            raise ValueError("--shape and --n-ris both give the panel's size, and they disagree; give one")
        n_ris = args.shape
    given = {"n_tx": args.n_tx, "n_rx": args.n_rx, "n_ris": n_ris, "n_users": n_users}
    sizes = {name: value for name, value in given.items() if value is not None}
    multiuser = args.multiuser or args.users is not None
    args.from_file = has_file(args)
    if args.from_file:
        drawn = ("scenario", "set", *["subcarriers"] * (args.ris_ports is None))
        refuse(args, drawn, "describes drawn channels and cannot go with a file")
        hints: dict[str, Any] = {name: getattr(args, name) for name in _FILE_FLAGS}
        if args.rx_ports is not None:
            users = [[ports] for ports in args.rx_ports]
            hints |= {"rx_ports": users if len(users) > 1 else users[0], "frequencies": _frequencies(args)}
        hints |= {name: math.prod(n) if isinstance(n, tuple) else n for name, n in sizes.items()}
        channels = _read(args.file, wideband=args.wideband, multiuser=multiuser, **hints)
        total = math.prod(channels.batch_shape)
        return Supply(
            channels, checks.whole("--count", total if args.count is None else args.count, 1, total), seed
        )

    refuse(args, _FILE_FLAGS, "describes a channel file, but none was given")
    if args.wideband or args.subcarriers is not None:
        sizes["n_subcarriers"] = _SUBCARRIERS if args.subcarriers is None else args.subcarriers
    if multiuser:
        sizes.setdefault("n_users", _USERS)
    name = args.scenario or "fig3"
    settings = _settings(args.set or [])
    for flag, key in (("users", "n_users"), ("shape", "n_ris")):
        refuse(args, [flag] * (key in settings), f"and --set both give {key}; give one")
    scenario = preset(name, **(sizes | settings))
    count = checks.whole("--count", args.default_count if args.count is None else args.count)
    n_tx, n_ris, n_rx = map(math.prod, scenario.grids())
    band = f", {scenario.n_subcarriers} subcarriers" if scenario.n_subcarriers else ""
    counts = [counted(n_tx, "transmit antenna"), *[counted(n_ris, "RIS element")] * (swept != "n_ris")]
    counts.append(counted(n_rx, "receive antenna"))
    if scenario.n_users:
        counts[-1] = f"{'users' if swept == 'users' else counted(scenario.n_users, 'user')} with {counts[-1]}"
    print(f"{name} scenario, seed {seed}: {counted(count, 'realisation')}{band}; {', '.join(counts)}")
    return Supply(scenario, count, seed)


def parse_frequencies(words: list[str]) -> tuple[list[float], bool]:
    """The hertz of --frequencies, and whether they are the FIRST:LAST of a band."""
    span = len(words) == 1 and words[0].count(":") == 1
    try:
        return [float(word) for word in (words[0].split(":") if span else words)], span
    except ValueError:
        raise ValueError(
            f"--frequencies must be hertz, as in 3.6e9 or 3.5e9:3.7e9; got {' '.join(words)}"
        ) from None


def _frequencies(args: argparse.Namespace) -> Any:
    """The hertz at which to read a Touchstone file of the link, or None."""
    hertz, span = parse_frequencies(args.frequencies or [])
    if span != (args.subcarriers is not None):
        raise ValueError("with a Touchstone file, --frequencies FIRST:LAST and --subcarriers go together")
    if span:
        return np.linspace(hertz[0], hertz[1], checks.whole("--subcarriers", args.subcarriers))
    return hertz[0] if len(hertz) == 1 else hertz or None


def _read(file: Path | None, **arguments: Any) -> Channels:
    """Read and describe the channels. An error is one line, so its readings are printed above it."""

    def show(text: str) -> None:
        print(re.sub(r"  \(in Python: .*", "", text))

    try:
        return read_channels(file, report=show, **arguments)
    except ValueError as error:
        head, _, readings = str(error).partition("\n")
        if "(in Python" not in readings:
            raise
        show(f"The readings that fit:\n{readings}")
        first = re.findall(r"--.*(?=  \(in Python)", readings)[0]
        head = head.removesuffix(":").replace("of these", "of the readings above")
        raise ValueError(f"{head}, such as {first}") from error


def _settings(pairs: list[str]) -> dict[str, Any]:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        parsed = OverridesParser.create().parse_overrides(pairs)
        return {override.key_or_group: override.value() for override in parsed}
    except HydraException as error:
        raise ValueError(
            f"--set must be KEY=VALUE, as in rx_position=[20,0]; got {' '.join(pairs)}"
        ) from error
