"""The solutions of `risbf solve`, gathered from their chunks, and the files that hold them."""

from __future__ import annotations

import argparse
from typing import Any

from risbf_torch.checks import check_memory
from risbf_torch.cli import controller
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.methods import Setup
from risbf_torch.experiments.supply import Supply
from risbf_torch.io.results import write_solution


class Results:
    """The method's solution for every channel if a file is to hold it, and otherwise for the first one."""

    def __init__(self, args: argparse.Namespace, supply: Supply, setup: Setup) -> None:
        self._args, self._supply, self._setup = args, supply, setup
        self._count = supply.count if args.out or args.grid or args.hex else 1
        self._fields: dict[str, Any] = {}
        one = supply.part(0, 1)
        each = 40 * one.n_ris * len(setup.panel.states) + 32 * one.n_tx * one.n_subcarriers * one.n_users
        rates = 24 * (2 + one.n_users) * supply.count
        check_memory(f"solving {supply.count} channels", rates + self._count * each)

    @property
    def solution(self) -> Solution:
        return Solution(**self._fields)

    def add(self, first: int, part: Solution) -> None:
        """Keep the solution of the chunk that begins at realisation `first`."""
        for name, value in vars(part).items() if first < self._count else ():
            if not first:
                self._fields[name] = None if value is None else value.new_empty(self._count, *value.shape[1:])
            if value is not None:
                self._fields[name][first : first + len(value)] = value[: self._count]

    def write(self, **settings: Any) -> None:
        """Write --out, with `settings` and those of the link, and the files for the controller."""
        args, setup, panel = self._args, self._setup, self._setup.panel
        if args.out:
            settings |= {"seed": args.seed, "wideband": self._supply.part(0, 1).wideband}
            if not panel.continuous:
                settings["alphabet"] = (
                    panel.states[0, 0] if panel.states.shape[:2] == (1, 1) else panel.states
                )
            optional = {"utility": setup.record()["utility"], "weights": setup.weights, "effort": args.effort}
            optional |= {"groups": panel.arguments()["groups"], "stuck": list(panel.stuck) or None}
            settings = optional | settings
            shaped: dict[str, Any] = {
                name: value if value is None else value.reshape((*self._supply.shape, *value.shape[1:]))
                for name, value in self._fields.items()
            }
            write_solution(
                args.out, Solution(**shaped), **{k: v for k, v in settings.items() if v is not None}
            )
            print(f"Wrote {args.out}")
        if self._fields["states"] is not None:
            controller.write(args, panel, self._fields["states"])
