"""The field's usual method: WMMSE in turn with gradient ascent on continuous phases, then rounding."""

from __future__ import annotations

import cmath
import math

import torch
from torch import Tensor

from risbf_torch.core.numerics import project_circle
from risbf_torch.core.rates import downlink_nats
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome
from risbf_torch.problem.relaxation import Circle
from risbf_torch.problem.water_filling import probe
from risbf_torch.solvers.cascade import Cascade, Found, best_of, solve_with
from risbf_torch.solvers.downlink import Reception, block_diagonalisation, regularised, wmmse
from risbf_torch.solvers.options import Options

MAX_ROUNDS = 50
_TOLERANCE = 1e-5
_UPDATES, _STEPS, _LAST_UPDATES = 4, 8, 50
_TURNS = 8
# WMMSE adds the noise to squared channels, which would round it away above this.
_MOST_SNR = 1e9


def alternating(batch: Batch, options: Options) -> Outcome:
    """Alternate until the rate stalls; keep the static RIS if rounding loses to it."""
    return solve_with(_optimise, batch, "alternating")


def _optimise(cascade: Cascade) -> Found:
    true, cascade, circle = cascade.within(1e40), cascade.within(_MOST_SNR), Circle(cascade.hull)
    # A static RIS can be a saddle point, as it is on real-valued channels.
    z = cascade.each(project_circle(circle.static * (1 + 0.1 * probe(circle.static.shape[1], circle.static))))
    precoder = regularised(cascade.matrix(circle.phi(z)), cascade.n_streams)
    step = torch.full_like(z[:, 0].real, 0.3)
    value, rounds = torch.zeros_like(step), torch.zeros_like(step, dtype=torch.int64)
    moving = torch.ones_like(step, dtype=torch.bool)
    for _ in range(MAX_ROUNDS):
        updated = wmmse(cascade.matrix(circle.phi(z)), precoder, cascade.weights, _UPDATES)
        turned, step, reached = _ascend(cascade, circle, updated, z, step)
        z, precoder = turned.where(moving[:, None], z), updated.where(moving[:, None, None, None], precoder)
        rounds += moving
        value, moving = reached, moving & (reached > value * (1 + _TOLERANCE))
        if not moving.any():
            break

    continuous = cascade.hull.continuous
    settings = [z if continuous else _rounded(cascade, circle, z), cascade.each(cascade.hull.wiring.static)]
    values, precoders = zip(*(_closed(cascade, true, each, precoder) for each in settings), strict=True)
    relaxed = None if continuous else circle.phi(z)
    return Found(best_of(values, settings), best_of(values, precoders), rounds, relaxed)


def _ascend(
    cascade: Cascade, circle: Circle, precoder: Tensor, z: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The new phases, step and value. In each pass a channel either advances or shortens its step."""
    beams = cascade.transmit @ precoder

    def assess(z: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient in the phases with its largest entry 1."""
        phi = circle.phi(z)
        at = Reception.of(cascade.users(cascade.receive @ (cascade.coefficients(phi)[..., None] * beams)))
        back = cascade.receive.mT @ at.slope(cascade.weights).flatten(-3, -2).conj()
        turn = (circle.pull_back((back * beams).sum(-1)[..., : phi.shape[-1]].conj()) * z.conj()).imag
        return at.value(cascade.weights).mean(1), turn / turn.abs().amax(1, keepdim=True).clamp_min(1e-200)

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


def _rounded(cascade: Cascade, circle: Circle, z: Tensor) -> Tensor:
    """A common turn of the phases matters little before rounding and much after: keep the best of a few."""
    sector = math.tau / cascade.hull.wiring.basis.shape[1]
    turns = (cmath.exp(1j * sector * (n / _TURNS - 0.5)) for n in range(_TURNS))
    settings = [cascade.hull.nearest(circle.phi(z * turn)) for turn in turns]
    values = []
    for setting in settings:
        h = cascade.matrix(cascade.phi(setting))
        precoder = wmmse(h, regularised(h, cascade.n_streams), cascade.weights, 2 * _UPDATES)
        values.append(_value(h, precoder, cascade.weights).mean(1))
    return best_of(values, settings)


def _closed(cascade: Cascade, true: Cascade, setting: Tensor, carried: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the precoder of WMMSE from three starts, or of zero forcing if that is better."""
    phi, weights = cascade.phi(setting), cascade.weights
    h, h_true = cascade.matrix(phi), true.matrix(phi)
    nulling = block_diagonalisation(h_true, weights, cascade.n_streams)
    starts = torch.stack([nulling, carried, regularised(h, cascade.n_streams)])
    precoders = [nulling, *wmmse(h, starts, weights, _LAST_UPDATES)]
    precoder = best_of([_value(h_true, each, weights) for each in precoders], precoders)
    return _value(h_true, precoder, weights).mean(1), precoder


def _value(h: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate [batch, K] in nats, accurate at any SNR."""
    heard = (h @ precoder[:, :, None]).mT.unflatten(-2, (weights.shape[-1], -1))
    return (weights * downlink_nats(heard)).sum(-1)
