"""Figures that read in greyscale: every curve has a marker and a line style of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risbf_torch import plot
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.rows import ResultRow
from risbf_torch.experiments.table import Comparison
from risbf_torch.experiments.text import value_text
from risbf_torch.io.disk import atomic

RATE = "rate (bit/s/Hz)"
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8c6d00", "#56b4e9", "#666666")
_MARKERS = "os^vDxP*<>+hd"
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_SCALE_RATIO = 5  # a gain this many times smaller than the next gets axes of its own
_X_LABELS = {
    "snr_db": "transmit power over noise power (dB)",
    "tx_power_dbm": "transmit power (dBm)",
    "n_ris": "RIS elements",
    "n_tx": "transmit antennas",
    "n_rx": "receive antennas",
    "n_users": "users",
    "n_streams": "streams",
    "n_patterns": "pilot patterns",
    "pilot_snr_db": "pilot power over noise power (dB)",
    "coherence": "coherence length (symbols)",
    "spacing": "element spacing (wavelengths)",
}


def style(index: int) -> dict[str, Any]:
    """The colour, marker and line style of the curve numbered `index`."""
    pick = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {key: values[index % len(values)] for key, values in pick.items()} | {
        "fillstyle": "none",
        "linewidth": 1.2,
    }


def comparison_table(table: Comparison, x: str | None = None, new: Callable[..., Figure] = Figure) -> Figure:
    """The rates and gains of `table` against the setting `x`, in a figure that `new` makes."""
    x = x or _longest_axis(table)
    net = {}
    if "net_rate" in table.rows[0]:
        net = {f"net {table.rate_name} (bit/s/Hz)": _rows(table, x, "net_rate")}
    rate_label = f"{table.rate_name} (bit/s/Hz)"
    figure = comparison(_rows(table, x, "rate"), _x_label(x), table.title, rate_label, net, new)
    if x == "n_patterns":
        spread_counts(figure.axes[-1], [row[x] for row in table.rows])
    return figure


def one_figure_of_merit(table: Comparison, x: str | None, y: str, axes: Any) -> Figure:
    """Draw the key `y` of the table's rows against the setting `x`, with a curve for each combination."""
    x, handles = x or _longest_axis(table), {}
    rows = [
        row._replace(curve=f"{row.curve}, {row.panel}" if row.panel else row.curve)
        for row in _rows(table, x, y)
    ]
    labels = list(dict.fromkeys(row.curve for row in rows))
    colours = list(dict.fromkeys(row["method"] for row in table.rows))
    for label in labels:
        own = [row for row in rows if row.curve == label]
        values = [(row.rate, row.rate_ci95) for row in own]
        handles[label] = _draw(axes, [row.x for row in own], values, label, labels, colours)
    name = y.replace("_", " ").replace("gain", f"gain over {table.against}")
    name = table.rate_name if y == "rate" else name
    if y.endswith("time_s"):
        axes.set_yscale("log")
        name = f"{name[:-2]} for each channel (s)"
    elif y != "iterations":
        name += " (bit/s/Hz)"
    axes.set_xlabel(_x_label(x))
    axes.set_ylabel(name, parse_math=False)
    axes.grid(alpha=0.3)
    if x == "n_patterns":
        spread_counts(axes, [row[x] for row in table.rows])
    _legend(axes, handles)
    return axes.figure


def spread_counts(axes: Any, counts: Sequence[Any]) -> None:
    """Give counts that span a decade a logarithmic x axis, with a tick at each."""
    if all(isinstance(count, int) for count in counts) and max(counts) >= 10 * min(counts):
        axes.set_xscale("log")
        axes.set_xticks(sorted(set(counts)), map(str, sorted(set(counts))))
        axes.minorticks_off()


def _longest_axis(table: Comparison) -> str:
    return max(table.swept, key=lambda key: len({row[key] for row in table.rows}), default="snr_db")


def _x_label(key: str) -> str:
    return _X_LABELS.get(key, key.replace("_", " "))


def _rows(table: Comparison, x: str, y: str) -> list[ResultRow]:
    """The table with the key `y` in the place of the rate, and the other swept settings as panels."""
    numeric = all(isinstance(row[x], int | float) and math.isfinite(row[x]) for row in table.rows)
    rows = [
        ResultRow(
            ", ".join(f"{key} {value_text(key, row[key])}" for key in table.swept if key != x),
            row["method"],
            row[x] if numeric else _literal(value_text(x, row[x])),
            row[y],
            row.get(f"{y}_ci95", math.nan),
            "" if row["method"] == table.against else table.against,
            row["gain"],
            row["gain_ci95"],
            row["iterations"],
            row["count"],
        )
        for row in table.rows
    ]
    return rows


