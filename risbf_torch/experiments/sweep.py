"""Several solvers on the same channels, as rows of means with confidence intervals."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risbf_torch import __version__
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import true_rate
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


def measure(point: Point, advance: Callable[[int], object], longest: int = LONGEST_CHUNK) -> list[Row]:
    """The rows of `point`. `advance` hears of each channel that a curve has finished."""
    rates: dict[str, list[np.ndarray]] = {curve.label: [] for curve in point.curves}
    iterations = dict.fromkeys(rates, 0)
    supply = point.supply
    for first, truth in supply.chunks(longest):
        errors = {curve.estimation_error for curve in point.curves}
        estimates = {error: supply.estimate(truth, first, error) for error in errors}
        for curve in point.curves:
            seen = estimates[curve.estimation_error]
            solution = curve.solver(seen, point.snr_db)
            rate = true_rate(solution, truth, seen, point.snr_db)[:, None]
            rates[curve.label].append(
                (rate if solution.history is None else solution.history).double().numpy()
            )
            iterations[curve.label] += int(solution.iterations.sum())
            advance(len(rate))

    columns = {label: np.concatenate(parts).T for label, parts in rates.items()}
    width = max(map(len, columns.values()))
    rows = []
    for curve in point.curves:
        own, other = columns[curve.label], columns.get(curve.against)
        for q in range(len(own) if len(own) > 1 else width):
            rate = own[min(q, len(own) - 1)]
            gain = (
                (math.nan,) * 2 if other is None else mean_and_interval(rate - other[min(q, len(other) - 1)])
            )
            x, mean_iterations = q if point.x is None else point.x, iterations[curve.label] / supply.count
            rows.append(
                Row(
                    point.panel,
                    curve.label,
                    x,
                    *mean_and_interval(rate),
                    curve.against,
                    *gain,
                    mean_iterations,
                    supply.count,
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
