"""Tune the annealed schedules of checkpoints/annealing.json, by forward passes on drawn channels.

python -m benchmarks.annealing [NAME ...] [--steps 600]
"""

import argparse
import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import risbf_torch as rb
from risbf_torch.core.utility import utility_value
from risbf_torch.io.disk import atomic, bundled
from risbf_torch.kernels.run import descend
from risbf_torch.multistart.annealing import FAIR_SHARPNESS, FAMILIES, stretch
from risbf_torch.multistart.restarts import soft_starts
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.schedule import NORMALISED, SHARPNESS, Schedule

BITS = {"1bit": 1, "2bit": 2, "3bit": 3, "continuous": None}
NAMES = [f"{prefix}{name}" for prefix in FAMILIES.values() for name in BITS]
_PATH = bundled("checkpoints") / "annealing.json"
_PAIRS, _STARTS, _SEED = 4, 2, 2024
# How far each column of the knots is disturbed, and moved by a step.
_SCALES = np.array([0.3, 0.2, 0.15, 0.1, 0.1, 0.3, 0.3])


def _rayleigh(n_users: int, n_tx: int, n_rx: int, n_ris: int, direct: float) -> Any:
    gains = {"gain_rd_db": -10 * math.log10(n_ris), "gain_sd_db": 20 * math.log10(max(direct, 1e-9))}
    return rb.scenarios.preset("rayleigh", n_users=n_users, n_tx=n_tx, n_rx=n_rx, n_ris=n_ris, **gains)


def cases(multiuser: bool) -> list[tuple[Any, float, int, int]]:
    """Scenarios, each with its middle snr_db, its streams, and its channels in a step."""
    preset = rb.scenarios.preset
    if multiuser:
        return [
            (_rayleigh(4, 8, 1, 100, 0), 0, 1, 4),
            (_rayleigh(8, 4, 1, 64, 0.5), 10, 1, 3),
            (preset("fig4", n_users=4, n_rx=4, n_tx=16), 141, 1, 2),
            (_rayleigh(3, 8, 2, 64, 0.5), 15, 2, 2),
            (_rayleigh(4, 4, 1, 100, 1), 20, 1, 2),
            (preset("fig4", n_users=3, n_rx=1, n_tx=16, n_ris=144), 145, 1, 2),
        ]
    return [
        (preset("fig4"), 125, 2, 4),
        (preset("rayleigh"), -21, 4, 4),
        (preset("fig4", n_ris=16), 118, 2, 4),
        (preset("fig4", n_tx=16, n_rx=4), 136, 2, 6),
        (preset("fig3", n_tx=16, n_rx=4), 130, 2, 2),
    ]


def fair_cases() -> list[tuple[Any, float, int, int]]:
    """Like `cases`, for "min" and "log". On a band, users must also share out the subcarriers."""
    preset, band = rb.scenarios.preset, {"n_subcarriers": 4, "n_rx": 1}
    return [
        (_rayleigh(4, 8, 1, 64, 0), 0, 1, 3),
        (preset("fig4", n_users=8, n_rx=1, n_tx=16, n_ris=144), 130, 1, 2),
        (preset("rician", n_users=4, n_tx=1, n_ris=32, delay_spread_s=0, **band), 0, 1, 2),
        (_rayleigh(8, 4, 1, 64, 0.5), 10, 1, 2),
        (preset("fig4", n_users=4, n_rx=2, n_tx=16, n_ris=144), 142, 1, 2),
        (preset("fig4", n_users=4, n_tx=2, n_ris=64, delay_spread_s=1e-10, **band), 158, 1, 2),
        (_rayleigh(3, 4, 2, 32, 0.5), 20, 2, 2),
        (preset("fig4", n_users=8, n_rx=1, n_tx=16, n_ris=256), 125, 1, 2),
        (preset("fig4", n_users=4, n_rx=1, n_tx=16, n_ris=144), 140, 1, 2),
        (preset("rayleigh", n_users=4, n_tx=2, n_ris=32, **band), 0, 1, 2),
    ]


