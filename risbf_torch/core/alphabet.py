"""The states that a RIS element can take, and the relaxation (5) over them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.projections import power, project_circle, project_simplex

MAX_BITS = 8
# How far from the centre of the hull the spectral start lies: 1 would touch its edge.
SOFTNESS = 0.5


@dataclass(frozen=True)
class Alphabet:
    """A finite table of reflection coefficients, or a circle of them.

    The solver's RIS variable is real, `weights` [..., len(basis), n_ris], and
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
            ideal = np.exp(1j * _even_phases(bits))
            ideal.real[abs(ideal.real) < 1e-12] = ideal.imag[abs(ideal.imag) < 1e-12] = 0
            return Alphabet(tuple((amplitude * ideal).tolist()))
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
        return Alphabet(basis)

    def arguments(self) -> dict[str, Any]:
        """Public arguments that describe this alphabet."""
        return (
            {"bits": None, "amplitude": self.basis[0].real} if self.continuous else {"alphabet": self.basis}
        )

    @cached_property
    def directions(self) -> tuple[complex, ...]:
        """The basis about its mean. The simplex projection ignores that shift; step rules should too."""
        mean = 0 if self.continuous else sum(self.basis) / len(self.basis)
        return tuple(value - mean for value in self.basis)

    @cached_property
    def static(self) -> complex:
        """The coefficient of a static RIS: the reflecting state nearest to 1."""
        if self.continuous:
            return self.basis[0]
        return min((state for state in self.basis if state), key=lambda state: abs(state - 1))

    @cached_property
    def opposite(self) -> complex:
        """The state farthest from the static one: the -1 of a binary codebook."""
        return -self.static if self.continuous else max(self.basis, key=lambda s: abs(s - self.static))

    @property
    def centre(self) -> float:
        """Every weight at the centre of the hull."""
        return 0.0 if self.continuous else 1 / len(self.basis)

    @cached_property
    def tilt(self) -> float:
        """How much a unit of `directions` adds to a weight at the spectral start."""
        return SOFTNESS / max(map(abs, self.directions)) / (1 if self.continuous else len(self.basis))

    def table(self, like: Tensor) -> Tensor:
        """The basis [n_states], in the precision and on the device of `like`."""
        return torch.tensor(self.basis, dtype=checks.complex_dtype(like), device=like.device)

    def random(self, n_ris: int, seed: int) -> Tensor:
        """Uniformly random coefficients [n_ris]."""
        rng = np.random.default_rng(seed)
        if self.continuous:
            return torch.from_numpy(self.static * np.exp(2j * np.pi * rng.random(n_ris)))
        return torch.from_numpy(rng.choice(np.array(self.basis), n_ris))

    def nearest(self, phi: Tensor) -> tuple[Tensor | None, Tensor]:
        """The states and coefficients [..., n_ris] nearest to `phi`.

        Rounding to a table has no useful derivative, so gradients pass straight through it.
        """
        if self.continuous:
            return None, self.static.real * project_circle(phi)
        table = self.table(phi)
        states = power(phi.detach()[..., None] - table).argmin(-1)
        return states, table[states] + (phi - phi.detach())

    def vertex(self, phi: Tensor) -> Tensor:
        """The weights [..., len(basis), n_ris] of the coefficients nearest to `phi` [..., n_ris]."""
        states, phi = self.nearest(phi)
        if states is None:
            return torch.stack([phi.real, phi.imag], -2) / self.static.real
        every = torch.arange(len(self.basis), device=phi.device)[:, None]
        return (states[..., None, :] == every).to(phi.real.dtype)

    def lean(self, phases: Tensor) -> Tensor:
        """Weights well inside the hull that lean towards the unit-modulus `phases` [..., n_ris]."""
        directions = torch.tensor(self.directions, dtype=phases.dtype, device=phases.device)[:, None]
        return self.centre + self.tilt * (directions.conj() * phases[..., None, :]).real


@dataclass(frozen=True, eq=False)
class Hull:
    """An alphabet's relaxation on one device, so that the layers copy nothing from the host.

    Attributes:
        basis: [len(basis), 2], the real and imaginary parts.
        directions: [len(basis), 2], those of `Alphabet.directions`.
    """

    basis: Tensor
    directions: Tensor
    continuous: bool

    @staticmethod
    def of(alphabet: Alphabet, like: Tensor) -> Hull:
        both = torch.tensor([alphabet.basis, alphabet.directions], dtype=like.dtype, device=like.device)
        basis, directions = torch.view_as_real(both)
        return Hull(basis, directions, alphabet.continuous)

    def phi(self, weights: Tensor) -> Tensor:
        """Equation (5): the coefficients [batch, n_ris] of `weights` [batch, len(basis), n_ris]."""
        return torch.complex(*(self.basis.T.expand(len(weights), -1, -1) @ weights).unbind(1))

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Equation (11): the gradient in the weights from that in conj(phi), [batch, n_ris]."""
        parts = torch.stack([gradient.real, gradient.imag], 1)
        return (2 * self.directions).expand(len(gradient), -1, -1) @ parts

    def project(self, weights: Tensor) -> Tensor:
        """The nearest feasible weights."""
        if not self.continuous:
            return project_simplex(weights)
        unit = project_circle(torch.complex(*weights.unbind(1)))
        return torch.stack([unit.real, unit.imag], 1)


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


def _even_phases(bits: int) -> np.ndarray:
    count = 2 ** checks.whole("bits", bits, 1, MAX_BITS)
    return 2 * np.pi * np.arange(count) / count
