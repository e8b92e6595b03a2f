"""A solution's states, in the form that a panel's controller takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.core.solution import Solution


def state_grid(states: Solution | Tensor | ArrayLike, panel: Panel) -> Tensor:
    """The states [..., n_ris] as [..., rows, columns]. Elements are numbered row by row."""
    return _states(states, panel).unflatten(-1, _shape(panel, "a grid"))


def pack_states(
    states: Solution | Tensor | ArrayLike,
    panel: Panel,
    *,
    per: str = "element",
    order: str = "rows",
    bit_order: str = "msb",
) -> Any:
    """The states [..., n_ris] as `bytes`, whose `.hex()` is the hex; nested lists of them for a batch.

    Each state takes as many bits as the panel's highest, with no gaps. Zeros fill the last byte.

    Args:
        states: A solution, or its states.
        panel: The panel that they are for.
        per: "element", or "line" for one state for each control line, in the order of the sorted
            labels. A line takes the state of its working elements.
        order: Of the elements: "rows" (row by row, as they are numbered) or "columns".
        bit_order: "msb" starts at each byte's highest bit, with each state's highest; "lsb" at the lowest,
            with the lowest.
    """
    checks.one_of("per", per, ("element", "line"))
    checks.one_of("order", order, ("rows", "columns"))
    checks.one_of("bit_order", bit_order, ("msb", "lsb"))
    values = _states(states, panel).cpu()
    if per == "line":
        if order != "rows":
            raise ValueError(
                f"order={order!r} is for elements; lines follow the labels of the panel's groups"
            )
        values = _lines(values, panel)
    elif order == "columns":
        values = values.unflatten(-1, _shape(panel, "order='columns'")).mT.flatten(-2)
    shifts = np.arange((panel.n_states - 1).bit_length())
    bits = values.numpy()[..., None] >> (shifts[::-1] if bit_order == "msb" else shifts) & 1
    stream = bits.reshape(*values.shape[:-1], values.shape[-1] * len(shifts)).astype(np.uint8)
    return _as_bytes(np.packbits(stream, -1, "big" if bit_order == "msb" else "little"))


def _as_bytes(packed: np.ndarray) -> Any:
    return packed.tobytes() if packed.ndim == 1 else [_as_bytes(each) for each in packed]


def _shape(panel: Panel, purpose: str) -> tuple[int, int]:
    if panel.shape is None:
        raise ValueError(f"{purpose} needs a panel with shape=(rows, columns), got {panel}")
    return panel.shape


def _states(states: Any, panel: Panel) -> Tensor:
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, got {type(panel).__name__}")
    states = states.states if isinstance(states, Solution) else states
    if states is None or panel.continuous:
        raise ValueError("continuous phases, or no RIS, have no states; solve with bits or measured states")
    values = checks.tensor("states", states)
    if values.is_floating_point() or values.is_complex() or not values.ndim:
        raise ValueError(
            f"states must be whole numbers [..., n_ris], got {values.dtype} {list(values.shape)}"
        )
    values = values.long()
    panel.labels(values.shape[-1])  # refuses another number of elements
    if len(wrong := values[(values < 0) | (values >= panel.n_states)]):
        raise ValueError(f"states must be from 0 to {panel.n_states - 1} for this panel, got {int(wrong[0])}")
    return values


def _lines(values: Tensor, panel: Panel) -> Tensor:
    """The state of each control line, [..., n_lines]."""
    labels = panel.labels(values.shape[-1]).numpy()
    stuck = np.isin(np.arange(len(labels)), list(panel.stuck))
    working_first = np.argsort(stuck, kind="stable")
    leaders = working_first[np.unique(labels[working_first], return_index=True)[1]]
    lines = values.numpy()[..., leaders]
    differs = (values.numpy() != lines[..., labels]) & ~stuck
    if differs.any():
        raise ValueError(
            f"states must be equal within a group, but differ on line {labels[np.nonzero(differs)[-1][0]]}; "
            "solve with this panel"
        )
    return torch.from_numpy(lines)
