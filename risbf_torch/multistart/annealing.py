"""The annealed descent that further starts take, in a network with more effort and in the search."""

from __future__ import annotations

import functools
import json
import math

import numpy as np

from risbf_torch.core.alphabet import Alphabet
from risbf_torch.io.disk import bundled
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.schedule import (
    BOOST,
    NORMALISED,
    PRECODER_STEP,
    PULL,
    SHARPNESS,
    SURFACE_STEP,
    Schedule,
)

_LOGARITHMIC = [PRECODER_STEP, SURFACE_STEP, BOOST, SHARPNESS]


def stretch(knots: np.ndarray, count: int) -> np.ndarray:
    """`Schedule.layers` [count, 7] through evenly spaced `knots` [n, 7], which hold sizes as logs."""
    places, depth = np.linspace(0, 1, len(knots)), np.linspace(0, 1, count)
    layers = np.stack([np.interp(depth, places, column) for column in knots.T], 1)
    layers[:, _LOGARITHMIC] = np.exp(layers[:, _LOGARITHMIC])
    return layers


def shipped_name(alphabet: Alphabet, multiuser: bool) -> str:
    """That of the weights and the schedule that were tuned for the nearest number of states."""
    states = "continuous" if alphabet.continuous else f"{min(round(math.log2(len(alphabet.basis))), 3)}bit"
    return f"users-{states}" if multiuser else states


def for_states(layers: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """`layers` that were tuned for at most 8 states, for `alphabet`.

    With n times the states, each has 1/n of the weight. Steps shrink with that, and the pull stays as strong.
    """
    share, layers = min(8 / len(alphabet.basis), 1), layers.copy()
    layers[:, SURFACE_STEP] *= share
    layers[:, PULL] /= share
    return layers


def tuned_layers(alphabet: Alphabet, multiuser: bool, count: int | None = None) -> np.ndarray:
    """`Schedule.layers` for a soft random start, as `benchmarks/annealing.py` tuned them."""
    tuned = json.loads((bundled("checkpoints") / "annealing.json").read_text())[
        shipped_name(alphabet, multiuser)
    ]
    return for_states(stretch(np.array(tuned["knots"]), count or tuned["n_layers"]), alphabet)


@functools.lru_cache(maxsize=32)
def _annealed(alphabet: Alphabet, multiuser: bool) -> Schedule:
    return Schedule(NORMALISED, tuned_layers(alphabet, multiuser))


def annealed(batch: Batch) -> Schedule:
    """The schedule that suits `batch`."""
    return _annealed(batch.wiring.alphabet, batch.n_users > 1)
