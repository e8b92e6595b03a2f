"""Fitting a sum of plane waves to pilots: a greedy search on a grid, refined off it by Gauss-Newton steps.

A wave has a complex gain and seven spatial frequencies, in radians per sample: along the subcarriers, the
panel's rows and columns, the receiver's and the transmitter's. Its observations [K P, n_rx, n_tx] are the
outer product of three factors, the first of which has passed through the patterns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, power

Shape = tuple[int, int]

_BEAM_OVERSAMPLING = 2
_PANEL_OVERSAMPLING = 4  # few patterns tell directions apart by small margins, so this grid is finer
_DELAYS, _BEAMS = 6, 12  # the strongest of each that one round looks at
_ROUND_RANGE = 0.1  # of the round's strongest wave; anything weaker may be a sidelobe of that
# Noise alone reaches log(grid points) times its variance somewhere on the grid. A false wave draws power
# and elements away from the true ones, so each wave after the first must exceed that by a margin.
MARGIN = 6.0
_EVEN_ODDS = 10.0  # the margin at which such a wave is taken to be as likely real as not
_STEPS = 3


class Waves(NamedTuple):
    """Frequencies [n, L, 7], and which of the L places hold a wave, [n, L]."""

    frequencies: Tensor
    present: Tensor


class Model:
    """The waves that patterns [K or 1, P, n_ris] can see, between arrays of given (rows, columns)."""

    def __init__(
        self, patterns: Tensor, n_subcarriers: int, ris: Shape, rx: Shape, tx: Shape, n_taps: int | None
    ) -> None:
        self.patterns, self.n_taps, self.sizes = patterns, n_taps, (n_subcarriers, *ris, *rx, *tx)
        self.axes = [axis for axis, size in enumerate(self.sizes) if size > 1]
        # Positions count from the middle, so that a change of frequency leaves the gain's phase alone.
        self.positions = [torch.arange(size).to(patterns.real) - (size - 1) / 2 for size in self.sizes]
        factors = [_BEAM_OVERSAMPLING, *[_PANEL_OVERSAMPLING] * 2, *[_BEAM_OVERSAMPLING] * 4]
        self.counts = [
            size * factor if size > 1 else 1 for size, factor in zip(self.sizes, factors, strict=True)
        ]
        self.grids = [torch.arange(count).to(patterns.real) * (2 * math.pi / count) for count in self.counts]
        self.threshold = math.log(math.prod(self.counts))
        # [count, size] for each axis: the responses of the grid's frequencies
        self.tables = [
            _phasors(grid[:, None] * x) for grid, x in zip(self.grids, self.positions, strict=True)
        ]
        middle = patterns.detach()[len(patterns) // 2].unflatten(-1, ris)
        self.seen_directions = (self.tables[1] @ middle @ self.tables[2].T).flatten(1)  # [P, directions]
        norms = energy(self.seen_directions.T)
        # A direction that the patterns barely see must not explain anything by a huge gain.
        self.norms = norms + 1e-3 * norms.mean() + 1e-30
        self.mean_energy = float(norms.mean()) * n_subcarriers * math.prod(rx + tx) + 1e-30

    def response(self, frequencies: Tensor, first_axis: int) -> Tensor:
        """[n, L, rows * columns] across the array whose two axes begin at `first_axis`."""
        rows, columns = (
            _phasors(frequencies[..., a, None] * self.positions[a]) for a in (first_axis, first_axis + 1)
        )
        return (rows[..., None] * columns[..., None, :]).flatten(-2)

    def delays(self, frequencies: Tensor) -> Tensor:
        """[n, L, K] across the subcarriers."""
        return _phasors(frequencies[..., :1] * self.positions[0])

    def through_patterns(self, profiles: Tensor, delays: Tensor) -> Tensor:
        """The first factor [n, L, K P] of waves with `profiles` [n, L, n_ris] across the panel."""
        seen = (profiles @ self.patterns.flatten(0, 1).T).unflatten(-1, self.patterns.shape[:2])
        return (seen * delays[..., None]).flatten(-2)

    def factors(self, waves: Waves) -> list[Tensor]:
        """[n, L, K P], [n, L, n_rx] and [n, L, n_tx]."""
        f = waves.frequencies
        first = self.through_patterns(self.response(f, 1), self.delays(f) * waves.present[..., None])
        return [first, self.response(f, 3), self.response(f, 5)]

    def derivatives(self, waves: Waves, factors: list[Tensor]) -> list[Tensor]:
        """The factors [n, len(axes) L, ...] of each wave's derivative along each axis in turn."""
        f, columns = waves.frequencies, []
        for axis in self.axes:
            changed, slope = list(factors), 1j * self.positions[axis]
            if axis == 0:
                changed[0] = factors[0] * slope.repeat_interleave(self.patterns.shape[1])
            else:
                slope = (
                    slope.repeat_interleave(self.sizes[axis + 1])
                    if axis % 2
                    else slope.repeat(self.sizes[axis - 1])
                )
                if axis < 3:
                    changed[0] = self.through_patterns(
                        self.response(f, 1) * slope, self.delays(f) * waves.present[..., None]
                    )
                else:
                    changed[(axis - 1) // 2] = factors[(axis - 1) // 2] * slope
            columns.append(changed)
        return [torch.cat(parts, 1) for parts in zip(*columns, strict=True)]


def _phasors(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def gram(left: list[Tensor], right: list[Tensor]) -> Tensor:
    """[n, L, L'], the inner products of two sets of waves, from their factors."""
    first, second, third = (a.conj() @ b.mT for a, b in zip(left, right, strict=True))
    return first * second * third


def beamformed(y: Tensor, factors: list[Tensor]) -> Tensor:
    """[n, L, K P]: y [n, K P, n_rx, n_tx] through each wave's receive and transmit beam."""
    sent = (factors[2].conj() @ y.flatten(1, 2).mT).unflatten(2, y.shape[1:3])
    return (sent @ factors[1].conj()[..., None])[..., 0]


def correlations(y: Tensor, factors: list[Tensor]) -> Tensor:
    """[n, L], the inner product of each wave with y."""
    return (beamformed(y, factors) * factors[0].conj()).sum(-1)


def synthesised(factors: list[Tensor], gains: Tensor) -> Tensor:
    """[n, K P, n_rx, n_tx], the sum of the waves."""
    first, second, third = factors
    received = (first * gains[..., None])[..., None] * second[:, :, None]
    return (received.flatten(2).mT @ third).unflatten(1, received.shape[2:])


def fitted(y: Tensor, factors: list[Tensor], ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gains [n, L] by ridge regression, the residual, and the Cholesky factor of the normal matrix."""
    inner = gram(factors, factors)
    inner = inner + ridge[:, None, None] * torch.eye(inner.shape[-1], dtype=ridge.dtype, device=ridge.device)
    root = torch.linalg.cholesky(inner)
    gains = torch.cholesky_solve(correlations(y, factors)[..., None], root)[..., 0]
    return gains, y - synthesised(factors, gains), root


def ridge_of(model: Model, y: Tensor, noise: Tensor) -> Tensor:
    """[n], noise over the variance of a gain, for gains that could each explain all of y."""
    return model.mean_energy * (noise / energy(y.detach(), 3).clamp_min(1e-30) + 1e-9)


@torch.no_grad()
def find_waves(model: Model, y: Tensor, noise: Tensor, max_waves: int, adapt: bool = False) -> Waves:
    """The waves in y [n, K P, n_rx, n_tx] that stand out of its noise.

    Args:
        noise: [n], its variance. Where the residual shows more, as from diffuse scattering, that counts.
        max_waves: The most to look for in each of the n.
        adapt: Whether `noise` only bounds the variance, and falls with the residual as waves are found.
    """
    frequencies = y.real.new_zeros(len(y), max_waves, 7)
    counts = torch.zeros(len(y), dtype=torch.int64, device=y.device)
    rows, residual, ridge = torch.arange(len(y), device=y.device), y, ridge_of(model, y, noise)
    places = torch.arange(max_waves, device=y.device)
    while max_waves:
        found, scores, background = _candidates(model, residual)
        bound = noise[rows]
        if adapt:
            spare = 1 - (1 + len(model.axes) / 2) * counts[rows] / y[0].numel()
            bound = torch.minimum(bound, energy(residual, 3) / (y[0].numel() * spare) + 1e-9)
        level = torch.maximum(bound, background)
        slots = counts[rows, None] + torch.arange(scores.shape[1], device=y.device)
        wanted = scores > (model.threshold + MARGIN * (slots > 0)) * level[:, None]
        wanted &= (scores >= _ROUND_RANGE * scores[:, :1]) & (slots < max_waves)
        frequencies[rows[:, None].expand_as(slots)[wanted], slots[wanted]] = found[wanted]
        counts[rows] += wanted.sum(1)
        rows = rows[wanted[:, 0]]
        if not len(rows):
            break
        width = int(counts[rows].max())
        waves = Waves(frequencies[rows, :width], places[:width] < counts[rows, None])
        frequencies[rows, :width], residual = _refined(model, y[rows], waves, ridge[rows])
    width = max(int(counts.max()), 1)
    padded = torch.nn.functional.pad(frequencies, (0, 0, 0, 1))
    return Waves(padded[:, :width], torch.arange(width, device=y.device) < counts[:, None])


def _peaks(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest local maxima of values [n, m, ...] over the circular axes after m, with flat indices."""
    top = torch.ones_like(values, dtype=torch.bool)
    for axis in range(2, values.ndim):
        if values.shape[axis] > 1:
            rises = values > values.roll(1, axis)
            top &= rises & ~rises.roll(-1, axis)
    flat = (values * top).flatten(1)
    return flat.topk(min(count, flat.shape[1]))


def _candidates(model: Model, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best wave on the grid in each of the strongest beams, best first.

    Returns:
        Their frequencies [n, c, 7], the energy [n, c] that each explains, and the variance [n] of what
        fills all beams alike; that is 0 if there are too few beams to tell.
    """
    n, k = len(residual), model.sizes[0]
    single = [table.to(torch.complex64).conj().resolve_conj() for table in model.tables]
    taps = residual.to(torch.complex64).unflatten(1, (k, -1))
    delay = torch.zeros(n, 1, dtype=torch.int64, device=residual.device)
    background = residual.real.new_zeros(n)
    if k > 1:
        taps = torch.fft.fft(taps, model.counts[0], dim=1)
        profile = energy(taps, 3)
        background = profile.median(1)[0].double() / residual[0].numel() * (k >= 16)
        if model.n_taps is not None:  # delay d has the frequency -2 pi d / K
            delays = -torch.arange(model.counts[0], device=profile.device) % model.counts[0]
            profile = profile * (delays <= _BEAM_OVERSAMPLING * (model.n_taps - 1))
        heights, delay = _peaks(profile[:, None], _DELAYS)
        taps = taps.take_along_dim(delay[..., None, None, None], 1) * (heights > 0)[..., None, None, None]
    rx, tx = torch.kron(single[3], single[4]), torch.kron(single[5], single[6])
    beams = rx @ (taps @ tx.T)  # [n, delays, P, rx beams, tx beams]
    parts = torch.view_as_real(beams).square().sum(2)
    strength = parts[..., 0] + parts[..., 1]
    gain = k * math.prod(model.sizes[3:])
    if k < 16 <= gain:
        background = strength[:, 0].flatten(1).median(1)[0].double() / (gain * taps.shape[2])
    heights, index = _peaks(strength.reshape(n, -1, *model.counts[3:]), _BEAMS)
    place, beam = index // (len(rx) * len(tx)), index % (len(rx) * len(tx))
    chosen = beams.flatten(3)[torch.arange(n, device=index.device)[:, None], place, :, beam]
    matched = power(chosen @ (model.seen_directions.conj() / model.norms.sqrt()).to(chosen.dtype))
    scores, direction = matched.max(-1)
    scores, order = (scores.double() * (heights > 0) / gain).sort(dim=1, descending=True, stable=True)
    indices = (
        delay.gather(1, place),
        *torch.unravel_index(direction, model.counts[1:3]),
        *torch.unravel_index(beam, model.counts[3:]),
    )
    found = torch.stack([grid[i] for grid, i in zip(model.grids, indices, strict=True)], -1)
    return found.take_along_dim(order[..., None], 1), scores, background


def _refined(model: Model, y: Tensor, waves: Waves, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies that fit y better, by damped Gauss-Newton steps on all waves at once, and the residual."""
    factors = model.factors(waves)
    gains, residual, root = fitted(y, factors, ridge)
    cost, damping = energy(residual, 3) + ridge * energy(gains), torch.full_like(ridge, 1e-4)
    n_axes = len(model.axes)
    reach = math.pi / ridge.new_tensor([model.sizes[axis] for axis in model.axes])
    for _ in range(_STEPS * bool(n_axes)):
        slopes = model.derivatives(waves, factors)
        slopes[0] = slopes[0] * gains.repeat(1, n_axes)[..., None]
        cross = gram(factors, slopes)
        # The gains follow the frequencies, so what a change of gain can do is projected out.
        curvature = (gram(slopes, slopes) - cross.mH @ torch.cholesky_solve(cross, root)).real
        diagonal = curvature.diagonal(0, 1, 2)
        diagonal += damping[:, None] * diagonal + 1e-9 * diagonal.amax(1, keepdim=True) + 1e-30
        factor, failed = torch.linalg.cholesky_ex(curvature)
        step = torch.cholesky_solve(correlations(residual, slopes).real[..., None], factor)
        step = torch.where(failed[:, None] > 0, 0, step[..., 0]).unflatten(1, (n_axes, -1)).mT
        moved = waves.frequencies.clone()
        moved[..., model.axes] += step.clamp(-reach, reach)
        new_factors = model.factors(Waves(moved, waves.present))
        new_gains, new_residual, new_root = fitted(y, new_factors, ridge)
        new_cost = energy(new_residual, 3) + ridge * energy(new_gains)
        better = new_cost < cost
        old = [waves.frequencies, gains, residual, root, cost, *factors]
        new = [moved, new_gains, new_residual, new_root, new_cost, *new_factors]
        for before, after in zip(old, new, strict=True):
            after[~better] = before[~better]
        moved, gains, residual, root, cost, *factors = new
        waves, damping = Waves(moved, waves.present), torch.where(better, damping, damping * 30 + 0.1)
    return waves.frequencies, residual


def panel_profiles(
    model: Model, waves: Waves, factors: list[Tensor], gains: Tensor, residual: Tensor, level: Tensor
) -> Tensor:
    """The posterior mean [n, L, n_ris] of each wave across the panel, its gain included.

    Few patterns can leave the direction in doubt, though the beam is certain. The wave is then the mean of
    the directions that fit, weighted by their likelihood under noise of variance `level` [n]. One that
    barely stands out may be no wave at all, and shrinks.
    """
    f, k = waves.frequencies, model.sizes[0]
    sharp = gains[..., None] * model.response(f, 1)
    if model.counts[1] * model.counts[2] == 1:
        return sharp
    antennas = math.prod(model.sizes[3:])
    own = beamformed(residual, factors) / antennas + gains[..., None] * factors[0]
    own = (own.unflatten(2, (k, -1)) * model.delays(f).conj()[..., None]).mean(2)  # [n, L, P]
    matched = own @ model.seen_directions.conj()
    scale = (k * antennas / level)[:, None, None]
    scores = power(matched) / model.norms * scale
    offsets = (model.grids[a] - f[..., a, None] for a in (1, 2))
    up, across = (
        (x + math.pi).remainder(2 * math.pi).sub(math.pi).abs() <= 2 * math.pi / model.sizes[a]
        for a, x in zip((1, 2), offsets, strict=True)
    )
    near = (up[..., None] & across[..., None, :]).flatten(2)
    # The grid can miss a sharp peak, so the refined direction is a candidate too.
    middle = sharp @ model.patterns[len(model.patterns) // 2].T
    refined = (energy(own) - energy(own - middle))[..., None] * scale
    absent = torch.full_like(refined, model.threshold)
    absent[:, 1:] += _EVEN_ODDS
    shares = torch.cat([scores, refined, absent], -1).softmax(-1)
    shares, present = shares[..., :-2] * ~near, 1 - shares[..., -1:]
    elsewhere = (shares * matched / model.norms).unflatten(-1, model.counts[1:3])
    blurred = (model.tables[1].T @ elsewhere @ model.tables[2]).flatten(2)
    return ((present - shares.sum(-1, keepdim=True)) * sharp + blurred) * waves.present[..., None]
