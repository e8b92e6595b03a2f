"""The weighted sum and the utility of the users' rates."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import check_weights
from risbf_torch.core.utility import Utility, utility_value
from risbf_torch.training.sample import Sample


def weighted_sum(rates: Tensor, sample: Sample) -> Tensor:
    """The sum [...] of the users' `rates` [..., n_users], each times its weight in `sample`."""
    return (rates if sample.weights is None else rates * sample.weights.to(rates)).sum(-1)


def sample_utility(rates: Tensor, sample: Sample, utility: Utility) -> Tensor:
    """The utility [...] of `rates` [..., n_users]. A named one is in bit/s/Hz, so that ratios make sense."""
    if utility == "sum" or not sample.truth.multiuser:
        return weighted_sum(rates, sample)
    weights = check_weights(sample.weights, sample.truth) * _has_channel(sample.truth)
    value = utility_value(utility, rates.double() * math.log(2), weights.double())
    return (value if callable(utility) else value / math.log(2)).to(rates.dtype)


def _has_channel(channels: Channels) -> Tensor:
    """Whether each user [..., n_users] has any channel; one without would pin a fair utility at 0."""
    found = torch.zeros((), dtype=torch.bool, device=channels.device)
    for hop in channels.paths()[1:]:  # from the RIS, and direct: [..., K, n_users * n_rx, columns]
        found = found | (hop != 0).any(-1).any(-2).unflatten(-1, (channels.n_users, -1)).any(-1)
    return found
