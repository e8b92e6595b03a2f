"""The paper's model of imperfect channel knowledge."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.link import widen
from risbf_torch.core.problem import check_channels
from risbf_torch.core.projections import power
from risbf_torch.scenarios.randomness import Draws, Seed

_PURPOSE = 3  # after those of the three hops, so that one seed can serve a draw and its estimate


def estimate(
    channels: Channels,
    error: float = 0.25,
    seed: Seed = 0,
    *,
    first: int = 0,
    mean_powers: Sequence[float] | None = None,
) -> Channels:
    """The channels plus independent CN(0, error * E|entry|^2) on every entry of every hop.

    Args:
        channels: The true links.
        error: The error's power, relative to the hop's.
        seed, first: As in `Scenario.draw`.
        mean_powers: E|entry|^2 of each hop, as from `Scenario.mean_powers`. By default, the mean
            over each realisation's own entries.
    """
    check_channels(channels)
    error = checks.number("error", error, 0)
    shape, kept = channels.batch_shape, 3 if channels.wideband else 2
    if mean_powers is not None and len(mean_powers) < len(channels.hops):
        raise ValueError(f"mean_powers must have one value for each hop, got {mean_powers!r}")
    hops = []
    for i, hop in enumerate(channels.hops):
        item = hop.shape[-kept:]
        noise = Draws(seed, _PURPOSE + i, first, math.prod(shape), hop.dtype).gaussian(*item)
        if mean_powers is None:
            mean = power(widen(hop.detach())).mean(tuple(range(-kept, 0)), keepdim=True)
        else:
            mean = torch.tensor(checks.number("mean_powers", mean_powers[i], 0), dtype=torch.float64)
        hops.append(hop + (error * mean).sqrt().to(hop.real) * noise.reshape(*shape, *item).to(hop.device))
    return Channels(hops[0], hops[1], hops[2] if len(hops) > 2 else None, channels.wideband)
