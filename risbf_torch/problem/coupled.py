"""The link of a panel whose elements are coupled: H = direct + receive Phi (I - S Phi)^-1 transmit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.coupling import MOST_PASSIVE_GAIN, loop_matrix, lu_factors, solve_linear
from risbf_torch.core.numerics import power
from risbf_torch.problem.paths import Paths, PathsResponse
from risbf_torch.problem.schedule import PULL, SURFACE_EXTRAPOLATION, SURFACE_STEP, paper_layers

_LARGEST_LOAD = MOST_PASSIVE_GAIN + 1e-4  # above every state that is allowed, whatever the rounding


def coupled_layers(count: int = 32) -> np.ndarray:
    """`Schedule.layers` that anneal one user's coupled link from a soft start.

    The layers that were tuned without coupling take a few long steps. Near a resonance of the loop, the
    gradient holds only over a short distance, so these take many short ones.
    """
    layers = paper_layers(count)
    layers[:, SURFACE_STEP] = np.geomspace(0.4, 0.6, count)
    layers[:, SURFACE_EXTRAPOLATION] = 0.9
    layers[:, PULL] = np.linspace(-1.25, 0.05, count)
    return layers


@dataclass(frozen=True, eq=False)
class CoupledLink:
    """A `Link` with one path for each element. Its beams hold the field that arrives from the senders alone.

    Attributes:
        paths: The same link without the coupling.
        coupling: S, [batch, 1 or K, n_paths, n_paths]; transposed for the uplink of several users.
    """

    IS_LINEAR: ClassVar[bool] = False

    paths: Paths
    coupling: Tensor

    @classmethod
    def of(cls, hops: list[Tensor], n_users: int = 1) -> CoupledLink:
        *linear, coupling = hops
        return cls(Paths.of(linear, n_users), coupling if n_users == 1 else coupling.mT)

    @property
    def scale(self) -> Tensor:
        return self.paths.scale

    @property
    def n_in(self) -> int:
        return self.paths.n_in

    @property
    def n_users(self) -> int:
        return self.paths.n_users

    @property
    def n_paths(self) -> int:
        return self.paths.n_paths

    def gain_bound(self) -> Tensor:
        """That of the uncoupled link, which gives the right order of magnitude.

        A true bound has the further factor (1 - |S|)^-2, which is infinite for a lossless panel.
        """
        return self.paths.gain_bound()

    def reaches(self) -> Tensor:
        # Through the coupling, an element that a sender lights may feed another that the receiver sees.
        lit = (self.paths.transmit[..., : self.n_paths, :] != 0).any(-1)
        seen = (self.paths.receive[..., : self.n_paths] != 0).flatten(-2).any(-1, keepdim=True)
        passes_on = (self.coupling != 0).any(-2)[:, :, None]
        return self.paths.reaches() | ((lit & passes_on).any(-1) & seen).any(1)

    def linear(self) -> Paths:
        return self.paths

    def beams(self, precoder: Tensor) -> Tensor:
        return self.paths.beams(precoder)

    def at(self, phi: Tensor) -> CoupledResponse:
        return CoupledResponse(self, phi)

    def receive_side(self) -> CoupledLink:
        return replace(self, paths=self.paths.receive_side())


class CoupledResponse:
    """The `Response` of `CoupledLink`, from one LU factorisation of the loop I - S Phi.

    The receiver hears the senders' field through receive Phi (I - S Phi)^-1. With that as its second hop,
    and coefficients of 1, an uncoupled link has the same channel, and answers all but the gradient in phi.
    """

    def __init__(self, link: CoupledLink, phi: Tensor) -> None:
        self.link, self.phi = link, phi
        # Extrapolation leaves the hull of the states, where a load would amplify and the loop may resonate.
        # So the loop, and only the loop, sees such a coefficient at the edge of the unit disc.
        passive = phi * (power(phi) / _LARGEST_LOAD**2).clamp_min(1).rsqrt()
        self._factors = lu_factors(loop_matrix(link.coupling, passive))

    @cached_property
    def _heard(self) -> Tensor:
        """receive Phi (I - S Phi)^-1, [batch, K, n_out, n_paths]."""
        loaded = self.link.paths.receive[..., : self.link.n_paths] * self.phi[..., None, :]
        return torch.linalg.lu_solve(*self._factors, loaded.mH, adjoint=True).mH

    @cached_property
    def _equivalent(self) -> PathsResponse:
        paths = self.link.paths
        receive = torch.cat([self._heard, paths.receive[..., paths.n_paths :]], -1)
        return replace(paths, receive=receive).at(torch.ones_like(self.phi))

    @property
    def fixed_ris(self) -> Paths:
        return self._equivalent.fixed_ris

    def matrix(self) -> Tensor:
        return self._equivalent.matrix()

    def signal(self, beams: Tensor) -> Tensor:
        return self._equivalent.signal(beams)

    def precoder_gradient(self, slope: Tensor) -> Tensor:
        return self._equivalent.precoder_gradient(slope)

    def phi_gradient(self, slope: Tensor, beams: Tensor, per_subcarrier: bool) -> Tensor:
        paths = (slope.conj() @ self._outgoing()) * self._arriving(beams)
        sums = paths.sum(-2) if per_subcarrier else paths.sum((-3, -2))[..., None, :]
        return sums.conj() / paths.shape[-3]

    def sweep(self, beams: Tensor) -> _CoupledSweep:
        between = torch.linalg.lu_solve(*self._factors, self.link.coupling)
        return _CoupledSweep(self.phi, self.signal(beams), self._arriving(beams), self._outgoing(), between)

    def _arriving(self, beams: Tensor) -> Tensor:
        """Each stream's wave at each load, with what the other elements add: [batch, K, U * S, n_paths]."""
        field = beams[..., self.link.n_in : self.link.n_in + self.link.n_paths]
        return torch.linalg.lu_solve(*self._factors, field.mT).mT

    def _outgoing(self) -> Tensor:
        """What the receiver hears of a wave that leaves each load, [batch, K, n_out, n_paths]."""
        coupling = self.link.coupling
        rows = self._heard.reshape(*coupling.shape[:2], -1, self.link.n_paths)
        return self.link.paths.receive[..., : self.link.n_paths] + (rows @ coupling).view(self._heard.shape)


