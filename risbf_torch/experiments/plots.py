"""Figures that read in greyscale: every curve has a marker and a line style of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risbf_torch.core.solution import Solution
from risbf_torch.experiments.sweep import Row
from risbf_torch.io.disk import atomic

RATE = "rate (bit/s/Hz)"
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8c6d00", "#56b4e9", "#666666")
_MARKERS = "os^vDxP*<>+hd"
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def style(index: int) -> dict[str, Any]:
    """Of the curve numbered `index`."""
    pick = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {key: values[index % len(values)] for key, values in pick.items()} | {
        "fillstyle": "none",
        "linewidth": 1.2,
    }


def curves(
    rows: Sequence[Row], x_label: str, title: str, gains: Mapping[str, Sequence[str]], log_gains: bool = False
) -> Figure:
    """A column for each panel: the rates, and below them the paired gains of the curves that `gains` lists.

    The keys of `gains` label the rows of axes. Bars and bands are 95% confidence intervals.
    """
    panels, labels = (list(dict.fromkeys(row[i] for row in rows)) for i in (0, 1))
    layers = {RATE: labels, **gains}
    heights = [3.6] + [3.2 if log_gains else 2.2] * len(gains)
    figure = Figure(figsize=(max(5.2 * len(panels), 7.5), sum(heights) + 1.4), layout="constrained")
    grid = figure.subplots(len(layers), len(panels), sharex=True, squeeze=False, height_ratios=heights)
    handles = {}
    for (y_label, shown), line in zip(layers.items(), grid, strict=True):
        for panel, axes in zip(panels, line, strict=True):
            for label in shown:
                own = [row for row in rows if (row.panel, row.curve) == (panel, label)]
                if own:
                    values = [
                        (row.rate, row.rate_ci95) if y_label == RATE else (row.gain, row.gain_ci95)
                        for row in own
                    ]
                    handles[label] = _draw(axes, [row.x for row in own], values, labels.index(label))
            axes.grid(alpha=0.3)
            if y_label == RATE:
                axes.set_title(panel, parse_math=False)
            else:
                axes.axhline(0, color="black", linewidth=0.6)
                if log_gains:
                    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
                    axes.yaxis.set_major_formatter("{x:g}")
                    axes.set_ylim(top=max(axes.dataLim.ymax, 0) + 0.002)
        line[0].set_ylabel(y_label, parse_math=False)
    for axes in grid[-1]:
        axes.set_xlabel(x_label)
        if all(isinstance(row.x, int) for row in rows):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    legend = figure.legend(
        [handles[label] for label in labels],
        map(str, labels),
        loc="outside lower center",
        ncols=3,
        handlelength=3.5,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    return figure


def _draw(axes: Any, x: list[Any], values: list[tuple[float, float]], index: int) -> Any:
    (y, interval), look = np.array(values).T, style(index)
    if len(x) < 15:
        axes.errorbar(x, y, interval, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=2)
        return axes.plot(x, y, **look)[0]
    axes.fill_between(x, y - interval, y + interval, color=look["color"], alpha=0.07, linewidth=0)
    return axes.plot(x, y, markevery=(index % 5, 5), **look)[0]


def panel_and_convergence(
    solution: Solution,
    shape: tuple[int, int],
    n_states: int,
    history: np.ndarray,
    label: str,
    levels: Mapping[str, float],
) -> Figure:
    """The first channel's panel, beside a rate `history` named `label` and the `levels` of other methods."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    if solution.states is None:
        degrees = np.degrees(solution.phi[0].angle().numpy()).reshape(shape)
        image = left.imshow(degrees, cmap="twilight", vmin=-180, vmax=180)
        figure.colorbar(image, label="phase (degrees)")
    else:
        shades = colormaps["viridis"].resampled(n_states)
        states = solution.states[0].numpy().reshape(shape)
        image = left.imshow(states, cmap=shades, vmin=-0.5, vmax=n_states - 0.5)
        figure.colorbar(image, label="state", ticks=range(0, n_states, math.ceil(n_states / 8)))
    left.set(
        title="The panel, for the first channel",
        xlabel="column",
        ylabel="row",
        aspect="equal" if 8 * min(shape) > max(shape) else "auto",
    )
    right.plot(history, label=label, **style(0))
    for index, (name, rate) in enumerate(levels.items(), 1):
        right.axhline(rate, label=name, **(style(index) | {"marker": ""}))
    right.set(title="Convergence", xlabel="iteration", ylabel=f"mean {RATE}")
    for axis in (left.xaxis, left.yaxis, right.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.grid(alpha=0.3)
    right.legend()
    return figure


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with atomic(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
