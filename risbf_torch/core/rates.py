"""The rates that users get, straight from the channels and in double precision."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import log_determinant, orthonormalise
from risbf_torch.core.solution import Solution

MAX_SNR_DB = 1000


def check_channels(channels: Any) -> None:
    """Refuse anything but `Channels` on a device that the solvers can use."""
    if not isinstance(channels, Channels):
        raise ValueError(f"channels must be a Channels(h_sr, h_rd, h_sd), got {type(channels).__name__}")
    if channels.device.type == "mps":
        raise ValueError("Apple's MPS has no double precision and no eigh; move the channels to the CPU")


def _real_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    from_autocast = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    given = checks.tensor(name, value.float() if from_autocast else value)
    if given.is_complex():
        raise ValueError(f"{name} must be real, got {given.dtype}")
    checks.finite(name, given)
    return given.to(device, torch.float64)


def snr_tensor(snr_db: Any, device: torch.device) -> Tensor:
    """Check the argument `snr_db`, and put it on `device`."""
    if isinstance(snr_db, int | float):
        return torch.full(
            (), checks.number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB), dtype=torch.float64, device=device
        )
    snr = _real_tensor("snr_db", snr_db, device)
    if checks.has_values(snr) and (snr.abs() > MAX_SNR_DB).any():
        raise ValueError(f"snr_db is in dB and must be within ±{MAX_SNR_DB}, got {snr.abs().max():g}")
    return snr


def check_weights(weights: Any, channels: Channels) -> Tensor:
    """Check the argument `weights`, and return it as [..., n_users]."""
    if weights is None:
        return torch.ones(channels.n_users, dtype=torch.float64, device=channels.device)
    if not channels.multiuser:
        raise ValueError("weights are those of users, and need channels with multiuser=True")
    given = _real_tensor("weights", weights, channels.device)
    if given.shape[-1:] != (channels.n_users,):
        raise ValueError(
            f"weights must have shape [..., {channels.n_users}], one for each user, got {list(given.shape)}"
        )
    if checks.has_values(given) and (given < 0).any():
        raise ValueError(f"weights must not be negative, got {given.min():g}")
    return given


def without_autocast(device: torch.device) -> Any:
    """A context in which products on `device` keep their precision."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)


def check_precoder(precoder: Any, channels: Channels, n_streams: int | None = None) -> Tensor:
    """Check the argument `precoder`, and return it as [..., K or 1, n_users, n_tx, n_streams]."""
    given = checks.tensor("precoder", precoder)
    checks.finite("precoder", given)
    full = given if channels.multiuser or given.ndim < 2 else given.unsqueeze(-3)
    if full.ndim == 3 or (full.ndim > 3 and not channels.wideband):
        full = full.unsqueeze(-4)
    if (
        full.ndim < 4
        or full.shape[-4] not in (1, channels.n_subcarriers)
        or full.shape[-3:] != (channels.n_users, channels.n_tx, n_streams or max(full.shape[-1], 1))
    ):
        lead = (
            f"{channels.n_subcarriers}, " * channels.wideband + f"{channels.n_users}, " * channels.multiuser
        )
        wanted = f"[..., {lead}{channels.n_tx}, {n_streams or 'n_streams'}]"
        raise ValueError(f"precoder must have shape {wanted}, got {list(given.shape)}")
    return full.to(channels.device)


def downlink_nats(heard: Tensor) -> Tensor:
    """Each user's rate [..., U] in nats, with the others' streams as noise.

    Args:
        heard: [..., U, U, S, n_rx]: what user u hears of user v's stream s, over the noise's amplitude.
    """
    n_users, n_streams = heard.shape[-3:-1]
    if n_users == 1:
        return log_determinant(heard[..., 0, :, :])
    own = heard.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
    others = heard * (1 - torch.eye(n_users, dtype=heard.real.dtype, device=heard.device))[..., None, None]
    # Rows that whiten the noise and the interference at each user, without squaring either.
    whitening = orthonormalise(others.flatten(-3, -2).mT)[1][..., n_users * n_streams :]
    return log_determinant(own @ whitening.mT)


