"""The closed loop round a testbed: set a pattern, read the power, log it, and choose the next."""

from __future__ import annotations

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.power import PowerFit
from risbf_torch.io.controller import check_has_states, line_states, panel_size
from risbf_torch.io.disk import PathLike
from risbf_torch.io.power_log import MAX_DB, Layout, LogWriter, read_power_log
from risbf_torch.io.results import check_folder
from risbf_torch.tuning.confirmation import Confirmation, n_reserved
from risbf_torch.tuning.fitted import FittedChannel
from risbf_torch.tuning.methods import BestOfRandom, ConditionalMean, GreedyFlips, Lines, Method, Readings

_BASELINES: dict[str, Callable[[Lines], Method]] = {
    "random": BestOfRandom,
    "greedy": GreedyFlips,
    "conditional_mean": ConditionalMean,
}
METHODS = ("fit", *_BASELINES)


@dataclass(frozen=True, eq=False)
class TuneResult:
    """The pattern that `tune` chose, and the readings behind it.

    Attributes:
        states: [n_ris], the index of each element's state, for `pack_states`.
        power_db: The median of the readings under that pattern, in their unit.
        patterns: [n, n_ris], the states of every reading, including those that the log already had.
        readings_db: [n], the readings, with NaN where one was missed.
        fit: The fitted channel of method="fit"; None for the other methods.
    """

    states: Tensor = field(repr=False)
    power_db: float
    patterns: Tensor = field(repr=False)
    readings_db: Tensor = field(repr=False)
    fit: PowerFit | None


