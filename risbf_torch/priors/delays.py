"""Denoising across subcarriers, in the delay domain."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from risbf_torch.core.numerics import power


def wiener_filter(x: Tensor, noise: Tensor, n_taps: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """Shrink each delay of x [B, K, U, ...] by its share of signal, as measured over the last axes.

    On one subcarrier this is the scalar Wiener filter. Subcarriers that are not evenly spaced have a flat
    delay profile, so they gain nothing and lose nothing.

    Args:
        noise: [B, U], the variance of the white noise in x; above 0.
        n_taps: Delays from this one on are dropped.

    Returns:
        The estimate, the variance [B, U] of its error, and that of the signal.
    """
    taps = torch.fft.ifft(x, dim=1, norm="ortho")
    profile, noise = power(taps).flatten(3).mean(3), noise[:, None]
    # Where there is only noise, the measured power is above it half of the time.
    margin = 1 + 1 / math.sqrt(taps[0, 0, 0].numel())
    signal = torch.maximum(profile - margin * noise, 1e-3 * noise)
    if n_taps is not None:
        signal = signal * (torch.arange(x.shape[1], device=x.device) < n_taps)[:, None]
    gain = signal / (signal + noise)
    filtered = torch.fft.fft(taps * gain.view(*gain.shape, *(1,) * (x.ndim - 3)), dim=1, norm="ortho")
    return filtered, (gain * noise).mean(1), signal.mean(1)
