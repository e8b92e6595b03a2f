"""The precoder for a rounded RIS, in torch: water-filling for one user, a short climb for several."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, inverse_root
from risbf_torch.core.utility import weight_shares
from risbf_torch.descent.blocks import PrecoderBlock
from risbf_torch.descent.steps import PRECODER, Backtracking
from risbf_torch.problem.link import Link
from risbf_torch.problem.problem import Outcome, Problem
from risbf_torch.problem.schedule import LEAST_RATE, LEVELLING_ROUNDS, Schedule
from risbf_torch.problem.uplink import Uplink
from risbf_torch.problem.water_filling import best_precoder


def settle(problem: Problem, schedule: Schedule, held: Link, precoder: Tensor) -> Tensor:
    """The precoder [batch, K, U * S, n_in] for `Link.held`, from the one that the layers reached."""
    objective = problem.objective
    if not isinstance(objective, Uplink):
        return water_fill(problem, held)
    beams = last = held.beams(precoder)
    rule, step = Backtracking(), None
    for q in range(schedule.closing_steps):
        block = PrecoderBlock.at(held, objective, beams + q / (q + 3) * (beams - last), _no_paths(held))
        step = rule(block, PRECODER, step).size
        beams, last = block.move(step), beams
    return beams[..., : held.n_in]


def water_fill(problem: Problem, held: Link) -> Tensor:
    """One user's best precoder [batch, K, S, n_tx]."""
    return best_precoder(held.transmit, problem.objective.root_gain, problem.n_streams)[:, :, 0]


def water_filled(problem: Problem, setting: Tensor, **extras: Tensor) -> Outcome:
    """One user's `setting` [batch, n_controls] with its best precoder. `extras` go to `Problem.outcome`."""
    phi = problem.hull.phi(problem.hull.vertex(setting))
    held = problem.link.held(phi)
    return problem.outcome(setting, water_fill(problem, held), phi=phi, held=held, **extras)


def downlink_precoder(problem: Problem, held: Link, precoder: Tensor) -> Tensor:
    """What the transmitter sends, [batch, K, U * S, n_tx], for a settled `precoder`."""
    objective = problem.objective
    if not isinstance(objective, Uplink):
        return precoder
    signal = held.signal(held.beams(precoder), _no_paths(held))
    for _ in range(LEVELLING_ROUNDS if objective.utility == "min" else 0):
        scale = _levelling(objective, signal, precoder).to(precoder.real.dtype)
        signal, precoder = signal * scale, precoder * scale
    return objective.to_downlink(signal, precoder)


def _levelling(objective: Uplink, signal: Tensor, precoder: Tensor) -> Tensor:
    """Factors [batch, K, U * S, 1] that bring each user's SINR to what equal rates per weight would need."""
    weights, count = objective.weights, precoder.shape[-2]
    n_streams = count // weights.shape[-1]
    nats = objective.rates(signal).mean(1).clamp_min(LEAST_RATE) * (weights > 0)
    fair = weight_shares(weights) * nats.sum(-1, keepdim=True)
    ratio = (fair / n_streams).expm1() / (nats / n_streams).expm1().clamp_min(LEAST_RATE)
    ratio = ratio.clamp(1e-4, 1e4).repeat_interleave(n_streams, -1)[:, None]
    return (ratio.sqrt() * inverse_root((ratio * energy(precoder)).mean(-1, keepdim=True)))[..., None]


def _no_paths(held: Link) -> Tensor:
    return torch.empty_like(held.transmit[:, :1, 0, 0, :0])