def _literal(text: str) -> str:
    """`text` as a tick's label that is not read as mathematics."""
    return text.replace("$", r"\$")


def _short(name: str) -> str:
    """A checkpoint's name without its folder."""
    return Path(name).name if name.endswith(".ckpt") else name


def comparison(
    rows: Sequence[ResultRow],
    x_label: str,
    title: str,
    rate_label: str,
    other_rates: Mapping[str, Sequence[ResultRow]] | None = None,
    new: Callable[..., Figure] = Figure,
) -> Figure:
    """The rates, any `other_rates`, and the paired gains. With one point, the methods stand side by side."""
    layers = {rate_label: rows, **(other_rates or {})}
    if len({row.x for row in rows}) == 1:
        layers = {
            y: [row._replace(x=_literal(_short(row.curve))) for row in own] for y, own in layers.items()
        }
        x_label = ""
    over = f"gain over {_short(next((row.against for row in rows if row.against), ''))}"
    gains = dict(zip((f"{over}\n(bit/s/Hz)", f"{over},\nwider scale"), _by_scale(rows), strict=False))
    figure = curves(layers, x_label, title, gains, new=new)
    for axes in figure.axes if not x_label else ():
        for tick in axes.get_xticklabels():
            tick.set(rotation=20, horizontalalignment="right", rotation_mode="anchor")
    return figure


def _by_scale(rows: Sequence[ResultRow]) -> list[list[str]]:
    """The curves that have gains, in two groups if the large gains would flatten the small ones."""
    sizes: dict[str, float] = {}
    for row in rows:
        if row.against and not math.isnan(row.gain):
            sizes[row.curve] = max(sizes.get(row.curve, 0), abs(row.gain) + np.nan_to_num(row.gain_ci95))
    ordered = sorted(size for size in sizes.values() if size)
    ratio, limit = max(((high / low, low) for low, high in itertools.pairwise(ordered)), default=(0, 0))
    limit = limit if ratio > _SCALE_RATIO else math.inf
    groups = ([name for name, size in sizes.items() if (size > limit) == large] for large in (False, True))
    return [group for group in groups if group]


