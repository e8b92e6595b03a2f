"""The `risbf` command: arguments and messages only."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import risbf_torch
from risbf_torch.cli import compare, jobs, reproduce, sample, solve, tune

_COMMANDS = {
    "solve": (solve, "choose a precoder and RIS states for a channel file or a scenario"),
    "compare": (compare, "compare methods over a sweep of power, panel size, bits, users or pilots"),
    "sample": (sample, "write a sample channel file, and show its layout"),
    "reproduce": (reproduce, "redraw the paper's figures, or the published pilots benchmark"),
    "tune": (tune, "find a panel's best pattern from a log of power readings"),
    "train": (jobs, "train an unfolded network"),
    "evaluate": (jobs, "test a network, or exact mode, on held-out channels"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _warning_line(message: Any, *_: Any, **__: Any) -> str:
    """A warning without the place in our source that raised it, which means nothing to a shell's user."""
    return f"risbf: warning: {message}\n"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    parser = _Parser(prog="risbf", description=risbf_torch.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=risbf_torch.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    args, rest = parser.parse_known_args(argv)
    # Overrides may stand on both sides of a flag, which argparse alone does not allow.
    if rest and (not hasattr(args, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognised arguments: {' '.join(rest)}")
    if rest:
        args.overrides += rest
    usual_format = warnings.formatwarning
    warnings.formatwarning = _warning_line
    try:
        _COMMANDS[args.command][0].run(args)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"risbf: error: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("risbf: interrupted", file=sys.stderr)
        return 130
    finally:
        warnings.formatwarning = usual_format
    return 0
