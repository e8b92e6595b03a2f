"""The best of a list of settings: the Hadamard codebook, both a baseline and a start, or any other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.core.utility import utility_value
from risbf_torch.multistart.backends import Descend
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.schedule import FIXED_RIS, Start
from risbf_torch.problem.water_filling import capacity, mode_gains

_BLOCK_ENTRIES = 2**18  # of the outcomes that are held at once


@torch.no_grad()
def best_listed(batch: Batch, descend: Descend, settings: Callable[[Tensor], Tensor], count: int) -> Tensor:
    """Each channel's best setting [batch, n_controls], each tried with its best precoder.

    Args:
        settings: Gives the settings [n, n_controls] numbered [n], from 0 to `count` - 1.
    """
    size = batch.n_subcarriers * (batch.wiring.n_paths + batch.n_users * batch.channels.n_tx)
    block, weights = max(1, _BLOCK_ENTRIES // size), batch.rows(batch.weights, 1)
    best = torch.zeros(batch.size, dtype=torch.int64, device=batch.device)
    for rows in np.array_split(np.arange(batch.size), -(-batch.size // max(1, block // count))):
        parts = []
        for numbers in torch.arange(count, device=batch.device).split(block):
            start = Start(settings(numbers).repeat(len(rows), 1))
            rates = descend(batch.only(rows.repeat(len(numbers))), FIXED_RIS, start).user_rates
            parts.append(rates.unflatten(0, (len(rows), -1)))
        nats = torch.cat(parts, 1).double() * np.log(2)
        served = weights[rows, None] * (nats > 0).any(1, keepdim=True)
        best[rows] = utility_value(batch.utility, nats, served).argmax(1)
    return settings(best)


def digits(numbers: Tensor, base: int, count: int) -> Tensor:
    """The settings [..., count] whose states are the digits of `numbers` [...] in `base`."""
    return numbers[..., None] // base ** torch.arange(count, device=numbers.device) % base


def best_of_all(batch: Batch, descend: Descend) -> Tensor:
    """`best_listed`, of every setting that the panel has."""
    base, count = batch.relaxation.n_states, batch.relaxation.n_controls
    return best_listed(batch, descend, lambda numbers: digits(numbers, base, count), base**count)


@torch.no_grad()
def best_codeword(batch: Batch, descend: Callable[[], Descend]) -> Tensor:
    """The best column [batch, n_controls] of Sylvester's matrix of the next power of two, cut to size.

    Its +1 is the static state and its -1 the state farthest from that.
    """
    relaxation, channels = batch.relaxation, batch.channels
    order = 1 << (relaxation.n_controls - 1).bit_length()

    def codewords(numbers: Tensor) -> Tensor:
        shared = numbers[:, None] & torch.arange(relaxation.n_controls, device=numbers.device)
        parity = sum(((shared >> bit) & 1 for bit in range(order.bit_length())), torch.zeros_like(shared)) % 2
        return torch.where(
            parity == 0, relaxation.static.to(numbers.device), relaxation.opposite.to(numbers.device)
        )

    if batch.n_users > 1 or not batch.link_kind.IS_LINEAR:
        return best_listed(batch, descend(), codewords, order)

    def solve(problem: Problem, _: slice) -> Outcome:
        return problem.water_filled(codewords(_capacities(problem, order).argmax(1)))

    return batch.map(solve, extra_bytes=32 * batch.wiring.n_paths * channels.n_rx * channels.n_tx).setting


def _capacities(problem: Problem, order: int) -> Tensor:
    """One user's water-filled rate [batch, order] under every codeword."""
    link, relaxation, count = problem.link.linear(), problem.relaxation, problem.link.n_paths
    plus, minus = (
        relaxation.phi_of(setting.to(link.scale.device))
        for setting in (relaxation.static, relaxation.opposite)
    )
    constant = link.at((plus + minus) / 2).matrix()[:, :, 0]
    switched = link.receive[..., :count] * ((plus - minus) / 2)[..., None, :]
    nats = link.scale.new_zeros(len(constant), order)
    for k in range(constant.shape[1]):
        controls = relaxation.to_controls(
            switched[:, k, :, None] * link.transmit[:, k, :, :count].mT
        ).movedim(-1, 1)
        h = (
            _transform(pad(controls, (0, 0, 0, 0, 0, order - controls.shape[1])).contiguous())
            + constant[:, k, None]
        )
        nats += capacity(mode_gains(h, problem.n_streams) * problem.objective.root_gain[:, None, None] ** 2)
    return nats


def _transform(x: Tensor) -> Tensor:
    """The fast Walsh-Hadamard transform along dimension 1, in place: every codeword's channel at once."""
    half = 1
    while half < x.shape[1]:
        low, high = x.unflatten(1, (-1, 2, half)).unbind(2)
        low += high
        torch.sub(low, high, alpha=2, out=high)
        half *= 2
    return x
