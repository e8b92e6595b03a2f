"""The linear maps of a batch of channels, rescaled so that single precision is safe.

Inside the solvers every array has a subcarrier axis and holds streams as rows:
a precoder is [..., K, S, n_tx] and the received signal H F is [..., K, S, n_rx].
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch import checks


def widen(x: Tensor) -> Tensor:
    """`x` in double precision, on every device that has it."""
    if x.device.type == "mps":
        return x
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


@dataclass(frozen=True, eq=False)
class Link:
    """H = scale * receive @ diag(phi, 1, ..., 1) @ transmit.

    The direct link is n_rx more paths, whose coefficient is always 1: it stands below h_sr in
    `transmit`, and an identity stands beside h_rd in `receive`.

    Attributes:
        transmit: [..., K, n_paths, n_tx], with entries of at most about 1.
        receive: [..., K, n_rx, n_paths], likewise.
        scale: [...], in double precision.
    """

    transmit: Tensor
    receive: Tensor
    scale: Tensor
    n_ris: int

    @staticmethod
    def of(h_sr: Tensor, h_rd: Tensor, h_sd: Tensor | None = None) -> Link:
        """From hops [..., K, rows, columns] in physical units."""
        real, tiny = h_sr.real.dtype, torch.finfo(h_sr.dtype).tiny
        first, second = _peak(h_sr), _peak(h_rd)
        scale = first * second if h_sd is None else torch.maximum(first * second, _peak(h_sd))
        scale = torch.where(scale > 0, scale, 1)
        first = torch.where(first > 0, first, scale / torch.where(second > 0, second, 1))

        def divided(hop: Tensor, by: Tensor) -> Tensor:
            factor = (1 / by.clamp_min(tiny)).to(real)[..., None, None, None, None]
            return torch.view_as_complex((torch.view_as_real(hop.resolve_conj()) * factor).contiguous())

        transmit, receive = divided(h_sr, first), divided(h_rd, scale / first)
        if h_sd is not None:
            direct = divided(h_sd, scale)
            lead = checks.broadcast(h_sr=transmit.shape[:-2], h_sd=direct.shape[:-2])
            transmit = torch.cat([transmit.expand(*lead, -1, -1), direct.expand(*lead, -1, -1)], -2)
            eye = torch.eye(h_rd.shape[-2], dtype=h_rd.dtype, device=h_rd.device)
            receive = torch.cat([receive, eye.expand(*receive.shape[:-2], -1, -1)], -1)
        return Link(transmit, receive, scale, h_sr.shape[-2])

    @property
    def n_tx(self) -> int:
        return self.transmit.shape[-1]

    def coefficients(self, phi: Tensor) -> Tensor:
        """[..., 1, 1, n_paths] from `phi` [..., n_ris]."""
        return pad(phi, (0, self.transmit.shape[-2] - self.n_ris), value=1.0)[..., None, None, :]

    def matrix(self, phi: Tensor) -> Tensor:
        """Equation (2): H [..., K, n_rx, n_tx]. Too costly for a loop."""
        return (self.receive * self.coefficients(phi)) @ self.transmit

    def beams(self, precoder: Tensor) -> Tensor:
        """The precoder followed by the field that it puts on each path, [..., K, S, n_tx + n_paths].

        Any linear combination of beams is again one, which saves the largest product.
        """
        field = precoder @ self.transmit.mT
        return torch.cat([precoder.expand(*field.shape[:-1], -1), field], -1)

    def signal(self, beams: Tensor, phi: Tensor) -> Tensor:
        """H F, [..., K, S, n_rx]."""
        return (beams[..., self.n_tx :] * self.coefficients(phi)) @ self.receive.mT

    def precoder_gradient(self, slope: Tensor, phi: Tensor) -> Tensor:
        """Equation (10): the gradient in conj(F), from `slope`, the one in conj(H F)."""
        paths = (slope.conj().resolve_conj() @ self.receive) * self.coefficients(phi)
        return (paths @ self.transmit).conj().resolve_conj()

    def phi_gradient(self, slope: Tensor, beams: Tensor) -> Tensor:
        """Equation (12): the gradient in conj(phi) [..., n_ris], averaged over the subcarriers."""
        paths = (slope.conj().resolve_conj() @ self.receive) * beams[..., self.n_tx :]
        return paths.sum((-3, -2))[..., : self.n_ris].conj() / paths.shape[-3]


def _peak(hop: Tensor) -> Tensor:
    """The largest real or imaginary part of each channel, found without squaring anything."""
    parts = torch.view_as_real(hop.detach().resolve_conj())
    every = (-4, -3, -2, -1)
    return widen(torch.maximum(parts.amax(every), -parts.amin(every)))
