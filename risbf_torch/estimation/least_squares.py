"""The least-squares estimate, which assumes nothing of the channel and needs a pattern for each unknown."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import energy, power
from risbf_torch.estimation.measurement import Measurement

# An unknown whose noise is amplified more than this is decided by the rounding of the patterns.
_MAX_NOISE_GAIN = 1e9
_CAUSES = (
    "Check that patterns and observed are in the same order, and that all observations share one phase "
    "reference; if they do not, use estimate_from_power"
)


def least_squares(measurement: Measurement, estimate_noise: bool = False) -> Channels:
    """The channels that minimise the squared difference from the observations.

    They carry an error if the measurement's noise is known, or with `estimate_noise`, which takes the
    noise from the residual.
    """
    design, names = _design(measurement)
    inverse = _left_inverse(design.cpu(), names).to(design.device, torch.complex128)
    seen = measurement.observed.to(torch.complex128).flatten(-2)
    found = torch.einsum("kcp,bkupe->bkuce", inverse, seen)
    with torch.no_grad():
        residual = energy(seen - design.to(seen.dtype)[:, None] @ found, 4)
    spare = seen[0].numel() - found[0].numel()
    noise, kept = measurement.noise, 1.0
    if estimate_noise:
        if not spare:
            raise ValueError(
                f"pilot_snr_db='auto' needs more patterns than the {len(names)} unknowns, got as many; "
                "add patterns, or give pilot_snr_db"
            )
        noise = residual / spare
    if (n_taps := measurement.n_taps) is not None:
        # Stuck elements add their own frequency response to the direct link, which then has no last tap.
        stuck = measurement.patterns[:, 0, measurement.lines < 0]
        limited = len(names) - bool((stuck != stuck[:1]).any())
        taps = torch.fft.ifft(found[..., :limited, :], dim=1)
        _warn_of_late_taps(taps.detach(), n_taps)
        found = torch.cat(
            [torch.fft.fft(taps[:, :n_taps], seen.shape[1], dim=1), found[..., limited:, :]], -2
        )
        kept = n_taps / seen.shape[1]
    if spare:
        _warn_of_poor_fit(measurement, seen.detach(), residual / spare, spare)
    found = found.unflatten(-1, measurement.observed.shape[-2:]).to(measurement.observed.dtype)
    error = None
    if noise is not None:
        error = (noise * kept * _noise_gain(measurement, inverse))[:, None].expand(-1, seen.shape[2])
    h_sd = found[..., -1, :, :] if measurement.has_fixed_part else None
    return measurement.channels(measurement.shared_out(found), h_sd, error)


def _design(measurement: Measurement) -> tuple[Tensor, list[str]]:
    """What multiplies each unknown [K or 1, n_patterns, n_unknowns], and the unknowns' names."""
    numbers, first, sizes = np.unique(measurement.lines.cpu().numpy(), return_index=True, return_counts=True)
    pairs = zip(first[numbers >= 0], sizes[numbers >= 0], strict=True)
    names = [f"{'the group of ' * int(size > 1)}element {n}" for n, size in pairs]
    design = measurement.line_patterns()
    if measurement.has_fixed_part:
        design = torch.cat([design, torch.ones_like(design[..., :1])], -1)
        names.append("the direct link" if measurement.direct else "the stuck elements")
    # Real patterns, such as those of an ideal 1-bit panel, take a quarter of the work.
    return design if design.requires_grad or design.imag.any() else design.real, names


def _noise_gain(measurement: Measurement, inverse: Tensor) -> Tensor:
    """The squared error of an end-to-end entry for noise of variance 1, as a mean over settings."""
    mean, variance = measurement.coefficient_moments()
    lines = inverse[:, : len(measurement.line_sizes())]
    common = mean[:, None] * lines.sum(1) + (inverse[:, -1] if measurement.has_fixed_part else 0)
    return (variance * energy(lines, 2) + energy(common)).mean()


def _warn_of_poor_fit(measurement: Measurement, seen: Tensor, unexplained: Tensor, spare: int) -> None:
    """Warn if the residual's variance `unexplained` [B], from `spare` values each, is too large.

    It is compared with the noise if that is known, and otherwise with all that changes between patterns.
    """
    if measurement.noise is not None:
        rounding = power(seen).flatten(1).mean(1) * 1e-10
        excess = unexplained / (measurement.noise + rounding)
        if excess.median() > 2 + 10 / spare:
            warnings.warn(
                f"the fit leaves {10 * excess.median().log10():.0f} dB more unexplained than the noise of "
                f"pilot_snr_db, so its error is understated. {_CAUSES}",
                stacklevel=4,
            )
        return
    changes = seen - seen.mean(-2, keepdim=True) if measurement.has_fixed_part else seen
    total = power(changes).flatten(1).mean(1) * seen.shape[-2] / (seen.shape[-2] - measurement.has_fixed_part)
    live = total > 1e-10 * power(seen).flatten(1).mean(1)
    if spare < 4 or not live.any():
        return
    share = (unexplained / total)[live].median()
    # A limit on the taps removes noise that this fit of each subcarrier alone still holds.
    kept = (measurement.n_taps or seen.shape[1]) / seen.shape[1]
    if share * kept > 0.7 * (1 - share) + 0.7 * share * kept:
        warnings.warn(
            f"the fit explains only {max(1 - float(share), 0):.0%} of how observed changes with the "
            f"patterns, so the pilots are too weak or break the model. {_CAUSES}",
            stacklevel=4,
        )


def _left_inverse(design: Tensor, names: list[str]) -> Tensor:
    """The least-squares operator [K or 1, n_unknowns, n_patterns], if every unknown is determined."""
    sizes = torch.linalg.vector_norm(design, dim=-2, keepdim=True).clamp_min(1e-150)
    unit = design / sizes
    n_patterns, n_unknowns = design.shape[-2:]
    if n_patterns < n_unknowns:
        raise ValueError(
            f"patterns are too few: {n_unknowns} unknowns ({_listed(names)}) need at least {n_unknowns} "
            f"independent patterns, got {n_patterns}. {_confusions(unit[0].detach(), names)} "
            "Add patterns, or give groups or a prior"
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
        f"{_confusions(unit[subcarrier].detach(), names)} Use design_pilots, give groups for elements that "
        "switch together, or direct=False if there is no direct link"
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
    """Warn of channel beyond `n_taps`. Noise is level over the delays, so what exceeds it is channel."""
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
            stacklevel=4,
        )
