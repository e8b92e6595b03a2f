"""Channels from what a passive RIS lets one measure: the end-to-end channel under each of its patterns."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.patterns import SAME, control_lines

# An unknown whose noise is amplified more than this is decided by the rounding of the patterns.
_MAX_NOISE_GAIN = 1e9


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
    lines = control_lines(panel, settings.shape[-1])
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
    strays = ((settings - expected).abs() > SAME * settings.abs().max()).any(0).nonzero()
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
