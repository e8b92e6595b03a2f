"""The flags of `risbf solve` that write the states for a panel's controller."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from torch import Tensor

from risbf_torch.cli import options
from risbf_torch.core.panel import Panel
from risbf_torch.io.controller import pack_states, state_grid
from risbf_torch.io.disk import atomic
from risbf_torch.io.results import check_target

_PACKING = {"per": "element", "order": "rows", "bit_order": "msb"}
_GRID_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("out to the controller").add_argument
    add("--grid", type=_text_file, metavar="FILE", help="each channel's states as rows and columns")
    add("--hex", type=_text_file, metavar="FILE", help="the states as packed bits, a line for each channel")
    add("--per", choices=["element", "line"], help="what has a state in --hex; default element")
    add("--order", choices=["rows", "columns"], help="of the elements in --hex; default rows")
    add("--bit-order", choices=["msb", "lsb"], help="which bit comes first in --hex; default msb")


def _text_file(text: str) -> Any:
    try:
        return check_target(text, (".txt", ".csv", ".hex"))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def check(args: argparse.Namespace, panel: Panel, method: str, n_ris: int) -> None:
    """Refuse flags that do not suit the panel or the method, before any channel is solved."""
    if args.hex is None:
        options.refuse(args, _PACKING, "belongs to --hex, which was not given")
    if panel.continuous or method == "no_ris":
        options.refuse(args, ("grid", "hex"), "writes states, which continuous phases and no_ris do not have")
    if panel.shape is None and (args.grid or args.order == "columns"):
        raise ValueError(
            f"{'--grid' if args.grid else '--order columns'} needs the panel's --shape ROWSxCOLUMNS"
        )
    if args.hex:
        pack_states(np.zeros(n_ris, np.int64), panel, **_packing(args))


def write(args: argparse.Namespace, panel: Panel, states: Tensor) -> None:
    """Write the states [count, n_ris] to the files that --grid and --hex name."""
    if args.grid:
        with atomic(args.grid) as file:
            for index, rows in enumerate(state_grid(states, panel)):
                header = f"channel {index} (risbf format {_GRID_VERSION})"
                np.savetxt(file, np.asarray(rows), "%d", ",", header=header)
        print(f"Wrote {args.grid}")
    if args.hex:
        packing = _packing(args)
        with atomic(args.hex) as file:
            file.writelines(f"{packed.hex()}\n".encode() for packed in pack_states(states, panel, **packing))
        each = options.counted((panel.n_states - 1).bit_length(), "bit")
        order = "control line, by label" if args.per == "line" else f"element, by {packing['order']}"
        print(f"Wrote {args.hex}: {each} for each {order}, {packing['bit_order']} first")


def _packing(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) or default for name, default in _PACKING.items()}
