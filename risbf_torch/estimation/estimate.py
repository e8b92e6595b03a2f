"""Channels from what a passive RIS lets one measure: the end-to-end channel under each of its patterns."""

from __future__ import annotations

import warnings

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.least_squares import least_squares
from risbf_torch.estimation.measurement import Measurement
from risbf_torch.estimation.patterns import check_prior


def estimate_channels(
    patterns: Tensor | ArrayLike,
    observed: Tensor | ArrayLike,
    wideband: bool = False,
    n_taps: int | None = None,
    groups: Panel | Tensor | ArrayLike | None = None,
    *,
    multiuser: bool = False,
    direct: bool = True,
    prior: nn.Module | None = None,
    pilot_snr_db: Tensor | ArrayLike | str | None = None,
) -> Channels:
    """Estimate the cascaded channels from ``observed[p] = h_sd + sum(patterns[p, n] * cascaded[n]) + noise``.

    Gradients reach the observations, the patterns and the prior's parameters.

    Args:
        patterns: [n_patterns, n_ris], the coefficients that were set; [n_subcarriers, n_patterns, n_ris]
            where they vary with frequency.
        observed: [..., n_patterns, n_rx, n_tx], the complex end-to-end channel under each. Subcarriers and
            users, where there are any, come before n_patterns, in that order.
        wideband, multiuser: As in `Channels`.
        n_taps: Keep only the delays 0 to n_taps - 1 of the inverse FFT over the subcarriers, which must
            then be evenly spaced and in order.
        groups: Labels [n_ris], equal for elements on one control line; or the `Panel`, whose stuck
            elements then count with the direct link. Pilots measure only the sum of a group's channels,
            so solve with the same groups.
        direct: Whether there is a direct link to estimate.
        prior: One of `risbf_torch.priors`, or any module that maps a `Measurement` to `Channels`. Without
            one the estimate is least squares, which needs more patterns than control lines.
        pilot_snr_db: Each observed entry has noise of variance 10^(-pilot_snr_db / 10); a number or [...].
            A prior estimates it if it is left out. Least squares estimates it if it is "auto", and sets
            no `error` if it is left out.

    Returns:
        The estimate, whose `error` is the expected squared error of an entry of the end-to-end channel.

    Raises:
        ValueError: If the patterns are too few or dependent for least squares; it names what cannot be
            told apart. Also if the prior was made for other sizes.
    """
    check_prior(prior)
    auto = isinstance(pilot_snr_db, str)
    if isinstance(pilot_snr_db, str) and pilot_snr_db != "auto":
        raise ValueError(f"pilot_snr_db must be a number, an array, 'auto' or None, got {pilot_snr_db!r}")
    observed = checks.tensor("observed", observed)
    layout = bool(direct), n_taps, bool(wideband), bool(multiuser)
    measurement = Measurement.checked(patterns, observed, None if auto else pilot_snr_db, groups, *layout)
    if prior is None:
        found = least_squares(measurement, estimate_noise=auto)
    else:
        with torch.autocast(observed.device.type, enabled=False):
            found = prior(measurement)
        if not isinstance(found, Channels):
            raise ValueError(
                f"prior must return Channels, such as measurement.channels(cascaded, h_sd, error); "
                f"{type(prior).__name__} returned {type(found).__name__}"
            )
    _warn_of_power_readings(measurement)
    return found


def _warn_of_power_readings(measurement: Measurement) -> None:
    """Channels have phases. Readings of power, in dBm or linear, have none."""
    seen = measurement.observed.detach()
    varies = bool((seen != seen[:, :, :, :1]).any())
    if varies and not seen.imag.any():
        warnings.warn(
            "observed holds only real numbers, like readings of power or dBm, but must be "
            "complex channels; for power readings use estimate_from_power",
            stacklevel=3,
        )
