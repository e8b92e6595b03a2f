"""Imperfect channel knowledge: noisy pilots, and the paper's model of an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.core.rates import check_channels
from risbf_torch.scenarios.randomness import Draws, Seed

# After those of the three hops, so that one seed can serve a draw and its estimate.
_PURPOSES = {"h_sr": 3, "h_rd": 4, "h_sd": 5, "cascaded": 3}
_PILOT_NOISE = 2**31  # far beyond the streams of any number of users


def observe(
    channels: Channels,
    patterns: Tensor | ArrayLike,
    pilot_snr_db: Tensor | ArrayLike | None,
    seed: Seed = 0,
    *,
    first: int = 0,
) -> Tensor:
    """Simulate pilots: the end-to-end channel under each pattern, plus CN(0, 10^(-pilot_snr_db / 10)).

    Args:
        channels: The true links.
        patterns: [n_patterns, n_ris], the coefficients that are set; [n_subcarriers, n_patterns, n_ris]
            where they vary with frequency. Gradients reach them.
        pilot_snr_db: A number, or [...] for each realisation. None adds no noise.
        seed, first: As in `Scenario.draw`. Realisation `first + i` has the same noise in any batch.

    Returns:
        [..., n_patterns, n_rx, n_tx], as `estimate_channels` takes it. Subcarriers and users, where there
        are any, come before n_patterns, in that order.
    """
    check_channels(channels)
    if channels.behind is not None:
        raise ValueError(
            "pilots through a STAR panel are not supported, got channels with `behind`; observe each "
            "side's users apart, with that side's coefficients as the patterns"
        )
    given = checks.tensor("patterns", patterns)
    k, shape = channels.n_subcarriers, channels.batch_shape
    if given.shape[:-2] not in ((), (k,)) or given.shape[-2:][1:] != (channels.n_ris,) or not given.numel():
        banded = f" or [{k}, n_patterns, {channels.n_ris}]" * (k > 1)
        raise ValueError(
            f"patterns must have shape [n_patterns, {channels.n_ris}]{banded}, got {list(given.shape)}"
        )
    given = checked_coefficients(given).to(channels.device, channels.dtype).reshape(-1, *given.shape[-2:])
    item = (k, channels.n_users, given.shape[1], channels.n_rx, channels.n_tx)
    checks.check_memory("observing these patterns", 4 * math.prod(shape + item) * channels.dtype.itemsize)
    # With every batch dimension spelled out, the subcarriers cannot be mistaken for one of them.
    settings = given.transpose(0, 1).reshape(-1, *(1,) * len(shape), len(given), channels.n_ris)
    seen = torch.stack([channels.matrix(phi if len(given) > 1 else phi[..., 0, :]) for phi in settings], -3)
    if pilot_snr_db is None:
        return seen
    deviation = noise_variance(pilot_snr_db, shape).sqrt().to(channels.dtype.to_real()).to(seen.device)
    noise = Draws(seed, _PILOT_NOISE, first, math.prod(shape), channels.dtype).gaussian(math.prod(item))
    return seen + (deviation[:, None] * noise.to(seen.device)).reshape(seen.shape)


def noise_variance(pilot_snr_db: Tensor | ArrayLike, batch_shape: tuple[int, ...]) -> Tensor:
    """10^(-pilot_snr_db / 10) for each realisation, flattened, in double precision."""
    level = checks.tensor("pilot_snr_db", pilot_snr_db).detach()
    if level.is_complex() or level.dtype == torch.bool or not (level.abs() <= 1000).all():
        raise ValueError(f"pilot_snr_db must be a number of dB from -1000 to 1000, got {pilot_snr_db!r}")
    pairs = zip(level.shape[::-1], batch_shape[::-1], strict=False)
    if level.ndim > len(batch_shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"pilot_snr_db must be a number or have the batch shape {list(batch_shape)}, "
            f"got shape {list(level.shape)}"
        )
    return (10 ** (-level.double() / 10)).expand(batch_shape).reshape(-1)


def checked_coefficients(patterns: Tensor) -> Tensor:
    """Refuse patterns that are not finite, or that look like the numbers of states."""
    checks.finite("patterns", patterns)
    if not (patterns.is_complex() or patterns.is_floating_point() or (patterns.long().abs() == 1).all()):
        raise ValueError(
            "patterns must hold coefficients, got integers that look like states; "
            "look them up in the panel's states, or give floats if 0 means no reflection"
        )
    return patterns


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

    Returns:
        Channels that the solvers take as exact, as the paper does. `with_error` tells them otherwise.
    """
    check_channels(channels)
    error = checks.number("error", error, 0)
    known = _known_powers(mean_powers, channels)
    shape, noisy = channels.batch_shape, {}
    for name, part in channels.parts.items():
        if name == "coupling":  # a property of the panel, which pilots do not estimate
            continue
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
    return channels.with_parts(**noisy).with_error(None)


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
