"""The paper's Figs. 2 to 4, with the unfolded network and the search added."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from risbf_torch import __version__
from risbf_torch.experiments import operations, plots
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Curve, Point, Row, measure, write_json, write_rows, write_table
from risbf_torch.models.checkpoints import load_pretrained
from risbf_torch.models.dacbpg import DACBPG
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
_RIVALS = {
    "exact": "DA-CBPG",
    "pgm": "quantised PGM",
    "hadamard": "Hadamard codebook",
    "refinement": "successive refinement",
    "unfolded": "unfolded",
    "search": "search",
    "exhaustive": "optimum",
}


def _method(
    label: str, method: str, bits: int | None, seed: int, against: str = "", error: float = 0
) -> Curve:
    return Curve(
        label, partial(solve, n_streams=N_STREAMS, bits=bits, method=method, seed=seed), against, error
    )


def _fig2(count: int, seed: int) -> Iterator[Point]:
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
        yield Point(f"{n_ris} elements", None, supply, POWER_DBM - NOISE_DBM, curves)


def _fig3(count: int, seed: int) -> Iterator[Point]:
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
        yield Point("", side**2, supply, POWER_DBM - NOISE_DBM, curves)


def _fig4(count: int, seed: int) -> Iterator[Point]:
    for n_ris in (16, 256):
        methods = [method for method in _RIVALS if method != "exhaustive" or n_ris == 16]
        curves = [_method(_RIVALS[m], m, 1, seed, "" if m == "exact" else "DA-CBPG") for m in methods]
        supply = Supply(preset("fig4", n_ris=n_ris), count, seed)
        for power in range(10, 41, 5):
            yield Point(f"{n_ris} elements", power, supply, power - NOISE_DBM, curves)


@dataclass(frozen=True)
class _Figure:
    points: Callable[[int, int], Iterator[Point]]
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
        {"gain over DA-CBPG\n(bit/s/Hz)": [_RIVALS[m] for m in _RIVALS if m not in ("exact", "hadamard")]},
    ),
}  # fmt: skip


def reproduce(name: str, folder: Path, count: int, seed: int) -> list[Row]:
    """Write `name`.png, .pdf, .csv and .json in `folder`, going on from any points already finished."""
    figure = FIGURES[name]
    points = list(figure.points(count, seed))
    settings = {
        "figure": name,
        "realisations": count,
        "seed": seed,
        "n_streams": N_STREAMS,
        "noise_dbm": NOISE_DBM,
        "scenario": {k: v for k, v in asdict(PRESETS[figure.scenario].scenario).items() if k not in _UNUSED},
        "estimation_error": {c.label: c.estimation_error for c in points[0].curves if c.estimation_error},
        "points": [{"panel": p.panel, figure.x_name: p.x, "snr_db": p.snr_db} for p in points],
    }
    rows = _finish(points, folder, settings)
    write_rows(folder / name, rows, figure.x_name, settings)
    if name == "fig4":
        write_table(folder / "fig4_operations.csv", operations.HEADER, operations.table(rows, POWER_DBM))
    title = f"{figure.title}, 64 x 16 antennas, 2 streams, {count} realisations"
    plots.save(
        plots.curves(rows, figure.x_label, title, figure.gains, figure.log_gains, figure.rates),
        folder / f"{name}.png",
        folder / f"{name}.pdf",
    )
    return rows


def _finish(points: list[Point], folder: Path, settings: dict[str, Any]) -> list[Row]:
    # The name carries the settings, so runs that differ never mix their points, nor destroy each other's.
    digest = hashlib.sha256(json.dumps([__version__, settings]).encode()).hexdigest()[:12]
    path = folder / "points" / f"{settings['figure']}-{digest}.json"
    try:
        done = [[Row(*row) for row in rows] for rows in json.loads(path.read_bytes())["points"]]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        done = []
    work = [len(point.curves) * point.supply.count for point in points]
    resumed = f" (from point {len(done) + 1} of {len(points)})" if done else ""
    with progress(sum(work), settings["figure"] + resumed, sum(work[: len(done)])) as advance:
        for point in points[len(done) :]:
            done.append(measure(point, advance))
            write_json(path, {"points": done})
    return [row for rows in done for row in rows]
