"""The search and successive refinement. Both run on the fused kernel, whatever the device."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from risbf_torch import checks
from risbf_torch.batch import Batch
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.settings import (
    BACKTRACKING,
    EXACT_LAYERS,
    NORMALISED,
    TOLERANCE,
    Schedule,
    paper_layers,
    warm_up,
)
from risbf_torch.core.solution import Solution

DEFAULT_EFFORT = 2
MAX_EFFORT = 10_000
_POLISHED = 3
# Turning by the golden angle never repeats a rotation, whatever the alphabet's symmetry.
_TURN = math.pi * (3 - math.sqrt(5))


def search(batch: Batch, alphabet: Alphabet, effort: int, seed: int) -> Solution:
    """Exact mode, then `effort` times: a round of fresh starts and a round that disturbs the best."""
    from risbf_torch.kernels.search import BEST, CONTINUOUS, SPECTRAL

    # How many, from which phases, with what random share, and whether boosted.
    fresh = [
        (3, SPECTRAL, 0, False),
        (3, CONTINUOUS, 0, False),
        (3, SPECTRAL, 1, False),
        (9, SPECTRAL, 1, True),
    ]
    disturbed = [(4, BEST, 0.1, False), (4, BEST, 0.6, True), (8, BEST, 0.6, False)]
    candidates: list[list[float]] = []
    for repeat in range(checks.whole("effort", effort, 1, MAX_EFFORT)):
        for groups in (fresh, disturbed):
            for count, source, noise, boost in groups:
                rotated = noise < 0.5
                turns = range(repeat * count + (source == BEST), (repeat + 1) * count + (source == BEST))
                candidates += [[source, rotated * _TURN * turn, noise, boost, 0] for turn in turns]
            candidates[-1][-1] = 1
    return _launch(batch, alphabet, np.array(candidates, float), seed)


def refine(batch: Batch, alphabet: Alphabet) -> Solution:
    """Successive refinement from a static RIS. `iterations` counts its sweeps over the panel."""
    return _launch(batch, alphabet, np.zeros((0, 5)), 0)


def _launch(batch: Batch, alphabet: Alphabet, candidates: np.ndarray, seed: int) -> Solution:
    from risbf_torch.kernels import hull, run
    from risbf_torch.kernels import search as kernel

    device = batch.snr_db.device
    if device.type != "cpu":
        on_cpu = Batch(batch.channels.to("cpu"), batch.snr_db.cpu(), batch.n_streams)
        solution = _launch(on_cpu, alphabet, candidates, seed)
        return replace(solution, **{k: v.to(device) for k, v in vars(solution).items() if v is not None})

    # Short steps while the direction is chosen, then long ones that drive the elements to their states.
    layers = np.concatenate([paper_layers(3, 3.0, 0.5), paper_layers(4, 3.0, 5.0)])
    layers[4:, 3] = 0.9
    plan = kernel.Plan(
        exact=Schedule(BACKTRACKING, paper_layers(EXACT_LAYERS), np.ones(EXACT_LAYERS), TOLERANCE),
        quick=Schedule(NORMALISED, layers, np.ones(7), 0.0),
        boosted=Schedule(NORMALISED, layers, warm_up(7), 0.0),
        thorough=Schedule(BACKTRACKING, paper_layers(300), np.ones(300), 1e-6),
        circle=hull.hull_of(
            Alphabet.of(None, amplitude=max(map(abs, alphabet.basis))), run.numpy_dtype(batch)
        ),
        candidates=candidates,
        seed=int(np.random.default_rng(seed).integers(2**63)),
    )

    def extras(workspace: run.Workspace) -> run.Extras:
        pool = kernel.allocate_pool(workspace, _POLISHED)
        return lambda chunk: (plan, pool)

    return run.launch(kernel.search, batch, alphabet, extras, cost=1 + len(candidates) // 2)
