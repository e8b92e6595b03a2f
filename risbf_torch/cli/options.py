"""The flags that `solve` and `compare` share: the channels, the power and the hardware."""

from __future__ import annotations

import argparse
import cmath
import math
from pathlib import Path
from typing import Any

from risbf_torch import checks
from risbf_torch.experiments.supply import Supply
from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.channels import read_channels
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.scenarios.presets import NOISE_DBM, PRESETS, preset

CONTINUOUS = "continuous"
_FILE_FLAGS = ("h_sr", "h_rd", "h_sd", "layout")
_SHOWN_STATES = 8
_SIZES = ("n_tx", "n_rx", "n_ris")


def bits(text: str) -> int | str:
    if text.lower() in (CONTINUOUS, "none", "null"):
        return CONTINUOUS
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be 1 to 8 or {CONTINUOUS}, got {text!r}")
    return int(text)


def size(text: str) -> int | tuple[int, int]:
    """A count, or ROWSxCOLUMNS."""
    rows, cross, columns = text.lower().partition("x")
    return (int(rows), int(columns)) if cross else int(text)


def add_arguments(parser: argparse.ArgumentParser, count: int, several: bool) -> None:
    """With `several`, the power, the bits and the panel size each take a list."""
    many: dict[str, Any] = {"nargs": "+"} if several else {}
    parser.set_defaults(default_count=count)
    parser.add_argument(
        "file", nargs="?", type=Path, help=".npz, .pt or .mat; without one, channels are drawn"
    )
    add = parser.add_argument_group("the link").add_argument
    add("--streams", type=int, help="default 2, or 1 with a single antenna")
    add("--bits", type=bits, help=f"1 to 8 or {CONTINUOUS}; default 1", **many)
    add("--alphabet", type=Path, metavar="CSV", help="measured states, in place of --bits")
    add("--amplitude", type=float, help="of the ideal states; default 1")
    add("--snr-db", type=float, metavar="DB", help="transmit power over noise power", **many)
    add("--tx-power-dbm", type=float, metavar="DBM", help="with --noise-dbm, in place of --snr-db", **many)
    add("--noise-dbm", type=float, metavar="DBM", help=f"{NOISE_DBM:g} in the paper's scenarios")
    add(
        "--estimation-error",
        type=float,
        default=0.0,
        metavar="E",
        help="solve on estimates, score on the truth",
    )
    add("--effort", type=int, help="of the search; default 2")
    add = parser.add_argument_group("the channels").add_argument
    add("--wideband", action="store_true", help="one RIS setting for all subcarriers")
    add("--count", type=int, help=f"realisations; default all of a file, or {count} drawn")
    add("--seed", type=int, default=0, help="of the channels, the estimates and the random methods")
    add(
        "--n-tx",
        type=size,
        metavar="N",
        help="a count or ROWSxCOLUMNS; with a file, the count that it must have",
    )
    add("--n-rx", type=size, metavar="N")
    add("--n-ris", type=size, metavar="N", **many)
    add = parser.add_argument_group("drawn channels").add_argument
    add("--scenario", choices=list(PRESETS), help="default fig3, the paper's first layout")
    add("--subcarriers", type=int, metavar="K", help="implies --wideband; default 16")
    add("--set", action="append", metavar="KEY=VALUE", help="any other setting, as in rx_position=[20,0]")
    add = parser.add_argument_group("channel files").add_argument
    add("--h-sr", metavar="NAME", help="the variable of the hop to the RIS")
    add("--h-rd", metavar="NAME", help="that of the hop from it")
    add("--h-sd", metavar="NAME", help="that of the direct link, or none to drop it")
    add("--layout", choices=["first", "last"], help="where the realisations are")


