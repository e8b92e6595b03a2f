"""The annealed descent that further starts take, in a network with more effort and in the search."""

from __future__ import annotations

import functools
import json
import math

import numpy as np

from risbf_torch.core.utility import Utility
from risbf_torch.io.disk import bundled
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.coupled import coupled_layers
from risbf_torch.problem.schedule import (
    BOOST,
    NORMALISED,
    PRECODER_STEP,
    PULL,
    SHARPNESS,
    SURFACE_STEP,
    Schedule,
)

# Each family's prefix in checkpoints/: for one user, for several users, and for their least rate.
FAMILIES = {"annealed": "", "multiuser": "users-", "fair": "fair-"}
# The soft minimum in the first and the last layer of a "fair" network. It is never tuned.
FAIR_SHARPNESS = (2.0, 16.0)
_LOGARITHMIC = [PRECODER_STEP, SURFACE_STEP, BOOST, SHARPNESS]


def stretch(knots: np.ndarray, count: int) -> np.ndarray:
    """`Schedule.layers` [count, 7] through evenly spaced `knots` [n, 7].

    The knots hold the steps, the boost and the sharpness as logarithms.
    """
    places, depth = np.linspace(0, 1, len(knots)), np.linspace(0, 1, count)
    layers = np.stack([np.interp(depth, places, column) for column in knots.T], 1)
    layers[:, _LOGARITHMIC] = np.exp(layers[:, _LOGARITHMIC])
    return layers


def family_of(multiuser: bool, utility: Utility = "sum") -> str:
    """Which of the tuned schedules and shipped networks suit a problem, by the name of `DACBPG`'s `init`."""
    if not multiuser:
        return "annealed"
    # Under "log", the weights for the sum do as well as the fair ones or better, with half the layers.
    return "fair" if utility == "min" else "multiuser"


def shipped_name(n_states: int, family: str) -> str:
    """The name of what was tuned nearest to `n_states`, which is 0 for continuous phases."""
    states = f"{min(round(math.log2(n_states)), 3)}bit" if n_states else "continuous"
    return FAMILIES[family] + states


def for_states(layers: np.ndarray, n_states: int) -> np.ndarray:
    """`layers` that were tuned for at most 8 states, adapted to `n_states`.

    With n times the states, each has 1/n of the mix. Steps shrink with that, and the pull stays as strong.
    """
    share, layers = 8 / max(n_states, 8), layers.copy()
    layers[:, SURFACE_STEP] *= share
    layers[:, PULL] /= share
    return layers


def tuned_layers(n_states: int, family: str, count: int | None = None) -> np.ndarray:
    """`Schedule.layers` for a soft random start, as `benchmarks/annealing.py` tuned them."""
    tuned = json.loads((bundled("checkpoints") / "annealing.json").read_text())[
        shipped_name(n_states, family)
    ]
    return for_states(stretch(np.array(tuned["knots"]), count or tuned["n_layers"]), n_states)


@functools.lru_cache(maxsize=32)
def _annealed(n_states: int, family: str) -> Schedule:
    return Schedule(NORMALISED, tuned_layers(n_states, family))


def annealed(batch: Batch) -> Schedule:
    """The annealed schedule that suits the link, the states, the users and the utility of `batch`."""
    if batch.n_users == 1 and batch.may_resonate:
        return Schedule(NORMALISED, for_states(coupled_layers(), batch.relaxation.n_states))
    return _annealed(batch.relaxation.n_states, family_of(batch.n_users > 1, batch.utility))
