"""Estimate a channel from the received power under known patterns, with no phase."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.power_features import Features
from risbf_torch.estimation.power_model import PowerModel, fit_power_model

_USEFUL = 0.9  # of the squared error that the readings' mean makes
_MAX_RANK_TEST = 1024  # features; above it, the test of the patterns' rank would cost more than the fit


@dataclass(frozen=True, eq=False)
class PowerFit:
    """A channel that explains power readings: power = ‖h_sd + h_rd·diag(φ)·h_sr‖² + floor.

    Attributes:
        channels: One transmit antenna and `rank` receive antennas, for `solve` with one stream and the same
            panel. Its squared norm is in the readings' linear unit, such as mW, so `snr_db` is minus the
            noise power in their unit.
        error_db: The root mean square error on readings that the fit did not see, wild ones included.
        median_error_db: The median size of the same errors, which wild readings and deep fades do not move.
        rank: How many independent fields add their powers, as antennas or parts of a wide band do.
        floor_db: The power that no pattern changes, in the readings' unit.
        warnings: The reasons to doubt the fit; empty if there are none.
    """

    channels: Channels
    error_db: float
    median_error_db: float
    rank: int
    floor_db: float
    warnings: tuple[str, ...]
    _model: PowerModel = field(repr=False)
    _features: Features = field(repr=False)

    def predict(self, patterns: Tensor | ArrayLike) -> Tensor:
        """The readings [...] to expect, in their unit, under coefficients or states [..., n_ris]."""
        given = self._features.as_array(patterns)
        given = _middle_subcarrier(given, self._features.panel)
        phi = self._features.coefficients(given)
        power_db = self._model.power_db(self._features(phi.reshape(-1, phi.shape[-1])))
        predicted = torch.from_numpy(power_db.reshape(phi.shape[:-1]))
        return predicted.to(self.channels.device, self.channels.dtype.to_real())


def estimate_from_power(
    patterns: Tensor | ArrayLike,
    power_db: Tensor | ArrayLike,
    groups: Panel | Tensor | ArrayLike | None = None,
) -> PowerFit:
    """Fit power = ‖A·[1, φ]‖² + floor to readings of the received power under known patterns φ.

    The rank of A and the level of the noise are chosen on held-out readings, and a few wild readings are
    discounted. Random patterns need about four readings for each control line. A `UserWarning` tells when
    the readings are too few, or when the model predicts no better than their mean.

    Args:
        patterns: [n, n_ris], the coefficients that were set; or, as integers, the indices of the panel's
            states. Where the states vary with frequency, coefficients may be [n_subcarriers, n, n_ris].
        power_db: [n], in dB or dBm. NaN or an infinity is a missed reading, which is left out.
        groups: The `Panel`, or labels [n_ris] of the control lines. The elements of a line get equal shares
            of its channel, and stuck elements join the direct link, so solve with the same panel.
    """
    panel = groups if isinstance(groups, Panel) else Panel(groups=groups)
    given, readings = checks.tensor("patterns", patterns), checks.tensor("power_db", power_db)
    shape = _middle_subcarrier(given.numpy(force=True), panel).shape
    if len(shape) != 2 or not shape[1]:
        raise ValueError(f"patterns must have shape [n, n_ris], got {list(given.shape)}")
    if readings.is_complex() or readings.shape != shape[:1]:
        raise ValueError(
            f"power_db must be real, with one reading for each pattern, [{shape[0]}]; got {readings.dtype} "
            f"{list(readings.shape)}"
        )
    checks.check_memory(f"a fit to {shape[0]} patterns", 96 * shape[0] * shape[1])
    features = Features(panel, shape[1])
    phi = features.coefficients(_middle_subcarrier(features.as_array(given), panel))
    dtype = checks.complex_dtype(given, readings)
    device = given.device if isinstance(patterns, Tensor) else readings.device
    fit = fit_readings(features, phi, readings.numpy(force=True).astype(float), dtype, device)
    for warning in fit.warnings:
        warnings.warn(warning, stacklevel=2)
    return fit


def fit_readings(
    features: Features,
    phi: ndarray,
    power_db: ndarray,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
) -> PowerFit:
    """`estimate_from_power` on checked coefficients [n, n_ris], with its warnings kept but not raised."""
    taken = np.isfinite(power_db)
    x, power_db = features(phi)[taken], power_db[taken]
    n_patterns = len({row.tobytes() for row in x})
    if n_patterns < 2:
        raise ValueError(
            f"power_db has too few readings: a fit needs at least 2 different patterns, and about "
            f"{4 * x.shape[1]} to be good; got {n_patterns}"
        )
    if abs(np.median(power_db)) > 1000:
        raise ValueError(f"power_db must be in dB or dBm, got a median of {np.median(power_db):g}")
    model = fit_power_model(x, power_db)
    errors = (model.held_out_db - power_db)[~np.isnan(model.held_out_db)]
    return PowerFit(
        _channels(features, model).to(device, dtype),
        float(np.sqrt(np.mean(errors**2))),
        float(np.median(abs(errors))),
        len(model.direct),
        float(10 * np.log10(model.floor)),
        (*_doubts_of_patterns(features, x, n_patterns, model), *_doubts_of_model(model, power_db)),
        model,
        features,
    )


def _middle_subcarrier(patterns: ndarray, panel: Panel) -> ndarray:
    """Coefficients [n_subcarriers, n, n_ris] as [n, n_ris]; any other patterns as they are."""
    count = len(panel.states)
    banded = count > 1 and patterns.ndim == 3 and len(patterns) == count and patterns.dtype.kind in "fc"
    return patterns[count // 2] if banded else patterns


def _channels(features: Features, model: PowerModel) -> Channels:
    h_rd, direct = features.per_element(model.gains, model.direct)
    states = features.panel.states.numpy()
    if len(states) > 1:
        # One reading cannot tell the subcarriers apart, so each gets the channel under which its own states
        # come closest to the fitted fields. With two states, that is exact.
        centred = states - states.mean(-1, keepdims=True)
        slope = (centred.conj() * features.table).sum(-1) / (abs(centred) ** 2).sum(-1).clip(1e-300)
        offset = features.table.mean(-1) - slope * states.mean(-1)
        h_rd, direct = h_rd * slope[:, None], direct + offset @ h_rd.T
    h_sr = np.ones((*h_rd.shape[:-2], features.n_ris, 1), complex)
    return Channels(h_sr, np.ascontiguousarray(h_rd), direct[..., None], wideband=len(states) > 1)


def _doubts_of_patterns(features: Features, x: ndarray, n_patterns: int, model: PowerModel) -> list[str]:
    """What the patterns, as features [n, n_features], cannot reveal whatever the readings are."""
    n_features, n_lines = x.shape[1], len(set(features.lines))
    if n_patterns < 2 * (n_features + 1) and n_patterns != features.panel.n_states**n_lines:
        return [
            f"the readings are too few: {n_patterns} different patterns for {2 * (n_features + 1)} unknowns "
            f"on {n_lines} control lines; the best pattern may be far off, so take about {4 * n_features}"
        ]
    doubts = []
    centred = x - x.mean(0)
    if len(idle := np.unique(features.lines[abs(centred).max(0) <= 1e-6 * abs(centred).max()])):
        doubts.append(
            f"{len(idle)} of the {n_lines} control lines, such as line {idle[0]}, never change in these "
            "patterns, so their best states are unknown"
        )
    elif n_features <= _MAX_RANK_TEST:
        rank = np.linalg.matrix_rank(centred.conj().T @ centred, hermitian=True)
        if rank < n_features:
            doubts.append(
                f"some control lines always switch together, so these patterns tell only {rank} of "
                f"{n_features} apart; add random patterns"
            )
    if model.conjugate_fits and features.panel.n_states > 2:
        doubts.append(
            "each line took only two of its states, so the channel cannot be told from its conjugate; "
            "measure with all the states before you solve with them"
        )
    return doubts


def _doubts_of_model(model: PowerModel, power_db: ndarray) -> list[str]:
    """Compare the held-out errors with those of a constant. Both are capped, so wild readings cannot hide."""
    low, high = np.quantile(power_db, [0.05, 0.95])
    if 0 < 2 * low < high < 0.1:
        return ["the readings look like linear powers, and were taken as dB; give 10 * log10 of them"]
    readings = power_db[held_out := ~np.isnan(model.held_out_db)]
    own, constant = (
        float(np.mean(np.minimum(abs(guess - readings), high - low) ** 2))
        for guess in (model.held_out_db[held_out], power_db.clip(low, high).mean())
    )
    if own < _USEFUL * constant:
        return []
    return [
        f"the model predicts held-out readings no better than their mean ({own**0.5:.2f} against "
        f"{constant**0.5:.2f} dB); take more readings, or check that the panel switches, that each reading "
        "belongs to its pattern, and that nothing moved"
    ]