def _refuse(args: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def supply(args: argparse.Namespace, n_ris: Any, swept: bool = False) -> Supply:
    """The channels, described on stdout; without the panel's size, if that is `swept`."""
    seed = checks.whole("--seed", args.seed, 0)
    checks.number("--estimation-error", args.estimation_error, 0)
    sizes = {
        name: value
        for name, value in zip(_SIZES, (args.n_tx, args.n_rx, n_ris), strict=True)
        if value is not None
    }
    if args.file is not None:
        _refuse(
            args, ("scenario", "subcarriers", "set"), "describes drawn channels and cannot go with a file"
        )
        counts = {
            name: math.prod(value) if isinstance(value, tuple) else value for name, value in sizes.items()
        }
        hints: dict[str, Any] = {name: getattr(args, name) for name in _FILE_FLAGS} | counts
        channels = read_channels(args.file, args.wideband, report=print, **hints)
        total = math.prod(channels.batch_shape)
        return Supply(
            channels, checks.whole("--count", total if args.count is None else args.count, 1, total), seed
        )

    _refuse(args, _FILE_FLAGS, "describes a channel file, but none was given")
    if args.wideband or args.subcarriers is not None:
        sizes["n_subcarriers"] = 16 if args.subcarriers is None else args.subcarriers
    name = args.scenario or "fig3"
    scenario = preset(name, **(sizes | _settings(args.set or [])))
    count = checks.whole("--count", args.default_count if args.count is None else args.count)
    n_tx, n_ris, n_rx = map(math.prod, scenario.grids())
    band = f", {scenario.n_subcarriers} subcarriers" if scenario.n_subcarriers else ""
    print(
        f"{name} scenario, seed {seed}: {count} realisation{'s' * (count > 1)}{band}; "
        f"{n_tx} transmit antennas, {f'{n_ris} RIS elements, ' * (not swept)}{n_rx} receive antennas"
    )
    return Supply(scenario, count, seed)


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


def hardware(args: argparse.Namespace, resolution: int | str | None) -> dict[str, Any]:
    """The arguments of `DACBPG` that the user set."""
    chosen = {"n_streams": args.streams, "amplitude": args.amplitude}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if args.alphabet is not None:
        if resolution is not None:
            raise ValueError("give either --bits or --alphabet, not both")
        chosen["alphabet"] = read_alphabet(args.alphabet)
    elif resolution is not None:
        chosen["bits"] = None if resolution == CONTINUOUS else resolution
    return chosen


def with_defaults(chosen: dict[str, Any], channels: Supply, checkpoint: Path | None = None) -> dict[str, Any]:
    """`chosen`, completed from a checkpoint if there is one."""
    if checkpoint is not None:
        model = load_checkpoint(checkpoint, **chosen)
    else:
        one = channels.part(0, 1)
        chosen = {"n_streams": min(2, one.n_tx, one.n_rx)} | chosen
        model = DACBPG(**chosen)
    kept = {name: model._arguments[name] for name in ("n_streams", "bits", "amplitude")}
    return kept | {"alphabet": model._arguments["alphabet"] and model._alphabet.basis}


def describe(link: dict[str, Any]) -> str:
    if link["alphabet"] is not None:
        states = f"{len(link['alphabet'])} measured states"
    else:
        states = (
            "continuous phases" if link["bits"] is None else f"{link['bits']} bit{'s' * (link['bits'] > 1)}"
        )
    return f"{link['n_streams']} stream{'s' * (link['n_streams'] > 1)}, {states}"


def show(link: dict[str, Any], remark: str = "") -> None:
    """Print the hardware, and what was understood of a table of states."""
    print(describe(link) + remark)
    states = link["alphabet"] or ()
    for index, state in enumerate(states[:_SHOWN_STATES]):
        degrees = math.degrees(cmath.phase(state))
        print(f"  state {index}: amplitude {abs(state):.3f}, phase {degrees:.1f} degrees")
    if states[_SHOWN_STATES:]:
        print(f"  and {len(states) - _SHOWN_STATES} more")


def keep_inputs(targets: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse to write over a file that the command reads."""
    for target in (path.expanduser() for path in targets if path):
        if target.exists() and any(
            path and path.expanduser().exists() and target.samefile(path.expanduser()) for path in inputs
        ):
            raise ValueError(f"{target} is an input of this command; write to another name")
