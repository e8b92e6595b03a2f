"""Run several solvers on the same channels, and score them on the true ones."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import scored
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.knowledge import Knowledge
from risbf_torch.experiments.methods import Solver
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply


@dataclass(frozen=True)
class Curve:
    """One method of a sweep.

    Attributes:
        label: Its name in tables and legends.
        solver: The function that solves the channels that it sees.
        against: The label of the curve over which its gain is measured, if there is one.
        knowledge: What it sees of the channels.
        new_precoder: If given, a function of (truth, solution, snr_db) that replaces the solver's precoder.
        needs_copy: Whether the solver is a user's, which could change its channels in place.
    """

    label: str
    solver: Solver
    against: str = ""
    knowledge: Knowledge = field(default_factory=Knowledge)
    new_precoder: Callable[[Channels, Solution, float], Solution] | None = None
    needs_copy: bool = False


@dataclass(frozen=True)
class Point:
    """One point of a sweep: the channels, the SNR, the curves, and the users' weights that those use."""

    supply: Supply
    snr_db: float
    curves: Sequence[Curve] = field(repr=False)
    weights: Sequence[float] | None = None


class SweptRates(NamedTuple):
    """What one curve reached at one point. Rates are in bit/s/Hz, on the true channels.

    Attributes:
        rates: [count]; with several users, the weighted sums.
        user_rates: [count, n_users], or None for one user.
        expected_rates: [count], what the solver predicted from an estimate that knows its error, or from
            channels without their coupling. Otherwise None.
        history: [count, n_layers + 1], if the solver kept one.
        iterations: The mean count.
        time_s: The solver's mean wall-clock time for each channel, in a batch.
        estimate_time_s: The same for simulating the pilots and estimating from them, or None without pilots.
    """

    rates: np.ndarray
    user_rates: np.ndarray | None
    expected_rates: np.ndarray | None
    history: np.ndarray | None
    iterations: float
    time_s: float
    estimate_time_s: float | None = None


def solve_chunk(curve: Curve, point: Point, truth: Channels, seen: Channels) -> tuple[Solution, float]:
    """Solve `seen` and score the solution on `truth`. Also return the seconds that solving took."""
    own = (
        seen.with_parts(**{key: part.clone() for key, part in seen.parts.items()})
        if curve.needs_copy
        else seen
    )
    began = time.perf_counter()
    found = curve.solver(own, point.snr_db)
    if curve.new_precoder is not None:
        found = curve.new_precoder(truth, found, point.snr_db)
    if truth.device.type == "cuda":
        torch.cuda.synchronize(truth.device)
    seconds = time.perf_counter() - began
    if curve.knowledge.ignore_coupling and curve.new_precoder is None and found.expected_rate is None:
        found = replace(found, expected_rate=scored(found, seen, point.snr_db, point.weights).rate)
    return scored(found, truth, point.snr_db, point.weights), seconds


def run_point(
    point: Point,
    advance: Callable[[int], object],
    longest: int = LONGEST_CHUNK,
    on_failure: Callable[[str, Exception], None] | None = None,
) -> dict[str, SweptRates]:
    """Measure every curve of `point` on the same channels.

    Args:
        point: What to run.
        advance: Is called with the number of channels that a curve has just finished.
        longest: The most channels that a solver gets at once.
        on_failure: Is called with the label and the error of a solver that raises, whose curve is then
            left out. By default the error is raised.
    """
    chunks: dict[str, list[tuple[Any, ...]]] = {curve.label: [] for curve in point.curves}
    estimating = {curve.knowledge: 0.0 for curve in point.curves}
    for first, truth in point.supply.chunks(longest):
        seen: dict[Knowledge, Channels] = {}
        for curve in point.curves:
            if curve.label in chunks:
                if curve.knowledge not in seen:
                    began = time.perf_counter()
                    seen[curve.knowledge] = curve.knowledge.seen(truth, point.supply, first)
                    estimating[curve.knowledge] += time.perf_counter() - began
                try:
                    found, seconds = solve_chunk(curve, point, truth, seen[curve.knowledge])
                except Exception as error:
                    if on_failure is None:
                        raise
                    on_failure(curve.label, error)
                    del chunks[curve.label]
                else:
                    arrays = found.rate, found.user_rates, found.expected_rate, found.history
                    chunks[curve.label].append((*arrays, int(found.iterations.sum()), seconds))
            advance(len(truth))
    return {
        curve.label: _joined(
            chunks[curve.label], estimating[curve.knowledge] if curve.knowledge.pilots else None
        )
        for curve in point.curves
        if curve.label in chunks
    }


def _joined(chunks: list[tuple[Any, ...]], estimate_seconds: float | None) -> SweptRates:
    def joined(parts: Sequence[Tensor]) -> Any:
        return None if parts[0] is None else torch.cat(list(parts)).double().numpy(force=True)

    rates, users, expected, history, iterations, seconds = zip(*chunks, strict=True)
    count = sum(map(len, rates))
    return SweptRates(
        joined(rates),
        joined(users),
        joined(expected),
        joined(history),
        sum(iterations) / count,
        sum(seconds) / count,
        None if estimate_seconds is None else estimate_seconds / count,
    )
