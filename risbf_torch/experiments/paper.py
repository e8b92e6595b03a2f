"""The paper's Figs. 2 to 4, with the unfolded network and the search added."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from risbf_torch import __version__
from risbf_torch.experiments import operations, plots
from risbf_torch.experiments.export import write_json, write_table
from risbf_torch.experiments.knowledge import Knowledge
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.rows import ResultRow, summarise, write_rows
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Curve, Point, run_point
from risbf_torch.io.disk import together
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.models.pretrained import load_pretrained
from risbf_torch.scenarios.presets import NOISE_DBM, PRESETS, preset
from risbf_torch.solvers.dispatch import solve

N_STREAMS = 2
POWER_DBM = 30
ESTIMATION_ERROR = 0.25
_FIG2_ITERATIONS = 30
_UNUSED = ("n_ris", "n_users", "user_region_m")  # settings of a scenario that say nothing of a figure
_RESOLUTIONS = {1: "1 bit", 2: "2 bits", None: "unquantised"}
_VARIANTS = {
    f"{'accelerated' if accelerated else 'not accelerated'}, {start} start": (accelerated, start.lower())
    for accelerated in (True, False)
    for start in ("static", "Hadamard", "random")
}
_FIG4_LABELS = {
    "exact": "DA-CBPG",
    "pgm": "quantised PGM",
    "hadamard": "Hadamard codebook",
    "refinement": "successive refinement",
    "unfolded": "unfolded",
    "search": "search",
    "exhaustive": "optimum",
}


class FigurePoint(NamedTuple):
    """A point of a figure: the title of its axes, its place on the x axis, and the work.

    With `x` None, the axis counts the iterations of the solvers' histories.
    """

    panel: str
    x: float | None
    point: Point


def measure(place: FigurePoint, advance: Callable[[int], object]) -> list[ResultRow]:
    """The rows of one point. `advance` is called with each number of channels that a curve has finished."""
    return summarise(place.panel, place.x, place.point.curves, run_point(place.point, advance))


def _method(
    label: str, method: str, bits: int | None, seed: int, against: str = "", error: float = 0
) -> Curve:
    return Curve(
        label,
        partial(solve, n_streams=N_STREAMS, bits=bits, method=method, seed=seed),
        against,
        Knowledge(error),
    )


def _fig2(count: int, seed: int) -> Iterator[FigurePoint]:
    curves = []
    for label, (accelerated, start) in _VARIANTS.items():
        model = DACBPG(
            N_STREAMS,
            2,
            n_layers=_FIG2_ITERATIONS,
            tolerance=0,
            extrapolation=accelerated,
            start=start,
            seed=seed,
        )
        curves.append(Curve(label, partial(model, history=True), "search"))
    curves.append(Curve("unfolded", partial(load_pretrained(2, N_STREAMS), history=True), "search"))
    curves.append(_method("search", "search", 2, seed))
    for n_ris in (64, 256):
        supply = Supply(preset("fig3", n_ris=n_ris), count, seed)
        yield FigurePoint(f"{n_ris} elements", None, Point(supply, POWER_DBM - NOISE_DBM, curves))


def _fig3(count: int, seed: int) -> Iterator[FigurePoint]:
    curves = [
        _method(name, "exact", bits, seed, "unquantised" if bits else "")
        for bits, name in _RESOLUTIONS.items()
    ]
    for bits, name in _RESOLUTIONS.items():
        curves.append(_method(f"{name}, imperfect CSI", "exact", bits, seed, name, ESTIMATION_ERROR))
    curves += [_method("static RIS", "static", 1, seed), _method("no RIS", "no_ris", 1, seed)]
    for method in ("unfolded", "search"):
        curves += [_method(f"{_RESOLUTIONS[b]}, {method}", method, b, seed, _RESOLUTIONS[b]) for b in (1, 2)]
    for side in range(4, 21, 2):
        supply = Supply(preset("fig3", n_ris=side**2), count, seed)
        yield FigurePoint("", side**2, Point(supply, POWER_DBM - NOISE_DBM, curves))


def _fig4(count: int, seed: int) -> Iterator[FigurePoint]:
    for n_ris in (16, 256):
        methods = [method for method in _FIG4_LABELS if method != "exhaustive" or n_ris == 16]
        curves = [_method(_FIG4_LABELS[m], m, 1, seed, "" if m == "exact" else "DA-CBPG") for m in methods]
        supply = Supply(preset("fig4", n_ris=n_ris), count, seed)
        for power in range(10, 41, 5):
            yield FigurePoint(f"{n_ris} elements", power, Point(supply, power - NOISE_DBM, curves))


@dataclass(frozen=True)
class _Figure:
    """How a figure is measured and drawn. The last three fields go to `plots.curves`, `rates` as `shown`."""

    points: Callable[[int, int], Iterator[FigurePoint]]
    scenario: str
    x_name: str
    x_label: str
    title: str
    gains: dict[str, list[str]]
    log_gains: bool = False
    rates: list[str] | None = None


FIGURES = {
    "fig2": _Figure(
        _fig2, "fig3", "iteration", "iteration", "Convergence: 2 bits, 30 dBm",
        {"rate minus the search's\n(bit/s/Hz)": [*_VARIANTS, "unfolded"]}, log_gains=True,
    ),
    "fig3": _Figure(
        _fig3, "fig3", "n_ris", "RIS elements", "Rate against panel size: 30 dBm",
        {
            "change with imperfect CSI\n(bit/s/Hz)": [f"{r}, imperfect CSI" for r in _RESOLUTIONS.values()],
            "gain over exact mode\n(bit/s/Hz)": [
                "1 bit, unfolded", "2 bits, unfolded", "1 bit, search", "2 bits, search"
            ],
        },
        rates=[*_RESOLUTIONS.values(), "static RIS", "no RIS"],
    ),
    "fig4": _Figure(
        _fig4, "fig4", "tx_power_dbm", "transmit power (dBm)", "Rate against power: 1 bit, no direct link",
        {"gain over DA-CBPG\n(bit/s/Hz)": [
            label for method, label in _FIG4_LABELS.items() if method not in ("exact", "hadamard")
        ]},
    ),
}  # fmt: skip


def reproduce(name: str, folder: Path, count: int, seed: int) -> list[ResultRow]:
    """Write `name`.png, .pdf, .csv and .json in `folder`, going on from any points already finished."""
    figure = FIGURES[name]
    points = list(figure.points(count, seed))
    errors = {curve.label: curve.knowledge.estimation_error for curve in points[0].point.curves}
    settings = {
        "figure": name,
        "realisations": count,
        "seed": seed,
        "n_streams": N_STREAMS,
        "noise_dbm": NOISE_DBM,
        "scenario": {k: v for k, v in asdict(PRESETS[figure.scenario].scenario).items() if k not in _UNUSED},
        "estimation_error": {label: error for label, error in errors.items() if error},
        "points": [{"panel": p.panel, figure.x_name: p.x, "snr_db": p.point.snr_db} for p in points],
    }
    rows = measure_remaining(points, folder, settings)
    title = f"{figure.title}, 64 x 16 antennas, 2 streams, {count} realisations"
    drawn = plots.curves(
        {plots.RATE: rows}, figure.x_label, title, figure.gains, figure.log_gains, figure.rates
    )
    with together():
        write_rows(folder / name, rows, figure.x_name, settings)
        if name == "fig4":
            write_table(folder / "fig4_operations.csv", operations.HEADER, operations.table(rows, POWER_DBM))
        plots.save(drawn, folder / f"{name}.png", folder / f"{name}.pdf")
    return rows


def measure_remaining(points: list[FigurePoint], folder: Path, settings: dict[str, Any]) -> list[ResultRow]:
    """The rows of all `points`. Each is saved in `folder`/points when it is done, and not measured again."""
    # The name carries the settings, so runs that differ never mix their points, nor destroy each other's.
    digest = hashlib.sha256(json.dumps([__version__, settings]).encode()).hexdigest()[:12]
    path = folder / "points" / f"{settings['figure']}-{digest}.json"
    try:
        done = [[ResultRow(*row) for row in rows] for rows in json.loads(path.read_bytes())["points"]]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        done = []
    work = [len(place.point.curves) * place.point.supply.count for place in points]
    resumed = f" (from point {len(done) + 1} of {len(points)})" if done else ""
    with progress(sum(work), settings["figure"] + resumed, sum(work[: len(done)])) as advance:
        for point in points[len(done) :]:
            done.append(measure(point, advance))
            write_json(path, {"points": done})
    return [row for rows in done for row in rows]
