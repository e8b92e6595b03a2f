"""The flags that replace known channels by estimates from pilots, simulated or measured."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risbf_torch import checks
from risbf_torch.cli import options, source
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.estimate import estimate_channels
from risbf_torch.estimation.patterns import control_lines
from risbf_torch.experiments.feasibility import checked_patterns
from risbf_torch.experiments.knowledge import LEAST_SQUARES, named_prior
from risbf_torch.experiments.supply import Supply
from risbf_torch.io.containers import read_arrays
from risbf_torch.io.disk import existing
from risbf_torch.priors.files import NAMES

# Flags of other sources, and of simulated pilots, that measured observations leave no use for.
_NOT_MEASURED = (
    "scenario", "subcarriers", "set", "h_sr", "h_rd", "cascaded", "layout", "transpose",
    "conjugate_transpose", "n_patterns", "estimation_error", "ignore_coupling", "behind", "users_behind",
    "coupling", "error", "tx_ports", "ris_ports", "rx_ports", "reference_ohms",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser, many: dict[str, Any]) -> None:
    """`many` holds the settings of the flags that take several values."""
    add = parser.add_argument_group(
        "pilots", "With any of these, the methods see an estimate, and are scored on the true channels."
    ).add_argument
    add(
        "--n-patterns", "--patterns", type=int, metavar="N", **many,
        help="RIS patterns under which pilots are sent; by default as many as least squares needs",
    )  # fmt: skip
    add(
        "--pilot-snr-db", type=float, metavar="DB", **many,
        help="pilot power over noise power; by default the scenario's own, or else that of the data",
    )  # fmt: skip
    add(
        "--prior", metavar="NAME", **many,
        help=f"{LEAST_SQUARES} (the default), {', '.join(NAMES)}, sparse:ris=16x16,tx=8x8,rx=4x4 or a file"
        + "; each of several gets its own rows" * bool(many),
    )  # fmt: skip
    add("--random-patterns", action="store_true", help="in place of those designed for the prior")
    add("--n-taps", type=int, metavar="N", help="limit a wideband estimate to this many delays")
    add(
        "--pilots", type=Path, metavar="FILE",
        help="your own `patterns` or `states` [n_patterns, n_ris]; for solve, also what was `observed`",
    )  # fmt: skip


def inputs(args: argparse.Namespace) -> list[Path]:
    """The files that these flags may name."""
    names = args.prior if isinstance(args.prior, list) else [args.prior]
    return [Path(name) for name in (args.pilots, *names) if name]


def read(args: argparse.Namespace) -> dict[str, np.ndarray]:
    """The `patterns` and any `observed` of --pilots. The patterns are integers if they are states."""
    if args.pilots is None:
        return {}
    if args.random_patterns:
        raise ValueError("give either --pilots or --random-patterns, not both")
    arrays, is_matlab = read_arrays(existing(args.pilots), ("patterns", "states", "observed"))
    if ("patterns" in arrays) == ("states" in arrays):
        raise ValueError(
            f"{args.pilots}: it must hold either `patterns`, the coefficients [n_patterns, n_ris] that were "
            "set, or `states`, the numbers of their states counted from 0"
        )
    if "states" in arrays:
        states = arrays.pop("states")
        if (states != np.round(states.real)).any():
            raise ValueError(f"{args.pilots}: `states` must be whole numbers; name coefficients `patterns`")
        arrays["patterns"] = states.real.astype(np.int64)
    else:
        arrays["patterns"] = arrays["patterns"].astype(complex)
    if arrays["patterns"].ndim not in (2, 3):
        raise ValueError(
            f"{args.pilots}: the patterns must have shape [n_patterns, n_ris], "
            f"got {list(arrays['patterns'].shape)}"
        )
    if "observed" in arrays and args.command != "solve":
        raise ValueError(
            f"{args.pilots} holds measured observations, which have no true channels to score on; "
            "use risbf solve, or a file with the patterns alone"
        )
    if "observed" in arrays:
        arrays["observed"] = _with_all_axes(args, arrays["observed"], arrays["patterns"].shape[-2], is_matlab)
    return arrays


def _with_all_axes(
    args: argparse.Namespace, observed: np.ndarray, n_patterns: int, is_matlab: bool
) -> np.ndarray:
    """`observed` with the trailing axes of size 1 that MATLAB drops."""
    axes = (
        ["n_subcarriers"] * args.wideband + ["n_users"] * _is_multiuser(args) + ["n_patterns", "n_rx", "n_tx"]
    )
    sizes = {"n_patterns": n_patterns, "n_users": args.users, "n_rx": args.n_rx, "n_tx": args.n_tx}
    wanted = [size and int(np.prod(size)) for size in map(sizes.get, axes)]
    shapes = [
        shape
        for shape in (observed.shape + (1,) * n for n in range(3 if is_matlab else 1))
        if len(shape) >= len(axes)
        and all(w in (None, n) for w, n in zip(wanted[::-1], shape[::-1], strict=False))
    ]
    if len({shape[-len(axes) :] for shape in shapes}) != 1:
        named = ", ".join(str(size or axis) for size, axis in zip(wanted, axes, strict=True))
        raise ValueError(
            f"{args.pilots}: `observed` must have shape [..., {named}], got {list(observed.shape)}"
            + ", which fits in several ways; give --n-rx and --n-tx" * bool(shapes)
        )
    # Antennas before the patterns would otherwise pass for realisations.
    if shapes[0] != observed.shape and math.prod(shapes[0][: -len(axes)]) > 1 and args.n_tx is None:
        raise ValueError(
            f"{args.pilots}: `observed` {list(observed.shape)} is [..., {', '.join(axes)}] only with one "
            "transmit antenna; give --n-tx 1 if that is so, or else save its axes in that order"
        )
    return observed.reshape(shapes[0])


def _is_multiuser(args: argparse.Namespace) -> bool:
    return args.multiuser or args.users is not None


def settings(args: argparse.Namespace, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The flags as arguments of `rb.compare`, with the first value of any that has several."""
    given = {key: getattr(args, key) for key in ("n_patterns", "pilot_snr_db", "prior", "n_taps")}
    given = {key: value[0] if isinstance(value, list) else value for key, value in given.items()}
    patterns = "random" if args.random_patterns else arrays.get("patterns")
    return given | {"patterns": patterns, "estimation_error": args.estimation_error}


