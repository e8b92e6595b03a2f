"""Gradient steps of the precoder alone, for an objective whose best precoder has no closed form.

At a high SNR, the streams that are served and those that are silenced differ in power by many orders of
magnitude, and no single step size suits both. So each sender's gradient is multiplied by the covariance
of its own precoder, which changes every stream in proportion to its size. The power at which a stream sinks
into the noise is added to that covariance, so that a silent stream can still grow.
"""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import energy, inverse_root, plus
from risbf_torch.problem.objective import Objective
from risbf_torch.problem.paths import Paths
from risbf_torch.problem.schedule import (
    CLOSING_GROWTH,
    CLOSING_SHRINK,
    CLOSING_TOLERANCE,
    FIRST_CLOSING_MOVE,
    GOLDEN_ANGLE,
    REVIVAL,
)

# On a CPU, the steps at which the loop ends if every channel has finished. Checking at each would cost more.
_CHECKED_STEPS = (8, 16, 32, 64)


def climb_precoder(objective: Objective, link: Paths, precoder: Tensor, n_steps: int) -> Tensor:
    """`precoder` [batch, K, U * S, n_in] after at most `n_steps` steps, on a link whose RIS is fixed.

    A step that raises the objective is kept, with its momentum, and the next is longer. One that does not
    is undone, and the next is shorter. Off the CPU nothing branches on the data, so the host never
    waits.
    """
    n_rows, real = precoder.shape[-2], precoder.real.dtype
    # The power [batch, K, U, 1, 1] at which a sender's stream is as strong as the noise, but at most 1.
    gains = (
        energy(link.transmit.detach(), 2) * objective.root_gain.detach()[:, None, None].square() / link.n_in
    )
    floor = objective.served((1 / (1 + gains)).to(real)[..., None, None])
    precoder = _at_full_power(
        plus(precoder, (REVIVAL * floor.sqrt() * _spread_rows(link, precoder)).flatten(2, 3))
    )
    value, direction, rise = _assess(objective, link, floor, precoder)
    length = energy(direction.detach(), 2).mean(1, keepdim=True) / n_rows
    # Near an optimum the direction is short, and a move of set length would only be undone.
    longest = 4 * n_rows / value.mean(1, keepdim=True).clamp(1e-12, n_rows)
    step = torch.minimum(FIRST_CLOSING_MOVE * inverse_root(length), longest).to(real).expand_as(value)
    move, successes = torch.zeros_like(precoder), torch.zeros_like(step)
    for count in range(1, n_steps + 1):
        unfinished = (step * rise).sum(1, keepdim=True) > CLOSING_TOLERANCE * value.abs().sum(1, keepdim=True)
        if count in _CHECKED_STEPS and value.is_cpu and checks.has_values(value) and not unfinished.any():
            break
        momentum = successes / (successes + 1)
        trial = _at_full_power(
            plus(plus(precoder, step[..., None, None] * direction), momentum[..., None, None] * move)
        )
        new_value, new_direction, new_rise = _assess(objective, link, floor, trial)
        kept = unfinished & (new_value > value - CLOSING_TOLERANCE * value.abs())
        whole = kept[..., None, None]
        move, precoder = trial - precoder, torch.where(whole, trial, precoder)
        direction = torch.where(whole, new_direction, direction)
        value, rise = torch.where(kept, new_value, value), torch.where(kept, new_rise, rise)
        step, successes = (
            torch.where(kept, CLOSING_GROWTH * step, CLOSING_SHRINK * step),
            (successes + 1) * kept,
        )
    return precoder


def _assess(
    objective: Objective, link: Paths, floor: Tensor, precoder: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The value [batch, K]; the scaled gradient, which keeps the power; and the value's slope along that."""
    ris = link.without_ris()
    signal = ris.signal(link.beams(precoder))
    value, slope = objective.value_and_slope(signal)
    gradient = ris.precoder_gradient(slope)
    own = precoder.unflatten(-2, (link.n_users, -1))
    covariance = own @ own.mH

    def scaled(rows: Tensor) -> Tensor:
        rows = rows.unflatten(-2, (link.n_users, -1))
        return plus(covariance @ rows, floor * rows).flatten(-3, -2)

    uphill, outward = scaled(gradient), scaled(precoder)
    share = _inner(precoder, uphill) / _inner(precoder, outward).clamp_min(1e-30)
    direction = uphill - share[..., None, None] * outward
    return value.detach(), direction, 2 * _inner(gradient, direction).detach()


def _spread_rows(link: Paths, precoder: Tensor) -> Tensor:
    """Fixed independent rows [S, n_in] of unit length."""
    sizes = precoder.shape[-2] // link.n_users, link.n_in
    s, t = (torch.arange(1, n + 1, dtype=precoder.real.dtype, device=precoder.device) for n in sizes)
    angles = GOLDEN_ANGLE * s[:, None] * t
    return torch.complex(angles.cos(), angles.sin()) / link.n_in**0.5


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.real * b.real + a.imag * b.imag).sum((-2, -1))


def _at_full_power(precoder: Tensor) -> Tensor:
    return precoder * inverse_root(energy(precoder, 2) / precoder.shape[-2])[..., None, None]
