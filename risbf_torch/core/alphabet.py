"""The states that a RIS element can take."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks

MAX_BITS = 8


@dataclass(frozen=True)
class Alphabet:
    """A finite table of reflection coefficients, or a circle of them.

    The solver's RIS variable is real, `weights` [..., len(basis), n_controls], and
    phi = sum_m weights_m * basis_m. For a table, the basis is the states and the weights lie in
    the simplex. For a circle of radius a, it is (a, ja) and they lie on the unit circle.
    The basis is plain Python, so `Module.to(dtype)` cannot drop its imaginary parts.
    """

    basis: tuple[complex, ...]
    continuous: bool = False

    @staticmethod
    def of(bits: int | None, table: Tensor | ArrayLike | None = None, amplitude: float = 1.0) -> Alphabet:
        """The alphabet that the public arguments `bits`, `alphabet` and `amplitude` describe."""
        amplitude = checks.positive("amplitude", amplitude)
        if table is None:
            if bits is None:
                return Alphabet((complex(amplitude), 1j * amplitude), continuous=True)
            return _ideal(checks.whole("bits", bits, 1, MAX_BITS), amplitude)
        states = checks.tensor("alphabet", table)
        if states.ndim != 1 or not 2 <= len(states) <= 2**MAX_BITS:
            raise ValueError(f"alphabet must list 2 to {2**MAX_BITS} states, got shape {list(states.shape)}")
        checks.finite("alphabet", states)
        if bits not in (None, 1) and 2 ** checks.whole("bits", bits, 1, MAX_BITS) != len(states):
            raise ValueError(f"bits={bits} contradicts an alphabet of {len(states)} states; leave bits out")
        if amplitude != 1:
            raise ValueError(
                f"amplitude={amplitude} cannot go with an alphabet, whose states carry their own"
            )
        basis = tuple(complex(state) for state in states.tolist())
        if len(set(basis)) < 2:
            raise ValueError(f"alphabet must have at least two different states, got only {basis[0]}")
        if not states.is_complex() and max(map(abs, basis)) > 2:
            warnings.warn(
                f"alphabet is taken as real gains, up to {max(map(abs, basis)):g}; for phases, give "
                "exp(1j * radians)",
                stacklevel=2,
            )
        return Alphabet(basis)

    def arguments(self) -> dict[str, Any]:
        """Public arguments that describe this alphabet."""
        return (
            {"bits": None, "amplitude": self.basis[0].real} if self.continuous else {"alphabet": self.basis}
        )

    @property
    def centre(self) -> float:
        """Every weight at the centre of the hull."""
        return 0.0 if self.continuous else 1 / len(self.basis)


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


@functools.lru_cache(maxsize=64)
def _ideal(bits: int, amplitude: float) -> Alphabet:
    ideal = np.exp(1j * _even_phases(bits))
    ideal.real[abs(ideal.real) < 1e-12] = ideal.imag[abs(ideal.imag) < 1e-12] = 0
    return Alphabet(tuple((amplitude * ideal).tolist()))


def _even_phases(bits: int) -> np.ndarray:
    count = 2 ** checks.whole("bits", bits, 1, MAX_BITS)
    return 2 * np.pi * np.arange(count) / count