def curves(
    rates: Mapping[str, Sequence[ResultRow]],
    x_label: str,
    title: str,
    gains: Mapping[str, Sequence[str]],
    log_gains: bool = False,
    shown: Sequence[str] | None = None,
    new: Callable[..., Figure] = Figure,
) -> Figure:
    """A column of axes for each panel: the rates, and below them the paired gains, with 95% intervals.

    Args:
        rates: The label of each row of axes that shows rates, and its rows. The gains come from the first.
        x_label, title: The texts.
        gains: The label of each row of axes that shows gains, and its curves.
        log_gains: Whether those have a symmetric logarithmic scale.
        shown: The curves whose rates are drawn; by default all.
        new: What makes the figure.
    """
    rows = next(iter(rates.values()))
    panels, labels = (list(dict.fromkeys(str(row[i]) for row in rows)) for i in (0, 1))
    layers = {**dict.fromkeys(rates, shown or labels), **gains}
    heights = [3.6] * len(rates) + [3.2 if log_gains else 2.1] * len(gains)
    figure = new(figsize=(2.4 + max(4.8 * len(panels), 6.2), sum(heights) + 0.8), layout="constrained")
    grid = figure.subplots(len(layers), len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for (y_label, names), line in zip(layers.items(), grid, strict=True):
        handles = {}
        for panel, axes in zip(panels, line, strict=True):
            for label in names:
                own = [row for row in rates.get(y_label, rows) if (row.panel, row.curve) == (panel, label)]
                if own:
                    values = [
                        (r.rate, r.rate_ci95) if y_label in rates else (r.gain, r.gain_ci95) for r in own
                    ]
                    handles[label] = _draw(axes, [row.x for row in own], values, label, labels, labels)
            axes.grid(alpha=0.3)
            if y_label in gains:
                axes.axhline(0, color="black", linewidth=0.6)
                if log_gains:
                    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
                    axes.yaxis.set_major_formatter("{x:g}")
                    axes.set_ylim(top=max(axes.dataLim.ymax, 0) + 0.002)
        line[0].set_ylabel(y_label, parse_math=False)
        _legend(line[-1], handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for panel, top, bottom in zip(panels, grid[0], grid[-1], strict=True):
        top.set_title(panel, parse_math=False)
        bottom.set_xlabel(x_label)
        if all(isinstance(row.x, int) for row in rows):
            bottom.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    return figure


def _draw(
    axes: Any,
    x: list[Any],
    values: list[tuple[float, float]],
    label: str,
    labels: list[str],
    families: list[str],
) -> Any:
    """Draw one curve of (mean, interval). "1 bit, search" takes the colour of the family "1 bit"."""
    if not isinstance(x[0], str):
        x, values = map(list, zip(*sorted(zip(x, values, strict=True)), strict=True))
    (y, interval), index = np.array(values).T, labels.index(label)
    family = next((other for other in families if label.startswith(f"{other}, ")), label)
    look = style(index) | {"color": style(families.index(family))["color"]}
    if len(x) < 15:
        axes.errorbar(x, y, interval, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=2)
        return axes.plot(x, y, label=label, **look)[0]
    axes.fill_between(x, y - interval, y + interval, color=look["color"], alpha=0.07, linewidth=0)
    return axes.plot(x, y, label=label, markevery=(index % 5, 5), **look)[0]


def _legend(owner: Any, handles: Mapping[str, Any], **place: Any) -> None:
    """Labels may be names of files, so they are not read as mathematics."""
    for text in owner.legend(handles.values(), handles, handlelength=3, fontsize=9, **place).get_texts():
        text.set_parse_math(False)


def _line(index: int) -> dict[str, Any]:
    return style(index) | {"marker": ""}


def _distributions(axes: Any, rates: Mapping[str, Any], whose: str) -> dict[str, Any]:
    for index, values in enumerate(rates.values()):
        plot.rate_distribution(values, ax=axes, **_line(index))
    axes.set_xlabel(whose + RATE)
    return dict(zip(rates, axes.lines, strict=True))


def user_distributions(points: Mapping[str, Mapping[str, Any]], title: str) -> Figure:
    """For each named point, the distribution of every curve's user rates."""
    columns = len(points) if len(points) < 4 else math.ceil(math.sqrt(len(points)))
    rows = math.ceil(len(points) / columns)
    figure = Figure(figsize=(2 + max(3.6 * columns, 5.5), 0.9 + 3 * rows), layout="constrained")
    for place, (name, rates) in enumerate(points.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=name)
        handles = _distributions(axes, rates, "user's ")
    _legend(figure, handles, loc="outside right center", frameon=False)
    figure.suptitle(title, fontsize=11, parse_math=False, wrap=True)
    return figure


def overview(
    first: Solution,
    channel: Channels | None,
    panel: Panel,
    spacing: float,
    histories: Mapping[str, Solution],
    levels: Mapping[str, float],
    rates: Mapping[str, Any],
) -> Figure:
    """What `risbf solve --plot` draws.

    Args:
        first: The solution for the first channel.
        channel: That channel, to draw the reflected beam; None if the geometry is unknown.
        panel, spacing: The hardware, and the wavelengths between its elements.
        histories: Labelled solutions with a history.
        levels: Other methods' mean rates on those channels.
        rates: Each method's rates on all channels: the users' own, if there are several.
    """
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    top, (left, right) = above.subplots(1, 2 + (channel is not None)), below.subplots(1, 2)
    plot.alphabet(panel, ax=top[0]).set_title("The states")
    plot.states(first, panel=panel, ax=top[1]).set_title("The panel, for the first channel")
    if channel is not None:
        plot.beam_pattern(first, channel, panel.shape, spacing=spacing, ax=top[2]).set_title("Its beam")
    order = list(rates)
    for label, solution in histories.items():
        plot.convergence(solution, ax=left, label=label, **style(len(order) if label not in order else 0))
    for name, rate in levels.items():
        left.axhline(rate, label=name, **_line(order.index(name)))
    left.set_title(f"Convergence, on the first {len(solution.rate)} channels")
    left.legend(handlelength=3, fontsize=9)
    _legend(right, _distributions(right, rates, "" if first.user_rates is None else "user's "))
    right.set_title("Distribution of rates")
    return figure


def save(figure: Figure, *paths: Path) -> None:
    """Write `figure` to each path, in the format of its suffix."""
    for path in paths:
        with atomic(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
