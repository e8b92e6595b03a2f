"""A batch of downlinks as the multi-user baselines see it, and what they share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.core.numerics import energy, power, widen
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome, Problem
from risbf_torch.problem.relaxation import Hull

# Below this SNR the best setting stays the same, and rounding would hide the differences in rate.
_LEAST_SNR = 1e-6


@dataclass(frozen=True, eq=False)
class Cascade:
    """H = receive diag(c) transmit in double precision, for noise and a power budget of 1.

    Attributes:
        transmit: [batch, K, paths, n_tx]. The direct link's paths come last.
        receive: [batch, K, n_users * n_rx, paths]; zero for a user of weight 0.
        weights: [batch, 1, n_users], at most 1.
    """

    transmit: Tensor
    receive: Tensor
    weights: Tensor
    hull: Hull
    n_streams: int

    @staticmethod
    def of(problem: Problem) -> Cascade:
        link = problem.link
        transmit, receive = widen(link.transmit.detach()), widen(link.receive.detach())
        if link.n_users > 1:  # the link is then the uplink
            transmit, receive = receive.mT, transmit.mT
        else:
            transmit, receive = transmit[:, :, 0], receive[:, :, None]
        given = problem.weights.detach()[:, None]
        weights = given / given.amax(-1, keepdim=True).clamp_min(1e-300)
        gain = problem.objective.root_gain.detach() * math.sqrt(link.n_users * problem.n_streams)
        receive = (receive * (gain[:, None, None] * (weights > 0))[..., None, None]).flatten(2, 3)
        return Cascade(transmit, receive, weights, Hull.of(problem.hull.wiring, transmit), problem.n_streams)

    def each(self, setting: Tensor) -> Tensor:
        """One setting [1, n_controls] for every channel."""
        return setting.to(self.weights.device).expand(len(self.weights), -1)

    def phi(self, setting: Tensor) -> Tensor:
        return self.hull.phi(self.hull.vertex(setting))

    def coefficients(self, phi: Tensor) -> Tensor:
        """c [batch, K or 1, paths]: `phi`, and 1 for the direct link."""
        return pad(phi, (0, self.transmit.shape[-2] - phi.shape[-1]), value=1.0)

    def users(self, stacked: Tensor) -> Tensor:
        """[..., n_users, n_rx, n] from [..., n_users * n_rx, n]."""
        return stacked.unflatten(-2, (self.weights.shape[-1], -1))

    def matrix(self, phi: Tensor) -> Tensor:
        """H [batch, K, n_users, n_rx, n_tx]."""
        return self.users((self.receive * self.coefficients(phi)[:, :, None]) @ self.transmit)

    def within(self, most: float) -> Cascade:
        """The same links, with the SNR through a random setting moved into [_LEAST_SNR, most]."""
        paths = energy(self.transmit) * power(self.receive).sum(-2) * self.hull.wiring.reach**2
        snr = paths.sum(-1).amax(-1).clamp_min(1e-290)
        gain = (snr.clamp(_LEAST_SNR, most) / snr).sqrt()
        return replace(self, receive=self.receive * gain[:, None, None, None])


class Found(NamedTuple):
    """What a baseline returns."""

    setting: Tensor
    precoder: Tensor  # [batch, K, n_tx, n_users * n_streams], of norm 1
    iterations: Tensor
    relaxed: Tensor | None = None  # the coefficients before rounding


def solve_with(optimise: Callable[[Cascade], Found], batch: Batch, name: str) -> Outcome:
    """Run the baseline `name` on `batch`."""
    if batch.utility != "sum":
        raise ValueError(
            f"method={name!r} maximises the weighted sum of the rates, so it needs utility='sum', "
            f"got utility={batch.utility!r}; use exact or search"
        )

    def solve(problem: Problem, chunk: slice) -> Outcome:
        setting, precoder, iterations, relaxed = optimise(Cascade.of(problem))
        precoder = precoder.mT.resolve_conj() * math.sqrt(precoder.shape[-1])
        return problem.outcome(setting, precoder, relaxed=relaxed, iterations=iterations)

    # Streams, or a control's states, are tried side by side, each with a few matrices.
    streams, n_states = batch.n_users * batch.n_streams, max(batch.wiring.basis.shape[1], 12)
    trials = 64 * batch.n_subcarriers * max(streams, n_states) * streams * (streams + batch.channels.n_tx)
    return batch.map(solve, extra_bytes=4 * batch.channel_bytes + trials, loops=True)


def best_of(values: Sequence[Tensor], candidates: Sequence[Tensor]) -> Tensor:
    """For each entry of the leading dimensions, the first candidate with the highest value."""
    best, chosen = values[0].nan_to_num(-1), candidates[0]
    for value, candidate in zip(values[1:], candidates[1:], strict=True):
        better = value > best
        best = torch.where(better, value, best)
        chosen = torch.where(
            better.reshape(*better.shape, *(1,) * (chosen.ndim - better.ndim)), candidate, chosen
        )
    return chosen