def tune(
    measure: Callable[[Tensor], Any],
    panel: Panel,
    n_readings: int | None = None,
    log: PathLike | None = None,
    *,
    method: str = "fit",
    n_ris: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> TuneResult:
    """Find the pattern under which a real panel delivers the most power, from power readings alone.

    The last few readings measure the method's answer, and measure again any pattern that read higher. If one
    of those is clearly better, it is returned instead.

    Args:
        measure: Sets the panel to `states`, an integer tensor [n_ris], and returns the power in dB or dBm.
            NaN is a missed reading, which still counts toward `n_readings`.
        panel: The hardware: its states, control lines and stuck elements.
        n_readings: How many readings to take, including those already in the log. By default it is four for
            each control line, and at least 64.
        log: A CSV file that gets each reading at once. If it exists, the run resumes from it.
        method: "fit" chooses patterns by a channel that it fits to the readings so far. The field's usual
            methods are "random" (the best of random patterns), "greedy" (flips of one line at a time) and
            "conditional_mean" (each line's state with the highest mean power over random patterns).
        n_ris: The number of elements, unless the panel's shape, groups or states tell it.
        seed: Of the random patterns.
        progress: Whether to show a bar on stderr.
    """
    if not callable(measure):
        raise ValueError(f"measure must be a function of the states, got {type(measure).__name__}")
    check_has_states(panel)
    checks.one_of("method", method, METHODS)
    checks.whole("seed", seed, 0)
    if (n_ris := panel_size(panel, n_ris)) is None:
        raise ValueError("n_ris must be given for a panel without a shape, got None")
    lines = Lines(panel, n_ris)
    wanted = max(4 * len(lines.working), 64) if n_readings is None else checks.whole("n_readings", n_readings)
    chooser = FittedChannel(lines, wanted) if method == "fit" else _BASELINES[method](lines)
    with contextlib.closing(_Testbed(measure, lines, wanted, log, progress)) as testbed:
        n_exploring = testbed.total - n_reserved(testbed.total)
        for pattern in _exploration(chooser, testbed, n_exploring, seed):
            testbed.read(pattern)
        explored = testbed.readings.first(n_exploring)
        if np.isnan(explored.power_db).all():
            raise ValueError(f"measure must return a power, but all {n_exploring} readings were missed (NaN)")
        confirmation = Confirmation(chooser.answer(explored), testbed.readings)
        while (left := testbed.total - testbed.count) > 0:
            pattern = confirmation.next_pattern() if left > 1 else confirmation.best()
            confirmation.add(pattern, testbed.read(pattern))
    best, fit = confirmation.best(), getattr(chooser, "fit", None)
    if not confirmation.readings_of(confirmation.answer):
        warnings.warn(
            "the method's answer has no reading, so this is the best pattern that has; raise n_readings",
            stacklevel=2,
        )
    elif fit is not None and (best != confirmation.answer).any():
        for doubt in fit.warnings:
            warnings.warn(f"a measured pattern beat the fit's answer, and is returned: {doubt}", stacklevel=2)
    return TuneResult(
        torch.from_numpy(lines.states(best)),
        float(np.median(confirmation.readings_of(best))),
        torch.from_numpy(lines.states(testbed.readings.patterns)),
        torch.from_numpy(testbed.readings.power_db),
        fit,
    )


def _exploration(method: Method, testbed: _Testbed, count: int, seed: int) -> Iterator[ndarray]:
    """The patterns that are still to be measured, of the first `count`.

    A batch depends only on the seed and the readings before it, so a resumed run goes on as if never stopped.
    """
    start = 0
    while testbed.count < count:
        size = method.batch_size(start)
        if start + size > testbed.count:
            batch = method.propose(testbed.readings.first(start), size, np.random.default_rng([seed, start]))
            yield from batch[testbed.count - start : count - start]
        start += size


class _Testbed:
    """The user's `measure`, with the record of its readings in memory, in the log and on the bar."""

    def __init__(
        self,
        measure: Callable[[Tensor], Any],
        lines: Lines,
        wanted: int,
        log: PathLike | None,
        progress: bool,
    ) -> None:
        from tqdm import tqdm

        self._measure, self._lines = measure, lines
        path = None if log is None else _log_path(log)
        earlier = read_power_log(path, lines.panel, n_ris=lines.n_ris) if path and path.exists() else None
        self.count = len(earlier.power_db) if earlier else 0
        self.total = max(wanted, self.count)
        checks.check_memory(f"{self.total} readings", 96 * self.total * lines.n_ris)
        self._all = Readings(np.zeros((self.total, lines.count), np.int64), np.full(self.total, np.nan))
        if earlier:
            self._all.patterns[: self.count] = lines.canonical(
                line_states(earlier.states.numpy(), lines.panel)
            )
            self._all.power_db[: self.count] = earlier.power_db.numpy()
        self._writer = None
        if path and self.count < self.total:
            self._writer = LogWriter(path, lines.panel, earlier.layout if earlier else Layout())
        self._bar = tqdm(
            desc="tune", total=self.total, initial=self.count, unit="reading", mininterval=0.5,
            file=sys.stderr, disable=not progress,
        )  # fmt: skip

    @property
    def readings(self) -> Readings:
        return self._all.first(self.count)

    def read(self, pattern: ndarray) -> float:
        states = self._lines.states(pattern)
        power_db = _as_reading(self._measure(torch.from_numpy(states.copy())))
        if self._writer:
            self._writer.add(states, power_db)
        self._all.patterns[self.count], self._all.power_db[self.count] = pattern, power_db
        self.count += 1
        self._bar.set_postfix_str(f"last {power_db:.2f}", refresh=False)
        self._bar.update()
        return power_db

    def close(self) -> None:
        self._bar.close()
        if self._writer:
            self._writer.close()


def _log_path(log: PathLike) -> Path:
    try:
        path = Path(log).expanduser()
    except TypeError:
        raise ValueError(f"log must be the path of a file, got {type(log).__name__}") from None
    if not path.exists():
        check_folder(path.parent)
    return path


def _as_reading(value: Any) -> float:
    """What `measure` returned, as a float that is NaN for a missed reading."""
    try:
        power_db = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"measure must return one real number in dB or dBm, or NaN for a missed one; got {value!r:.80}"
        ) from None
    return power_db if abs(power_db) < MAX_DB else math.nan
