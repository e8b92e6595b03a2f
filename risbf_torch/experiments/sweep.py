"""Several solvers on the same channels, as rows of means with confidence intervals."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from risbf_torch import __version__
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import true_rate, user_rates
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.supply import LONGEST_CHUNK, Supply
from risbf_torch.io.disk import atomic
from risbf_torch.statistics import mean_and_interval

FORMAT_VERSION = 1
Solver = Callable[[Channels, float], Solution]


@dataclass(frozen=True)
class Curve:
    """A solver, the curve that it is measured against, and the error of the channels that it sees."""

    label: str
    solver: Solver
    against: str = ""
    estimation_error: float = 0.0


@dataclass(frozen=True)
class Point:
    """One place on the x axis of one panel. With `x` None, the axis counts the iterations of a history."""

    panel: str
    x: float | str | None
    supply: Supply
    snr_db: float
    curves: Sequence[Curve] = field(repr=False)
    weights: Sequence[float] | None = None  # those that the solvers use


class Row(NamedTuple):
    """Means over `count` channels, in bit/s/Hz. `gain` is the paired difference from the curve `against`."""

    panel: str
    curve: str
    x: float | str
    rate: float
    rate_ci95: float
    against: str
    gain: float
    gain_ci95: float
    iterations: float
    count: int  # type: ignore[assignment]


class Outcome(NamedTuple):
    """What one curve reached on the true channels."""

    rates: np.ndarray  # [count, 1], or [count, length] of a history
    user_rates: np.ndarray | None  # [count, n_users]
    mean_iterations: float


def on_truth(
    solution: Solution, truth: Channels, seen: Channels, snr_db: float, weights: Sequence[float] | None
) -> Solution:
    """A solution that was found on `seen`, with the rates that it gives on `truth`."""
    if seen is truth:
        return solution
    each = user_rates(truth, solution.precoder, solution.phi, snr_db) if truth.multiuser else None
    return replace(solution, rate=true_rate(solution, truth, seen, snr_db, weights), user_rates=each)


def measure(point: Point, advance: Callable[[int], object], longest: int = LONGEST_CHUNK) -> list[Row]:
    """The rows of `point`. `advance` hears of each channel that a curve has finished."""
    return summarise(point, run_point(point, advance, longest))


def run_point(
    point: Point, advance: Callable[[int], object], longest: int = LONGEST_CHUNK
) -> dict[str, Outcome]:
    """Every curve's solver on the same channels."""
    chunks: dict[str, list[tuple[Any, ...]]] = {curve.label: [] for curve in point.curves}
    supply = point.supply
    for first, truth in supply.chunks(longest):
        errors = {curve.estimation_error for curve in point.curves}
        estimates = {error: supply.estimate(truth, first, error) for error in errors}
        for curve in point.curves:
            seen = estimates[curve.estimation_error]
            with torch.no_grad():
                found = on_truth(curve.solver(seen, point.snr_db), truth, seen, point.snr_db, point.weights)
            rates: Any = found.rate[:, None] if found.history is None else found.history
            chunks[curve.label].append((rates, found.user_rates, found.iterations))
            advance(len(rates))
    outcomes = {}
    for label, parts in chunks.items():
        rates, users, iterations = zip(*parts, strict=True)
        outcomes[label] = Outcome(
            torch.cat(rates).double().numpy(),
            None if users[0] is None else torch.cat(users).double().numpy(),
            int(torch.cat(iterations).sum()) / supply.count,
        )
    return outcomes


def summarise(point: Point, outcomes: Mapping[str, Outcome]) -> list[Row]:
    """The means, and the paired gains."""
    columns = {label: outcome.rates.T for label, outcome in outcomes.items()}
    width = max(map(len, columns.values()))
    rows = []
    for curve in point.curves:
        own, other = columns[curve.label], columns.get(curve.against)
        for q in range(len(own) if len(own) > 1 else width):
            rate = own[min(q, len(own) - 1)]
            gain = (
                (math.nan,) * 2 if other is None else mean_and_interval(rate - other[min(q, len(other) - 1)])
            )
            rows.append(
                Row(
                    point.panel,
                    curve.label,
                    q if point.x is None else point.x,
                    *mean_and_interval(rate),
                    curve.against,
                    *gain,
                    outcomes[curve.label].mean_iterations,
                    point.supply.count,
                )
            )
    return rows


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A CSV in which text stays text, whatever a spreadsheet would make of its first character."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return "'" + value if value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value
        return "" if math.isnan(value) else f"{value:.8g}"

    text = io.StringIO()
    table: list[list[Any]] = [
        [*header, "format_version"],
        *([*map(cell, row), FORMAT_VERSION] for row in rows),
    ]
    csv.writer(text).writerows(table)
    with atomic(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def write_json(path: Path, contents: dict[str, Any]) -> None:
    stamp = {"format_version": FORMAT_VERSION, "risbf_version": __version__}
    with atomic(path) as file:
        file.write(json.dumps(stamp | contents, indent=1, default=str).encode())


def write_rows(stem: Path, rows: list[Row], x_name: str, settings: dict[str, Any]) -> None:
    """`stem`.csv, and the settings that made it in `stem`.json."""
    write_table(Path(f"{stem}.csv"), [x_name if name == "x" else name for name in Row._fields], rows)
    write_json(Path(f"{stem}.json"), settings)
