"""The least transmit power at which a fixed downlink meets rate targets.

Everything here is in double precision and has one batch dimension. K counts the subcarriers, U the users and
S each user's streams. The noise has power 1, and every subcarrier gets the same transmit power.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.core.numerics import power

_TINY = 1e-280
_TOLERANCE = 1e-6  # in the logarithm of a user's SINR, or in nats for one user
_MAX_ITERATIONS = 30
_LONGEST_STEP = math.log(100)  # of Newton's method, in the logarithm of a power
# Interference cannot be overcome if a user misses its target SINR while its SNR is this many times as high.
_HOPELESS = 1e10
# A mode with less than this share of the strongest one's gain is rounding noise.
_NULL_MODE = 1e-12
_SILENT = 1e-20  # a user's share of the transmit power
_SETTLED = 1e-4  # the relative fall of the power in one pass


class Downlink(NamedTuple):
    """A precoder that meets the targets.

    Attributes:
        snr: [batch], the transmit power over the noise power; inf if the targets are out of reach.
        precoder: [batch, K, U, n_tx, S], of norm 1 on each subcarrier, or 0 where nothing is sent.
    """

    snr: Tensor
    precoder: Tensor


def single_user(h: Tensor, nats: Tensor, error: Tensor, n_streams: int) -> Downlink:
    """Water-filling with the least power whose mean rate over the subcarriers is `nats`. This is optimal.

    Args:
        h: The channels [batch, K, 1, n_rx, n_tx].
        nats, error: [batch, 1], the target, and the squared error of an entry of `h`.
    """
    tall = h.shape[-2] > h.shape[-1]
    gains, vectors = torch.linalg.eigh(h.mH @ h if tall else h @ h.mH)
    gains, vectors = gains[..., -n_streams:].flip(-1), vectors[..., -n_streams:].flip(-1)
    modes = _unit_columns(vectors if tall else h.mH @ vectors)
    live = gains > (_NULL_MODE * gains[..., :1]).clamp_min(_TINY)
    floors = torch.where(live, 1 / gains, math.inf)[:, :, 0]
    floor_sums, counts = floors.cumsum(-1), torch.arange(1, n_streams + 1, device=h.device)

    # The rate is convex in log(snr), so Newton's method descends to the answer from any power that is
    # enough. log(1 + snr g) > log(snr g) on each subcarrier's strongest mode gives such a power.
    log_snr = nats / live[:, :, 0, :1].double().mean(1) + floors[..., :1].log().nan_to_num(
        posinf=math.nan
    ).nanmean(1)
    for _ in range(_MAX_ITERATIONS):
        snr = log_snr.exp()
        level = ((snr[:, None] + floor_sums) / counts).amin(-1, keepdim=True)
        powers = (level - floors).nan_to_num(0).relu()
        rate = (powers / floors).log1p().sum(-1, keepdim=True).mean(1)
        step = (rate - nats) / (snr[:, None] / level).mean(1)
        moving = (step > _TOLERANCE) & (nats > 0)
        if not moving.any():
            break
        log_snr = log_snr - torch.where(moving, step, 0)
    # An estimate's error is noise of power snr * error, which leaves an SNR of snr / (1 + snr * error).
    snr = (snr / (1 - snr * error).relu()).nan_to_num(math.inf, math.inf)
    precoder = modes * (powers / powers.sum(-1, keepdim=True).clamp_min(_TINY)).sqrt()[:, :, None, None]
    return Downlink(torch.where(nats > 0, snr, 0)[:, 0], precoder)


def several_users(h: Tensor, nats: Tensor, error: Tensor, start: Downlink, max_passes: int) -> Downlink:
    """The least power that gives each user `nats`, with beams that are improved from those of `start`.

    The downlink has a dual uplink, which reaches the same rates with the same power and in which the best
    beams are the MMSE filters. Each pass converts to that uplink, solves for the users' powers, and converts
    back. For single-antenna users on one subcarrier, the powers are all that there is to choose, and one
    pass is optimal. Otherwise a pass keeps the way in which each user splits its power over its streams
    and subcarriers, and improves its combiners.

    Args:
        h: The channels [batch, K, U, n_rx, n_tx].
        nats, error: [batch, U], the targets, and the squared error of an entry of each user's `h`.
        start: Where to begin. Channels for which its power is not finite are left as they are.
        max_passes: A channel stops sooner once a pass no longer lowers its power.
    """
    snr, precoder = torch.where(nats.any(-1), start.snr, 0), start.precoder
    # Scaling cannot serve a user who has no power at all, so such a user starts with a weak matched filter.
    silent = power(precoder).sum((1, 3, 4), keepdim=True) < _SILENT
    if silent.any():
        matched = h.mH if h.shape[-2] == 1 else torch.linalg.svd(h, full_matrices=False)[2].mH
        precoder = torch.where(
            silent, _SILENT**0.25 * _unit_columns(matched[..., : precoder.shape[-1]]), precoder
        )
    precoder = precoder * (nats > 0)[:, None, :, None, None]
    rows = (snr.isfinite() & (snr > 0)).nonzero()[:, 0]
    for _ in range(max_passes):
        if not len(rows):
            break
        before = snr[rows]
        snr[rows], precoder[rows] = _pass(h[rows], nats[rows], error[rows], Downlink(before, precoder[rows]))
        rows = rows[snr[rows] < before * (1 - _SETTLED)]
    return Downlink(snr, precoder)


def _pass(h: Tensor, nats: Tensor, error: Tensor, start: Downlink) -> Downlink:
    def over_noise(snr: Tensor) -> Tensor:
        return h * (snr[:, None] / (1 + snr[:, None] * error)).sqrt()[:, None, :, None, None]

    sent = _to_uplink(over_noise(start.snr), start.precoder)
    streams = (sent.mH @ h).flatten(2, 3)
    factors, snr, converged = _user_powers(
        streams @ streams.mH, power(sent).sum((-2, -1)), nats, error, start.snr
    )
    precoder = _to_downlink(over_noise(snr), sent * factors.sqrt()[..., None, None])
    return Downlink(torch.where(converged, snr, math.inf), precoder)


def _user_powers(
    gram: Tensor, powers: Tensor, nats: Tensor, error: Tensor, snr: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Scale each uplink user's power by Newton's method, until every rate equals its target.

    Args:
        gram: [batch, K, U * S, U * S], the inner products of the streams as the base station receives them.
        powers: [batch, K, U], what the users send to make those streams.
        snr: [batch], the total power to start from.

    Returns:
        The factors [batch, K, U] on `powers` that make them each user's share of the total, that total
        [batch], and whether the iteration converged [batch].
    """
    n_users, n_streams = nats.shape[-1], gram.shape[-1] // nats.shape[-1]
    eye = torch.eye(n_users, dtype=nats.dtype, device=nats.device)
    strengths = gram.diagonal(0, -2, -1).real.unflatten(-1, (n_users, -1)).sum(-1)
    served, goals = nats > 0, (nats / n_streams).expm1()
    factors, converged = torch.ones_like(powers), torch.zeros_like(served[:, 0])
    log_scales, snr = snr.log()[:, None].repeat(1, n_users), snr.clone()
    rows = ((strengths.amax(1) > 0) | ~served).all(-1).nonzero()[:, 0]
    for _ in range(_MAX_ITERATIONS):
        if not len(rows):
            break
        scales, on = log_scales[rows].exp()[:, None], served[rows]
        sent = scales * powers[rows]
        totals = sent.sum(-1, keepdim=True).clamp_min(_TINY)
        total, shares = totals.mean(1), sent / totals
        factors[rows], snr[rows] = scales / totals, total[:, 0]
        noise = 1 + total * error[rows]
        gains = scales / totals * (total / noise)[:, None]
        rates, slopes = _uplink_rates(gram[rows], gains)

        sinr = (rates.mean(1) / n_streams).expm1().clamp_min(_TINY)
        miss = torch.where(on, (goals[rows] / sinr).log(), 0)
        converged[rows] = done = miss.abs().amax(-1) < _TOLERANCE
        hopeless = ((miss > 0) & ((gains * strengths[rows]).mean(1) > _HOPELESS * goals[rows])).any(-1)

        # A user's scale moves its own gain, its share of each subcarrier, and the total power.
        overall = sent.mean(1) / total
        chain = eye - shares[:, :, None] + (overall[:, None] / noise[..., None])[:, None]
        jacobian = (slopes @ chain).mean(1) * ((1 + 1 / sinr) / n_streams)[..., None]
        step = _bounded_step(torch.where(on[..., None], jacobian, eye), miss, on, overall)
        log_scales[rows] += step
        rows = rows[~(done | hopeless) & step.isfinite().all(-1)]
    return factors, snr, converged


