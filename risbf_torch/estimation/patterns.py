"""Patterns to measure a panel with, and the control lines that they can tell apart."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import power
from risbf_torch.core.panel import Panel

SAME = 1e-5  # coefficients this close, relative to the largest, are equal


class Pilots(NamedTuple):
    """Settings to measure a panel with.

    Attributes:
        states: [n_patterns, n_ris], for the controller. None for continuous phases.
        patterns: [n_patterns, n_ris], their coefficients, for `estimate_channels`;
            [n_subcarriers, n_patterns, n_ris] where the states vary with frequency.
    """

    states: Tensor | None
    patterns: Tensor


def design_pilots(panel: Panel, n_ris: int | None = None, n_patterns: int | None = None) -> Pilots:
    """Orthogonal patterns that the panel can set, which tell every control line and the direct link apart.

    Each line switches between its two most distant states by a column of a Hadamard matrix, or turns
    by one of a Fourier matrix if its phase is continuous. The constant column is left to the direct link.

    Args:
        panel: Its groups switch together, and its stuck elements stay as they are.
        n_ris: The number of elements, unless the panel's shape, groups or states tell it.
        n_patterns: By default the fewest, which is one to a few more than the control lines.
            Twice as many halve the error's power.
    """
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, such as Panel(bits=1), got {type(panel).__name__}")
    n_ris = _size(panel) if n_ris is None else checks.whole("n_ris", n_ris)
    lines = control_lines(panel, n_ris)
    n_lines = int(lines.max()) + 1
    least = n_lines + 1 if panel.continuous else next(filter(_is_order, itertools.count(n_lines + 1)))
    count = least if n_patterns is None else checks.whole("n_patterns", n_patterns, least)
    checks.check_memory(f"{count} patterns", 48 * count * n_ris * len(panel.states))
    if panel.continuous:
        turns = np.outer(np.arange(count), lines.numpy() + 1) / count
        patterns = panel.arguments()["amplitude"] * torch.from_numpy(np.exp(2j * np.pi * turns))
        for element, value in panel.stuck.items():
            patterns[:, element] = value
        return Pilots(None, patterns)
    table = panel.states.expand(-1, n_ris, -1)
    pairs = _farthest_states(table, lines)
    states = torch.where(_hadamard_bits(count, n_lines + 1)[:, lines + 1], pairs[1], pairs[0])
    for element, state in panel.stuck.items():
        states[:, element] = state
    return Pilots(states, table[:, torch.arange(n_ris, device="cpu"), states].squeeze(0))


def _size(panel: Panel) -> int:
    labels = panel.arguments()["groups"]
    size = max(math.prod(panel.shape or ()), panel.states.shape[1], 0 if labels is None else len(labels))
    if size == 1 and panel.shape is None:
        raise ValueError("n_ris must be given for a panel without a shape, got None")
    return size


def control_lines(panel: Panel, n_ris: int) -> Tensor:
    """Each element's control line [n_ris], counting only lines that move something; -1 if it is stuck."""
    lines = panel.labels(n_ris)
    free = torch.ones_like(lines, dtype=torch.bool)
    free[list(panel.stuck)] = False
    if not free.any():
        raise ValueError(f"the panel must have an element that is not stuck, got all {n_ris} stuck")
    lines[free], lines[~free] = lines[free].unique(return_inverse=True)[1], -1
    if panel.states.shape[1] > 1:
        table, (_, first, line) = panel.states[:, free], np.unique(lines[free].numpy(), True, True)
        if ((table - table[:, first[line]]).abs() > SAME * table.abs().max()).any():
            raise ValueError(
                "the panel's states differ between the elements of a group, which pilots cannot tell apart; "
                "estimate and solve with a panel that has one table for each group, such as their mean"
            )
    return lines


def _is_order(size: int) -> bool:
    """Whether Sylvester's or Paley's construction gives a Hadamard matrix of this size."""
    paley = size % 4 == 0 and all((size - 1) % factor for factor in range(3, math.isqrt(size) + 1))
    return paley or size.bit_count() == 1


def _hadamard_bits(n_rows: int, n_columns: int) -> Tensor:
    """Where the largest Hadamard matrix that fits is -1; its rows then repeat. Column 0 is all +1."""
    size = next(filter(_is_order, range(n_rows, 0, -1)))
    rows, columns = np.arange(n_rows)[:, None] % size, np.arange(n_columns)
    if size.bit_count() == 1:
        return torch.from_numpy(np.array([n.bit_count() % 2 == 1 for n in range(size)])[rows & columns])
    square = np.zeros(size - 1, bool)
    square[np.arange(size - 1) ** 2 % (size - 1)] = True
    return torch.from_numpy(square[(columns - rows) % (size - 1)] & (rows > 0) & (columns > 0))


def _farthest_states(table: Tensor, lines: Tensor) -> Tensor:
    """The two states [2, n_ris] that lie farthest apart on each element's line, of `table` [K, n_ris, n]."""
    size = int(lines.max()) + 2
    widest = torch.zeros(size, dtype=table.real.dtype, device="cpu")
    pairs = torch.zeros(2, size, dtype=torch.int64, device="cpu")
    for first in range(table.shape[-1] - 1):
        gaps = power(table - table[..., first, None]).sum(0)
        gap, second = gaps.new_zeros(size, gaps.shape[1]).index_add(0, lines + 1, gaps).max(1)
        wider = gap > widest * (1 + SAME)
        widest[wider], pairs[0, wider], pairs[1, wider] = gap[wider], first, second[wider]
    return pairs[:, lines + 1]
