"""Sum rate against pilot patterns on the benchmark of Jiang, Cheng and Yu, beside their published rates."""

from __future__ import annotations

import itertools
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.patterns import design_pilots
from risbf_torch.experiments import plots
from risbf_torch.experiments.knowledge import PILOT_SETTINGS, Knowledge, KnowledgePlanner, PilotScheme
from risbf_torch.experiments.methods import Setup, make_solver
from risbf_torch.experiments.paper import FigurePoint, measure_remaining
from risbf_torch.experiments.rows import ResultRow, write_rows
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Curve, Point
from risbf_torch.io.disk import together
from risbf_torch.scenarios.presets import PRESETS

NAME = "pilots"
CREDIT = (
    'Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent Reflecting Surface with '
    'Implicit Channel Estimation", IEEE JSAC, 2021'
)
N_PATTERNS = (1, 2, 3, 4, 5, 10, 20, 40)
# The authors' sum rates in bit/s/Hz for three users. Their patterns are random.
PUBLISHED = {
    "published graph network": (2.970, 3.657, 4.101, 4.665, 4.861, 5.242, 5.294, 5.295),
    "published linear MMSE": (2.844, 3.006, 3.079, 3.258, 3.361, 3.698, 4.177, 4.596),
    "published known channels": (5.446,) * len(N_PATTERNS),
    "published random phases": (2.791,) * len(N_PATTERNS),
}
_KNOWN = "known channels"
_OURS: dict[str, dict[str, Any]] = {
    "learned prior, designed patterns": {"prior": NAME},
    "learned prior, random patterns": {"prior": NAME, "patterns": "random"},
    "linear MMSE, random patterns": {"prior": "linear_mmse", "patterns": "random"},
    _KNOWN: {"known_channels": True},
}
_CHANNELS_PER_DRAW = 10


class _RedrawnPilots(PilotScheme):
    """Random patterns that are drawn again for every few channels, since one draw of few can be lucky."""

    def estimate(self, truth: Channels, seed: int, first: int) -> Channels:
        parts = []
        for draw, rows in itertools.groupby(
            range(len(truth)), lambda row: (first + row) // _CHANNELS_PER_DRAW
        ):
            own_seed = int(np.random.SeedSequence([seed, draw]).generate_state(1)[0])
            pilots = design_pilots(self.panel, truth.n_ris, len(self.patterns), random=True, seed=own_seed)
            scheme, own = replace(self, patterns=pilots.patterns), list(rows)
            parts.append(PilotScheme.estimate(scheme, truth[own], seed, first + own[0]))
        return Channels.cat(parts)


def _with_redrawn_patterns(knowledge: Knowledge) -> Knowledge:
    pilots = knowledge.pilots
    return (
        Knowledge(pilots=_RedrawnPilots(**vars(pilots)))
        if pilots and pilots.origin == "random"
        else knowledge
    )


def reproduce(folder: Path, count: int, seed: int) -> list[ResultRow]:
    """Write pilots.png, .pdf, .csv and .json in `folder`, going on from any points already finished."""
    scenario, snr_db = PRESETS[NAME]
    supply, setup = Supply(scenario, count, seed), Setup(1, Panel(None), scenario.n_users, seed=seed)
    solver, planner = make_solver("unfolded", "unfolded", setup), KnowledgePlanner()
    points = []
    for n_patterns in N_PATTERNS:
        shared = dict.fromkeys(PILOT_SETTINGS) | {
            "n_patterns": n_patterns,
            "snr_db": snr_db,
            "estimation_error": 0,
        }
        curves = [
            Curve(
                label,
                solver,
                _KNOWN * (label != _KNOWN),
                _with_redrawn_patterns(planner.plan(shared | own, supply, setup.panel)),
            )
            for label, own in _OURS.items()
        ]
        points.append(FigurePoint("", n_patterns, Point(supply, snr_db, curves)))
    settings = {"figure": NAME, "realisations": count, "seed": seed, "method": "unfolded", "snr_db": snr_db}
    settings |= {"scenario": asdict(scenario), "n_patterns": N_PATTERNS, "published_by": CREDIT}
    rows = measure_remaining(points, folder, settings)
    nan = math.nan
    for label, rates in PUBLISHED.items():
        rows += [
            ResultRow("", label, n, rate, nan, "", nan, nan, nan, 0)
            for n, rate in zip(N_PATTERNS, rates, strict=True)
        ]
    with together():
        write_rows(folder / NAME, rows, "n_patterns", settings)
        plots.save(_figure(rows, count), folder / f"{NAME}.png", folder / f"{NAME}.pdf")
    return rows


def _figure(rows: list[ResultRow], count: int) -> Figure:
    title = f"3 users, 8 antennas, 100 elements with continuous phases, {count} realisations"
    figure = plots.curves({"sum rate (bit/s/Hz)": rows}, "pilot patterns", title, {})
    figure.set_size_inches(9.5, 5.4)
    plots.spread_counts(figure.axes[0], N_PATTERNS)
    figure.supxlabel(f"Published rates, from random patterns: {CREDIT}.", fontsize=8, wrap=True)
    return figure
