"""What the layers climb."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, widen


class Objective(Protocol):
    """A function of the received signal, [batch, K, streams, antennas]."""

    def boosted(self, factor: Tensor | float) -> Self:
        """That of a channel with `factor` times the amplitude."""

    def sharpened(self, sharpness: float) -> Self:
        """With any soft minimum in it this sharp."""

    def value(self, signal: Tensor) -> Tensor:
        """[batch, K], in nats. Their mean is what is climbed."""

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient of its sum in conj(signal)."""

    def around(self, signal: Tensor) -> Self:
        """Equal at `signal`, but each subcarrier's value depends on that subcarrier alone."""


@dataclass(frozen=True, eq=False)
class MimoRate:
    """Equation (3a) without its minus: ln det(I + gain * (H F)^H H F).

    Attributes:
        root_gain: [...], the square root of rho / sigma^2 times the link's scale.
    """

    root_gain: Tensor

    def boosted(self, factor: Tensor | float) -> MimoRate:
        return MimoRate(self.root_gain * factor)

    def sharpened(self, sharpness: float) -> MimoRate:
        return self

    def around(self, signal: Tensor) -> MimoRate:
        return self

    def value(self, signal: Tensor) -> Tensor:
        return log_determinant(widen(signal) * self.root_gain[..., None, None, None])

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        gain, n_rx = self.root_gain[..., None, None, None], signal.shape[-1]
        nats, q = orthonormalise(widen(signal) * gain)
        return nats.sum(-1), (q[..., n_rx:].mH @ q[..., :n_rx] * gain).to(signal.dtype)


def orthonormalise(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the rows of [signal, I], for `signal` [..., n, columns].

    Unlike a Cholesky factor of the Gram matrix, it cannot fail at high SNR and low rank, and it never
    makes the host wait for the device.

    Returns:
        What each row adds to ln det(I + signal signal^H), [..., n]; and the rows [..., n, columns + n].
    """
    excesses, rows = _sweep(signal)
    rows[-1] = _unit(rows[-1], excesses[-1])
    return torch.cat(excesses, -1).log1p(), torch.cat(rows, -2)


def log_determinant(signal: Tensor) -> Tensor:
    """ln det(I + signal signal^H), [...], for `signal` [..., n, columns]."""
    return torch.cat(_sweep(signal)[0], -1).log1p().sum(-1)


def _unit(row: Tensor, excess: Tensor) -> Tensor:
    return row * (1 + excess).rsqrt()[..., None]


def _sweep(signal: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Each orthogonalised row's squared length less 1; and the rows, all but the last of unit length."""
    count, columns = signal.shape[-2:]
    eye = torch.eye(count, dtype=signal.dtype, device=signal.device)
    rest = torch.cat([signal, eye.expand(*signal.shape[:-2], -1, -1)], -1)
    excesses, rows = [], []
    for index in range(count):
        row, rest = rest.split_with_sizes([1, count - index - 1], -2)
        # Without the row's own 1, log1p keeps very low rates accurate.
        excesses.append(energy(row[..., : columns + index]))
        if index + 1 < count:
            row = _unit(row, excesses[-1])
            rest = rest - (rest * row.conj()).sum(-1, keepdim=True) * row
        rows.append(row)
    return excesses, rows
