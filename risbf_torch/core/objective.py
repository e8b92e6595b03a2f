"""What the layers climb."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from risbf_torch.core.link import widen
from risbf_torch.core.projections import energy


class Objective(Protocol):
    """A function of the received signal H F, [batch, K, S, n_rx]."""

    def value(self, signal: Tensor) -> Tensor:
        """[batch, K], in nats."""

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and its gradient in conj(signal)."""


@dataclass(frozen=True, eq=False)
class MimoRate:
    """Equation (3a) without its minus: ln det(I + gain * (H F)^H H F).

    Attributes:
        root_gain: [...], the square root of rho / sigma^2 times the link's scale.
    """

    root_gain: Tensor

    def boosted(self, factor: float) -> MimoRate:
        """The rate of a channel with `factor` times the amplitude."""
        return MimoRate(self.root_gain * factor)

    def value(self, signal: Tensor) -> Tensor:
        return self._factor(signal)[0]

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        value, rows = self._factor(signal)
        q, n_rx = torch.cat(rows, -2), signal.shape[-1]
        slope = q[..., n_rx:].mH @ q[..., :n_rx] * self.root_gain[..., None, None, None]
        return value, slope.to(signal.dtype)

    def _factor(self, signal: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Gram-Schmidt on the rows of [root_gain * signal, I].

        Unlike a Cholesky factor of the Gram matrix, it cannot fail at high SNR and low rank,
        and it never makes the host wait for the device.
        """
        n_streams, n_rx = signal.shape[-2:]
        scaled = widen(signal) * self.root_gain[..., None, None, None]
        eye = torch.eye(n_streams, dtype=scaled.dtype, device=scaled.device)
        rest = torch.cat([scaled, eye.expand(*scaled.shape[:-2], -1, -1)], -1)
        excesses, rows = [], []
        for stream in range(n_streams):
            row, rest = rest[..., :1, :], rest[..., 1:, :]
            # Without the row's own 1, log1p keeps very low rates accurate.
            excesses.append(energy(row[..., : n_rx + stream]))
            rows.append(row * (1 + excesses[-1]).rsqrt()[..., None])
            if stream + 1 < n_streams:
                rest = rest - (rest * rows[-1].conj()).sum(-1, keepdim=True) * rows[-1]
        return torch.cat(excesses, -1).log1p().sum(-1), rows


def orthonormalise(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the rows of [signal, I], for `signal` [..., n, columns].

    Unlike a Cholesky factor of the Gram matrix, it cannot fail at high SNR and low rank, and it never
    makes the host wait for the device.

    Returns:
        What each row adds to ln det(I + signal signal^H), [..., n]; and the rows [..., n, columns + n].
    """
    count, columns = signal.shape[-2:]
    eye = torch.eye(count, dtype=signal.dtype, device=signal.device)
    rest = torch.cat([signal, eye.expand(*signal.shape[:-2], -1, -1)], -1)
    excesses, rows = [], []
    for index in range(count):
        row, rest = rest[..., :1, :], rest[..., 1:, :]
        # Without the row's own 1, log1p keeps very low rates accurate.
        excesses.append(energy(row[..., : columns + index]))
        rows.append(row * (1 + excesses[-1]).rsqrt()[..., None])
        if index + 1 < count:
            rest = rest - (rest * rows[-1].conj()).sum(-1, keepdim=True) * rows[-1]
    return torch.cat(excesses, -1).log1p(), torch.cat(rows, -2)
