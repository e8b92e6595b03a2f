"""The result of `compare`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from risbf_torch import checks
from risbf_torch.experiments import text
from risbf_torch.experiments.export import write_json, write_table
from risbf_torch.experiments.sweep import SweptRates
from risbf_torch.io.disk import PathLike, atomic, together
from risbf_torch.io.results import check_target
from risbf_torch.statistics import mean_and_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PRINTED_USERS = 10
_SUFFIXES = (".csv", ".json", ".tex", ".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Entry:
    """One method at one point of the grid.

    Attributes:
        point: The value of `snr_db` and of each swept setting.
        method: The method's name.
        measurement: Its rates on each channel.
        weights: The users'; None for equal ones.
        data_share: The share of a coherence block that the pilots leave for data, if one was given.
    """

    point: Mapping[str, Any]
    method: str
    measurement: SweptRates
    weights: Sequence[float] | None = None
    data_share: float | None = None

    def user_means(self) -> dict[int | str, tuple[float, float]]:
        """The mean rate and interval of each channel's worst user, then of each user; empty for one user."""
        rates = self.measurement.user_rates
        if rates is None:
            return {}
        columns: dict[Any, Any] = {"worst": rates[:, served(self.weights)].min(1), **dict(enumerate(rates.T))}
        return {user: mean_and_interval(values) for user, values in columns.items()}


def served(weights: Sequence[float] | None) -> list[int] | slice:
    """An index of the users whose weight is above zero."""
    return [user for user, weight in enumerate(weights or ()) if weight > 0] or slice(None)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The rates of several methods over a grid of settings, as `compare` returns them.

    Attributes:
        entries: What `rows` summarises, in the same order.
        swept: The names of the settings that were swept.
        against: The method over which the gains are measured.
        title: What holds at every point, in a few words.
        settings: The same as plain types, which `save` writes into a .json file.
        failures: A dict for each point at which a method raised, with "method", the point and "error".
    """

    entries: Sequence[Entry]
    swept: Sequence[str]
    against: str
    title: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    failures: Sequence[Mapping[str, Any]] = ()

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each method at each point. Rates are means in bit/s/Hz, on the true channels.

        The keys are "method", "snr_db" and each swept setting; "rate", and "gain", the paired difference
        from the method `against`; "time_s", the seconds for each channel; "iterations" and "count".
        Several users add "worst_user_rate", pilots "expected_rate" and "estimate_time_s", and a coherence
        length "net_rate" and "net_gain". A key that ends in "_ci95" is the half-width of a 95% interval.
        """
        bases = {tuple(entry.point.items()): entry for entry in self.entries if entry.method == self.against}
        rows = [_row(entry, bases.get(tuple(entry.point.items()))) for entry in self.entries]
        keys = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
        return [{key: row.get(key, math.nan) for key in keys} for row in rows]

    def rates(self, method: str, **point: Any) -> np.ndarray:
        """The rate [count] of `method` on each channel, at the point that has these swept values."""
        found = [e for e in self.entries if e.method == method and point.items() <= e.point.items()]
        if len(found) != 1:
            raise ValueError(
                f"the method and the values of {list(self.swept)} must name one row, "
                f"got {len(found)} rows for {method!r} at {point}"
            )
        return found[0].measurement.rates.copy()

    def __str__(self) -> str:
        lines = [f"{self.title}:"] if self.title else []
        return "\n".join([*lines, self.body(), *self._failure_lines()])

    __repr__ = __str__

    def body(self) -> str:
        """The printed table, without its title and failures."""
        columns = self._columns()
        if not any(users := [list(entry.user_means().values())[1:] for entry in self.entries]):
            return text.plain(columns)
        each = [
            "  ".join(f"{mean:6.3f}" for mean, _ in own[:_PRINTED_USERS])
            + " ..." * (len(own) > _PRINTED_USERS)
            for own in users
        ]
        return (
            f"The {self.rate_name}, then the mean rates of each channel's worst user and of each user:\n"
            + text.plain([*columns, text.Column(" each user", each, words=True)])
        )

    def _repr_html_(self) -> str:
        return text.web(self._columns(), ". ".join([self.title, *self._failure_lines()]))

    @property
    def rate_name(self) -> str:
        """What "rate" means here: "rate", "sum rate" or "weighted sum rate"."""
        if all(entry.measurement.user_rates is None for entry in self.entries):
            return "rate"
        return "weighted sum rate" if any(entry.weights for entry in self.entries) else "sum rate"

    def to_pandas(self) -> Any:
        """`rows` as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas; or use the list .rows") from error
        return pandas.DataFrame(self.rows)

    def to_latex(self, only: str | None = None) -> str:
        """A LaTeX `tabular` of the printed table, in which the methods' names are escaped.

        Args:
            only: A key of `rows`, such as "rate" or "gain", for a compact table of that figure alone,
                with a line for each point and a column for each method.
        """
        if only is None:
            return text.latex(self._columns())
        checks.one_of("only", only, self._figures())
        points = list({tuple(entry.point.items()): entry.point for entry in self.entries}.values())
        columns = self._point_columns(points)
        for method in dict.fromkeys(entry.method for entry in self.entries):
            cells = [""] * len(points)
            for entry, row in zip(self.entries, self.rows, strict=True):
                if entry.method == method:
                    cells[points.index(entry.point)] = self._cell(row, only)
            columns.append(text.Column(method, cells))
        return text.latex(columns)

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the rates, and below them the paired gains, in a new pyplot figure. Return that figure.

        Args:
            x: The swept setting along the x axis; by default the one with the most values. Each
                combination of the others gets a column of axes.
            y: A key of `rows` to draw alone, such as "rate", "gain", "net_rate" or "time_s".
            ax: Axes of your own, in which to draw `y` (by default the rate) for every combination.
        """
        from matplotlib import pyplot

        from risbf_torch.experiments import plots

        checks.one_of("x", x, (None, *(self.swept or ["snr_db"])))
        checks.one_of("y", y, (None, *self._figures()))
        if y is None and ax is None:
            return plots.comparison_table(self, x, pyplot.figure)
        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        return plots.one_figure_of_merit(self, x, y or "rate", ax)

    def save(self, path: PathLike) -> None:
        """Write `rows` as .csv or .json, the table as .tex, or the figure as .png, .pdf or .svg.

        A path with no suffix gets the first five of these, which replace older files together or not at all.
        """
        given = Path(path).expanduser()
        paths = [given] if given.suffix else [Path(f"{given}{suffix}") for suffix in _SUFFIXES[:5]]
        with together():
            for target in [check_target(each, _SUFFIXES) for each in paths]:
                self._write(target)

    def _write(self, path: Path) -> None:
        suffix = path.suffix.lower()
        if suffix == ".csv":
            lines = ([_plain(key, value) for key, value in row.items()] for row in self.rows)
            write_table(path, list(self.rows[0]) if self.rows else ["method"], lines)
        elif suffix == ".json":
            rows = [{key: None if value != value else value for key, value in r.items()} for r in self.rows]
            contents = {"swept": self.swept, "against": self.against, "failures": self.failures, "rows": rows}
            write_json(path, {**self.settings, **contents})
        elif suffix == ".tex":
            with atomic(path) as file:
                file.write(self.to_latex().encode(errors="replace"))
        else:
            from risbf_torch.experiments import plots

            plots.save(plots.comparison_table(self), path)

    def _renamed(self, key: str, name: str) -> Comparison:
        """The same table, in which the swept setting `key` is called `name`."""

        def renamed(point: Mapping[str, Any]) -> dict[str, Any]:
            return {name if own == key else own: value for own, value in point.items()}

        return replace(
            self,
            entries=[replace(entry, point=renamed(entry.point)) for entry in self.entries],
            swept=list(renamed(dict.fromkeys(self.swept))),
            failures=[renamed(failure) for failure in self.failures],
        )

    def _figures(self) -> list[str]:
        """The keys of `rows` that hold something measured."""
        named = ("method", "count", *(self.entries[0].point if self.entries else ()))
        return [key for row in self.rows[:1] for key in row if key not in named and not key.endswith("_ci95")]

    def _point_columns(self, points: Sequence[Mapping[str, Any]]) -> list[text.Column]:
        keys = self.swept or ["snr_db"]
        return [text.Column(key, [text.value_text(key, point[key]) for point in points]) for key in keys]

    def _columns(self) -> list[text.Column]:
        titles = {
            "rate": "bit/s/Hz ± 95%",
            "gain": f"gain over {self.against}",
            "net_rate": "net of pilots",
            "expected_rate": "expected",
            "estimate_time_s": "ms to estimate",
            "time_s": "ms/channel",
            "worst_user_rate": "worst",
        }
        columns = self._point_columns([entry.point for entry in self.entries])
        columns.append(text.Column("method", [entry.method for entry in self.entries], words=True))
        for key in (key for key in titles if key in self._figures()):
            intervals = key in ("rate", "gain", "net_rate")
            columns.append(text.Column(titles[key], [self._cell(row, key, intervals) for row in self.rows]))
        return columns

    def _cell(self, row: Mapping[str, Any], key: str, with_interval: bool = True) -> str:
        """A figure as it is printed. Times are in milliseconds."""
        if key.endswith("time_s"):
            return text.mean_text(1e3 * row[key])
        if key.endswith("gain") and row["method"] == self.against:
            return ""
        interval = row.get(f"{key}_ci95", math.nan) if with_interval else math.nan
        return text.mean_text(row[key], interval, "+" * key.endswith("gain"))

    def _failure_lines(self) -> list[str]:
        return [describe_failure(failure) for failure in self.failures]


