"""The prior that every cascaded channel obeys: each element's matrix is a column times a row."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import energy, power
from risbf_torch.estimation.measurement import Measurement
from risbf_torch.priors.base import ONLY_NOISE, Prior, normalised, warn_of_misfit
from risbf_torch.priors.delays import wiener_filter

_ROUNDS = 16
_DAMPING = 0.8
_LEAST_NOISE = 1e-10  # of the observations' power


class TwoHops(Prior):
    """Each element's matrix, over all users' antennas together, has rank one. It needs no training.

    Element n adds h_rd[:, n] h_sr[n, :], which has n_users n_rx + n_tx - 1 unknowns where least squares
    estimates n_users n_rx n_tx. The estimate is the posterior mean for Gaussian hops, at the power that
    each user's observations show. On wideband channels, weak delays are filtered out first. The sum over a
    group of elements has no low rank, so groups gain only from that filter and from the known power.

    With patterns that are few or not orthogonal, it alternates with a linear estimate, by vector
    approximate message passing.
    """

    kind = "two_hops"

    def forward(self, measurement: Measurement) -> Channels:
        seen = measurement.observed.to(torch.complex128)
        y, given_noise, size = normalised(seen.flatten(-2), measurement.noise)
        size, sizes = size.view(-1, 1, 1, 1, 1, 1), measurement.line_sizes()
        # A line's channel is counted in units of the root of its size, so that all have one variance.
        design = measurement.line_patterns() * sizes.sqrt()
        centre = design.mean(1, keepdim=True) * measurement.has_fixed_part
        # The direct link can have any strength, so it is left out until the rest is known.
        changes = y - y.mean(-2, keepdim=True) * measurement.has_fixed_part
        system = _System(design - centre, changes, y.shape[-2] - measurement.has_fixed_part)
        single, shape = sizes == 1, seen.shape[-2:]
        if given_noise is None:
            noise = system.noise(single, shape)
            warn_of_misfit(self, system.is_only_noise(noise), *ONLY_NOISE)
        else:
            noise = given_noise
        noise = noise.clamp_min(_LEAST_NOISE)[:, None].expand(-1, y.shape[2])

        # Patterns that never change say nothing of the elements, which may then make up all that is seen.
        strength = system.signal_power(noise) if system.rank else power(y).mean((1, 3, 4)) / sizes.sum()
        x = guess = y.new_zeros(*y.shape[:3], len(sizes), y.shape[-1])
        variance = doubt = strength
        for _ in range(system.n_rounds):
            noisy, level = system.extrinsic(guess, doubt, noise)
            x, variance = _denoised(noisy, level, strength, single, shape, measurement.n_taps)
            share = (variance / level).clamp(1e-6, 0.99)
            news = (x - _by_user(share) * noisy) / _by_user(1 - share)
            guess = guess + _DAMPING * (news - guess)
            doubt = doubt + _DAMPING * (level * share / (1 - share) - doubt)

        if system.n_rounds > 1:
            variance = variance + _line_of_sight_error(
                system, x.unflatten(-1, shape), variance, strength, noise
            )
        mean, spread = measurement.coefficient_moments()
        offsets = energy(mean[:, None] * sizes.sqrt() - centre[:, 0])
        error = variance * (spread * sizes.sum() + offsets).mean()
        rounding = 1e-5 * power(changes.detach()).mean((1, 3, 4)).sum(1)
        unexplained = power(changes - system.design[:, None] @ x).mean((1, 3, 4)).detach()
        warn_of_misfit(
            self,
            unexplained.sum(1) > (2 + 8 / y[0].numel()) * (noise + error.detach()).sum(1) + rounding,
            "matrices of rank one leave much more than the noise unexplained",
            "Check pilot_snr_db, give groups if elements switch together, or estimate without a prior",
        )
        h_sd = None
        if measurement.has_fixed_part:
            rest = y.mean(-2) - (centre[:, None] @ x)[..., 0, :]
            # Stuck elements add their own frequency response, which has no last tap.
            n_taps = None if (measurement.lines < 0).any() else measurement.n_taps
            h_sd, direct_error, _ = wiener_filter(
                rest, noise / y.shape[-2] + variance * energy(centre, 2).mean(), n_taps
            )
            h_sd, error = h_sd.unflatten(-1, shape) * size[..., 0], error + direct_error
        cascaded = measurement.shared_out((x * sizes.sqrt()[:, None]).unflatten(-1, shape) * size)
        return measurement.channels(cascaded, h_sd, error * size.view(-1, 1) ** 2)


def _by_user(values: Tensor) -> Tensor:
    """[B, 1, U, 1, 1] from [B, U]."""
    return values[:, None, :, None, None]


class _System:
    """The linear system y [B, K, U, P, E] = design [K or 1, P, n_lines] @ x + noise.

    Args:
        n_free: The number of independent values among the P of y.
    """

    def __init__(self, design: Tensor, y: Tensor, n_free: int) -> None:
        self.design, self.y, self.n_free = design, y, n_free
        self.gram = design @ design.mH
        # Orthogonal patterns have equal eigenvalues, at which the eigenvectors have no derivative.
        self.vectors = torch.linalg.eigh(self.gram.detach())[1]
        self.values = energy(self.vectors.mH @ design)  # [K or 1, P]
        values = self.values.detach()
        self.rank = int((values > 1e-9 * values.max() + 1e-20).sum(1).min())
        strongest = values.topk(max(self.rank, 1))[0]
        orthogonal = self.rank == design.shape[-1] and bool((strongest > 0.9 * strongest[:, :1]).all())
        self.n_rounds = 0 if not self.rank else 1 if orthogonal else _ROUNDS

    def signal_power(self, noise: Tensor) -> Tensor:
        """[B, U], the variance of an entry of x."""
        floor = noise * max(self.n_free, 1)
        excess = energy(self.y.mT).mean((1, 3)) - floor
        return torch.maximum(excess, 1e-3 * floor) / self.values.sum(1).mean()

    def is_only_noise(self, noise: Tensor) -> Tensor:
        """[B], whether the patterns explain hardly more of y than they would of noise of this variance."""
        n_explained = self.rank * self.y[0, :, :, 0].numel()
        excess = energy(self.y.detach(), 4) - noise * self.n_free * self.y[0, :, :, 0].numel()
        return excess < noise * 4 * n_explained**0.5

    def linear_variance(self, strength: Tensor, noise: Tensor) -> Tensor:
        """[B, U], the error of the linear MMSE estimate of entries with the variance `strength`."""
        seen = self.values * strength[..., None, None]
        known = (seen / (seen + noise[..., None, None])).sum(-1).mean(-1) / self.design.shape[-1]
        return strength * (1 - known)

    def extrinsic(self, guess: Tensor, doubt: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """What y says of x beyond the prior CN(guess, doubt): x plus white noise, and its variance."""
        design, vectors, ratio = self.design[:, None], self.vectors[:, None], _by_user(noise / doubt)
        scales = 1 / (self.values[:, None, :, None] + ratio)
        residual = self.y - design @ guess
        solved = vectors @ (scales.detach() * (vectors.mH @ residual))
        if residual.requires_grad or scales.requires_grad:
            # One step of refinement changes no value, and has the exact solution's derivative.
            solved = solved.detach()
            left = residual - self.gram[:, None] @ solved - ratio * solved
            solved = solved + vectors @ (scales.detach() * (vectors.mH @ left))
        n_lines = design.shape[-1]
        known = (self.values[:, None, :, None] * scales).sum(3).mean((1, 3)) / n_lines
        return guess + design.mH @ solved / _by_user(known), doubt * (1 / known - 1).clamp_min(1e-12)

    @torch.no_grad()
    def noise(self, single: Tensor, shape: torch.Size) -> Tensor:
        """[B], the noise's variance: from the spare patterns, or else from what exceeds rank one."""
        n_rx, n_tx = shape
        n_rows, per_pattern = self.y.shape[2] * n_rx, self.y[0, :, :, 0].numel()
        spare = (self.n_free - self.rank) * per_pattern
        surplus = self.y.shape[1] * int(single.sum()) * (n_rows - 1) * (n_tx - 1) * (self.rank == len(single))
        if max(spare, surplus) < 4:
            raise ValueError(
                f"pilot_snr_db must be given: {self.y.shape[-2]} patterns for {len(single)} control lines "
                "leave TwoHops nothing to measure the noise by"
            )
        inverse = torch.linalg.pinv(self.design, rtol=1e-5)[:, None]
        x = inverse @ self.y
        if spare >= min(surplus, 200):
            return energy(self.y - self.design[:, None] @ x, 4) / spare
        white = (x / energy(inverse).sqrt()[..., None])[:, :, :, single].unflatten(-1, shape)
        strengths = torch.linalg.svdvals(white.transpose(2, 3).flatten(3, 4)).square()
        return strengths[..., 1:].sum((1, 2, 3)) / surplus


