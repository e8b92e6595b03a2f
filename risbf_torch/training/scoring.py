"""What a solution is worth on the true channels, for a `DACBPG` or any module around one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from risbf_torch.core import utility as utilities
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import check_weights, user_rates
from risbf_torch.core.solution import Solution
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.training.sample import Sample


def solvers(model: nn.Module) -> list[DACBPG]:
    """The solvers inside `model`. The last one's streams, panel and utility describe the problem."""
    found = [m for m in model.modules() if isinstance(m, DACBPG)] if isinstance(model, nn.Module) else []
    if not found:
        raise ValueError(f"model must be a DACBPG or a module that holds one, got {type(model).__name__}")
    return found


@contextlib.contextmanager
def streams_of(sample: Sample, model: nn.Module) -> Iterator[None]:
    """Give `model` the sample's number of streams for a while."""
    before = {solver: solver.n_streams for solver in solvers(model)}
    try:
        for solver, own in before.items():
            solver.n_streams = sample.n_streams or own
        yield
    finally:
        for solver, own in before.items():
            solver.n_streams = own


def run(model: Any, sample: Sample, history: bool = False) -> Solution:
    """Call `model` with no keyword that it does not need, since a user's may take none."""
    options = sample.options() | ({"history": True} if history else {})
    solution = model(sample.estimate, sample.snr_db, **options)
    if not isinstance(solution, Solution):
        raise ValueError(f"the model must return the Solution of its DACBPG, got {type(solution).__name__}")
    return solution


def true_rates(model: nn.Module, solutions: list[Solution], sample: Sample) -> Tensor:
    """Each user's bit/s/Hz [len(solutions), ..., n_users] on the true channels."""
    # Any other module may have changed the channels or the power, and so the rate that it reports.
    plain = type(model) is DACBPG and not (model._forward_pre_hooks or model._forward_hooks)
    if plain and sample.estimate is sample.truth:
        return torch.stack([s.rate[..., None] if s.user_rates is None else s.user_rates for s in solutions])
    precoder, phi = (torch.stack([getattr(each, name) for each in solutions]) for name in ("precoder", "phi"))
    return user_rates(sample.truth, precoder, phi, sample.snr_db)


def weighted_sum(rates: Tensor, sample: Sample) -> Tensor:
    """[...] from the users' `rates` [..., n_users]."""
    return (rates if sample.weights is None else rates * sample.weights.to(rates)).sum(-1)


def worth(rates: Tensor, sample: Sample, utility: Any) -> Tensor:
    """The utility [...] of `rates` [..., n_users]. A named one is in bit/s/Hz, so that ratios make sense."""
    if utility == "sum" or not sample.truth.multiuser:
        return weighted_sum(rates, sample)
    weights = check_weights(sample.weights, sample.truth) * _reachable(sample.truth)
    value = utilities.utility_value(utility, rates.double() * math.log(2), weights.double())
    return (value if callable(utility) else value / math.log(2)).to(rates.dtype)


def _reachable(channels: Channels) -> Tensor:
    """Whether each user [..., n_users] has any channel; one without would pin a fair utility at 0."""
    found = torch.zeros((), dtype=torch.bool, device=channels.device)
    for name, part in channels.parts.items():
        if name != "h_sr":
            own = (part != 0).flatten(channels.wideband + 1 - channels.item_dims(name)).any(-1)
            found = found | (own.any(-2) if channels.wideband else own)
    return found
