"""Patterns to measure a panel with, and the control lines that they can tell apart."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.numerics import project_circle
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


def design_pilots(
    panel: Panel,
    n_ris: int | None = None,
    n_patterns: int | None = None,
    *,
    prior: nn.Module | None = None,
    random: bool = False,
    pilot_snr_db: float | None = None,
    seed: int = 0,
) -> Pilots:
    """Patterns that the panel can set, to measure its channels with.

    By default they are orthogonal, and tell every control line and the direct link apart. Each line
    switches between its two most distant states by a column of a Hadamard matrix, or turns by one of a
    Fourier matrix if its phase is continuous. The constant column is left to the direct link.

    With a prior there may be any number. A learned prior aims them at the channels that it expects. Any
    other gets orthogonal patterns if there are enough of them, and random ones if not.

    Args:
        panel: Its groups switch together, and its stuck elements stay as they are.
        n_ris: The number of elements, unless the prior or the panel's shape, groups or states tell it.
        n_patterns: By default the fewest orthogonal ones, which is one to a few more than the control
            lines. Twice as many halve the error's power.
        prior: What `estimate_channels` will be given.
        random: Draw each line's state uniformly at random instead, for any number of patterns.
        pilot_snr_db: The pilots' SNR, which a learned prior designs for. By default the noise is taken to
            be as strong as the channel through a random RIS. No other patterns depend on it.
        seed: Of random and of designed patterns.
    """
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, such as Panel(bits=1), got {type(panel).__name__}")
    check_prior(prior)
    checks.one_of("random", random, (False, True))
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    pilot_snr_db = None if pilot_snr_db is None else checks.number("pilot_snr_db", pilot_snr_db, -1000, 1000)
    expected = getattr(prior, "n_ris", None)
    n_ris = _size(panel, expected) if n_ris is None else checks.whole("n_ris", n_ris)
    if expected not in (None, n_ris):
        raise ValueError(f"prior is for {expected} elements, got n_ris={n_ris}")
    controls = Controls(panel, n_ris)
    least = controls.n_orthogonal
    count = least if n_patterns is None else checks.whole("n_patterns", n_patterns)
    checks.check_memory(f"{count} patterns", 48 * count * n_ris * len(panel.states))
    if not random and prior is not None and hasattr(prior, "design"):
        return prior.design(controls, count, pilot_snr_db, rng)  # type: ignore[operator]
    if random or (prior is not None and count < least):
        return controls.pilots(controls.random(count, rng))
    if count < least:
        raise ValueError(
            f"n_patterns must be a whole number of at least {least}, got {count}; "
            "fewer patterns need a prior, or random=True"
        )
    return controls.pilots(controls.orthogonal(count))


def check_prior(prior: object) -> None:
    """Refuse a prior that is neither a module nor None."""
    if not isinstance(prior, nn.Module | None):
        raise ValueError(
            "prior must be an nn.Module, such as rb.priors.TwoHops() or rb.priors.load(name_or_path), "
            f"got {prior if isinstance(prior, str | type) else type(prior).__name__!r}"
        )


class Controls:
    """A panel's control lines, and their settings.

    A setting [n_patterns, n_lines] holds the number of each line's state, or its unit phasor if phases
    are continuous.

    Attributes:
        lines: [n_ris], as `control_lines` gives them.
        table: [K or 1, 1 or n_lines, n_states], the lines' states.
        n_orthogonal: The fewest orthogonal patterns that tell the lines and the direct link apart.
    """

    def __init__(self, panel: Panel, n_ris: int) -> None:
        self.panel, self.lines = panel, control_lines(panel, n_ris)
        numbers, first = np.unique(self.lines.numpy(), return_index=True)
        self.n_lines, self.table = int(numbers[-1]) + 1, panel.states
        if self.table.shape[1] > 1:
            self.table = self.table[:, first[numbers >= 0]]
        least = self.n_lines + 1
        self.n_orthogonal = least if panel.continuous else next(filter(_is_order, itertools.count(least)))

    def summed(self, values: Tensor, axis: int) -> Tensor:
        """The sums of `values` over each line's elements, which `axis` counts."""
        return line_sums(values, self.lines, axis)

    def random(self, count: int, rng: np.random.Generator) -> Tensor:
        """A uniformly random setting. A larger count only adds patterns."""
        shares = rng.random((count, self.n_lines))
        if self.panel.continuous:
            return torch.from_numpy(np.exp(2j * np.pi * shares))
        return torch.from_numpy((shares * self.panel.n_states).astype(np.int64))

    def orthogonal(self, count: int) -> Tensor:
        """Columns 1 to n_lines of a Fourier or Hadamard matrix."""
        if self.panel.continuous:
            turns = np.outer(np.arange(count), np.arange(self.n_lines) + 1) / count
            return torch.from_numpy(np.exp(2j * np.pi * turns))
        pairs = _farthest_states(self.table)
        return torch.where(_hadamard_bits(count, self.n_lines + 1)[:, 1:], pairs[1], pairs[0])

    def aligned(self, directions: Tensor) -> Tensor:
        """The setting whose coefficients, in mid-band, reach farthest along the complex `directions`."""
        if self.panel.continuous:
            return project_circle(directions)
        return (directions.conj()[..., None] * self.table[len(self.table) // 2]).real.argmax(-1)

    def pilots(self, setting: Tensor) -> Pilots:
        """The elements' states and coefficients for a setting."""
        panel, spread = self.panel, setting[:, self.lines]
        spread = panel.amplitude * spread if panel.continuous else spread
        for element, value in panel.stuck.items():
            spread[:, element] = value
        if panel.continuous:
            return Pilots(None, spread)
        table, elements = (
            panel.states.expand(-1, len(self.lines), -1),
            torch.arange(len(self.lines), device="cpu"),
        )
        return Pilots(spread, table[:, elements, spread].squeeze(0))


def _size(panel: Panel, default: int | None) -> int:
    labels = panel.arguments()["groups"]
    size = max(math.prod(panel.shape or ()), panel.states.shape[1], 0 if labels is None else len(labels))
    if size == 1 and panel.shape is None:
        if default is not None:
            return default
        raise ValueError("n_ris must be given for a panel without a shape, got None")
    return size


def control_lines(panel: Panel, n_ris: int) -> Tensor:
    """Each element's control line [n_ris], counting only lines that move something; -1 if it is stuck."""
    if panel.transmission is not None:
        raise ValueError(
            "pilots through a STAR panel are not supported, got a panel with transmission states; estimate "
            "each side's users apart, with Panel(states=...) of that side's table"
        )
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


def line_sums(values: Tensor, lines: Tensor, axis: int) -> Tensor:
    """The sums of `values` over the elements of each of the `control_lines`, along the elements' `axis`."""
    shape = [*values.shape[:axis], int(lines.max()) + 2, *values.shape[axis + 1 :]]
    return values.new_zeros(shape).index_add(axis, lines + 1, values).narrow(axis, 1, shape[axis] - 1)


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


def _farthest_states(table: Tensor) -> Tensor:
    """The two states [2, n] farthest apart over the band, for each row of `table` [K, n, n_states]."""
    rows, inverse = torch.view_as_real(table).transpose(0, 1).unique(dim=0, return_inverse=True)
    points = rows.transpose(1, 2).flatten(2)  # [distinct rows, n_states, 2 K]
    pairs = []
    for chunk in points.split(max(1, 2**22 // table.shape[-1] ** 2)):
        gaps = torch.cdist(chunk, chunk).square().triu(1).flatten(1)
        # Of pairs that are equally far apart but for rounding, the first is taken.
        pairs.append((gaps * (1 + SAME) >= gaps.amax(1, keepdim=True)).byte().argmax(1))
    best = torch.cat(pairs)[inverse]
    return torch.stack([best // table.shape[-1], best % table.shape[-1]])
