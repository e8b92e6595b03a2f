"""Figures that read in greyscale: every curve has a marker and a line style of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risbf_torch import plot
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.solution import Solution
from risbf_torch.experiments.sweep import Row
from risbf_torch.io.disk import atomic

RATE = "rate (bit/s/Hz)"
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8c6d00", "#56b4e9", "#666666")
_MARKERS = "os^vDxP*<>+hd"
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_DWARFED = 5  # a gain this many times smaller than the next gets axes of its own


def style(index: int) -> dict[str, Any]:
    """Of the curve numbered `index`."""
    pick = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {key: values[index % len(values)] for key, values in pick.items()} | {
        "fillstyle": "none",
        "linewidth": 1.2,
    }


def comparison(rows: Sequence[Row], x_label: str, title: str, rate_label: str) -> Figure:
    """The figure of `risbf compare`. With one point, the methods stand side by side."""
    if len({row.x for row in rows}) == 1:
        rows, x_label = [row._replace(x=Path(row.curve).name.replace("$", r"\$")) for row in rows], ""
    over = f"gain over {Path(rows[0].curve).name}"
    labels = (f"{over}\n(bit/s/Hz)", f"{over},\nwider scale")
    return curves(
        rows, x_label, title, dict(zip(labels, _by_scale(rows), strict=False)), rate_label=rate_label
    )


def _by_scale(rows: Sequence[Row]) -> list[list[str]]:
    """The curves that have gains, in two groups if the large gains would flatten the small ones."""
    sizes: dict[str, float] = {}
    for row in rows:
        if row.against:
            sizes[row.curve] = max(sizes.get(row.curve, 0), abs(row.gain) + np.nan_to_num(row.gain_ci95))
    ordered = sorted(size for size in sizes.values() if size)
    ratio, limit = max(((high / low, low) for low, high in itertools.pairwise(ordered)), default=(0, 0))
    limit = limit if ratio > _DWARFED else math.inf
    groups = ([name for name, size in sizes.items() if (size > limit) == large] for large in (False, True))
    return [group for group in groups if group]


def curves(
    rows: Sequence[Row],
    x_label: str,
    title: str,
    gains: Mapping[str, Sequence[str]],
    log_gains: bool = False,
    rates: Sequence[str] | None = None,
    rate_label: str = RATE,
) -> Figure:
    """A column for each panel: the `rates` (by default all), and below them the paired `gains`.

    The keys of `gains` label the rows of axes. Bars and bands are 95% confidence intervals.
    """
    panels, labels = (list(dict.fromkeys(str(row[i]) for row in rows)) for i in (0, 1))
    layers = {rate_label: rates or labels, **gains}
    heights = [3.6] + [3.2 if log_gains else 2.1] * len(gains)
    figure = Figure(figsize=(2.4 + max(4.8 * len(panels), 6.2), sum(heights) + 0.8), layout="constrained")
    grid = figure.subplots(len(layers), len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for (y_label, shown), line in zip(layers.items(), grid, strict=True):
        handles = {}
        for panel, axes in zip(panels, line, strict=True):
            for label in shown:
                own = [row for row in rows if (row.panel, row.curve) == (panel, label)]
                if own:
                    values = [
                        (row.rate, row.rate_ci95) if y_label == rate_label else (row.gain, row.gain_ci95)
                        for row in own
                    ]
                    handles[label] = _draw(axes, [row.x for row in own], values, label, labels)
            axes.grid(alpha=0.3)
            if y_label == rate_label:
                axes.set_title(panel, parse_math=False)
            else:
                axes.axhline(0, color="black", linewidth=0.6)
                if log_gains:
                    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
                    axes.yaxis.set_major_formatter("{x:g}")
                    axes.set_ylim(top=max(axes.dataLim.ymax, 0) + 0.002)
        line[0].set_ylabel(y_label, parse_math=False)
        _legend(line[-1], handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel(x_label)
        if all(isinstance(row.x, int) for row in rows):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    return figure


def _draw(axes: Any, x: list[Any], values: list[tuple[float, float]], label: str, labels: list[str]) -> Any:
    (y, interval), index = np.array(values).T, labels.index(label)
    # "1 bit, search" takes the colour of "1 bit".
    family = next((other for other in labels if label.startswith(f"{other}, ")), label)
    look = style(index) | {"color": style(labels.index(family))["color"]}
    if len(x) < 15:
        axes.errorbar(x, y, interval, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=2)
        return axes.plot(x, y, **look)[0]
    axes.fill_between(x, y - interval, y + interval, color=look["color"], alpha=0.07, linewidth=0)
    return axes.plot(x, y, markevery=(index % 5, 5), **look)[0]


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
    lit_by: Channels | None,
    panel: Panel,
    spacing: float,
    traced: Mapping[str, Solution],
    levels: Mapping[str, float],
    rates: Mapping[str, Any],
) -> Figure:
    """What `risbf solve --plot` draws.

    Args:
        first: The solution for the first channel.
        lit_by: That channel, to draw the reflected beam; None if the geometry is unknown.
        panel, spacing: The hardware, and the wavelengths between its elements.
        traced: Labelled solutions with a history.
        levels: Other methods' mean rates on those channels.
        rates: Each method's rates on all channels: the users' own, if there are several.
    """
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    top, (left, right) = above.subplots(1, 2 + (lit_by is not None)), below.subplots(1, 2)
    plot.alphabet(panel, ax=top[0]).set_title("The states")
    plot.states(first, panel=panel, ax=top[1]).set_title("The panel, for the first channel")
    if lit_by is not None:
        plot.beam_pattern(first, lit_by, panel.shape, spacing=spacing, ax=top[2]).set_title("Its beam")
    order = list(rates)
    for label, solution in traced.items():
        plot.convergence(solution, ax=left, label=label, **style(len(order) if label not in order else 0))
    for name, rate in levels.items():
        left.axhline(rate, label=name, **_line(order.index(name)))
    left.set_title(f"Convergence, on the first {len(solution.rate)} channels")
    left.legend(handlelength=3, fontsize=9)
    _legend(right, _distributions(right, rates, "" if first.user_rates is None else "user's "))
    right.set_title("Distribution of rates")
    return figure


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with atomic(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
