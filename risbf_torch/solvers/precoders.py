"""The field's precoders for a fixed downlink: block diagonalisation, and WMMSE.

Channels `h` are [..., n_users, n_rx, n_tx] in double precision, scaled so that the noise and the power
budget are both 1. Precoders are [..., n_tx, n_users * n_streams], and weights [..., n_users].
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.core.numerics import eigh, eigvalsh, energy, power

_TINY = 1e-200
# A stream with less than this share of its power outside the others' span cannot be separated from them.
_SEPARABLE = 1e-9
_NULL_MODE = 1e-6


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.real.dtype, device=like.device)


def _own_blocks(matrix: Tensor, n_users: int) -> Tensor:
    """The diagonal blocks [..., n_users, a, b] of [..., n_users * a, n_users * b]."""
    return (
        matrix.unflatten(-1, (n_users, -1)).unflatten(-3, (n_users, -1)).diagonal(0, -4, -2).movedim(-1, -3)
    )


def _block_diagonal(blocks: Tensor) -> Tensor:
    return torch.diag_embed(blocks.movedim(-3, -1), 0, -4, -2).flatten(-2).flatten(-3, -2)


def full_power(precoder: Tensor) -> Tensor:
    """Scaled to the budget, unless it is zero."""
    return precoder * energy(precoder, 2).clamp_min(_TINY).rsqrt()[..., None, None]


class Reception(NamedTuple):
    """What the users make of the streams, each hearing the others' as noise.

    Attributes:
        others: [..., n_users, n_rx, n_users * n_streams], the interference I.
        whitened: [..., n_users, n_rx, n_streams], (1 + I I^H)^-1 S for the user's own signal S.
        precision: [..., n_users, n_streams, n_streams], the inverse of the mean squared error.
        filters: [..., n_users, n_rx, n_streams], the MMSE receivers.
    """

    others: Tensor
    whitened: Tensor
    precision: Tensor
    filters: Tensor

    @staticmethod
    def of(heard: Tensor) -> Reception:
        """From H F, [..., n_users, n_rx, n_users * n_streams]."""
        n_users, n_rx = heard.shape[-3:-1]
        own = _own_blocks(heard.flatten(-3, -2), n_users)
        others = heard * (1 - _eye(n_users, heard)).repeat_interleave(own.shape[-1], 1)[:, None]
        whitened = _solve(_eye(n_rx, heard) + others @ others.mH, own)
        precision = _eye(own.shape[-1], heard) + own.mH @ whitened
        return Reception(others, whitened, precision, _solve(precision, whitened.mH).mH)

    def value(self, weights: Tensor) -> Tensor:
        """The weighted sum rate [...] in nats."""
        return (weights * torch.linalg.slogdet(self.precision)[1]).sum(-1)

    def slope(self, weights: Tensor) -> Tensor:
        """The gradient of `value` in conj(H F)."""
        own = _block_diagonal(self.filters).unflatten(-2, self.filters.shape[-3:-1])
        return weights[..., None, None] * (own - self.filters @ (self.whitened.mH @ self.others))


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return right / matrix if matrix.shape[-1] == 1 else torch.linalg.solve_ex(matrix, right)[0]


def wmmse(h: Tensor, precoder: Tensor, weights: Tensor, n_updates: int) -> Tensor:
    """The updates of Shi, Razaviyayn, Luo and He, solved among the streams rather than the antennas."""
    for _ in range(n_updates):
        at = Reception.of((h.flatten(-3, -2) @ precoder).unflatten(-2, h.shape[-3:-1]))
        rows = (at.filters.mH @ h).flatten(-3, -2)
        priority = _block_diagonal(weights[..., None, None] * at.precision)
        noise = (weights * (at.filters.conj() * at.whitened).real.sum((-2, -1))).sum(-1)
        ridge = torch.where(noise > _TINY, noise, 1)[..., None, None] * _eye(rows.shape[-2], h)
        precoder = full_power(rows.mH @ _solve(priority @ (rows @ rows.mH) + ridge, priority))
    return precoder


def combiners(h: Tensor, n_streams: int) -> Tensor:
    """Each user's strongest receive directions [..., n_users, n_streams, n_rx]; zero for a null mode."""
    left, strengths, _ = torch.linalg.svd(h, full_matrices=False)
    return (left * (strengths > _NULL_MODE * strengths[..., :1])[..., None, :]).mH[..., :n_streams, :]