def batches(name: str, rng: np.random.Generator) -> Iterator[Batch]:
    prefix, _, states = name.rpartition("-")
    panel = rb.Panel(BITS[states])
    chosen = fair_cases() if prefix == "fair" else cases(bool(prefix))
    for step, (scenario, snr_db, n_streams, count) in enumerate(itertools.cycle(chosen)):
        utility = ("min", "min", "log")[step % 3] if prefix == "fair" else "sum"
        channels = scenario.draw(2 * count, (_SEED, step))
        weights = rng.uniform(0.5, 1.5, channels.n_users) if prefix else None
        yield checked_batch(
            channels, snr_db + rng.uniform(-4, 4, 2 * count), n_streams, panel, weights, utility
        )


def first_knots(multiuser: bool) -> np.ndarray:
    """A pull that fades, a boost that fades, and for several users short steps that silence nobody early."""
    steps = np.log([[0.05, 0.05, 0.05, 0.1, 0.2] if multiuser else [2] * 5, [0.3, 0.3, 0.4, 0.6, 1.5]])
    rest = [[0.5] * 5, [0.5] * 5, [-0.9, -0.7, -0.45, -0.2, 0], [1.2, 1, 0.5, 0, 0], np.log([1, 2, 3, 5, 8])]
    return np.concatenate([steps, rest]).T


def _table() -> dict[str, Any]:
    return json.loads(_PATH.read_text())


def tune(name: str, n_steps: int) -> dict[str, Any]:
    """Adam on the gradient of the best of a few starts, as estimated from opposite changes of the knots."""
    multiuser, rng = "-" in name, np.random.default_rng(_SEED)
    n_layers, first, scales = 32 if multiuser else 18, first_knots(multiuser), _SCALES
    n_starts = _STARTS
    if name.startswith("fair"):
        # These start from the schedule for the sum, and serve as a network of a single start.
        n_layers, n_starts, scales = 64, 1, _SCALES * (np.arange(7) != SHARPNESS)
        first = np.array(_table()[name.replace("fair", "users")]["knots"])
        first[:, SHARPNESS] = np.linspace(*np.log(FAIR_SHARPNESS), len(first))
    moved = torch.zeros(first.shape, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam(
        [moved], 0.1 if name.startswith("fair") else 0.15, betas=(0.9, 0.99), maximize=True
    )
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    for step, batch in zip(range(n_steps), batches(name, rng), strict=False):
        start, changes = soft_starts(batch, step, 0, n_starts), rng.standard_normal((_PAIRS, *first.shape))
        scores = []
        for change in np.concatenate([changes, -changes]):
            layers = stretch(first + scales * (moved.detach().numpy() + change), n_layers)
            rates = descend(batch, Schedule(NORMALISED, layers, n_finalists=n_starts), start).user_rates
            scores.append(utility_value(batch.utility, rates.double(), batch.weights).numpy())
        up, down = np.split(np.array(scores) / np.mean(scores), 2)
        slopes = (up - down).mean(1)
        moved.grad = torch.from_numpy(np.tensordot(slopes / (slopes.std() + 1e-3), changes, 1))
        optimizer.step()
        decay.step()
    return {"n_layers": n_layers, "knots": (first + scales * moved.detach().numpy()).round(3).tolist()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--steps", type=int, help="by default 600, and 1,600 for the fair ones")
    args = parser.parse_args()
    for chosen in args.names or NAMES:
        if chosen not in NAMES:
            parser.error(f"no schedule {chosen!r}; choose from {', '.join(NAMES)}")
        tuned = tune(chosen, args.steps or (1600 if chosen.startswith("fair") else 600))
        table = _table() | {chosen: tuned}
        lines = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in NAMES if key in table)
        with atomic(_PATH) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
        print(chosen, *np.array(tuned["knots"]).round(2), sep="\n", flush=True)
