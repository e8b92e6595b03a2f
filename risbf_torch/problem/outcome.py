"""What a method finds for a flat batch of channels, and the choice between two such results."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import as_array, widen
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
    few_rays: Any  # [batch], whether a hop was found to have a low rank. Only the kernel looks for that.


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
    if _suits_numpy(holder, challenger):
        best = joined([holder, challenger], np.arange(len(won)) + len(won) * won.numpy())
    else:
        pairs = zip(challenger, holder, strict=True)
        best = Outcome(*(torch.where(won.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in pairs))
    return best._replace(iterations=iterations)


def joined(parts: Sequence[Outcome], rows: ndarray | None = None) -> Outcome:
    """The channels of `parts`, one part after another; or only those of them that are numbered `rows`."""
    chosen, fields = slice(None) if rows is None else rows, zip(*parts, strict=True)
    if not _suits_numpy(*parts):
        return Outcome(*(torch.cat(field)[chosen] for field in fields))
    arrays = ([as_array(part) for part in field] for field in fields)
    whole = (np.concatenate(field) if len(field) > 1 else field[0] for field in arrays)
    return Outcome(*(torch.from_numpy(field[chosen]) for field in whole))


def rows_of(outcome: Outcome, rows: ndarray) -> Outcome:
    """The outcome of the channels numbered `rows`, which rise."""
    return outcome if len(rows) == len(outcome.saddle) else joined([outcome], rows)


def with_rows(outcome: Outcome, rows: ndarray, part: Outcome) -> Outcome:
    """`outcome`, with `part` in place of `rows_of(outcome, rows)`."""
    size = len(outcome.saddle)
    if len(rows) == size:
        return part
    sources = np.arange(size)
    sources[rows] = size + np.arange(len(rows))
    return joined([outcome, part], sources)


def in_groups(
    chosen: ndarray, first: Callable[[ndarray], Outcome], second: Callable[[ndarray], Outcome]
) -> Outcome:
    """The outcome of `first` for the `chosen` [batch] channels, and of `second` for the others.

    Each is called with the numbers of its channels, if it has any.
    """
    groups = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    parts = [solve(rows) for solve, rows in zip((first, second), groups, strict=True) if len(rows)]
    return parts[0] if len(parts) == 1 else joined(parts, np.argsort(np.concatenate(groups)))


def _suits_numpy(*outcomes: Outcome) -> bool:
    """Whether NumPy can rearrange them.

    Torch would wake its own threads for that, which takes longer than the copy. They would then spin, on
    the cores that the kernel needs next.
    """
    rates = outcomes[0].user_rates
    if not (checks.has_values(rates) and type(rates) is Tensor and rates.is_cpu) or checks.is_transformed():
        return False
    return not any(field.requires_grad for outcome in outcomes for field in outcome)