def rzf_precoder(h: Tensor, n_streams: int) -> Tensor:
    """Regularised zero forcing, with the same power for every stream: it silences nobody."""
    rows = (combiners(h, n_streams) @ h).flatten(-3, -2)
    count = rows.shape[-2]
    beams = _solve(rows @ rows.mH + count * _eye(count, h), rows)
    return full_power(full_power(beams[..., None])[..., 0].mH)


def _water_filling(gains: Tensor, weights: Tensor) -> Tensor:
    """The powers [..., n], of sum 1, that maximise sum(weights * log(1 + power * gains))."""
    floors = 1 / gains.clamp_min(_TINY)
    order = (weights * gains).argsort(-1, descending=True)
    levels = (1 + floors.gather(-1, order).cumsum(-1)) / weights.gather(-1, order).cumsum(-1).clamp_min(1e-50)
    powers = (weights * levels.amin(-1, keepdim=True) - floors).clamp_min(0) * (gains > 0)
    return powers / powers.sum(-1, keepdim=True).clamp_min(_TINY)


class Nulling(NamedTuple):
    """Block diagonalisation of the chosen streams, with water-filling.

    Attributes:
        value: [...], the weighted sum rate in nats; -1 where the streams cannot be separated.
        inverse: [..., n, n], of their Gram matrix.
        blocks: [..., n_users, n_streams, n_streams], its diagonal blocks, whose eigenvalues are 1 / gain.
        scales: [..., n], power * gain of each eigenvector.
    """

    value: Tensor
    inverse: Tensor
    blocks: Tensor
    scales: Tensor

    @staticmethod
    def of(gram: Tensor, chosen: Tensor, weights: Tensor) -> Nulling:
        """From the Gram matrix [..., n, n] of all streams' channels, and the mask `chosen` [..., n]."""
        n_users, eye = weights.shape[-1], _eye(gram.shape[-1], gram)
        sizes = gram.diagonal(0, -2, -1).real.clamp_min(1e-100).rsqrt() * chosen
        scale = sizes[..., None] * sizes[..., None, :]
        inverse = torch.linalg.inv_ex(gram * scale + eye * ~chosen[..., None])[0]
        separable = (power(inverse).sum((-2, -1)) < _SEPARABLE**-2)[..., None, None]
        inverse = torch.where(separable, inverse, 0) * scale
        blocks = _own_blocks(inverse, n_users)
        n_streams = blocks.shape[-1]
        # Eigenvalues ascend, so the zeros of the streams that were left out come first.
        live = chosen.unflatten(-1, (n_users, -1)).sort(-1).values.flatten(-2)
        costs = (blocks.real[..., 0] if n_streams == 1 else eigvalsh(blocks)).flatten(-2)
        gains = torch.where(live & (costs > 0), 1 / costs, 0)
        each = weights.repeat_interleave(n_streams, -1).expand_as(gains)
        scales = _water_filling(gains, each) * gains
        value = torch.where(separable[..., 0, 0], (each * scales.log1p()).sum(-1), -1)
        return Nulling(value, inverse, blocks, scales)

    def precoder(self, rows: Tensor) -> Tensor:
        """For the streams' channels `rows` [..., n, n_tx]. Each user's strongest stream comes first."""
        modes = eigh(self.blocks)[1]
        scales = self.scales.unflatten(-1, modes.shape[-3:-1])[..., None, :]
        order = scales.argsort(-1, descending=True).expand(modes.shape)
        return full_power(rows.mH @ self.inverse @ _block_diagonal((modes * scales.sqrt()).gather(-1, order)))


def select_streams(gram: Tensor, weights: Tensor, fill: bool = False) -> Tensor:
    """The mask [..., n] from adding the best stream while the rate rises; with `fill`, while one fits."""
    single = _eye(gram.shape[-1], gram).bool()
    chosen = torch.zeros_like(gram[..., 0], dtype=torch.bool)
    value = torch.zeros_like(gram[..., 0, 0].real)
    for _ in range(gram.shape[-1]):
        trials = Nulling.of(gram[..., None, :, :], chosen[..., None, :] | single, weights[..., None, :]).value
        best, stream = trials.masked_fill(chosen, -1).max(-1)
        better = best > (0 if fill else value)
        if not better.any():
            break
        chosen, value = chosen | (single[stream] & better[..., None]), torch.where(better, best, value)
    return chosen


def block_diagonalisation(h: Tensor, weights: Tensor, n_streams: int) -> Tensor:
    """Zero forcing towards each user's strongest receive directions, for greedily chosen streams."""
    rows = (combiners(h, n_streams) @ h).flatten(-3, -2)
    gram = rows @ rows.mH
    return Nulling.of(gram, select_streams(gram, weights), weights).precoder(rows)