def blank_channels(args: argparse.Namespace, arrays: dict[str, np.ndarray]) -> Supply:
    """One all-zero channel with the sizes of the measurement, for which the link's flags can be checked."""
    reason = f"cannot go with the measured observations of {args.pilots}"
    if source.has_file(args):
        raise ValueError(f"a channel file {reason}")
    options.refuse(args, [flag for flag in _NOT_MEASURED if getattr(args, flag) not in (False, 0.0)], reason)
    if args.h_sd not in (None, "none"):
        raise ValueError(f"--h-sd {reason}, except as --h-sd none for a link without a direct path")
    *lead, _, n_rx, n_tx = arrays["observed"].shape
    n_ris, multiuser = arrays["patterns"].shape[-1], _is_multiuser(args)
    if args.n_ris is not None and np.prod(args.n_ris) != n_ris:
        raise ValueError(f"--n-ris disagrees with the {n_ris} elements of the patterns in {args.pilots}")
    args.from_file = True
    cascaded = np.zeros((*lead[len(lead) - args.wideband - multiuser :], n_ris, n_rx, n_tx))
    blank = Channels.from_cascaded(cascaded, wideband=args.wideband, multiuser=multiuser)
    return Supply(blank, 1, checks.whole("--seed", args.seed, 0))


def estimate(args: argparse.Namespace, arrays: dict[str, np.ndarray], blank: Supply, panel: Panel) -> Supply:
    """The channels that the measured observations give, described on stdout."""
    one = blank.part(0, 1)
    if args.prior in ("learned", "linear_mmse"):
        raise ValueError(f"--prior {args.prior} needs example channels; give the file that prior.save wrote")
    prior = named_prior(args.prior or LEAST_SQUARES, blank)
    patterns = checked_patterns(arrays["patterns"], panel, one.n_ris)
    # Least squares can measure the noise only by what is left over after the fit.
    n_unknowns = int(control_lines(panel, one.n_ris).max()) + 1 + (args.h_sd is None or bool(panel.stuck))
    unknown_snr = "auto" if prior is not None or patterns.shape[-2] > n_unknowns else None
    with torch.no_grad():
        channels = estimate_channels(
            patterns,
            arrays["observed"],
            one.wideband,
            args.n_taps,
            panel,
            multiuser=one.multiuser,
            direct=args.h_sd is None,
            prior=prior,
            pilot_snr_db=unknown_snr if args.pilot_snr_db is None else args.pilot_snr_db,
        )
    total = math.prod(channels.batch_shape)
    sizes = [("subcarrier", one.n_subcarriers)] * one.wideband + [("user", one.n_users)] * one.multiuser
    sizes += [("pattern", patterns.shape[-2]), ("receive antenna", one.n_rx), ("transmit antenna", one.n_tx)]
    axes = " x ".join(options.counted(size, noun) for noun, size in [("realisation", total), *sizes])
    print(f"{args.pilots}: observed is {axes}; {options.counted(one.n_ris, 'RIS element')}")
    print("The true channels are unknown, so the rates are those on the estimate.")
    if channels.error is None:
        print("No patterns are left over to measure the noise by; give --pilot-snr-db for an expected rate.")
    return Supply(
        channels, checks.whole("--count", total if args.count is None else args.count, 1, total), blank.seed
    )
