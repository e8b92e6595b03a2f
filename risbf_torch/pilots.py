"""Channels from what a passive RIS lets one measure: the end-to-end channel under each of its patterns."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.projections import power

# An unknown whose noise is amplified more than this is decided by the rounding of the patterns.
_MAX_NOISE_GAIN = 1e9
_SAME = 1e-5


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
    lines = _lines(panel, n_ris)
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


def estimate_channels(
    patterns: Tensor | ArrayLike,
    observed: Tensor | ArrayLike,
    wideband: bool = False,
    n_taps: int | None = None,
    groups: Panel | Tensor | ArrayLike | None = None,
    *,
    multiuser: bool = False,
    direct: bool = True,
) -> Channels:
    """The cascaded channels that explain the observations best, by least squares.

    Args:
        patterns: [n_patterns, n_ris], the coefficients that were set; [n_subcarriers, n_patterns, n_ris]
            where they vary with frequency.
        observed: [..., n_patterns, n_rx, n_tx], the end-to-end channel under each. Subcarriers and users,
            where there are any, come before n_patterns, in that order. Gradients pass through.
        wideband, multiuser: As in `Channels`.
        n_taps: Keep only the delays 0 to n_taps - 1 of the inverse FFT over the subcarriers, which must
            then be evenly spaced and in order.
        groups: Labels [n_ris], equal for elements on one control line; or the `Panel`, whose stuck
            elements then count with the direct link. Each element gets an equal share of its group's
            channel, so solve with the same groups.
        direct: Whether there is a direct link to estimate.

    Raises:
        ValueError: If the patterns are too few or dependent; it names what cannot be told apart.
    """
    seen = _checked_observations(observed, wideband, multiuser)
    dtype = checks.complex_dtype(seen)
    band = -4 - bool(multiuser)
    n_subcarriers = seen.shape[band] if wideband else 1
    if n_taps is not None:
        if not wideband:
            raise ValueError(f"n_taps={n_taps!r} limits a wideband channel, so it needs wideband=True")
        n_taps = checks.whole("n_taps", n_taps, 1, n_subcarriers)
    settings = _checked_patterns(patterns, seen.shape[-3], n_subcarriers)
    panel = groups if isinstance(groups, Panel) else Panel(groups=groups)
    lines = _lines(panel, settings.shape[-1])
    design, names = _design(settings, lines, direct)
    inverse = _left_inverse(design, names).to(seen.device, torch.complex128)

    # From here on [..., K, users, patterns or unknowns, entries].
    y = seen.to(torch.complex128).flatten(-2)
    y = y if multiuser else y.unsqueeze(-3)
    y = y if wideband else y.unsqueeze(-4)
    found = torch.einsum("kcp,...kupe->...kuce", inverse, y)
    if n_taps is not None:
        # Stuck elements add their own frequency response to the direct link, which then has no last tap.
        stuck = settings[:, 0, lines < 0]
        limited = len(names) - bool((stuck != stuck[:1]).any())
        taps = torch.fft.ifft(found[..., :limited, :], dim=-4)
        _warn_of_late_taps(taps.detach(), n_taps)
        short = torch.fft.fft(taps[..., :n_taps, :, :, :], n_subcarriers, dim=-4)
        found = torch.cat([short, found[..., limited:, :]], -2)
    found = found.reshape(*seen.shape[:-3], len(names), *seen.shape[-2:]).to(dtype)

    free = lines >= 0
    shares = (free.double() / torch.bincount(lines[free])[lines]).to(seen.device, found.real.dtype)
    cascaded = found[..., lines.to(seen.device), :, :] * shares[:, None, None]
    h_sd = found[..., -1, :, :] if direct or not free.all() else None
    return Channels.from_cascaded(cascaded, h_sd, wideband=wideband, multiuser=multiuser)


def _size(panel: Panel) -> int:
    labels = panel.arguments()["groups"]
    size = max(math.prod(panel.shape or ()), panel.states.shape[1], 0 if labels is None else len(labels))
    if size == 1 and panel.shape is None:
        raise ValueError("n_ris must be given for a panel without a shape, got None")
    return size


def _lines(panel: Panel, n_ris: int) -> Tensor:
    """Each element's control line [n_ris], counting only lines that move something; -1 if it is stuck."""
    lines = panel.labels(n_ris)
    free = torch.ones_like(lines, dtype=torch.bool)
    free[list(panel.stuck)] = False
    if not free.any():
        raise ValueError(f"the panel must have an element that is not stuck, got all {n_ris} stuck")
    lines[free], lines[~free] = lines[free].unique(return_inverse=True)[1], -1
    if panel.states.shape[1] > 1:
        table, (_, first, line) = panel.states[:, free], np.unique(lines[free].numpy(), True, True)
        if ((table - table[:, first[line]]).abs() > _SAME * table.abs().max()).any():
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
        wider = gap > widest * (1 + _SAME)
        widest[wider], pairs[0, wider], pairs[1, wider] = gap[wider], first, second[wider]
    return pairs[:, lines + 1]


def _checked_observations(observed: Tensor | ArrayLike, wideband: bool, multiuser: bool) -> Tensor:
    seen = checks.tensor("observed", observed)
    axes = ["n_subcarriers"] * bool(wideband) + ["n_users"] * bool(multiuser) + ["n_patterns", "n_rx", "n_tx"]
    if seen.ndim < len(axes) or 0 in seen.shape:
        raise ValueError(f"observed must have shape [..., {', '.join(axes)}], got {list(seen.shape)}")
    checks.finite("observed", seen)
    return seen


