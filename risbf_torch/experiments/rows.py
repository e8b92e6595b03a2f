"""The rows of the CSV files that `risbf compare` and `risbf reproduce` write."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from risbf_torch.experiments.export import write_json, write_table
from risbf_torch.experiments.sweep import Curve, SweptRates
from risbf_torch.statistics import mean_and_interval


class ResultRow(NamedTuple):
    """One curve at one value `x` of the swept setting, in the column of axes that is titled `panel`.

    Rates are means over `count` channels in bit/s/Hz, with the half-widths of their 95% intervals.
    `gain` is the paired difference from the curve `against`, and NaN where there is none.
    """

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


def summarise(
    panel: str, x: float | None, curves: Sequence[Curve], measured: Mapping[str, SweptRates]
) -> list[ResultRow]:
    """The rows of one point. With `x` None there is one for each iteration of the solvers' histories."""
    columns = {
        label: each.rates[None] if each.history is None else each.history.T
        for label, each in measured.items()
    }
    longest = max(map(len, columns.values()))
    rows = []
    for curve in curves:
        own, other = columns[curve.label], columns.get(curve.against)
        # A method without a history is drawn as a level line.
        for step in range(len(own) if len(own) > 1 else longest):
            rates, gain = own[min(step, len(own) - 1)], (math.nan, math.nan)
            if other is not None:
                gain = mean_and_interval(rates - other[min(step, len(other) - 1)])
            place = panel, curve.label, step if x is None else x
            iterations = measured[curve.label].iterations
            rows.append(
                ResultRow(*place, *mean_and_interval(rates), curve.against, *gain, iterations, len(rates))
            )
    return rows


def write_rows(
    stem: Path,
    rows: Sequence[ResultRow],
    x_name: str,
    settings: dict[str, Any],
    extra: Mapping[str, Sequence[float]] | None = None,
) -> None:
    """Write `stem`.csv, with any `extra` columns, and the settings that made it in `stem`.json."""
    header = [x_name if name == "x" else name for name in ResultRow._fields] + list(extra or ())
    lines = ([*row, *more] for row, *more in zip(rows, *(extra or {}).values(), strict=True))
    write_table(Path(f"{stem}.csv"), header, lines)
    write_json(Path(f"{stem}.json"), settings)
