"""Problem (3) for a flat batch of channels, as the torch solvers see it; and what solving it yields."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.core.numerics import widen
from risbf_torch.core.rates import downlink_nats
from risbf_torch.core.utility import Utility, utility_value
from risbf_torch.problem.link import Link
from risbf_torch.problem.objective import MimoRate
from risbf_torch.problem.relaxation import Hull
from risbf_torch.problem.uplink import Uplink
from risbf_torch.problem.water_filling import capacity
from risbf_torch.problem.wiring import Wiring

T = TypeVar("T")


class Outcome(NamedTuple):
    """A solution for a flat batch, in terms of controls and paths. The kernel fills it with arrays."""

    precoder: Any  # [batch, K, U, n_tx, S], for the downlink
    setting: Any  # [batch, n_controls], as in `Hull`
    phi: Any  # [batch, 1 or K, n_paths]
    relaxed: Any
    user_rates: Any  # [batch, U], bit/s/Hz
    iterations: Any
    history: Any  # [batch, n_layers + 1], with no columns if not wanted
    loudness: Any  # [batch], an upper bound on the received SNR
    saddle: Any  # [batch], whether backtracking began on a saddle point


@dataclass(frozen=True, eq=False)
class Problem:
    """The link, the panel and the objective.

    Attributes:
        weights: [batch, U], as they were given.
        loudness: [batch], an upper bound on the received SNR.
    """

    SHARED: ClassVar = ("hull",)

    link: Link
    hull: Hull
    objective: MimoRate | Uplink
    n_streams: int
    weights: Tensor
    loudness: Tensor

    @staticmethod
    def of(
        hops: list[Tensor], wiring: Wiring, snr_db: Tensor, n_streams: int, weights: Tensor, utility: Utility
    ) -> Problem:
        """From hops [batch, K, rows, columns] in physical units, with the users' rows stacked."""
        n_users = weights.shape[-1]
        link = Link.of(hops, n_users)
        amplitude = 10 ** (snr_db / 20) * link.scale
        root_gain = amplitude / math.sqrt(n_users * n_streams)
        objective: MimoRate | Uplink = MimoRate(root_gain)
        if n_users > 1:
            served = weights * link.reaches()
            objective = Uplink(root_gain, served / served.amax(-1, keepdim=True).clamp_min(1e-300), utility)
        loudness = (amplitude.detach() * wiring.reach).square() * link.strength()
        return Problem(link, Hull.of(wiring, hops[0]), objective, n_streams, weights, loudness)

    def user_rates(self, precoder: Tensor, phi: Tensor, held: Link | None) -> Tensor:
        """Bit/s/Hz [batch, U] of the downlink `precoder` [batch, K, U * S, n_tx]."""
        link = self.link
        if held is None and link.n_users == 1:
            nats = self.objective.value(link.signal(link.beams(precoder), phi))[..., None]
        else:
            h = widen((held or link.held(phi)).transmit) * self.objective.root_gain[:, None, None, None, None]
            heard = widen(precoder)[:, :, None] @ (h if link.n_users > 1 else h.mT)
            nats = downlink_nats(heard.unflatten(-2, (link.n_users, -1)))
        return (nats.mean(1) / math.log(2)).to(precoder.real.dtype)

    def rate_bound(self, setting: Tensor, weights: Tensor) -> Tensor:
        """Bit/s/Hz [batch] that no precoder's sum of several users' rates, by `weights` [batch, U], exceeds.

        Each drop from one weight to the next counts the users above it, whose rates sum to at most
        the capacity of their pooled antennas.
        """
        held = widen(self.link.matrix(self.hull.phi(self.hull.vertex(setting)))).mT
        power = self.objective.root_gain.square() * (self.link.n_users * self.n_streams)
        levels = weights.sort(-1).values
        drops, bound = levels.diff(prepend=torch.zeros_like(levels[:, :1])), torch.zeros_like(power)
        for j in drops.any(0).nonzero()[:, 0].tolist():
            above = (weights >= levels[:, j, None])[:, None, :, None, None]
            # Not `mode_gains`, whose Gram matrix loses the weak modes that count at high SNR.
            gains = torch.linalg.svdvals((held * above).flatten(-3, -2)).square()
            bound = bound + drops[:, j] * capacity(gains * (power / gains.shape[-1])[:, None, None]).mean(1)
        return bound / math.log(2)

    def outcome(
        self,
        setting: Tensor,
        precoder: Tensor,
        *,
        phi: Tensor | None = None,
        relaxed: Tensor | None = None,
        iterations: Tensor | None = None,
        held: Link | None = None,
    ) -> Outcome:
        """Score `setting` with the downlink `precoder` [batch, K, U * S, n_tx].

        `phi` and `held` save computing the setting's coefficients and its link again.
        """
        phi = self.hull.phi(self.hull.vertex(setting)) if phi is None else phi
        precoder, zeros = precoder.to(phi.dtype), torch.zeros_like(self.loudness, dtype=torch.int64)
        rates = self.user_rates(precoder, phi, held)
        return Outcome(
            precoder=precoder.unflatten(-2, (self.link.n_users, -1)).mT,
            setting=setting.to(phi.dtype) if self.hull.continuous else setting,
            phi=phi,
            relaxed=phi if relaxed is None else relaxed.to(phi.dtype),
            user_rates=rates,
            iterations=zeros if iterations is None else iterations,
            history=rates[:, :0],
            loudness=self.loudness,
            saddle=zeros.bool(),
        )


