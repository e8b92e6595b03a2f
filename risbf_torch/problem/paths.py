"""The paper's link, in which the channel is a sum of paths that each meet the RIS once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.core.numerics import peak, widen


@dataclass(frozen=True, eq=False)
class Paths:
    """A `Link` in which each sender's H = receive @ diag(phi, 1, ..., 1) @ transmit.

    The direct link is n_out more paths, whose coefficient is always 1: it stands below the first hop
    in `transmit`, and an identity stands beside the second in `receive`.

    Attributes:
        transmit: [batch, K, U, n_paths + n_out, n_in], with entries of at most about 1.
        receive: [batch, K, n_out, n_paths + n_out], likewise.
    """

    IS_LINEAR: ClassVar[bool] = True

    transmit: Tensor
    receive: Tensor
    scale: Tensor
    n_paths: int

    @classmethod
    def of(cls, hops: list[Tensor], n_users: int = 1) -> Paths:
        h_sr, h_rd, *rest = hops if n_users == 1 else [hop.mT for hop in (hops[1], hops[0], *hops[2:])]
        real, tiny = h_sr.real.dtype, torch.finfo(h_sr.dtype).tiny
        first, second = peak(h_sr, 3), peak(h_rd, 3)
        scale = torch.maximum(first * second, peak(rest[0], 3)) if rest else first * second
        scale = torch.where(scale > 0, scale, 1)
        first = torch.where(first > 0, first, scale / torch.where(second > 0, second, 1))

        def divided(hop: Tensor, by: Tensor) -> Tensor:
            factor = (1 / by.clamp_min(tiny)).to(real)[..., None, None, None, None]
            return torch.view_as_complex((torch.view_as_real(hop.resolve_conj()) * factor).contiguous())

        transmit, receive = divided(h_sr, first), divided(h_rd, scale / first)
        if rest:
            transmit = torch.cat([transmit, divided(rest[0], scale)], -2)
            eye = torch.eye(h_rd.shape[-2], dtype=h_rd.dtype, device=h_rd.device)
            receive = torch.cat([receive, eye.expand(*receive.shape[:-2], -1, -1)], -1)
        transmit = transmit.unflatten(-1, (n_users, -1)).transpose(-3, -2).contiguous()
        return cls(transmit, receive, scale, h_sr.shape[-2])

    @property
    def n_in(self) -> int:
        return self.transmit.shape[-1]

    @property
    def n_out(self) -> int:
        """The antennas that receive."""
        return self.receive.shape[-2]

    @property
    def n_users(self) -> int:
        return self.transmit.shape[-3]

    def widened(self) -> Paths:
        """The same link in double precision."""
        return replace(self, transmit=widen(self.transmit), receive=widen(self.receive))

    def downlink(self, gains: Tensor) -> Paths:
        """The link from the transmitter, whose receive antennas are those of all users, stacked.

        It is in double precision and outside autograd. Each user's amplitude is multiplied by `gains`
        [batch, U].
        """
        transmit, receive = widen(self.transmit.detach()), widen(self.receive.detach())
        if self.n_users > 1:  # this link is then the uplink
            transmit, receive = receive.mT[:, :, None], transmit.mT
        else:
            receive = receive[:, :, None]
        receive = (receive * gains[:, None, :, None, None]).flatten(2, 3)
        return replace(self, transmit=transmit, receive=receive)

    def gain_bound(self) -> Tensor:
        transmit, receive, n = self.transmit.detach(), self.receive.detach(), self.n_paths
        parts = transmit[..., :n, :], receive[..., None, :, :n], transmit[..., n:, :]
        first, second, direct = (
            widen(torch.linalg.vector_norm(torch.view_as_real(x), dim=(-5, -4, -3, -2, -1))) for x in parts
        )
        root = receive.shape[-3] ** 0.5
        return (first * second / root + direct).square() / root**2

    def reaches(self) -> Tensor:
        carries = (self.receive != 0).any(-2)[..., None, :]
        return ((self.transmit != 0).any(-1) & carries).any(-1).any(-2)

    def linear(self) -> Paths:
        return self

    def beams(self, precoder: Tensor) -> Tensor:
        field = (precoder.unflatten(-2, (self.n_users, -1)) @ self.transmit.mT).flatten(-3, -2)
        return torch.cat([precoder.expand(*field.shape[:-1], -1), field], -1)

    def at(self, phi: Tensor) -> PathsResponse:
        return PathsResponse(self, phi)

    def without_ris(self) -> PathsResponse:
        """`at`, for a link with no path through the RIS, such as `Response.fixed_ris`."""
        return self.at(torch.empty_like(self.transmit[:, :1, 0, 0, :0]))

    def receive_side(self) -> Paths:
        return replace(self, transmit=self.transmit[:, :0])


def direct_link(h: Tensor, scale: Tensor) -> Paths:
    """The link whose channel is `h` [batch, K, U, n_out, n_in], whatever the RIS does."""
    eye = torch.eye(h.shape[-2], dtype=h.dtype, device=h.device)
    return Paths(h, eye.expand(*h.shape[:-3], -1, -1), scale, 0)


class PathsResponse:
    """The `Response` of `Paths`.

    Attributes:
        coefficients: [batch, 1 or K, 1, paths]: `phi`, and 1 for each path of the direct link.
    """

    def __init__(self, link: Paths, phi: Tensor) -> None:
        self.link, self.phi = link, phi
        self.coefficients = pad(phi, (0, link.receive.shape[-1] - link.n_paths), value=1.0)[..., None, :]
        self._fixed_ris: Paths | None = None

    @property
    def fixed_ris(self) -> Paths:
        if self._fixed_ris is None:
            self._fixed_ris = direct_link(self.matrix(), self.link.scale)
        return self._fixed_ris

    def matrix(self) -> Tensor:
        return (self.link.receive * self.coefficients)[..., None, :, :] @ self.link.transmit

    def signal(self, beams: Tensor) -> Tensor:
        return (beams[..., self.link.n_in :] * self.coefficients) @ self.link.receive.mT

    def precoder_gradient(self, slope: Tensor) -> Tensor:
        link = self.link
        paths = (slope.conj().resolve_conj() @ link.receive) * self.coefficients
        return (paths.unflatten(-2, (link.n_users, -1)) @ link.transmit).flatten(-3, -2).conj().resolve_conj()

    def phi_gradient(self, slope: Tensor, beams: Tensor, per_subcarrier: bool) -> Tensor:
        link = self.link
        paths = (slope.conj().resolve_conj() @ link.receive) * beams[..., link.n_in :]
        sums = paths.sum(-2) if per_subcarrier else paths.sum((-3, -2))[..., None, :]
        return sums[..., : link.n_paths].conj() / paths.shape[-3]

    def sweep(self, beams: Tensor) -> _PathsSweep:
        return _PathsSweep(self, beams)


class _PathsSweep:
    """The `Sweep` of `Paths`. A change of one path adds its field times its column of `receive`."""

    def __init__(self, response: PathsResponse, beams: Tensor) -> None:
        self._phi, self._receive = response.phi[:, None], response.link.receive[:, None]
        self._field = beams[:, None, ..., response.link.n_in :]
        self._signal = self._tried = response.signal(beams)[:, None]
        self._rows = torch.arange(len(beams), device=beams.device)

    def signals(self, paths: slice, options: Tensor) -> Tensor:
        change = (options - self._phi[..., paths])[..., None, :]
        self._tried = self._signal + (self._field[..., paths] * change) @ self._receive[..., paths].mT
        return self._tried

    def accept(self, choice: Tensor) -> None:
        self._signal = self._tried[self._rows, choice][:, None]
