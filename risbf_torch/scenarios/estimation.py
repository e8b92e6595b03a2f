"""The paper's model of imperfect channel knowledge."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.core.rates import check_channels
from risbf_torch.scenarios.randomness import Draws, Seed

# After those of the three hops, so that one seed can serve a draw and its estimate.
_PURPOSES = {"h_sr": 3, "h_rd": 4, "h_sd": 5, "cascaded": 3}


def estimate(
    channels: Channels,
    error: float = 0.25,
    seed: Seed = 0,
    *,
    first: int = 0,
    mean_powers: Sequence[float | None] | None = None,
) -> Channels:
    """The channels plus independent CN(0, error * E|entry|^2) on every entry of every hop or cascaded matrix.

    Args:
        channels: The true links.
        error: The error's power, relative to the hop's.
        seed, first: As in `Scenario.draw`.
        mean_powers: E|entry|^2 of h_sr, h_rd and h_sd, as from `Scenario.mean_powers`; cascaded matrices
            take the product of the first two. By default, and for a None among them, the mean over each
            realisation's own entries, and with several users over each user's own.
    """
    check_channels(channels)
    error = checks.number("error", error, 0)
    known = _known_powers(mean_powers, channels)
    shape, noisy = channels.batch_shape, {}
    for name, part in channels.parts.items():
        item = part.shape[-channels.item_dims(name) :]
        noise = Draws(seed, _PURPOSES[name], first, math.prod(shape), part.dtype).gaussian(*item)
        if known.get(name) is None:
            axes = list(range(-len(item), 0))
            if channels.multiuser and name != "h_sr":
                del axes[channels.wideband]
            mean = power(part.detach().to(torch.complex128)).mean(axes, keepdim=True)
        else:
            mean = torch.tensor(known[name], dtype=torch.float64, device=part.device)
        noisy[name] = part + (error * mean).sqrt().to(part.real) * noise.reshape(*shape, *item).to(
            part.device
        )
    return channels.with_parts(**noisy)


def _known_powers(mean_powers: Sequence[float | None] | None, channels: Channels) -> dict[str, float]:
    if mean_powers is None:
        return {}
    if len(mean_powers) < 2 + (channels.h_sd is not None):
        raise ValueError(f"mean_powers must have one value for each hop, got {mean_powers!r}")
    pairs = zip(("h_sr", "h_rd", "h_sd"), mean_powers, strict=False)
    known = {name: checks.number("mean_powers", value, 0) for name, value in pairs if value is not None}
    if known.keys() >= {"h_sr", "h_rd"}:
        known["cascaded"] = known["h_sr"] * known["h_rd"]
    return known
