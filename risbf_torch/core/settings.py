"""The constants and settings that the torch layer and the fused kernel share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Backtracking. A "move" is a step times the gradient's largest entry.
FIRST_MOVE = 8.0
LONGEST_MOVE = 1e6
MAX_HALVINGS = 60
# How far below its promise a trial may fall, in nats, since the objective itself is rounded.
SINGLE_SLACK, DOUBLE_SLACK = 2e-6, 1e-12
# One still iteration can be the turning point of an oscillation, so convergence takes two in a row.
CALM_ITERATIONS = 2
TOLERANCE = 1e-4
EXACT_LAYERS = 50
POWER_ITERATIONS = 2
# A rescaled signal with less energy than this for each element is rounding noise: the start is a null.
NULL_SIGNAL = 1e-9

FIXED, BACKTRACKING, NORMALISED = 0, 1, 2


class Schedule(NamedTuple):
    """The layers of a model as plain numbers.

    Attributes:
        rule: FIXED, BACKTRACKING or NORMALISED.
        layers: [n_layers, 4]: the precoder's and the RIS's step, then their extrapolation weights.
        boosts: [n_layers], the factor on the channel's amplitude in what each layer climbs.
        tolerance: The relative change of the objective that counts as converged; 0 never stops.
    """

    rule: int
    layers: np.ndarray
    boosts: np.ndarray
    tolerance: float


def paper_layers(count: int, precoder_step: float = 1.0, surface_step: float = 1.0) -> np.ndarray:
    """`Schedule.layers` with the paper's extrapolation weights: none at first, then 1/4, 2/5, ..."""
    weights = np.arange(count) / (np.arange(count) + 3)
    return np.stack([np.full(count, precoder_step), np.full(count, surface_step), weights, weights], 1)


def warm_up(count: int) -> np.ndarray:
    """`Schedule.boosts` of a network: three in eight of its layers, the first, climb the rate 12 dB higher.

    The start is soft, so the SNR there is far below the final one. Left at that, the first layers
    starve a weak stream of power before the RIS can strengthen it, and it never recovers.
    """
    return np.where(np.arange(count) < (3 * count + 3) // 8, 4.0, 1.0)
