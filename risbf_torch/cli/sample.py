"""`risbf sample`: write a file of channels as plain arrays, to show the layout that needs no explaining."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from risbf_torch import checks
from risbf_torch.io.disk import check_target, save_arrays
from risbf_torch.scenarios.presets import PRESETS, preset

# Every size differs from the others, so that the printed shapes cannot be misread.
_SIZES = {"n_tx": 64, "n_ris": 256, "n_rx": 8}
_COUNT = 20
_MEANINGS = {
    "h_sr": ("RIS elements", "transmit antennas", "from the transmitter to the RIS"),
    "h_rd": ("receive antennas", "RIS elements", "from the RIS to the receiver"),
    "h_sd": ("receive antennas", "transmit antennas", "the direct link, which may be left out"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=".mat or .npz")
    parser.add_argument("--users", type=int, metavar="N", help="several users, in place of one receiver")
    parser.add_argument("--count", type=int, default=_COUNT, help=f"realisations; default {_COUNT}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> None:
    path = check_target(args.file, (".mat", ".npz"))
    if path.exists() and not args.force:
        raise ValueError(f"{path} exists, and may hold your own channels; give another name, or --force")
    n_users = None if args.users is None else checks.whole("--users", args.users)
    scenario = preset("fig3", n_users=n_users, **_SIZES)
    channels = scenario.draw(checks.whole("--count", args.count), checks.whole("--seed", args.seed, 0))
    arrays = {name: part.numpy() for name, part in channels.parts.items()}
    save_arrays(path, arrays)
    print(f"Wrote {path}: complex amplitude gains, path loss included, with H = h_sd + h_rd diag(phi) h_sr")
    for name, array in arrays.items():
        *matrix_axes, meaning = _MEANINGS[name]
        axes = ["realisations", *["users"] * (array.ndim - 3), *matrix_axes]
        sizes = " x ".join(f"{n} {axis}" for n, axis in zip(array.shape, axes, strict=True))
        print(f"  {name}  {sizes}: {meaning}")
    flags = f"--snr-db {PRESETS['fig3'].snr_db:g}" + " --multiuser" * channels.multiuser
    print(f"Next: risbf solve {shlex.quote(str(path))} {flags}")
