"""`risbf reproduce`: published figures, measured and drawn again."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

from risbf_torch import checks
from risbf_torch.io.disk import check_folder

_FULL, _QUICK = 1000, 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "figure",
        choices=["fig2", "fig3", "fig4", "all", "pilots"],
        help="one of the paper's figures, or all three; or the benchmark of estimation from pilots",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help=f"only {_QUICK} realisations")
    size.add_argument("--count", type=int, help=f"realisations; default {_FULL}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER", help="default results")
    parser.epilog = "An interrupted run goes on from its finished points when it is started again."


def run(args: argparse.Namespace) -> None:
    from risbf_torch.experiments import paper, pilot_benchmark

    count = checks.whole("--count", args.count if args.count is not None else _QUICK if args.quick else _FULL)
    seed, folder = checks.whole("--seed", args.seed, 0), args.out.expanduser()
    check_folder(folder)
    for name in paper.FIGURES if args.figure == "all" else [args.figure]:
        began = time.perf_counter()
        if name == pilot_benchmark.NAME:
            pilot_benchmark.reproduce(folder, count, seed)
        else:
            paper.reproduce(name, folder, count, seed)
        print(
            f"Wrote {folder / name}.png, .pdf, .csv and .json in {time.perf_counter() - began:.0f} s",
            flush=True,
        )
