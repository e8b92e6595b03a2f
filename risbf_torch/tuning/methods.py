"""The methods that choose which patterns to measure, and which one to keep.

A method keeps nothing between calls. It decides from the readings so far, so a run can resume from its log.
Here a pattern is the state of each control line.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from risbf_torch.core.panel import Panel
from risbf_torch.io.controller import element_states


class Readings(NamedTuple):
    """Patterns [n, n_lines], and the power [n] under each in dB, which is NaN where it was missed."""

    patterns: ndarray
    power_db: ndarray

    def taken(self) -> Readings:
        """Without the missed readings."""
        kept = ~np.isnan(self.power_db)
        return Readings(self.patterns[kept], self.power_db[kept])

    def first(self, count: int) -> Readings:
        return Readings(self.patterns[:count], self.power_db[:count])


class Lines:
    """A panel's control lines.

    Attributes:
        count: How many there are.
        working: The numbers of those that have an element which is not stuck.
    """

    def __init__(self, panel: Panel, n_ris: int) -> None:
        self.panel, self.n_ris, self.labels = panel, n_ris, panel.labels(n_ris).numpy()
        self.count = int(self.labels.max()) + 1
        self.working = np.unique(np.delete(self.labels, list(panel.stuck)))
        if not len(self.working):
            raise ValueError(f"the panel must have an element that is not stuck, got all {n_ris} stuck")
        self._idle = ~np.isin(np.arange(self.count), self.working)

    def states(self, patterns: ndarray) -> ndarray:
        """The elements' states [..., n_ris] under `patterns` [..., n_lines]."""
        return element_states(patterns, self.panel, self.n_ris)

    def canonical(self, patterns: ndarray) -> ndarray:
        """With state 0 on the lines that move nothing, so that equal settings are equal patterns."""
        return np.where(self._idle, 0, patterns)

    def random(self, rng: Generator, *shape: int) -> ndarray:
        """Uniformly random patterns [*shape, n_lines]."""
        return self.canonical(rng.integers(self.panel.n_states, size=(*shape, self.count)))


class Method(Protocol):
    def batch_size(self, n_taken: int) -> int:
        """How many patterns it chooses at once after `n_taken` readings."""

    def propose(self, readings: Readings, count: int, rng: Generator) -> ndarray:
        """The next patterns to measure, [count, n_lines]."""

    def answer(self, readings: Readings) -> ndarray:
        """The pattern [n_lines] that it takes to be the best. At least one reading was not missed."""


class BestOfRandom:
    """Measure random patterns, and keep the one with the highest reading."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def batch_size(self, n_taken: int) -> int:
        return 64

    def propose(self, readings: Readings, count: int, rng: Generator) -> ndarray:
        return self.lines.random(rng, count)

    def answer(self, readings: Readings) -> ndarray:
        return readings.patterns[np.nanargmax(readings.power_db)]


class ConditionalMean(BestOfRandom):
    """Measure random patterns, and give each line the state under which the mean power was highest.

    This aligns each line with the direct link, so it needs one.
    """

    def answer(self, readings: Readings) -> ndarray:
        patterns, power_db = readings.taken()
        # One wild reading would outweigh hundreds of others in a mean of linear powers.
        power = 10 ** ((power_db - np.quantile(power_db, 0.95)).clip(max=0) / 10)
        means = [
            np.divide(power @ chosen, count, out=np.zeros(len(count)), where=count > 0)
            for state in range(self.lines.panel.n_states)
            for chosen in [patterns == state]
            for count in [chosen.sum(0)]
        ]
        return np.argmax(means, 0)


class GreedyFlips:
    """Try one line at a time in another state, and keep the change if the reading rises.

    A lucky reading would block every later change. So the kept pattern is measured again after a run of
    failures, and each trial is compared with the median of that pattern's readings.
    """

    _PATIENCE = 6

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self._n_random = 1 + len(lines.working) // 16  # the best of these is the start
        # The state after the first `_n_seen` readings, so that each call need not replay the whole log.
        self._n_seen = self._n_trials = self._n_failures = 0
        self._kept = np.zeros(lines.count, np.int64)
        self._kept_db: list[float] = []

    def batch_size(self, n_taken: int) -> int:
        return 1

    def propose(self, readings: Readings, count: int, rng: Generator) -> ndarray:
        pattern = self.answer(readings).copy()
        if self._n_seen < self._n_random or not self._kept_db:
            return self.lines.random(rng, 1)
        if self._n_failures < self._PATIENCE:
            sweep, place = divmod(self._n_trials, len(self.lines.working))
            n_states, line = self.lines.panel.n_states, self.lines.working[place]
            pattern[line] = (pattern[line] + _steps(n_states)[sweep % (n_states - 1)]) % n_states
        return pattern[None]

    def answer(self, readings: Readings) -> ndarray:
        for pattern, power_db in zip(*(part[self._n_seen :] for part in readings), strict=True):
            self._n_seen += 1
            if np.isnan(power_db):
                continue
            if (pattern == self._kept).all():
                self._kept_db.append(power_db)
                self._n_failures = 0
                continue
            self._n_trials += self._n_seen > self._n_random
            self._n_failures += 1
            if not self._kept_db or power_db > lower_median(self._kept_db):
                self._kept, self._kept_db, self._n_failures = pattern, [power_db], 0
        return self._kept


def _steps(n_states: int) -> list[int]:
    """The changes of a state's index to try, coarse before fine: 4, 2, 6, 1, 7, 3, 5 for eight states."""
    return sorted(range(1, n_states), key=lambda step: (-np.gcd(step, n_states), min(step, n_states - step)))


def lower_median(values: list[float]) -> float:
    """Of two readings it is the lower, so that one more reading undoes a spike."""
    return sorted(values)[(len(values) - 1) // 2]
