"""What a method finds for a flat batch of channels, and the choice between two such results."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import widen
from risbf_torch.core.utility import Utility, utility_value


class Outcome(NamedTuple):
    """A solution for a flat batch, in terms of controls and paths. The kernel fills it with arrays."""

    precoder: Any  # [batch, K, U, n_tx, S], for the downlink
    setting: Any  # [batch, n_controls], as in `Relaxation`
    phi: Any  # [batch, 1 or K, n_paths]
    relaxed: Any  # like `phi`, before rounding
    user_rates: Any  # [batch, U], bit/s/Hz
    iterations: Any  # [batch]
    history: Any  # [batch, n_layers + 1], with no columns if not wanted
    snr_bound: Any  # [batch], as in `Problem`
    saddle: Any  # [batch], whether backtracking began on a saddle point


def wins(challenger: Tensor, holder: Tensor, weights: Tensor, utility: Utility) -> Tensor:
    """[batch]: whether the rates `challenger` [batch, U] are better than `holder`, beyond rounding.

    A user whom neither serves is left out, or "min" and "log" could not tell the two apart.
    """
    challenger, holder = challenger.detach(), holder.detach()
    margin = 1e-6 if holder.dtype == torch.float32 else 1e-12
    if holder.shape[-1] == 1:
        return (challenger > holder * (1 + margin))[:, 0]
    weights = weights * ((challenger > 0) | (holder > 0))
    new, old = (utility_value(utility, widen(r) * math.log(2), weights) for r in (challenger, holder))
    return new > old + margin * old.abs()


def better(holder: Outcome, challenger: Outcome, weights: Tensor, utility: Utility) -> Outcome:
    """Each channel's better outcome, with the iterations of both.

    If the winner has no history, its rate replaces the last entry of the loser's.
    """
    won = wins(challenger.user_rates, holder.user_rates, weights, utility)
    iterations = holder.iterations + challenger.iterations
    if won.is_cpu and checks.has_values(won) and not won.any():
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


def rows_of(outcome: Outcome, rows: Tensor) -> Outcome:
    """The outcome of the channels numbered `rows`, which rise."""
    return (
        outcome
        if len(rows) == len(outcome.saddle)
        else Outcome(*(field.index_select(0, rows) for field in outcome))
    )


def with_rows(outcome: Outcome, rows: Tensor, part: Outcome) -> Outcome:
    """`outcome`, with `part` in place of `rows_of(outcome, rows)`."""
    if len(rows) == len(outcome.saddle):
        return part
    # Not `index_copy`, which wakes torch's threads even for small tensors. They then spin beside the kernel.
    size = len(outcome.saddle)
    sources = torch.arange(size, device=rows.device)
    sources[rows] = size + torch.arange(len(rows), device=rows.device)
    return Outcome(*(torch.cat(pair).index_select(0, sources) for pair in zip(outcome, part, strict=True)))