def wins(challenger: Tensor, holder: Tensor, weights: Tensor, utility: Utility) -> Tensor:
    """Whether rates `challenger` [batch, U] are worth more than `holder`, beyond rounding."""
    challenger, holder = challenger.detach(), holder.detach()
    margin = 1e-6 if holder.dtype == torch.float32 else 1e-12
    if holder.shape[-1] == 1:
        return (challenger > holder * (1 + margin))[:, 0]
    weights = weights * ((challenger > 0) | (holder > 0))
    new, old = (utility_value(utility, widen(rates) * math.log(2), weights) for rates in (challenger, holder))
    return new > old + margin * old.abs()


def better(holder: Outcome, challenger: Outcome, weights: Tensor, utility: Utility) -> Outcome:
    """Each channel's better outcome, at the cost of both. A winner without a history ends the holder's."""
    won = wins(challenger.user_rates, holder.user_rates, weights, utility)
    iterations = holder.iterations + challenger.iterations
    if won.is_cpu and not won.any():
        return holder._replace(iterations=iterations)
    if challenger.history.shape != holder.history.shape:
        rate = (challenger.user_rates * weights).sum(-1, keepdim=True).to(holder.history.dtype)
        challenger = challenger._replace(history=torch.cat([holder.history[:, :-1], rate], 1))
    if holder.phi.requires_grad and not challenger.phi.requires_grad:
        # A fixed setting has no gradient, so it passes on that of the one that it replaces.
        challenger = challenger._replace(phi=challenger.phi + (holder.phi - holder.phi.detach()))
    pairs = zip(challenger, holder, strict=True)
    best = Outcome(*(torch.where(won.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in pairs))
    return best._replace(iterations=iterations)


def take(batch: T, rows: Tensor | slice) -> T:
    """The same tensor, or dataclass of them, with only `rows` of the first dimension.

    Fields that a dataclass lists in `SHARED` have no batch dimension and are kept whole.
    """
    part: Any = batch
    if isinstance(rows, Tensor) and rows.dtype == torch.bool:
        rows = rows.nonzero()[:, 0]
    if isinstance(part, Tensor):
        part = part[rows] if isinstance(rows, slice) else part.index_select(0, rows)
    elif hasattr(part, "__dataclass_fields__"):
        names = [field.name for field in fields(part) if field.name not in getattr(part, "SHARED", ())]
        part = replace(part, **{name: take(getattr(part, name), rows) for name in names})
    return part
