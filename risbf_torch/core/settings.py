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
POWER_ITERATIONS = 2

FIXED, BACKTRACKING, NORMALISED = 0, 1, 2


class Schedule(NamedTuple):
    """The layers of a model as plain numbers.

    Attributes:
        rule: FIXED, BACKTRACKING or NORMALISED.
        layers: [n_layers, 4]: the precoder's and the RIS's step, then their extrapolation weights.
        tolerance: The relative change of the objective that counts as converged; 0 never stops.
    """

    rule: int
    layers: np.ndarray
    tolerance: float
