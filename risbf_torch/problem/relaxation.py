"""The relaxation (5): each control's coefficients are a mix of its states."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.numerics import inverse_root, power, project_circle, project_simplex
from risbf_torch.problem.wiring import Wiring


class Hull:
    """One table of states for all, and a path for each control. It lives on the channels' device.

    The RIS variable is real: `weights` [batch, n_basis, n_controls]. For a table, the basis is the states
    and the weights lie in the simplex. For a circle of radius a, it is (a, ja) and they lie on the unit
    circle. A `setting` [batch, n_controls] is the index of a state, or a unit phase, for each control.
    Coefficients `phi` are [batch, 1 or K, n_paths].
    """

    def __init__(self, wiring: Wiring, like: Tensor) -> None:
        self.wiring, self.continuous, self.centre = wiring, wiring.continuous, wiring.alphabet.centre
        self.banded = len(wiring.basis) > 1
        self._basis, self._directions, self._leaning = (
            torch.from_numpy(table).to(like.device, like.dtype)
            for table in (wiring.basis, wiring.directions, wiring.leaning)
        )

    @staticmethod
    def of(wiring: Wiring, like: Tensor) -> Hull:
        return (Hull if wiring.plain else _WiredHull)(wiring, like)

    def phi(self, weights: Tensor) -> Tensor:
        """Equation (5)."""
        basis = torch.view_as_real(self._basis[0, :, 0]).T
        return torch.complex(*(basis.expand(len(weights), -1, -1) @ weights).unbind(1))[:, None]

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Equation (11): the gradient in the weights, from that in conj(phi)."""
        directions = 2 * torch.view_as_real(self._directions[0, :, 0])
        return directions.expand(len(gradient), -1, -1) @ torch.cat([gradient.real, gradient.imag], 1)

    def to_paths(self, values: Tensor) -> Tensor:
        """[..., n_paths]: each path gets its control's value."""
        return values

    def to_controls(self, values: Tensor) -> Tensor:
        """[..., n_controls]: each control gets the sum of its paths' values."""
        return values

    def project(self, weights: Tensor) -> Tensor:
        """The nearest feasible weights."""
        if not self.continuous:
            return project_simplex(weights)
        return self.vertex(project_circle(torch.complex(*weights.unbind(1))))

    def nearest(self, phi: Tensor) -> Tensor:
        """The setting whose coefficients are nearest to `phi`."""
        if self.continuous:
            return project_circle(self.to_controls(phi[:, 0]))
        mean = (self._basis - self._directions)[:, 0]
        sizes = self.to_controls(power(self._directions).sum(0).expand(-1, phi.shape[-1]))
        return (sizes - self.pull_back(phi.detach() - mean)).min(1).indices

    def vertex(self, setting: Tensor) -> Tensor:
        """The weights of `setting`."""
        real = self._basis.real.dtype
        if self.continuous:
            return torch.stack([setting.real, setting.imag], 1).to(real)
        every = torch.arange(self._basis.shape[1], device=setting.device)
        return (setting[:, None] == every[:, None]).to(real)

    def lean(self, phases: Tensor) -> Tensor:
        """Weights well inside the hull that lean towards `phases` [batch, n_controls]."""
        return self.centre + (self._leaning.conj() * phases[:, None]).real

    def soften(self, aim: Tensor) -> Tensor:
        """A smooth stand-in for the coefficients that weights `aim` would be projected and rounded to."""
        aim = aim - aim.mean(1, keepdim=True)
        return self.phi((aim * inverse_root(aim.square().mean((1, 2), keepdim=True))).softmax(1))


class _WiredHull(Hull):
    """Several paths on a control, or states that vary by element or by subcarrier."""

    def __init__(self, wiring: Wiring, like: Tensor) -> None:
        super().__init__(wiring, like)
        self._owner = torch.from_numpy(wiring.owner).to(like.device)

    def phi(self, weights: Tensor) -> Tensor:
        rows = self.to_paths(weights)[:, :, None]
        return sum(
            (rows[:, m] * self._basis[:, m] for m in range(1, rows.shape[1])), rows[:, 0] * self._basis[:, 0]
        )

    def pull_back(self, gradient: Tensor) -> Tensor:
        rows = [(direction.conj() * gradient).real.sum(1) for direction in self._directions.unbind(1)]
        return 2 * self.to_controls(torch.stack(rows, 1))

    def to_paths(self, values: Tensor) -> Tensor:
        return values[..., self._owner]

    def to_controls(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:-1], self.wiring.n_controls)
        return sums.index_add(-1, self._owner, values)


class Circle:
    """The other relaxation, that of the baselines: each control has a unit phase z, [batch, n_controls].

    A path's coefficient is offset + factor * z, the circle that fits its states. For evenly spaced
    states of amplitude a, that is a * z. Everything is in double precision.

    Attributes:
        static: [1, n_controls], the phases nearest to a static RIS.
        radius: The mean modulus of the factors.
    """

    def __init__(self, hull: Hull) -> None:
        wiring, device = hull.wiring, hull._basis.device
        own = wiring.leaning if wiring.leaning.shape[1] == 1 else wiring.leaning[:, wiring.owner]
        fit = (wiring.directions * own.conj()).sum(1) / np.maximum((abs(own) ** 2).sum(0), 1e-300)
        factor = fit * abs(own).mean(0)
        self.hull, self.radius, self.static = (
            hull,
            float(abs(factor).mean()),
            wiring.phases(wiring.static).to(device),
        )
        self._offset = torch.from_numpy((wiring.basis - wiring.directions)[:, 0]).to(device)
        self._factor = torch.from_numpy(factor).to(device)

    def phi(self, z: Tensor) -> Tensor:
        """The coefficients [batch, 1 or K, n_paths]."""
        return self._offset + self._factor * self.hull.to_paths(z)[:, None]

    def pull_back(self, gradient: Tensor) -> Tensor:
        """The gradient in conj(z), from that in conj(phi) [batch, 1 or K, n_paths], summed over K."""
        return self.hull.to_controls((self._factor.conj() * gradient).sum(1))
