"""The relaxation: from each control's mix of states to the coefficients, with projection and rounding.

The RIS's variable is real: `mix` [batch, n_basis, n_controls], the paper's t. A path's coefficient is its
control's mix times a complex basis, as in equation (5). A `setting` [batch, n_controls] is what the panel
can really do: a state's index, or a unit phase, for each control. Coefficients `phi` are
[batch, 1 or K, n_paths].

The "hull" is the convex hull of a control's states. A "soft" mix lies well inside it, so that it leans
towards some states but has not chosen one.
"""

from __future__ import annotations

import copy
import functools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import inverse_root, plus, power, project_circle, project_simplex
from risbf_torch.problem.schedule import SOFTNESS
from risbf_torch.problem.wiring import Wiring


class Relaxation(ABC):
    """What the solvers may ask of a panel. `Simplex` and `Circle` are its two kinds.

    Its tables are NumPy arrays, which the kernel shares. Call `on` before any method that takes or returns
    a mix or coefficients.

    Attributes:
        basis: [1 or K, n_basis, 1 or n_paths].
        directions: Like `basis`: how a coefficient moves with each entry of the mix.
        centre: Every entry of the mix at the centre of the hull.
        n_states: Of each control; 0 for continuous phases.
    """

    IS_DISCRETE: ClassVar[bool]
    _basis: Tensor
    _directions: Tensor
    _soft_directions: Tensor
    _owner: Tensor | None

    def __init__(self, wiring: Wiring, basis: ndarray, directions: ndarray, centre: float) -> None:
        self.wiring, self.basis, self.directions, self.centre = wiring, basis, directions, centre
        self.n_basis, self.n_controls, self.n_states = basis.shape[1], wiring.n_controls, wiring.n_states
        self.per_subcarrier = len(basis) > 1
        # Whether each control has one path, and all have the same states.
        self.is_plain = wiring.n_paths == wiring.n_controls and basis.size == self.n_basis
        # The largest modulus of a coefficient, or 1, that of the direct link.
        self.max_modulus = max(float(abs(basis).max()), 1.0)
        typical = self._control_directions()
        longest = np.maximum(abs(typical).max(0), 1e-300) * (self.n_states or 1)
        # [n_basis, 1 or n_controls]: the soft mix towards phase z is centre + Re(conj(this) z).
        self.soft_directions = typical * (SOFTNESS / longest)

    def _typical(self, table: ndarray, paths: ndarray) -> ndarray:
        """What stands for each control, [n_basis, 1 or n_controls]: its entry of `paths`, in mid-band."""
        middle = table[len(table) // 2]
        return middle if middle.shape[1] == 1 else middle[:, paths]

    def _control_directions(self) -> ndarray:
        """[n_basis, 1 or n_controls]: those of each control's first path, and what its other paths add.

        Two states may differ only on a later path, as where an element either reflects or transmits. A start
        that followed the first path alone would send nothing along the later one.
        """
        first = self._typical(self.directions, self.wiring.first_paths)
        middle = self.directions[len(self.directions) // 2]
        if middle.shape[1] == 1 or self.wiring.n_paths == self.n_controls:
            return first
        plane = np.stack([first.real, first.imag], -1).swapaxes(0, 1)
        onto = (plane @ np.linalg.pinv(plane, 1e-6))[self.wiring.owner]
        added = middle - np.einsum("pmn,np->mp", onto, middle)
        counts = np.bincount(self.wiring.owner)
        return first + np.add.reduceat(added, self.wiring.first_paths, 1) / np.maximum(counts - 1, 1)

    def on(self, like: Tensor) -> Self:
        """The same relaxation, for tensors of the device and the precision of `like`."""
        placed = copy.copy(self)
        placed._basis, placed._directions, placed._soft_directions = (
            torch.from_numpy(table).to(like.device, like.dtype)
            for table in (self.basis, self.directions, self.soft_directions)
        )
        placed._owner = None if self.is_plain else torch.from_numpy(self.wiring.owner).to(like.device)
        return placed

    def phi(self, mix: Tensor) -> Tensor:
        """Equation (5)."""
        if self.is_plain:
            basis = torch.view_as_real(self._basis[0, :, 0]).T
            return torch.complex(*(basis.expand(mix.shape[0], -1, -1) @ mix).unbind(1))[:, None]
        rows = self.to_paths(mix)[:, :, None]
        terms = (rows[:, m] * self._basis[:, m] for m in range(1, self.n_basis))
        return functools.reduce(plus, terms, rows[:, 0] * self._basis[:, 0])

    def mix_gradient(self, gradient: Tensor) -> Tensor:
        """Equation (11): the gradient in the mix, from that in conj(phi)."""
        if self.is_plain:
            directions = 2 * torch.view_as_real(self._directions[0, :, 0])
            return directions.expand(gradient.shape[0], -1, -1) @ torch.cat([gradient.real, gradient.imag], 1)
        rows = [(direction.conj() * gradient).real.sum(1) for direction in self._directions.unbind(1)]
        return 2 * self.to_controls(torch.stack(rows, 1))

    def to_paths(self, values: Tensor) -> Tensor:
        """[..., n_paths]: each path gets its control's value."""
        return values if self._owner is None else values[..., self._owner]

    def to_controls(self, values: Tensor) -> Tensor:
        """[..., n_controls]: each control gets the sum of its paths' values."""
        if self._owner is None:
            return values
        return values.new_zeros(*values.shape[:-1], self.n_controls).index_add(-1, self._owner, values)

    def soft_mix(self, phases: Tensor) -> Tensor:
        """A mix well inside the hull, on the side of the unit `phases` [batch, n_controls]."""
        return self.centre + (self._soft_directions.conj() * phases[:, None]).real

    def phi_of(self, setting: Tensor) -> Tensor:
        """The coefficients of `setting`."""
        return self.phi(self.vertex(setting))

    @property
    @abstractmethod
    def is_planar(self) -> bool:
        """Whether a coefficient can move in two directions, and not only along a line."""

    @property
    @abstractmethod
    def static(self) -> Tensor:
        """The setting [1, n_controls] of a static RIS: each control in its reflecting state nearest to 1."""

    @property
    @abstractmethod
    def opposite(self) -> Tensor:
        """The setting [1, n_controls] farthest from the static one: the -1 of a binary codebook."""

    @abstractmethod
    def random(self, seed: int) -> Tensor:
        """A uniformly random setting [1, n_controls]."""

    @abstractmethod
    def project(self, mix: Tensor) -> Tensor:
        """The nearest feasible mix."""

    @abstractmethod
    def nearest(self, phi: Tensor) -> Tensor:
        """Rounding: the setting whose coefficients are nearest to `phi`."""

    @abstractmethod
    def vertex(self, setting: Tensor) -> Tensor:
        """The mix of `setting`."""

    @abstractmethod
    def rounded_phi(self, setting: Tensor, unprojected: Tensor) -> Tensor:
        """`phi_of(setting)`, with a useful gradient in the last layer's mix before its projection."""

    @abstractmethod
    def phases(self, setting: Tensor) -> Tensor:
        """The unit phases [batch, n_controls] whose soft mix is on the side of `setting`."""

    @abstractmethod
    def setting_of(self, given: Tensor) -> Tensor:
        """The setting [..., n_controls] nearest to elements' states or coefficients [..., 1 or K, n_ris]."""

    @abstractmethod
    def element_states(self, setting: Tensor) -> Tensor | None:
        """Each element's state [batch, n_ris]; None if there are no states."""

    @abstractmethod
    def alternatives(self, own: Tensor, paths: slice) -> tuple[Tensor, Tensor, Tensor]:
        """What a sweep offers the control that drives `paths`, whose setting is `own` [batch].

        Returns:
            The settings [n_options, batch]; their coefficients [n_options, 1 or batch, 1 or K, paths];
            and the place [batch] of `own` among them.
        """


class Simplex(Relaxation):
    """A table of states. The basis is the states, and each control's mix lies in the probability simplex."""

    IS_DISCRETE = True

    def __init__(self, wiring: Wiring) -> None:
        basis = wiring.path_states
        # The projection ignores a shift of all entries of a mix, so step rules should not see one either.
        super().__init__(wiring, basis, basis - basis.mean(1, keepdims=True), 1 / basis.shape[1])

    @property
    def is_planar(self) -> bool:
        return self.n_states > 2

    @cached_property
    def static(self) -> Tensor:
        states = self._typical(self.basis, self.wiring.static_paths)
        return self._for_each_control(np.where(states != 0, abs(states - 1), np.inf).argmin(0))

    @cached_property
    def opposite(self) -> Tensor:
        states = self._typical(self.basis, self.wiring.static_paths)
        static = np.take_along_axis(states, self.static.numpy(), 0)
        return self._for_each_control(abs(states - static).argmax(0))

    def _for_each_control(self, states: ndarray) -> Tensor:
        return torch.from_numpy(np.broadcast_to(states, (1, self.n_controls)).copy())

    def random(self, seed: int) -> Tensor:
        return torch.from_numpy(
            np.random.default_rng(seed).integers(self.n_states, size=(1, self.n_controls))
        )

    def project(self, mix: Tensor) -> Tensor:
        return project_simplex(mix)

    def nearest(self, phi: Tensor) -> Tensor:
        mean = (self._basis - self._directions)[:, 0]
        sizes = self.to_controls(power(self._directions).sum(0).expand(-1, phi.shape[-1]))
        return (sizes - self.mix_gradient(phi.detach() - mean)).min(1).indices

    def vertex(self, setting: Tensor) -> Tensor:
        every = torch.arange(self.n_states, device=setting.device)
        return (setting[:, None] == every[:, None]).to(self._basis.real.dtype)

    def rounded_phi(self, setting: Tensor, unprojected: Tensor) -> Tensor:
        phi = self.phi_of(setting)
        if not unprojected.requires_grad:
            return phi
        # Neither rounding nor a projection that ends on a state has a useful derivative. A softmax has.
        scores = unprojected - unprojected.mean(1, keepdim=True)
        soft = self.phi((scores * inverse_root(scores.square().mean((1, 2), keepdim=True))).softmax(1))
        return plus(phi, soft - soft.detach())

    def phases(self, setting: Tensor) -> Tensor:
        phases = torch.from_numpy(np.exp(1j * np.angle(self.soft_directions))).to(setting.device)
        return phases.expand(-1, self.n_controls).gather(0, setting)

    def setting_of(self, given: Tensor) -> Tensor:
        given = given[..., self.wiring.leaders]
        if not given.is_complex():
            return given[..., 0, :]
        table = torch.from_numpy(self.wiring.leader_states).to(given.device, given.dtype)
        return (given[..., None] - table).abs().square().sum(-3).argmin(-1)

    def element_states(self, setting: Tensor) -> Tensor | None:
        return self.wiring.element_states(setting)

    def alternatives(self, own: Tensor, paths: slice) -> tuple[Tensor, Tensor, Tensor]:
        settings = torch.arange(self.n_states, device=own.device)[:, None].expand(-1, len(own))
        options = self._basis.expand(-1, -1, self.wiring.n_paths)[..., paths].transpose(0, 1)
        return settings, options[:, None], own


# The turns that a sweep offers a continuous phase, in half circles.
_TURNS = (0, 1, *(sign / 2**n for n in range(1, 6) for sign in (1, -1)))


class Circle(Relaxation):
    """Continuous phases of amplitude a. The basis is (a, ja), and each mix lies on the unit circle."""

    IS_DISCRETE = False

    def __init__(self, wiring: Wiring) -> None:
        basis = wiring.amplitude * np.array([1, 1j]).reshape(1, 2, 1)
        super().__init__(wiring, basis, basis, 0.0)

    @property
    def is_planar(self) -> bool:
        return True

    @cached_property
    def static(self) -> Tensor:
        return torch.from_numpy(np.ones((1, self.n_controls), complex))

    @property
    def opposite(self) -> Tensor:
        return -self.static

    def random(self, seed: int) -> Tensor:
        return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(seed).random((1, self.n_controls))))

    def project(self, mix: Tensor) -> Tensor:
        return self.vertex(project_circle(torch.complex(*mix.unbind(1))))

    def nearest(self, phi: Tensor) -> Tensor:
        return project_circle(self.to_controls(phi[:, 0]))

    def vertex(self, setting: Tensor) -> Tensor:
        return torch.stack([setting.real, setting.imag], 1).to(self._basis.real.dtype)

    def rounded_phi(self, setting: Tensor, unprojected: Tensor) -> Tensor:
        return self.phi_of(setting)

    def phases(self, setting: Tensor) -> Tensor:
        return setting

    def setting_of(self, given: Tensor) -> Tensor:
        if not given.is_complex():
            raise ValueError("start holds integer states, but continuous phases have none; give coefficients")
        given = given[..., 0, self.wiring.leaders]
        return torch.where(given == 0, 1, given.sgn())

    def element_states(self, setting: Tensor) -> Tensor | None:
        return None

    def alternatives(self, own: Tensor, paths: slice) -> tuple[Tensor, Tensor, Tensor]:
        turns = torch.exp(1j * math.pi * torch.tensor(_TURNS, dtype=torch.float64, device=own.device))
        settings = turns[:, None] * own
        options = self.wiring.amplitude * settings[..., None, None]
        return settings, options, torch.zeros_like(own, dtype=torch.int64)


@functools.lru_cache(maxsize=16)
def relaxation_of(wiring: Wiring) -> Relaxation:
    """The relaxation that suits a panel's states."""
    with checks.outside_transforms():
        relaxation = Simplex(wiring) if wiring.n_states else Circle(wiring)
        _ = relaxation.static, relaxation.opposite  # these are kept, so they must be ordinary tensors
    return relaxation
