"""Convert between a panel's states and the grids or packed bits that its controller takes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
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
    return _checked_states(states, panel).unflatten(-1, _shape(panel, "a grid"))


def pack_states(
    states: Solution | Tensor | ArrayLike,
    panel: Panel,
    *,
    per: str = "element",
    order: str = "rows",
    bit_order: str = "msb",
) -> Any:
    """Pack the states into `bytes`, whose `.hex()` is the hex. A batch gives nested lists of them.

    Each state's index takes as many bits as the panel's highest index, with no gaps, and zeros fill the
    last byte. On a STAR panel, that one index sets both the reflection and the transmission.

    Args:
        states: A solution, its states [..., n_ris], or their grid [..., rows, columns].
        panel: The panel that they are for.
        per: "element", or "line" for one state for each control line, in the order of the sorted
            labels. A line takes the state of its working elements.
        order: The order of the elements: "rows" (row by row, as they are numbered) or "columns".
        bit_order: "msb" starts at each byte's highest bit, with each state's highest bit; "lsb" starts at
            the lowest, with the lowest.
    """
    _check_packing(per, order, bit_order)
    values = _checked_states(states, panel).cpu()
    if per == "line":
        values = torch.from_numpy(line_states(values.numpy(), panel))
    elif order == "columns":
        values = values.unflatten(-1, _shape(panel, "order='columns'")).mT.flatten(-2)
    shifts = _shifts(panel, bit_order)
    bits = values.numpy()[..., None] >> shifts & 1
    stream = bits.reshape(*values.shape[:-1], values.shape[-1] * len(shifts)).astype(np.uint8)
    return _as_bytes(np.packbits(stream, -1, "big" if bit_order == "msb" else "little"))


def unpack_states(
    data: Any,
    panel: Panel,
    *,
    n_ris: int | None = None,
    per: str = "element",
    order: str = "rows",
    bit_order: str = "msb",
) -> Tensor:
    """The states [..., n_ris] that `pack_states` packed into `data`.

    Args:
        data: Bytes, or hex with or without "0x"; or nested lists of either, for a batch.
        panel: The panel that they are for.
        n_ris: The number of elements, if the panel has no shape or groups to tell it. Without it, every
            state that fits into the data counts, including the zeros that fill the last byte.
        per, order, bit_order: As in `pack_states`. With per="line", a stuck element gets its stuck state.
    """
    _check_packing(per, order, bit_order)
    check_has_states(panel)
    texts = np.array(_as_hex(data), dtype=object)
    lengths = {len(text) if isinstance(text, str) else -1 for text in texts.flat}
    if len(lengths) != 1 or min(lengths) < 1:
        raise ValueError("data must be one pattern, or lists of patterns of one length, and not empty")
    n_digits, shifts = lengths.pop(), _shifts(panel, bit_order)
    n_ris = panel_size(panel, n_ris) or max(4 * n_digits // len(shifts), 1)
    count = int(panel.labels(n_ris).max()) + 1 if per == "line" else n_ris
    if n_digits not in hex_lengths(count, panel) or (n_digits % 2 and bit_order == "lsb"):
        raise ValueError(
            f"data must have {max(hex_lengths(count, panel))} hex digits (two in a byte) for {count} {per}s "
            f"with {panel.n_states} states, got {n_digits}; check the panel, and per"
        )
    packed = np.frombuffer(bytes.fromhex("".join(text + "0" * (n_digits % 2) for text in texts.flat)), "u1")
    stream = np.unpackbits(
        packed.reshape(texts.size, -1), -1, None, "big" if bit_order == "msb" else "little"
    )
    if stream[:, count * len(shifts) :].any():
        raise ValueError(
            f"data must end in zeros after the {count * len(shifts)} bits of its {count} {per}s, got ones "
            "there; check the panel, and bit_order"
        )
    bits = stream[:, : count * len(shifts)].reshape(*texts.shape, count, len(shifts))
    values = (bits.astype(np.int64) << shifts).sum(-1)
    if per == "line":
        values = element_states(values, panel, n_ris)
    elif order == "columns":
        grid = values.reshape(*texts.shape, *_shape(panel, "order='columns'")[::-1])
        values = grid.swapaxes(-1, -2).reshape(values.shape)
    return _checked_states(values, panel)


def line_states(states: np.ndarray, panel: Panel) -> np.ndarray:
    """The state of each control line [..., n_lines], from those of the elements [..., n_ris]."""
    labels = panel.labels(states.shape[-1]).numpy()
    stuck = np.isin(np.arange(len(labels)), list(panel.stuck))
    working_first = np.argsort(stuck, kind="stable")
    lines = states[..., working_first[np.unique(labels[working_first], return_index=True)[1]]]
    differs = (states != lines[..., labels]) & ~stuck
    if differs.any():
        raise ValueError(
            f"states must be equal within a group, but differ on line {labels[np.nonzero(differs)[-1][0]]}; "
            "check that they were chosen for this panel"
        )
    return lines


def element_states(lines: np.ndarray, panel: Panel, n_ris: int) -> np.ndarray:
    """The state of each element [..., n_ris], from those of the control lines [..., n_lines]."""
    states = lines[..., panel.labels(n_ris).numpy()]
    states[..., list(panel.stuck)] = list(panel.stuck.values())
    return states


def panel_size(panel: Panel, n_ris: int | None = None) -> int | None:
    """The number of elements, from `n_ris` or from the panel; None if neither tells it."""
    labels, rows = panel.arguments()["groups"], panel.states.shape[1]
    own = math.prod(panel.shape) if panel.shape else len(labels) if labels is not None else rows * (rows > 1)
    if n_ris is not None and checks.whole("n_ris", n_ris) != own and own:
        raise ValueError(f"n_ris must be the panel's {own} elements, or be left out; got {n_ris}")
    return own or n_ris


def hex_lengths(count: int, panel: Panel) -> set[int]:
    """How many hex digits hold `count` states: whole bytes, or just the digits that they fill."""
    n_bits = count * (panel.n_states - 1).bit_length()
    return {2 * math.ceil(n_bits / 8), math.ceil(n_bits / 4)}


def check_has_states(panel: Panel) -> None:
    """Refuse what is not a panel, and a panel whose phases are continuous."""
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, got {type(panel).__name__}")
    if panel.continuous:
        raise ValueError(
            "a panel with continuous phases has no states; describe the steps that its controller takes, "
            "with up to 8 bits or with measured states"
        )


def _check_packing(per: str, order: str, bit_order: str) -> None:
    checks.one_of("per", per, ("element", "line"))
    checks.one_of("order", order, ("rows", "columns"))
    checks.one_of("bit_order", bit_order, ("msb", "lsb"))
    if per == "line" and order != "rows":
        raise ValueError(f"order={order!r} is for elements; lines follow the labels of the panel's groups")


def _shifts(panel: Panel, bit_order: str) -> np.ndarray:
    """The places of a state's bits, in the order in which they are sent."""
    shifts = np.arange((panel.n_states - 1).bit_length())
    return shifts[::-1] if bit_order == "msb" else shifts


