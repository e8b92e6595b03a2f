"""Several users' objective on the dual uplink, and the way back to the downlink.

With A the received streams as rows, E = (I + A A^H)^-1 is the error of the base station's MMSE filter,
and user u gets -ln det E_uu. The downlink reaches the same rates with the same power in all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, inverse_root, normalise, orthonormalise, power, widen
from risbf_torch.core.rates import downlink_nats
from risbf_torch.core.utility import LEAST_RATE, Utility, utility_and_gradient, utility_value, weight_shares
from risbf_torch.problem.link import Link, Response
from risbf_torch.problem.objective import Climb, Objective
from risbf_torch.problem.schedule import (
    BAND_ASYMMETRY,
    FINAL_ASYMMETRY,
    LEVELLING_ROUNDS,
    MOST_LAYER_SNR,
    SHARPEST,
    Schedule,
)


class _Receiver(NamedTuple):
    """The MMSE receiver, with N = U * S streams."""

    nats: Tensor  # [..., U]
    whitened: Tensor  # [..., N, n_out], L^-1 A, where L L^H = I + A A^H
    inverse: Tensor  # [..., N, N], L^-1
    bases: Tensor  # [..., N, N]: as rows, each user's columns of L^-1, made orthonormal


@dataclass(frozen=True, eq=False)
class Uplink(Objective):
    """A utility of the users' rates, each the mean over the subcarriers.

    Attributes:
        weights: [batch, U], at most 1, with 0 for a user who has no channel.
        sharpness: The exponent of the soft minimum that stands in for "min".
        offsets: [batch, K, U]; see `around`.
    """

    SHARED: ClassVar = ("utility",)

    root_gain: Tensor
    weights: Tensor
    utility: Utility
    sharpness: float = SHARPEST
    offsets: Tensor | None = None

    @staticmethod
    def of(link: Link, root_gain: Tensor, weights: Tensor, utility: Utility) -> Uplink:
        served = weights * link.reaches()
        return Uplink(root_gain, served / served.amax(-1, keepdim=True).clamp_min(1e-300), utility)

    def served(self, values: Tensor) -> Tensor:
        return values * (self.weights > 0)[:, None, :, None, None]

    def for_layers(self, snr: Tensor) -> Uplink:
        return self.boosted((MOST_LAYER_SNR / snr.clamp_min(MOST_LAYER_SNR)).sqrt())

    def first_precoder(self, modes: Tensor) -> Tensor:
        """The served users' modes. Under a fair utility, each subcarrier starts by favouring other users.

        On a flat channel, every subcarrier would otherwise do the same for ever, although it is often far
        better to serve each user on only some of them.
        """
        modes = self.served(modes)
        return modes if modes.shape[1] == 1 or self.utility == "sum" else _uneven(modes, BAND_ASYMMETRY)

    def final_precoder(self, ris: Response, precoder: Tensor, schedule: Schedule, climb: Climb) -> Tensor:
        """A short climb. It starts unevenly, since serving equal users equally can be a saddle point."""
        start = _uneven(precoder.unflatten(2, (self.weights.shape[-1], -1)), FINAL_ASYMMETRY).flatten(2, 3)
        return climb(self, ris.fixed_ris, start, schedule.closing_steps)

    def sharpened(self, sharpness: float) -> Uplink:
        return replace(self, sharpness=sharpness)

    def around(self, signal: Tensor) -> Uplink:
        """Score each subcarrier as if all had changed as it has. For a concave utility that errs low."""
        if signal.shape[-3] == 1 or self.utility == "sum":
            return self
        nats = self.rates(signal)
        return replace(self, offsets=nats.mean(-2, keepdim=True) - nats)

    def rates(self, signal: Tensor) -> Tensor:
        """Each user's rate on each subcarrier, [batch, K, U], in nats."""
        return self._receiver(signal).nats

    def value(self, signal: Tensor) -> Tensor:
        nats = self.rates(signal)
        value = utility_value(self.utility, self._totals(nats), self.weights[:, None], self.sharpness)
        return value.expand(nats.shape[:-1])

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        nats, whitened, inverse, bases = self._receiver(signal)
        value, gradient = utility_and_gradient(
            self.utility, self._totals(nats), self.weights[:, None], self.sharpness
        )
        gradient = (
            gradient.repeat_interleave(bases.shape[-1] // nats.shape[-1], -1) * self.root_gain[:, None, None]
        )
        slope = inverse.mH @ (bases.mT * gradient[..., None, :]) @ bases.conj() @ whitened
        return value.expand(nats.shape[:-1]), slope.to(signal.dtype)

    def to_downlink(self, ris: Response, precoder: Tensor) -> Tensor:
        link = ris.fixed_ris
        signal = link.without_ris().signal(link.beams(precoder))
        for _ in range(LEVELLING_ROUNDS if self.utility == "min" else 0):
            scale = self._levelling(signal, precoder).to(precoder.real.dtype)
            signal, precoder = signal * scale, precoder * scale
        return self._dual_precoder(signal, precoder)

    def user_rates(self, link: Link, ris: Response, precoder: Tensor) -> Tensor:
        h = widen(ris.fixed_ris.transmit) * self.root_gain[:, None, None, None, None]
        heard = (widen(precoder)[:, :, None] @ h).unflatten(-2, (link.n_users, -1))
        return downlink_nats(heard).mean(1) / math.log(2)

    def _levelling(self, signal: Tensor, precoder: Tensor) -> Tensor:
        """Factors [batch, K, U * S, 1] that bring each user's SINR to what equal rates per weight need."""
        weights, count = self.weights, precoder.shape[-2]
        n_streams = count // weights.shape[-1]
        nats = self.rates(signal).mean(1).clamp_min(LEAST_RATE) * (weights > 0)
        fair = weight_shares(weights) * nats.sum(-1, keepdim=True)
        ratio = (fair / n_streams).expm1() / (nats / n_streams).expm1().clamp_min(LEAST_RATE)
        ratio = ratio.clamp(1e-4, 1e4).repeat_interleave(n_streams, -1)[:, None]
        return (ratio.sqrt() * inverse_root((ratio * energy(precoder)).mean(-1, keepdim=True)))[..., None]

    def _dual_precoder(self, signal: Tensor, sent: Tensor) -> Tensor:
        """The precoder [batch, K, N, n_tx] that gives each user at least its rate under the users' `sent`.

        Each stream goes out along its receive filter. The powers that keep every stream's SINR solve a
        linear system, in which a user's own earlier streams do not leak, since it decodes them jointly.
        """
        _, whitened, _, bases = self._receiver(signal)
        heard, count = self._scaled(signal), bases.shape[-1]
        filters = normalise(bases.conj() @ whitened)
        live = (energy(filters) > 0) & (energy(heard) > 0)
        index = torch.arange(count, device=signal.device)
        user = index // (count // self.weights.shape[-1])
        leaking = (user[:, None] != user) | (index[:, None] < index)
        leaks = power(filters.conj() @ heard.mT) * (leaking & live[..., None] & live[..., None, :])
        balance = torch.diag_embed(leaks.sum(-1) + 1) - leaks.mT
        powers = torch.linalg.solve_ex(balance, energy(widen(sent)) * live)[0].nan_to_num(0, 0, 0).relu()
        powers = powers * count * inverse_root(powers.sum(-1, keepdim=True)).square()
        return (filters.conj() * (powers * inverse_root(powers))[..., None]).to(signal.dtype)

    def _totals(self, nats: Tensor) -> Tensor:
        """The rates of which the utility is taken. A sum can be taken on each subcarrier alone."""
        if self.utility == "sum":
            return nats
        return nats.mean(-2, keepdim=True) if self.offsets is None else nats + self.offsets

    def _scaled(self, signal: Tensor) -> Tensor:
        return widen(signal) * self.root_gain[:, None, None, None]

    def _receiver(self, signal: Tensor) -> _Receiver:
        whitened, inverse = orthonormalise(self._scaled(signal))[1].split(signal.shape[-2:][::-1], -1)
        rest = inverse.mT.unflatten(-2, (self.weights.shape[-1], -1))
        errors, rows = [], []
        for _ in range(rest.shape[-2]):
            row, rest = rest[..., :1, :], rest[..., 1:, :]
            errors.append(energy(row).clamp_min(1e-200))
            rows.append(row * errors[-1].rsqrt()[..., None])
            rest = rest - (rest * rows[-1].conj()).sum(-1, keepdim=True) * rows[-1]
        nats = -torch.cat(errors, -1).log().sum(-1)
        return _Receiver(nats, whitened, inverse, torch.cat(rows, -2).flatten(-3, -2))


def _uneven(precoder: Tensor, size: float) -> Tensor:
    """`precoder` [batch, K, U, S, n_in], with log amplitudes that vary as a cosine over K and U."""
    k, u = (
        torch.arange(n, dtype=precoder.real.dtype, device=precoder.device) / n for n in precoder.shape[1:3]
    )
    # The offset keeps the users on either side of the cosine's peak from being equal.
    return precoder * (size * (0.6 + 2 * math.pi * (k[:, None] + u)).cos()).exp()[..., None, None]