class _CoupledSweep:
    """The `Sweep` of `CoupledLink`, by the Woodbury identity, with no further factorisation of the loop.

    If the loads P change by the diagonal matrix D, they send out the further waves T x, where x were the
    waves that arrived there, T = (I - D W[P, P])^-1 D, and W = (I - S Phi)^-1 S takes a wave from one load to
    another. Those waves reach the receiver and every other load.
    """

    def __init__(
        self, phi: Tensor, signal: Tensor, arriving: Tensor, outgoing: Tensor, between: Tensor
    ) -> None:
        self._phi, self._signal = phi[:, None], signal[:, None]
        self._arriving, self._outgoing, self._between = arriving, outgoing, between
        self._rows = torch.arange(len(signal), device=signal.device)

    def signals(self, paths: slice, options: Tensor) -> Tensor:
        change, own = (options - self._phi[..., paths])[..., None], self._between[:, None, :, paths, paths]
        if own.shape[-1] == 1:
            gain = change / (1 - change * own)
        else:
            eye = torch.eye(own.shape[-1], dtype=own.dtype, device=own.device)
            gain = solve_linear(eye - change * own, change * eye)
        added = self._arriving[:, None, ..., paths] @ gain.mT @ self._outgoing[:, None, ..., paths].mT
        self._tried = paths, gain, self._signal + added
        return self._tried[-1]

    def accept(self, choice: Tensor) -> None:
        paths, gains, signals = self._tried
        self._signal, gain = signals[self._rows, choice][:, None], gains[self._rows, choice]
        rows = (gain != 0).flatten(1).any(1).nonzero()[:, 0]
        if not len(rows):
            return
        gain, between = gain[rows], self._between
        onward, back = between[rows, :, :, paths] @ gain, between[rows, :, paths]
        self._arriving.index_add_(0, rows, self._arriving[rows, ..., paths] @ onward.mT)
        self._outgoing.index_add_(0, rows, self._outgoing[rows, ..., paths] @ gain @ back)
        between.index_add_(0, rows, onward @ back)