def _as_bytes(packed: np.ndarray) -> Any:
    return packed.tobytes() if packed.ndim == 1 else [_as_bytes(each) for each in packed]


def _as_hex(data: Any) -> Any:
    """Bare hex digits, in the same nested lists as `data`."""
    if isinstance(data, bytes | bytearray | memoryview):
        return data.hex()
    if isinstance(data, str):
        digits = re.sub(r"(?i)\b0x|[\s_:]", "", data)
        if not re.fullmatch(r"(?i)[0-9a-f]*", digits):
            raise ValueError(f"data must be hex, with the digits 0 to 9 and a to f; got {data[:80]!r}")
        return digits
    if not isinstance(data, Iterable):
        raise ValueError(f"data must be bytes or hex, or lists of them; got {type(data).__name__}")
    return [_as_hex(each) for each in data]


def _shape(panel: Panel, purpose: str) -> tuple[int, int]:
    if panel.shape is None:
        raise ValueError(f"{purpose} needs a panel with shape=(rows, columns), got {panel}")
    return panel.shape


def _checked_states(states: Any, panel: Panel) -> Tensor:
    """The state indices [..., n_ris] of a solution, an array or a grid."""
    check_has_states(panel)
    states = states.states if isinstance(states, Solution) else states
    if states is None:
        raise ValueError("continuous phases, or no RIS, have no states; solve with bits or measured states")
    values = checks.tensor("states", states)
    if values.is_floating_point() or values.is_complex() or not values.ndim:
        raise ValueError(
            f"states must be whole numbers [..., n_ris], got {values.dtype} {list(values.shape)}"
        )
    values = values.long()
    # The grid of a one-row panel cannot be told from a batch of one, and stays a batch.
    if values.shape[-2:] == panel.shape and values.shape[-2] > 1:
        values = values.flatten(-2)
    panel.labels(values.shape[-1])  # refuses another number of elements
    if len(wrong := values[(values < 0) | (values >= panel.n_states)]):
        raise ValueError(f"states must be from 0 to {panel.n_states - 1} for this panel, got {int(wrong[0])}")
    return values