def _bounded_step(jacobian: Tensor, miss: Tensor, served: Tensor, shares: Tensor) -> Tensor:
    """Newton's step [batch, U], but with a bounded change of the total power.

    Where interference dominates, the Jacobian is nearly singular along that total. Bounding that part of
    the step alone keeps the part that levels the users, who then all miss their targets by the same factor.
    """
    bordered = torch.nn.functional.pad(jacobian, (0, 1, 0, 1))
    bordered[:, :-1, -1], bordered[:, -1, :-1] = served, shares
    sides = torch.zeros_like(bordered[..., :2])
    sides[:, :-1, 0], sides[:, -1, 1] = miss, 1
    levelling, raising = torch.linalg.solve_ex(bordered, sides)[0].unbind(-1)
    # The last unknown is the common miss that remains, and more power can only lower it.
    rise = (levelling[:, -1:] / (-raising[:, -1:]).clamp_min(_TINY)).clamp(-_LONGEST_STEP, _LONGEST_STEP)
    levelling = levelling[:, :-1]
    return (
        levelling / (levelling.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
        + rise * raising[:, :-1]
    )


def _uplink_rates(gram: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The rates [..., U] with each user's power times `gains` [..., U], and d rate_u / d log gain_v.

    With E = (I + gram)^-1, the rate is -log det E_uu, and its slope is S [u = v] - tr(E_vu E_uu^-1 E_uv).
    """
    n_users = gains.shape[-1]
    n_streams = gram.shape[-1] // n_users
    roots = gains.sqrt().repeat_interleave(n_streams, -1)
    errors = torch.linalg.inv_ex(_eye(gram) + gram * (roots[..., None] * roots[..., None, :]))[0]
    if n_streams == 1:
        own = errors.diagonal(0, -2, -1).real
        rates, traces = -own.log(), power(errors) / own[..., None]
    else:
        rows = errors.unflatten(-2, (n_users, -1))
        factor = torch.linalg.cholesky_ex(_own_columns(rows))[0]
        rates = -2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
        whitened = torch.linalg.solve_triangular(factor, rows, upper=False)
        traces = power(whitened).sum(-2).unflatten(-1, (n_users, -1)).sum(-1)
    return rates, n_streams * _eye(traces) - traces


def _to_uplink(h: Tensor, precoder: Tensor) -> Tensor:
    """What the users send [batch, K, U, n_rx, S] on the uplink to reach the rates of `precoder`."""
    n_streams = precoder.shape[-1]
    heard = _side_by_side(h.flatten(2, 3)[:, :, None] @ precoder).unflatten(2, h.shape[2:4])
    if h.shape[-2] == 1:
        return _dual_powers(power(heard[..., 0, :]), precoder).sqrt().to(h.dtype)
    own = _own_columns(heard)
    others = heard * (1 - _eye(h[..., 0, 0])).repeat_interleave(n_streams, -1)[:, None]
    filters = torch.linalg.solve_ex(_eye(h.mT) + others @ others.mH, own)[0]
    if n_streams > 1:
        # Turned like this, a user's own streams do not leak into each other's filters.
        turn = torch.linalg.eigh((own.mH @ filters).nan_to_num())[1]
        filters, precoder = filters @ turn, precoder @ turn
    filters = _unit_columns(filters)
    leaks = (filters.mH @ h).flatten(2, 3) @ _side_by_side(precoder)
    return filters * _dual_powers(power(leaks), precoder).sqrt()


def _to_downlink(h: Tensor, sent: Tensor) -> Tensor:
    """The precoder [batch, K, U, n_tx, S] that reaches the uplink rates of `sent` with the same power."""
    n_users, n_streams = sent.shape[2], sent.shape[-1]
    streams = (sent.mH @ h).flatten(2, 3)
    errors = torch.linalg.inv_ex(_eye(streams.mT) + streams @ streams.mH)[0].unflatten(2, (n_users, -1))
    filters = (errors.flatten(2, 3) @ streams).unflatten(2, (n_users, -1)).mH
    if n_streams > 1:
        turn = torch.linalg.eigh(_own_columns(errors).nan_to_num())[1]
        filters, sent = filters @ turn, sent @ turn
        streams = (sent.mH @ h).flatten(2, 3)
    filters = _unit_columns(filters)
    return filters * _dual_powers(power(streams @ _side_by_side(filters)).mT, sent).sqrt()


def _dual_powers(leaks: Tensor, sent: Tensor) -> Tensor:
    """The powers [..., U, 1, S] that keep each stream's SINR when the link is reversed.

    With p the streams' powers now, they solve q_i (1 + sum_j leaks_ij) - sum_j leaks_ji q_j = p_i.

    Args:
        leaks: [..., U * S, U * S], the power of stream j at the output of stream i's unit filter.
        sent: The streams as columns, [..., U, antennas, S].
    """
    powers = power(sent).sum(-2, keepdim=True)
    leaks = leaks * (1 - _eye(leaks))
    balance = torch.diag_embed(1 + leaks.sum(-1)) - leaks.mT
    return torch.linalg.solve_ex(balance, powers.flatten(-3))[0].nan_to_num().relu().reshape(powers.shape)


def _own_columns(rows: Tensor) -> Tensor:
    """Each user's block [..., U, n, S] of its own streams, from [..., U, n, U * S]."""
    return rows.unflatten(-1, (rows.shape[-3], -1)).diagonal(0, -4, -2).movedim(-1, -3)


def _side_by_side(blocks: Tensor) -> Tensor:
    """[..., n, U * S] from [..., U, n, S]."""
    return blocks.transpose(-3, -2).flatten(-2)


def _unit_columns(x: Tensor) -> Tensor:
    return x * power(x).sum(-2, keepdim=True).clamp_min(_TINY).rsqrt()


def _eye(like: Tensor) -> Tensor:
    """The identity that is as wide as `like`."""
    return torch.eye(like.shape[-1], dtype=torch.float64, device=like.device)