def _line_of_sight_error(
    system: _System, matrices: Tensor, variance: Tensor, strength: Tensor, noise: Tensor
) -> Tensor:
    """What to add to the `variance` [B, U] of `matrices` [B, K, U, n_lines, n_rx, n_tx] that share a side.

    Message passing takes the elements' matrices to be unrelated, so that each one's rank helps to tell it
    from the others. Along a line of sight they all have the same row or column, and what multiplies that
    is known no better than from a linear estimate.
    """
    extra, n_lines = torch.zeros_like(variance), matrices.shape[3]
    n_rows, n_columns = matrices.shape[2] * matrices.shape[4], matrices.shape[5]
    for side, other in ((matrices, n_rows), (matrices.mT, n_columns)):
        if (size := side.shape[-1]) > 1 and n_lines > 1:
            rows = side.flatten(3, 4)
            purity = energy(rows.mH @ rows, 2).sum(1) / (energy(rows, 2).square().sum(1) + 1e-30)
            # 1 for a common direction, and 0 for unrelated ones
            shared = (((purity * size - 1) / (size - 1) * n_lines - 1) / (n_lines - 1)).clamp(0, 1)
            linear = system.linear_variance(size * strength, noise) / size
            extra = torch.maximum(extra, shared * (linear - variance * other / (n_rows + n_columns - 1)))
    return extra


