"""The linear maps of a batch of channels, rescaled so that single precision is safe.

Inside the solvers every array has a subcarrier axis and holds streams as rows: a precoder is
[..., K, U * S, n_in] and the received signal is [..., K, U * S, n_out]. One user's link leads from the
transmitter to the receiver. Several users' is the dual uplink, from each of U users to the base station.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch import checks
from risbf_torch.core.numerics import peak, widen


@dataclass(frozen=True, eq=False)
class Link:
    """Each sender's H = scale * receive @ diag(phi, 1, ..., 1) @ transmit.

    The direct link is n_out more paths, whose coefficient is always 1: it stands below the first hop
    in `transmit`, and an identity stands beside the second in `receive`.

    Attributes:
        transmit: [..., K, U, n_paths + n_out, n_in], with entries of at most about 1.
        receive: [..., K, n_out, n_paths + n_out], likewise.
        scale: [...], in double precision.
        n_paths: Those through the RIS.
    """

    transmit: Tensor
    receive: Tensor
    scale: Tensor
    n_paths: int

    @staticmethod
    def of(hops: list[Tensor], n_users: int = 1) -> Link:
        """From h_sr, h_rd and perhaps h_sd [..., K, rows, columns], with the users' rows stacked."""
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
            direct = divided(rest[0], scale)
            lead = checks.broadcast(h_sr=transmit.shape[:-2], h_sd=direct.shape[:-2])
            transmit = torch.cat([transmit.expand(*lead, -1, -1), direct.expand(*lead, -1, -1)], -2)
            eye = torch.eye(h_rd.shape[-2], dtype=h_rd.dtype, device=h_rd.device)
            receive = torch.cat([receive, eye.expand(*receive.shape[:-2], -1, -1)], -1)
        transmit = transmit.unflatten(-1, (n_users, -1)).transpose(-3, -2).contiguous()
        return Link(transmit, receive, scale, h_sr.shape[-2])

    @property
    def n_in(self) -> int:
        return self.transmit.shape[-1]

    @property
    def n_users(self) -> int:
        return self.transmit.shape[-3]

    def widened(self) -> Link:
        return replace(self, transmit=widen(self.transmit), receive=widen(self.receive))

    def strength(self) -> Tensor:
        """An upper bound [...] on the mean squared norm of H / scale, for coefficients of modulus 1."""
        transmit, receive, n = self.transmit.detach(), self.receive.detach(), self.n_paths
        parts = transmit[..., :n, :], receive[..., None, :, :n], transmit[..., n:, :]
        first, second, direct = (
            widen(torch.linalg.vector_norm(torch.view_as_real(x), dim=(-5, -4, -3, -2, -1))) for x in parts
        )
        root = receive.shape[-3] ** 0.5
        return (first * second / root + direct).square() / root**2

    def reaches(self) -> Tensor:
        """Whether each sender has a channel at all, [..., U]."""
        carries = (self.receive != 0).any(-2)[..., None, :]
        return ((self.transmit != 0).any(-1) & carries).any(-1).any(-2)

    def coefficients(self, phi: Tensor) -> Tensor:
        """[..., 1 or K, 1, paths] from `phi` [..., 1 or K, n_paths]."""
        return pad(phi, (0, self.receive.shape[-1] - self.n_paths), value=1.0)[..., None, :]

    def matrix(self, phi: Tensor) -> Tensor:
        """Equation (2): H [..., K, U, n_out, n_in]. Too costly for a loop."""
        return (self.receive * self.coefficients(phi))[..., None, :, :] @ self.transmit

    def held(self, phi: Tensor) -> Link:
        """The same link with the RIS fixed at `phi`: all of it is direct, and so it is small."""
        h = self.matrix(phi)
        eye = torch.eye(h.shape[-2], dtype=h.dtype, device=h.device)
        return Link(h, eye.expand(*h.shape[:-3], -1, -1), self.scale, 0)

    def beams(self, precoder: Tensor) -> Tensor:
        """The precoder followed by the field that it puts on each path, [..., K, U * S, n_in + paths].

        Any linear combination of beams is again one, which saves the largest product.
        """
        field = (precoder.unflatten(-2, (self.n_users, -1)) @ self.transmit.mT).flatten(-3, -2)
        return torch.cat([precoder.expand(*field.shape[:-1], -1), field], -1)

    def signal(self, beams: Tensor, phi: Tensor) -> Tensor:
        """H F, [..., K, U * S, n_out]."""
        return (beams[..., self.n_in :] * self.coefficients(phi)) @ self.receive.mT

    def precoder_gradient(self, slope: Tensor, phi: Tensor) -> Tensor:
        """Equation (10): the gradient in conj(F), from `slope`, the one in conj(H F)."""
        paths = (slope.conj().resolve_conj() @ self.receive) * self.coefficients(phi)
        return (paths.unflatten(-2, (self.n_users, -1)) @ self.transmit).flatten(-3, -2).conj().resolve_conj()

    def phi_gradient(self, slope: Tensor, beams: Tensor, banded: bool) -> Tensor:
        """Equation (12): the gradient of the subcarriers' mean in conj(phi), [..., K if banded, n_paths]."""
        paths = (slope.conj().resolve_conj() @ self.receive) * beams[..., self.n_in :]
        sums = paths.sum(-2) if banded else paths.sum((-3, -2))[..., None, :]
        return sums[..., : self.n_paths].conj() / paths.shape[-3]
