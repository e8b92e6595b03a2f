"""The field's usual method: WMMSE in turn with gradient ascent on continuous phases, then rounding."""

from __future__ import annotations

import cmath
import math

import torch
from torch import Tensor

from risbf_torch.core.numerics import project_circle
from risbf_torch.core.rates import downlink_nats
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.water_filling import chirp
from risbf_torch.solvers.downlink import (
    as_downlink,
    best_of,
    by_user,
    downlink_outcome,
    for_each_channel,
    solve_with,
    user_channels,
)
from risbf_torch.solvers.options import Options
from risbf_torch.solvers.precoders import Reception, block_diagonalisation, rzf_precoder, wmmse
from risbf_torch.solvers.unit_phases import UnitPhases

MAX_ROUNDS = 50
_TOLERANCE = 1e-5
_UPDATES, _STEPS, _LAST_UPDATES = 4, 8, 50
_TURNS = 8
# WMMSE adds the noise to squared channels, which would round it away above this.
_MOST_SNR = 1e9


def alternating(batch: Batch, options: Options) -> Outcome:
    """Alternate until the rate stalls; keep the static RIS if rounding loses to it."""
    return solve_with(_optimise, batch, "alternating")


def _optimise(problem: Problem) -> Outcome:
    true, downlink = as_downlink(problem, 1e40), as_downlink(problem, _MOST_SNR)
    circle = UnitPhases(downlink.relaxation, downlink.weights.device)
    # A static RIS can be a saddle point, as it is on real-valued channels.
    z = for_each_channel(
        downlink, project_circle(circle.static * (1 + 0.1 * chirp(circle.static.shape[1], circle.static)))
    )
    precoder = rzf_precoder(user_channels(downlink, circle.phi(z)), downlink.n_streams)
    step = torch.full_like(z[:, 0].real, 0.3)
    value, rounds = torch.zeros_like(step), torch.zeros_like(step, dtype=torch.int64)
    moving = torch.ones_like(step, dtype=torch.bool)
    for _ in range(MAX_ROUNDS):
        updated = wmmse(user_channels(downlink, circle.phi(z)), precoder, downlink.weights, _UPDATES)
        turned, step, reached = _ascend(downlink, circle, updated, z, step)
        z, precoder = turned.where(moving[:, None], z), updated.where(moving[:, None, None, None], precoder)
        rounds += moving
        value, moving = reached, moving & (reached > value * (1 + _TOLERANCE))
        if not moving.any():
            break

    discrete = downlink.relaxation.IS_DISCRETE
    settings = [
        _rounded(downlink, circle, z) if discrete else z,
        for_each_channel(downlink, downlink.relaxation.static),
    ]
    values, precoders = zip(
        *(_final_precoder(downlink, true, each, precoder) for each in settings), strict=True
    )
    setting, relaxed = best_of(values, settings), circle.phi(z) if discrete else None
    return downlink_outcome(problem, setting, best_of(values, precoders), relaxed=relaxed, iterations=rounds)


def _ascend(
    downlink: Problem, circle: UnitPhases, precoder: Tensor, z: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The new phases, step and value. In each pass a channel either advances or shortens its step."""
    link = downlink.link.linear()
    beams = link.transmit[:, :, 0] @ precoder

    def assess(z: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient in the phases with its largest entry 1."""
        phi = circle.phi(z)
        at = Reception.of(by_user(downlink, link.receive @ (link.at(phi).coefficients.mT * beams)))
        back = link.receive.mT @ at.slope(downlink.weights).flatten(-3, -2).conj()
        turn = (circle.phase_gradient((back * beams).sum(-1)[..., : phi.shape[-1]].conj()) * z.conj()).imag
        return at.value(downlink.weights).mean(1), turn / turn.abs().amax(1, keepdim=True).clamp_min(1e-200)

    value, turn = assess(z)
    step = step.clamp_min(1e-6)
    for _ in range(_STEPS):
        trial = z * torch.exp(1j * step[:, None] * turn)
        new_value, new_turn = assess(trial)
        good = new_value > value
        z, turn = torch.where(good[:, None], trial, z), torch.where(good[:, None], new_turn, turn)
        value, step = (
            torch.where(good, new_value, value),
            torch.where(good, 1.5 * step, 0.4 * step).clamp_max(1),
        )
    return z, step, value


def _rounded(downlink: Problem, circle: UnitPhases, z: Tensor) -> Tensor:
    """A common turn of the phases matters little before rounding and much after: keep the best of a few."""
    sector = math.tau / downlink.relaxation.n_states
    turns = (cmath.exp(1j * sector * (n / _TURNS - 0.5)) for n in range(_TURNS))
    settings = [downlink.relaxation.nearest(circle.phi(z * turn)) for turn in turns]
    values = []
    for setting in settings:
        h = user_channels(downlink, downlink.relaxation.phi_of(setting))
        precoder = wmmse(h, rzf_precoder(h, downlink.n_streams), downlink.weights, 2 * _UPDATES)
        values.append(_value(h, precoder, downlink.weights).mean(1))
    return best_of(values, settings)


def _final_precoder(
    downlink: Problem, true: Problem, setting: Tensor, carried: Tensor
) -> tuple[Tensor, Tensor]:
    """The value and the precoder of WMMSE from three starts, or of zero forcing if that is better."""
    phi, weights = downlink.relaxation.phi_of(setting), downlink.weights
    h, h_true = user_channels(downlink, phi), user_channels(true, phi)
    nulling = block_diagonalisation(h_true, weights, downlink.n_streams)
    starts = torch.stack([nulling, carried, rzf_precoder(h, downlink.n_streams)])
    precoders = [nulling, *wmmse(h, starts, weights, _LAST_UPDATES)]
    precoder = best_of([_value(h_true, each, weights) for each in precoders], precoders)
    return _value(h_true, precoder, weights).mean(1), precoder


def _value(h: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate [batch, K] in nats, accurate at any SNR."""
    heard = (h @ precoder[:, :, None]).mT.unflatten(-2, (weights.shape[-1], -1))
    return (weights * downlink_nats(heard)).sum(-1)
