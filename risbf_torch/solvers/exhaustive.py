"""The true optimum, by enumeration."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.multistart import backends
from risbf_torch.multistart.codebook import best_of_all, digits
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.problem import Problem, take
from risbf_torch.problem.water_filling import capacity, mode_gains, strongest_modes
from risbf_torch.problem.wiring import Wiring
from risbf_torch.solvers.fixed_ris import precode_winner
from risbf_torch.solvers.options import Options

# log2 of the most configurations to try. With one user and one table of states, a bound on the rate rules
# out most of them cheaply, so the first limit applies.
_BOUNDED_BITS, _PLAIN_BITS = 24, 20
_BLOCK = 2**18  # configurations times subcarriers bounded at once
_GROUP_ENTRIES = 2**20  # entries of H formed at once


def _has_bound(wiring: Wiring, n_users: int) -> bool:
    return n_users == 1 and wiring.path_states.size == wiring.n_states


def check_size(panel: Panel, channels: Channels) -> None:
    """Refuse a problem that enumeration could not finish."""
    wiring = Wiring(panel, channels.n_ris, 1, 1)
    is_plain = channels.coupling is None and (channels.behind is None or panel.transmission is None)
    bits = _BOUNDED_BITS if is_plain and _has_bound(wiring, channels.n_users) else _PLAIN_BITS
    if wiring.n_controls > bits or panel.n_states**wiring.n_controls > 2**bits:
        raise ValueError(
            f"method='exhaustive' is limited to 2^{bits} configurations, "
            f"got {panel.n_states}^{wiring.n_controls}; use method='search'"
        )


def exhaustive(batch: Batch, options: Options) -> Outcome:
    """The best configuration of each channel, each with its best precoder."""
    wiring = batch.wiring
    if options.backend == "numba" or not (batch.link_kind.IS_LINEAR and _has_bound(wiring, batch.n_users)):
        return precode_winner(batch, best_of_all(batch, backends.choose(options.backend, batch)), options)
    table = torch.from_numpy(wiring.path_states[0, :, 0]).to(batch.device)

    def solve(problem: Problem, chunk: slice) -> Outcome:
        with torch.no_grad():
            singles = (take(problem, slice(i, i + 1)) for i in range(len(problem.link.scale)))
            states = torch.stack([_optimum(single, table) for single in singles])
        return problem.water_filled(states)

    return batch.map(solve)


def _optimum(problem: Problem, table: Tensor) -> Tensor:
    """The best states [n_ris] of one channel, where n_ris counts the controls.

    Every configuration gets a cheap upper bound on its rate. Only those whose bound beats the best
    rate so far need their singular values, so the result is that of trying them all.
    """
    link, n_streams, base = problem.link.linear().widened(), problem.n_streams, len(table)
    n_ris, device = problem.relaxation.n_controls, table.device
    paths = link.receive[0, :, :, None] * link.transmit[0].mT * problem.objective.root_gain
    paths, direct = problem.relaxation.to_controls(paths[..., : link.n_paths]), paths[..., link.n_paths :]
    paths = torch.cat([paths, direct.sum(-1, keepdim=True)], -1).movedim(-1, 1)  # [K, n_ris + 1, n_rx, n_tx]
    n_subcarriers, matrix_shape = len(paths), paths.shape[2:]
    axis = strongest_modes(paths.flatten(1, 2), 1)[0]
    # phi^T form conj(phi) is the power of H in all, and along one good transmit direction.
    forms = torch.stack([x @ x.mH for x in (paths.flatten(2), (paths * axis[:, None]).sum(-1))])

    # A configuration is a low and a high half. The direct link's constant 1 goes with the high half.
    n_low = min(n_ris // 2, int(math.log(max(_BLOCK // n_subcarriers, 1), base)))
    low = table[digits(torch.arange(base**n_low, device=device), base, n_low)]
    low_power = ((low @ forms[..., :n_low, :n_low]) * low.conj()).real.sum(-1)[..., None, :]
    best, best_nats = torch.zeros(n_ris, dtype=torch.int64, device=device), -1.0
    n_high, stride = base ** (n_ris - n_low), max(1, _BLOCK // (n_subcarriers * len(low)))
    largest_group = max(1, _GROUP_ENTRIES // paths[:, 0].numel())
    for first in range(0, n_high, stride):
        index = torch.arange(first, min(first + stride, n_high), device=device)
        high = torch.nn.functional.pad(table[digits(index, base, n_ris - n_low)], (0, 1), value=1.0)
        high_power = ((high @ forms[..., n_low:, n_low:]) * high.conj()).real.sum(-1)[..., None]
        cross = _real(high @ forms[..., n_low:, :n_low]) @ _real(low).T
        total, along = (2 * cross + high_power + low_power).flatten(2)
        bounds = _bound(total, along, n_streams).mean(0) * (1 + 1e-9)

        group, left = 16, torch.arange(len(bounds), device=device)
        while len(left := left[bounds[left] > best_nats]):
            chosen = left[bounds[left].topk(min(group, largest_group, len(left))).indices]
            bounds[chosen], group = -math.inf, 4 * group
            phi = torch.cat([low[chosen % len(low)], high[chosen // len(low)]], 1)
            h = (phi @ paths.flatten(2)).unflatten(2, matrix_shape)
            nats, winner = capacity(mode_gains(h, n_streams)).mean(0).max(0)
            if nats > best_nats:
                best, best_nats = digits(first * len(low) + chosen[winner], base, n_ris), float(nats)
    return best


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x).flatten(-2)


def _bound(total: Tensor, along: Tensor, n_streams: int) -> Tensor:
    """Nats that no H can exceed whose power is `total`, of which `along` lies in one direction.

    The strongest mode has at most `total` and the others share at most `total - along`. By Jensen's
    inequality they then yield at most (S - 1) log(1 + p * rest / (S - 1)) from a power p between them.
    """
    total = total.clamp_min(1e-100)
    if n_streams == 1:
        return total.log1p()
    others = n_streams - 1
    rest = (total - along).clamp_min(0) + 1e-12 * total
    shared = (others * (n_streams + 1 / total - 1 / rest) / n_streams).clamp_min(0)
    return ((n_streams - shared) * total).log1p() + others * (shared * rest / others).log1p()
