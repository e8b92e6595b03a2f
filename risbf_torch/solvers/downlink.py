"""What the two multi-user baselines share. They work on the downlink itself, and not on its dual."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, power
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.schedule import LEAST_SNR


def as_downlink(problem: Problem, most_snr: float) -> Problem:
    """`problem` in double precision on `Paths.downlink`, scaled so that the noise and the budget are 1.

    Its weights are [batch, 1, n_users] and at most 1, and a user of weight 0 has no channel. The SNR through
    a random setting is moved into [LEAST_SNR, most_snr]: below that range the best setting stays the same,
    and rounding would hide the differences in rate.
    """
    given = problem.weights.detach()
    weights = given / given.amax(-1, keepdim=True).clamp_min(1e-300)
    gain = problem.objective.root_gain.detach() * math.sqrt(problem.link.n_users * problem.n_streams)
    link = problem.link.linear().downlink(gain[:, None] * (weights > 0))
    paths = energy(link.transmit[:, :, 0]) * power(link.receive).sum(-2) * problem.relaxation.max_modulus**2
    snr = paths.sum(-1).amax(-1).clamp_min(1e-290)
    factor = (snr.clamp(LEAST_SNR, most_snr) / snr).sqrt()
    link = replace(link, receive=link.receive * factor[:, None, None, None])
    return replace(
        problem, link=link, relaxation=problem.relaxation.on(link.receive), weights=weights[:, None]
    )


def by_user(downlink: Problem, stacked: Tensor) -> Tensor:
    """[..., n_users, n_rx, n] from [..., n_users * n_rx, n]."""
    return stacked.unflatten(-2, (downlink.weights.shape[-1], -1))


def user_channels(downlink: Problem, phi: Tensor) -> Tensor:
    """H [batch, K, n_users, n_rx, n_tx] under the coefficients `phi`."""
    return by_user(downlink, downlink.link.at(phi).matrix()[:, :, 0])


def for_each_channel(problem: Problem, setting: Tensor) -> Tensor:
    """One setting [1, n_controls] as [batch, n_controls]."""
    return setting.to(problem.weights.device).expand(len(problem.weights), -1)


def downlink_outcome(problem: Problem, setting: Tensor, precoder: Tensor, **extras: Tensor | None) -> Outcome:
    """Score `setting` with `precoder` [batch, K, n_tx, n_users * n_streams], whose norm is 1."""
    precoder = precoder.mT.resolve_conj() * math.sqrt(precoder.shape[-1])
    return problem.outcome(setting, problem.response(setting), precoder, **extras)


def solve_with(optimise: Callable[[Problem], Outcome], batch: Batch, name: str) -> Outcome:
    """Run the baseline `name` on `batch`."""
    if batch.utility != "sum":
        raise ValueError(
            f"method={name!r} maximises the weighted sum of the rates, so it needs utility='sum', "
            f"got utility={batch.utility!r}; use exact or search"
        )

    # Streams, or a control's states, are tried side by side, each with a few matrices.
    streams, n_states = batch.n_users * batch.n_streams, max(batch.relaxation.n_basis, 12)
    trials = 64 * batch.n_subcarriers * max(streams, n_states) * streams * (streams + batch.channels.n_tx)
    return batch.map(
        lambda problem, _: optimise(problem), extra_bytes=4 * batch.channel_bytes + trials, loops=True
    )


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