def _denoised(
    noisy: Tensor, level: Tensor, strength: Tensor, single: Tensor, shape: torch.Size, n_taps: int | None
) -> tuple[Tensor, Tensor]:
    """The posterior mean of x [B, K, U, n_lines, E] under white noise `level` [B, U], and its variance.

    Args:
        strength: [B, U], the variance of x.
        single: [n_lines], whether a line has one element, and so a matrix of rank one.
    """
    if noisy.shape[1] > 1:
        filtered, error, signal = wiener_filter(noisy, level, n_taps)
        # The filter's output is again x plus noise, once its shrinkage is undone.
        kept = 1 - error / signal
        noisy, level = filtered / _by_user(kept), error / kept
    gain = strength / (strength + level)
    x, variance = noisy * _by_user(gain), gain * level
    if not single.any():
        return x, variance
    matrices = noisy[:, :, :, single].unflatten(-1, shape).transpose(2, 3).flatten(3, 4)
    # A sharper posterior would drown in rounding. Its mean is the same, and its variance in proportion.
    blunt = torch.maximum(level, 1e-4 * strength)
    by_row = (values.repeat_interleave(shape[0], 1)[:, None, None, :, None] for values in (blunt, strength))
    mean, errors = _rank_one_posterior(matrices, *by_row)
    x = x.index_copy(3, single.nonzero()[:, 0], mean.unflatten(3, (-1, shape[0])).transpose(2, 3).flatten(-2))
    error = errors.unflatten(3, (-1, shape[0])).mean((1, 2, 4)) * level / blunt
    return x, variance + single.double().mean() * (error - variance)


def _rank_one_posterior(y: Tensor, noise: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean of u v^H from y [..., m, n] = u v^H + noise, and the variance [..., m] of each row.

    v is uniform on the unit sphere and u is Gaussian. Given v, the estimate of u is linear: `gain` y v.
    What remains for v is a Bingham density, exp(|z v|^2), whose second moment is close to
    (t I - z^H z)^-1 with the t that gives it a trace of 1.

    Args:
        noise, strength: [..., m, 1], the variances of an entry of the noise and of u v^H.
    """
    m, n = y.shape[-2:]
    gain = n * strength / (n * strength + noise)
    weight = (gain / noise).sqrt()
    z = weight * y
    gram, n_zero = (z.mH @ z, 0) if n <= m else (z @ z.mH, n - m)
    with torch.no_grad():
        values = torch.linalg.eigvalsh(gram)
        t = values[..., -1:] + 1
        for _ in range(12):  # Newton's method on 1 / trace, which is nearly linear in t
            terms = 1 / (t - values)
            trace = terms.sum(-1, keepdim=True) + n_zero / t
            slope = terms.square().sum(-1, keepdim=True) + n_zero / t**2
            t = t + trace * (trace - 1) / slope
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    moment = torch.cholesky_inverse(torch.linalg.cholesky(t[..., None] * eye - gram))
    if gram.requires_grad:  # one more step gives t its derivative
        excess = moment.diagonal(0, -2, -1).real.sum(-1, keepdim=True) + n_zero / t - 1
        moment = moment - ((excess - excess.detach()) / slope)[..., None] * (moment @ moment).detach()
    projected = (z @ moment if n <= m else moment @ z) / weight
    spread = (projected * (y - projected).conj()).real.sum(-1, keepdim=True).clamp_min(0)
    return gain * projected, (gain * noise + gain.square() * spread)[..., 0] / n
