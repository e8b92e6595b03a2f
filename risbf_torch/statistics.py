"""Confidence intervals of Monte Carlo means."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike


def mean_and_interval(values: ArrayLike) -> tuple[float, float]:
    """The mean of independent `values`, and the half-width of its 95% Student interval (NaN for one)."""
    from scipy.special import stdtrit

    flat = np.asarray(values, float).ravel()
    if len(flat) < 2:
        return float(flat.mean()), math.nan
    return float(flat.mean()), float(stdtrit(len(flat) - 1, 0.975) * flat.std(ddof=1) / math.sqrt(len(flat)))