def describe_failure(failure: Mapping[str, Any]) -> str:
    """One of `Comparison.failures` as a sentence."""
    place = [f"{k} {text.value_text(k, v)}" for k, v in failure.items() if k not in ("method", "error")]
    return f"{failure['method']} failed at {', '.join(place)}: {failure['error']}"


def _row(entry: Entry, base: Entry | None) -> dict[str, Any]:
    own = entry.measurement
    base_rates = np.full_like(own.rates, math.nan) if base is None else base.measurement.rates
    samples = {"rate": own.rates, "gain": own.rates - base_rates}
    if entry.data_share is not None:
        net = own.rates * entry.data_share
        base_share = 1.0 if base is None or base.data_share is None else base.data_share
        samples |= {"net_rate": net, "net_gain": net - base_rates * base_share}
    if own.expected_rates is not None:
        samples["expected_rate"] = own.expected_rates
    row: dict[str, Any] = {"method": entry.method, **entry.point}
    for key, values in samples.items():
        row[key], row[f"{key}_ci95"] = mean_and_interval(values)
    if users := entry.user_means():
        row["worst_user_rate"], row["worst_user_rate_ci95"] = users["worst"]
    if own.estimate_time_s is not None:
        row["estimate_time_s"] = own.estimate_time_s
    return row | {"time_s": own.time_s, "iterations": own.iterations, "count": len(own.rates)}


def _plain(key: str, value: Any) -> Any:
    """A value of `rows` as a number or a string."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number else text.value_text(key, value)