def _checked_patterns(patterns: Tensor | ArrayLike, n_patterns: int, n_subcarriers: int) -> Tensor:
    """The argument as [K or 1, n_patterns, n_ris], in double precision on the CPU."""
    given = checks.tensor("patterns", patterns).detach().cpu()
    if given.shape[:-1] not in ((n_patterns,), (n_subcarriers, n_patterns)) or not given.shape[-1]:
        banded = f" or [{n_subcarriers}, {n_patterns}, n_ris]" * (n_subcarriers > 1)
        raise ValueError(
            f"patterns must have shape [{n_patterns}, n_ris]{banded} to match observed, whose last axes "
            f"are [n_patterns, n_rx, n_tx] even for single antennas; got {list(given.shape)}"
        )
    checks.finite("patterns", given)
    if not (given.is_complex() or given.is_floating_point() or (given.long().abs() == 1).all()):
        raise ValueError(
            "patterns must hold coefficients, got integers that look like states; "
            "look them up in the panel's states, or give floats if 0 means no reflection"
        )
    return given.to(torch.complex128).reshape(-1, *given.shape[-2:])


def _design(settings: Tensor, lines: Tensor, direct: bool) -> tuple[Tensor, list[str]]:
    """What multiplies each unknown [K or 1, n_patterns, n_unknowns], and the unknowns' names."""
    numbers, first, sizes = np.unique(lines.numpy(), return_index=True, return_counts=True)
    leader = torch.from_numpy(first[np.searchsorted(numbers, lines.numpy())])
    free = lines >= 0
    expected = torch.where(free, settings[..., leader], settings[:, :1])
    strays = ((settings - expected).abs() > _SAME * settings.abs().max()).any(0).nonzero()
    if len(strays):
        pattern, element = strays[0].tolist()
        if not free[element]:
            raise ValueError(
                f"patterns must leave stuck element {element} alone, but pattern {pattern} moves it"
            )
        raise ValueError(
            f"patterns must be equal within a group, but pattern {pattern} differs on elements "
            f"{int(leader[element])} and {element}; give each group one coefficient for each state"
        )
    first, sizes = first[numbers >= 0], sizes[numbers >= 0]
    design = settings[..., torch.from_numpy(first)]
    names = [f"{'the group of ' * int(size > 1)}element {n}" for n, size in zip(first, sizes, strict=True)]
    if direct or not free.all():
        design = torch.cat([design, torch.ones_like(design[..., :1])], -1)
        names.append("the direct link" if direct else "the stuck elements")
    # Real patterns, such as those of an ideal 1-bit panel, take a quarter of the work.
    return design if design.imag.any() else design.real, names


def _left_inverse(design: Tensor, names: list[str]) -> Tensor:
    """The least-squares operator [K or 1, n_unknowns, n_patterns], if every unknown is determined."""
    sizes = torch.linalg.vector_norm(design, dim=-2, keepdim=True).clamp_min(1e-150)
    unit = design / sizes
    n_patterns, n_unknowns = design.shape[-2:]
    if n_patterns < n_unknowns:
        raise ValueError(
            f"patterns are too few: {n_unknowns} unknowns ({_listed(names)}) need at least {n_unknowns} "
            f"independent patterns, got {n_patterns}. {_confusions(unit[0], names)} "
            "Add patterns, or give groups"
        )
    factor, failed = torch.linalg.cholesky_ex(unit.mH @ unit)
    bad = failed > 0
    if not bad.any():
        inverse = torch.cholesky_solve(unit.mH, factor)
        bad = ~(torch.linalg.vector_norm(inverse, dim=-1).square() < _MAX_NOISE_GAIN).all(-1)
        if not bad.any():
            return inverse / sizes.mT
    subcarrier = int(bad.nonzero()[0])
    raise ValueError(
        f"patterns are dependent{f' on subcarrier {subcarrier}' * (len(design) > 1)}. "
        f"{_confusions(unit[subcarrier], names)} Use design_pilots, give groups for elements that switch "
        "together, or direct=False if there is no direct link"
    )


def _confusions(unit: Tensor, names: list[str]) -> str:
    """Sentences on the first few sets of unknowns that `unit` [n_patterns, n_unknowns] leaves open."""
    _, strengths, rows = torch.linalg.svd(unit, full_matrices=False)
    known = rows[strengths.square() > 2 / _MAX_NOISE_GAIN]
    still_open = 1 - known.abs().square().sum(0) > 1e-6
    sentences = [f"They determine only {len(known)} of {len(names)} unknowns."]
    while still_open.any() and len(sentences) < 4:
        first = int(still_open.nonzero()[0])
        tied = (known[:, first].conj() @ known).abs() > 1e-6
        tied[first] = False
        others = [names[n] for n in tied.nonzero()[:, 0].tolist()]
        fault = f"cannot be told apart from {_listed(others)}" if others else "never reflects"
        sentences.append(f"The channel of {names[first]} {fault}.")
        still_open &= ~tied
        still_open[first] = False
    return " ".join(sentences)


def _listed(names: list[str]) -> str:
    shown = names if len(names) < 7 else [*names[:4], f"{len(names) - 5} more", names[-1]]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _warn_of_late_taps(taps: Tensor, n_taps: int) -> None:
    """Noise is level over the delays, so what stands out of it beyond `n_taps` is channel."""
    profile = power(taps).movedim(-4, 0).flatten(1)
    late = profile[n_taps:].sum(1)
    if len(late) < 5:
        return
    noise = 20 * late.median()  # even one Gaussian's power exceeds this only once in a million
    lost = ((late - noise).clamp_min(0).sum() / profile.sum()).item()
    if lost > 0.05:
        warnings.warn(
            f"n_taps={n_taps} drops at least {lost:.0%} of the channel's power, most of it at delay "
            f"{n_taps + int(late.argmax())} of {len(profile)}; raise n_taps, or remove the common delay",
            stacklevel=3,
        )
