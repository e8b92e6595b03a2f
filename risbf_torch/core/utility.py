"""Utilities: the ways to combine several users' rates into the one number that is maximised."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks

# In nats. Logarithms and powers of the rates stay finite above this.
LEAST_RATE = 1e-30
UTILITIES = ("sum", "log", "min")
Utility = str | Callable[[Tensor], Tensor]


def check_utility(utility: Any) -> Utility:
    """Check the argument `utility`: a name, or a function of the rates."""
    if not callable(utility):
        checks.one_of("utility, unless it is a function of the rates,", utility, UTILITIES)
    return utility


def utility_value(utility: Utility, nats: Tensor, weights: Tensor, sharpness: float = math.inf) -> Tensor:
    """The utility [...] of rates [..., U]. Users of weight 0 do not count.

    "log" is the weighted geometric mean, which has the same maxima as the sum of logarithms, but is a rate
    like the others. "min" is the power mean of exponent -`sharpness`, the minimum itself in the limit.
    """
    if utility == "sum":
        return (weights * nats).sum(-1)
    nats = nats.clamp_min(LEAST_RATE)
    if callable(utility):
        try:
            value = utility(nats / math.log(2))
        except RuntimeError as error:
            if "numpy" not in str(error).lower():
                raise
            raise ValueError(
                "utility must be written in torch, not NumPy, since it is differentiated"
            ) from error
        if not isinstance(value, Tensor) or value.shape != nats.shape[:-1]:
            found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"utility must map rates [..., n_users] to [...], got {found} for {list(nats.shape)}"
            )
        return value.to(nats.dtype)
    served = weights > 0
    if utility == "log":
        return (weight_shares(weights) * nats.log()).sum(-1).exp() * served.any(-1)
    logs = _log_rates_per_weight(nats, weights)
    if sharpness == math.inf:
        return logs.amin(-1).exp() * served.any(-1)
    mean = (-sharpness * logs).logsumexp(-1) - served.sum(-1).clamp_min(1).to(nats.dtype).log()
    return (-mean / sharpness).exp() * served.any(-1)


def utility_and_gradient(
    utility: Utility, nats: Tensor, weights: Tensor, sharpness: float
) -> tuple[Tensor, Tensor]:
    """`utility_value` [...], and its derivative in each user's rate [..., U]."""
    if callable(utility):
        value, gradient = _differentiated(utility, nats.clamp_min(2 * LEAST_RATE), weights)
        return value, gradient * (weights > 0)
    value = utility_value(utility, nats, weights, sharpness)
    if utility == "sum":
        return value, weights.expand_as(nats)
    nats = nats.clamp_min(LEAST_RATE)
    shares = (
        weight_shares(weights)
        if utility == "log"
        else (-sharpness * _log_rates_per_weight(nats, weights)).softmax(-1)
    )
    return value, value[..., None] * shares / nats


def weight_shares(weights: Tensor) -> Tensor:
    """The weights [..., U], scaled to a sum of 1."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(1e-300)


def _log_rates_per_weight(nats: Tensor, weights: Tensor) -> Tensor:
    """ln(rate / weight); for weight 0, so large that it is never the least."""
    return torch.where(weights > 0, nats.log() - weights.clamp_min(1e-100).log(), 300)


def _differentiated(utility: Utility, nats: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The value and gradient of a user's own utility, by autograd."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        rates = nats if nats.requires_grad else nats.clone().requires_grad_()
        value = utility_value(utility, rates, weights)
        if not value.requires_grad:
            raise ValueError("utility must be a differentiable torch function of the rates")
        (gradient,) = torch.autograd.grad(value.sum(), rates, create_graph=tracked and nats.requires_grad)
    return (value if nats.requires_grad else value.detach()), gradient
