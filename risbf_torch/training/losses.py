"""Two ways to get the gradient of the utility on the true channels.

Each returns a loss to back-propagate, and the batch's mean true rate in bit/s/Hz.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from risbf_torch.core.numerics import widen
from risbf_torch.core.rates import user_rates
from risbf_torch.core.solution import Solution
from risbf_torch.priors.chain import PilotChain
from risbf_torch.training.runner import Runner
from risbf_torch.training.sample import Sample
from risbf_torch.training.scoring import sample_utility, weighted_sum

Loss = Callable[[Solution, Sample], Tensor]
PAIRS = 6
SPREAD = 0.15
CLIP = 1.5


def autograd_loss(
    runner: Runner, sample: Sample, own: Loss | None = None, history: bool = False
) -> tuple[Tensor, Tensor]:
    """The loss `own`, or by default minus the utility, which for one user is taken before rounding."""
    # At a precoder that maximises the very utility being climbed, its own derivative adds nothing (the
    # envelope theorem). That fails for "min", which has a kink there.
    envelope = own is None and sample.estimate is sample.truth and runner.utility != "min"
    with _clipping_each_channel(runner.model):
        solution = runner(sample, history, precoder_gradient=not envelope)
    with torch.no_grad():
        rate = weighted_sum(runner.true_rates([solution], sample), sample).mean()
    if own is None:
        # Several users' precoder nulls their interference at the rounded point, and only there.
        phi = solution.relaxed if runner.solvers and not sample.truth.multiuser else solution.phi
        rates = user_rates(sample.truth, solution.precoder, phi, sample.snr_db)
        utility = sample_utility(rates, sample, runner.utility)
        # Relative gains, so that strong links do not drown out weak ones.
        loss = -(utility / (utility.detach().abs() + 1)).mean()
    else:
        loss = _own_loss(own, solution, sample)
    if not loss.requires_grad:
        raise ValueError("the loss has no gradient in any parameter; gradient='smoothed' needs none")
    # DDP waits for a gradient of every parameter, used or not.
    return loss + 0 * _flat(_trainable(runner.model)).sum(), rate


def smoothed_loss(
    runner: Runner,
    sample: Sample,
    rng: np.random.Generator,
    own: Loss | None = None,
    history: bool = False,
    pairs: int = PAIRS,
    spread: float = SPREAD,
) -> tuple[Tensor, Tensor]:
    """A loss whose gradient is that of the rounded solution's utility U, smoothed over the parameters w.

    It is the mean of z (U(w + spread z) - U(w - spread z)) / (2 spread) over `pairs` Gaussian vectors z,
    relative to U. Autograd cannot see a channel jump to another local optimum, nor past an element that
    has reached a state. These differences see both, and need only forward passes, which the kernel runs.
    """
    parameters = _trainable(runner.model)
    with torch.no_grad():
        centre = _flat(parameters)
        assign = _assigner(parameters, centre)
        changes = torch.from_numpy(rng.standard_normal((pairs, len(centre)))).to(centre)
        solutions, own_losses = [], []
        try:
            for values in torch.cat([centre + spread * changes, centre - spread * changes]):
                assign(values)
                solutions.append(runner(sample, history))
                if own is not None:  # now, since it may read the parameters
                    own_losses.append(_own_loss(own, solutions[-1], sample))
        finally:
            assign(centre)
        rates = runner.true_rates(solutions, sample)
        if own is None:
            up, down = sample_utility(rates, sample, runner.utility).reshape(2, pairs, -1)
            rises = ((up - down) / (up.abs() + down.abs() + 2)).mean(1)
        else:
            up, down = torch.stack(own_losses).reshape(2, pairs)
            rises = (down - up) / 2
        ascent = ((rises.to(centre) / spread)[:, None] * changes).mean(0)
    return -(ascent * _flat(parameters)).sum(), weighted_sum(rates, sample).mean()


def _clipping_each_channel(model: nn.Module) -> AbstractContextManager[Any]:
    """While this is open, a chain's network limits the gradient that it passes back to each estimate.

    A channel that is about to jump to another local optimum has a gradient hundreds of times the usual
    size, which says little about any other channel. Clipping the batch's sum would not remove it.
    """
    if not isinstance(model, PilotChain):
        return nullcontext()
    return model.network.register_forward_pre_hook(lambda _, given: (given[0]._map(_clipped), *given[1:]))


def _clipped(part: Tensor, n_item_dims: int) -> Tensor:
    """`part`, whose gradient for each channel is cut to `CLIP` times the batch's median norm."""
    if not part.requires_grad:
        return part

    def clip(gradient: Tensor) -> Tensor:
        rows = gradient.reshape(*gradient.shape[: gradient.ndim - n_item_dims], -1)
        norms = torch.linalg.vector_norm(widen(rows), dim=-1, keepdim=True)
        limit = CLIP * torch.where(norms > 0, norms, torch.nan).nanmedian()
        factors = torch.where(norms > limit, limit / norms, 1)
        return (rows * factors.to(rows.real.dtype)).view_as(gradient)

    own = part.view_as(part)  # a hook on a parameter itself would stay there for good
    own.register_hook(clip)
    return own


def _own_loss(own: Loss, solution: Solution, sample: Sample) -> Tensor:
    loss = own(solution, sample)
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        raise ValueError(f"loss must return a real tensor, got {getattr(loss, 'dtype', type(loss).__name__)}")
    return loss.mean()


def _trainable(model: nn.Module) -> list[Tensor]:
    return [torch.view_as_real(p) if p.is_complex() else p for p in model.parameters() if p.requires_grad]


def _flat(parameters: list[Tensor]) -> Tensor:
    # The copy lets a complex parameter's gradient start at an even offset.
    return torch.cat([each.reshape(-1) * 1 for each in parameters])


def _assigner(parameters: list[Tensor], like: Tensor) -> Callable[[Tensor], None]:
    """A function that sets all parameters from a flat vector. `functional_call` is far slower."""
    staged = torch.empty_like(like)
    parts = staged.split([each.numel() for each in parameters])
    views = [part.view_as(each) for part, each in zip(parts, parameters, strict=True)]

    def assign(values: Tensor) -> None:
        staged.copy_(values)
        torch._foreach_copy_(parameters, views)

    return assign
