"""How the baselines relax a panel: each control gets a continuous phase, which is rounded at the end."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from risbf_torch.problem.relaxation import Relaxation


class UnitPhases:
    """Each control has a unit phase z, [batch, n_controls], in double precision.

    A path's coefficient is offset + factor * z, the circle that fits its states. For evenly spaced
    states of amplitude a, that is a * z.

    Attributes:
        static: [1, n_controls], the phases nearest to a static RIS.
        radius: The mean modulus of the factors.
    """

    def __init__(self, relaxation: Relaxation, device: torch.device) -> None:
        soft, directions = relaxation.soft_directions, relaxation.directions
        own = soft if soft.shape[1] == 1 else soft[:, relaxation.wiring.owner]
        fit = (directions * own.conj()).sum(1) / np.maximum((abs(own) ** 2).sum(0), 1e-300)
        factor = fit * abs(own).mean(0)
        self.relaxation, self.radius = relaxation, float(abs(factor).mean())
        self.static = relaxation.phases(relaxation.static).to(device)
        self._offset = torch.from_numpy((relaxation.basis - directions)[:, 0]).to(device)
        self._factor = torch.from_numpy(factor).to(device)

    def phi(self, z: Tensor) -> Tensor:
        """The coefficients [batch, 1 or K, n_paths]."""
        return self._offset + self._factor * self.relaxation.to_paths(z)[:, None]

    def phase_gradient(self, gradient: Tensor) -> Tensor:
        """The gradient in conj(z), from that in conj(phi) [batch, 1 or K, n_paths], summed over K."""
        return self.relaxation.to_controls((self._factor.conj() * gradient).sum(1))
