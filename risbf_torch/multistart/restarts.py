"""Further descents after a first one, on either back end. Each channel keeps its best."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.numerics import widen
from risbf_torch.core.rates import without_autocast
from risbf_torch.core.utility import weight_shares
from risbf_torch.multistart.backends import Descend
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, better, rows_of, wins, with_rows
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.schedule import FIXED_RIS, Start
from risbf_torch.problem.water_filling import capacity

# Of a soft random start, as a share of the spectral one's distance from the centre.
_RANDOM_SIZE = 0.6
# Of the streams' log amplitudes in each further start of a precoder. Wide ones silence some users at once.
_SPREADS = np.geomspace(0.4, 1.6, 16)
_SIDE_BY_SIDE = 1024  # descents in one call
_ROOM = 1.01  # for rounding, in a bound on a rate


@functools.lru_cache(maxsize=64)
def random_phases(seed: int, first: int, count: int, size: int) -> np.ndarray:
    """Rows `first` onwards, [count, size], of the endless table of unit phases that `seed` names."""
    bits = np.random.PCG64([seed, 1]).advance(first * size)
    return np.exp(2j * np.pi * np.random.Generator(bits).random((count, size)))


def soft_phases(seed: int, first: int, count: int, size: int) -> np.ndarray:
    """`random_phases`, shortened so that their soft mixes lie near the centre of the hull."""
    return _RANDOM_SIZE * random_phases(seed, first, count, size)


def soft_starts(batch: Batch, seed: int, first: int = 0, count: int = 1) -> Start:
    """Random starts near the centre of the hull, the same for every channel."""
    noise = soft_phases(seed, first, count, batch.wiring.n_controls)
    return Start(turns=np.zeros(count, complex), noise=noise)


def keep_better(batch: Batch, holder: Outcome, challenger: Outcome) -> Outcome:
    """Each channel's better outcome, by the utility of `batch`."""
    return better(holder, challenger, batch.rows(batch.weights, 1), batch.utility)


def retry(batch: Batch, holder: Outcome, chosen: Tensor, run: Callable[[Batch, Tensor], Outcome]) -> Outcome:
    """Solve the `chosen` [batch] channels again, and keep the better. `run` gets them and their numbers."""
    if not chosen.any():
        return holder
    rows = chosen.nonzero()[:, 0]
    numbers = np.array(rows.tolist())  # under `torch.func.grad`, a tensor has no `numpy()`
    part = batch.only(numbers)
    return with_rows(holder, numbers, keep_better(part, rows_of(holder, numbers), run(part, rows)))


def is_overloaded(batch: Batch) -> bool:
    """Whether there are more streams than half the antennas. Which to favour then makes local optima."""
    return batch.n_users > 1 and 2 * batch.n_users * batch.n_streams > batch.channels.n_tx


def must_choose_streams(batch: Batch) -> bool:
    """Whether there are more streams than antennas, so that some must be silenced or left to interfere."""
    return batch.n_users * batch.n_streams > batch.channels.n_tx


def best_precoded(descend: Descend, batch: Batch, setting: Tensor) -> Outcome:
    """`setting` [1 or batch, n_controls] with the best precoder that several starts find."""
    best = descend(batch, FIXED_RIS, Start(setting))
    if not is_overloaded(batch):
        return best
    size, served = batch.size, (batch.rows(batch.weights, 1) > 0).repeat_interleave(batch.n_streams, 1)
    starts = random_precoders(batch.n_subcarriers, served.shape[1], batch.channels.n_rx)
    starts = starts.to(batch.device, batch.dtype)
    for some in starts.split(max(1, _SIDE_BY_SIDE // size)):
        precoder = (some[:, None] * served[:, None, :, None]).flatten(0, 1)
        start = Start(
            setting.detach().expand(size, -1).repeat(len(some), 1),
            precoder=precoder,
        )
        found = descend(batch.only(np.tile(np.arange(size), len(some))), FIXED_RIS, start)
        for each in zip(*(field.split(size) for field in found), strict=True):
            best = keep_better(batch, best, Outcome(*each))
    return best


def at_least_static(descend: Descend, batch: Batch, holder: Outcome) -> Outcome:
    """`holder`, or a static RIS where that is better.

    With many streams for the antennas, a static RIS needs 17 precoder starts. Skip them where its capacity
    bound is below the current rate.
    """
    static = batch.relaxation.static
    if not is_overloaded(batch) or callable(batch.utility):
        return keep_better(batch, holder, best_precoded(descend, batch, static))
    may_win = _static_may_win(batch, holder)
    if must_choose_streams(batch) and may_win.any():
        # A static RIS can win only by its choice of streams, so the holder first gets the same starts.
        setting = holder.setting.detach()
        holder = retry(batch, holder, may_win, lambda part, rows: best_precoded(descend, part, setting[rows]))
        may_win = may_win & _static_may_win(batch, holder)
    return retry(batch, holder, may_win, lambda part, _: best_precoded(descend, part, static))


@torch.no_grad()
def _static_may_win(batch: Batch, holder: Outcome) -> Tensor:
    """[batch]: whether a bound on the static rates, shared as the utility likes best, beats `holder`."""
    static = batch.relaxation.static.to(batch.device)
    rates, weights = widen(holder.user_rates), batch.rows(batch.weights, 1)
    counted = weights if batch.utility == "sum" else (weights > 0).to(weights.dtype)
    with without_autocast(batch.device):
        total = _ROOM * torch.cat([_rate_bound(batch.problem(c), static, counted[c]) for c in batch.chunks()])
    if batch.utility == "sum":
        return total > (rates * weights).sum(-1)
    shared = total[:, None] * weight_shares(weights)
    # A user whom neither side serves leaves the comparison, and so has no share to bound.
    return wins(shared, rates, weights, batch.utility) | ((rates == 0) & (weights > 0)).any(-1)


def _rate_bound(problem: Problem, setting: Tensor, weights: Tensor) -> Tensor:
    """Bit/s/Hz [batch] that no precoder's sum of several users' rates, by `weights` [batch, U], exceeds.

    Each drop from one weight to the next counts the users above it, whose rates sum to at most
    the capacity of their pooled antennas.
    """
    h = widen(problem.response(setting).matrix()).mT
    power = problem.objective.root_gain.square() * (problem.link.n_users * problem.n_streams)
    levels = weights.sort(-1).values
    drops, bound = levels.diff(prepend=torch.zeros_like(levels[:, :1])), torch.zeros_like(power)
    for j in drops.any(0).nonzero()[:, 0].tolist():
        above = (weights >= levels[:, j, None])[:, None, :, None, None]
        # Not `mode_gains`, whose Gram matrix loses the weak modes that count at high SNR.
        gains = torch.linalg.svdvals((h * above).flatten(-3, -2)).square()
        bound = bound + drops[:, j] * capacity(gains * (power / gains.shape[-1])[:, None, None]).mean(1)
    return bound / math.log(2)


def random_precoders(n_subcarriers: int, n_rows: int, n_in: int) -> Tensor:
    """Uplink precoders [n_starts, K, n_rows, n_in] of full power, the same in every call."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((len(_SPREADS), n_subcarriers, n_rows, n_in, 2)) @ [1, 1j]
    sizes = np.exp(
        _SPREADS[:, None, None, None] * rng.standard_normal((len(_SPREADS), n_subcarriers, n_rows, 1))
    )
    sizes /= np.sqrt(np.mean(sizes**2, 2, keepdims=True))
    return torch.from_numpy(rows / np.linalg.norm(rows, axis=-1, keepdims=True) * sizes)
