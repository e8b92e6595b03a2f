"""The end of a run: measure the method's answer against the patterns that read higher."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from risbf_torch.tuning.methods import Readings, lower_median

_CLEARLY = 1.5  # standard errors of a difference


def n_reserved(n_readings: int) -> int:
    """How many of a run's readings are kept for its end. It grows, as the wild readings to rule out do."""
    return min(4 + n_readings // 32, n_readings // 2)


class Confirmation:
    """Every pattern's readings, and whether any pattern is clearly better than `answer` [n_lines]."""

    def __init__(self, answer: ndarray, readings: Readings) -> None:
        self.answer = answer.astype(np.int64)
        self._readings: dict[bytes, list[float]] = {}
        for pattern, power_db in zip(*readings, strict=True):
            self.add(pattern, power_db)

    def add(self, pattern: ndarray, power_db: float) -> None:
        if not math.isnan(power_db):
            self._readings.setdefault(pattern.tobytes(), []).append(power_db)

    def readings_of(self, pattern: ndarray) -> list[float]:
        return self._readings.get(pattern.tobytes(), [])

    def next_pattern(self) -> ndarray:
        """The answer and the pattern that leads it, in turns. A lucky or wild reading soon loses the lead."""
        leader = self._leader()
        behind = len(self.readings_of(leader)) <= len(self.readings_of(self.answer))
        return leader if behind else self.answer

    def best(self) -> ndarray:
        """The answer, unless it has no reading or another pattern leads by more than the noise explains."""
        leader = self._leader()
        own, rival = self.readings_of(self.answer), self.readings_of(leader)
        if not own:
            return leader
        margin = _CLEARLY * self._noise_db() * math.sqrt(1 / len(own) + 1 / len(rival))
        return leader if lower_median(rival) - lower_median(own) > margin else self.answer

    def _leader(self) -> ndarray:
        return np.frombuffer(max(self._readings, key=lambda key: lower_median(self._readings[key])), np.int64)

    def _noise_db(self) -> float:
        """The standard deviation of a reading, by the steps between repeats; 0 if there are too few."""
        steps = np.concatenate([np.diff(values) for values in self._readings.values()])
        return 1.05 * float(np.median(abs(steps))) if len(steps) > 2 else 0.0