def score(channels: Channels, precoder: Tensor, phi: Tensor, snr_db: Tensor) -> Tensor:
    """Bit/s/Hz [..., U] in float64, of `precoder` [..., K, U, n_tx, S] and `phi` [..., K, n_ris]."""
    n_users, _, n_streams = precoder.shape[-3:]
    with without_autocast(channels.device):
        beams = precoder.to(torch.complex128).transpose(-3, -2).flatten(-2)
        signal = channels.received(phi.to(torch.complex128), beams)
        signal = signal * (10 ** (snr_db / 20) / math.sqrt(n_users * n_streams))[..., None, None, None]
        heard = signal.unflatten(-2, (n_users, -1)).mT.unflatten(-2, (n_users, n_streams))
        return downlink_nats(heard).mean(-2) / math.log(2)


def _rates(channels: Channels, precoder: Any, phi: Any, snr_db: Any, weights: Any) -> tuple[Tensor, Tensor]:
    check_channels(channels)
    precoder, snr = check_precoder(precoder, channels), snr_tensor(snr_db, channels.device)
    weights = check_weights(weights, channels)
    shapes = {"channels": channels.batch_shape, "precoder": precoder.shape[:-4], "snr_db": snr.shape}
    shapes["weights"] = weights.shape[:-1]
    phi = channels.check_phi("phi", phi, checks.broadcast(**shapes))
    is_integer = not (phi.is_complex() or phi.is_floating_point())
    if is_integer and checks.has_values(phi) and (phi.long().abs() != 1).any():
        raise ValueError("phi must hold coefficients, got integers that look like states; give solution.phi")
    checks.broadcast(**shapes, phi=phi.shape[:-2])
    return score(channels, precoder, phi, snr), weights


def achievable_rate(
    channels: Channels,
    precoder: Tensor | ArrayLike,
    phi: Tensor | ArrayLike,
    snr_db: Tensor | ArrayLike,
    weights: Tensor | ArrayLike | None = None,
) -> Tensor:
    """log2 det(I + (snr / n_streams) (H F)^H H F) in bit/s/Hz; differentiable in every argument.

    With several users it is the sum of `weights` times `user_rates`.

    Args:
        channels: The links. The result has their precision and device.
        precoder: Shaped like `Solution.precoder`. It is used as given, even if it exceeds the power budget.
        phi: [..., n_ris], reflection coefficients (not state indices); or [..., n_subcarriers, n_ris],
            with every batch dimension before those two.
        snr_db: Transmit power over noise power in dB, a number or [...].
        weights: [..., n_users]; 1 by default.

    Returns:
        [...], the mean over the subcarriers if wideband.
    """
    rates, weights = _rates(channels, precoder, phi, snr_db, weights)
    return (rates * weights).sum(-1).to(checks.real_dtype(channels.dtype))


def user_rates(
    channels: Channels, precoder: Tensor | ArrayLike, phi: Tensor | ArrayLike, snr_db: Tensor | ArrayLike
) -> Tensor:
    """Downlink bit/s/Hz [..., n_users] of each user, who hears the others' streams as noise.

    The arguments are those of `achievable_rate`, and it is as differentiable.
    """
    return _rates(channels, precoder, phi, snr_db, None)[0].to(checks.real_dtype(channels.dtype))


def scored(solution: Solution, truth: Channels, snr_db: Any, weights: Any = None) -> Solution:
    """`solution` with the `rate` and `user_rates` that its precoder and `phi` deliver on `truth`.

    This is how a solution that was found on an estimate, or by somebody else's method, is scored.
    It is differentiable, like `achievable_rate`.
    """
    rates, weights = _rates(truth, solution.precoder, solution.phi, snr_db, weights)
    real = checks.real_dtype(truth.dtype)
    each = rates.to(real) if truth.multiuser else None
    return replace(solution, rate=(rates * weights).sum(-1).to(real), user_rates=each)


def error_as_noise(estimate: Channels) -> Tensor:
    """The noise [..., n_users] that an estimate's error adds at a receive antenna, at unit transmit power.

    Several users lose by the error on the others' streams, which undoes the precoder's nulls. Those carry
    (U - 1) / U of the power, if it is shared evenly. The error on a user's own streams only changes a gain
    that its receiver measures. One user has no nulls to lose, and is charged the whole error as a safe bound.
    """
    assert estimate.error is not None
    error = estimate.error if estimate.multiuser else estimate.error[..., None]
    return error if estimate.n_users == 1 else error * (1 - 1 / estimate.n_users)
