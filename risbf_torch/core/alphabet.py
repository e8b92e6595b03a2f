"""Tables of the reflection coefficients that one RIS element can take."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks

MAX_BITS = 8


def ideal_alphabet(bits: int, amplitude: float = 1.0) -> Tensor:
    """The [2**bits] states amplitude * exp(2j pi m / 2**bits). Those on an axis lie exactly on it."""
    states = np.exp(1j * _even_phases(bits))
    states.real[abs(states.real) < 1e-12] = states.imag[abs(states.imag) < 1e-12] = 0
    return torch.from_numpy(amplitude * states)


def lossy_alphabet(
    bits: int, beta_min: float = 0.2, alpha: float = 1.6, phi: float = 0.43 * math.pi
) -> Tensor:
    """The [2**bits] states of an element whose amplitude depends on its phase.

    State m has phase theta = 2 pi m / 2**bits and amplitude
    (1 - beta_min) * ((sin(theta - phi) + 1) / 2) ** alpha + beta_min, with `phi` in radians.
    """
    theta = _even_phases(bits)
    floor = checks.number("beta_min", beta_min, 0, 1)
    swing = ((np.sin(theta - checks.number("phi", phi)) + 1) / 2) ** checks.number("alpha", alpha, 0)
    return torch.from_numpy(((1 - floor) * swing + floor) * np.exp(1j * theta))


def check_alphabet(alphabet: Any, bits: int | None, amplitude: float) -> tuple[complex, ...]:
    """Check the argument `alphabet` and the two that must not contradict it, and return its states."""
    states = checks.tensor("alphabet", alphabet)
    if states.ndim != 1 or not 2 <= len(states) <= 2**MAX_BITS:
        raise ValueError(f"alphabet must list 2 to {2**MAX_BITS} states, got shape {list(states.shape)}")
    checks.finite("alphabet", states)
    check_short_forms(len(states), bits, amplitude)
    values = tuple(complex(state) for state in states.tolist())
    if len(set(values)) < 2:
        raise ValueError(f"alphabet must have at least two different states, got only {values[0]}")
    if not states.is_complex() and max(map(abs, values)) > 2:
        warnings.warn(
            f"alphabet is taken as real gains, up to {max(map(abs, values)):g}; for phases, give "
            "exp(1j * radians)",
            stacklevel=2,
        )
    return values


def check_short_forms(n_states: int, bits: int | None, amplitude: float) -> None:
    """Refuse `bits` and `amplitude` where they contradict a table of `n_states`."""
    if bits not in (None, 1) and 2 ** checks.whole("bits", bits, 1, MAX_BITS) != n_states:
        raise ValueError(f"bits={bits} contradicts an alphabet of {n_states} states; leave bits out")
    if amplitude != 1:
        raise ValueError(f"amplitude={amplitude} cannot go with an alphabet, whose states carry their own")


def _even_phases(bits: int) -> np.ndarray:
    count = 2 ** checks.whole("bits", bits, 1, MAX_BITS)
    return 2 * np.pi * np.arange(count) / count
