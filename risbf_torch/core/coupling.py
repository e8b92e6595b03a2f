"""Mutual coupling: what one element sends out reaches the others, through the scattering matrix S.

The waves that arrive at the elements' loads are x = a + S Phi x, where a comes from the transmitter. So
the panel sends out Phi (I - S Phi)^-1 a. That is (Phi^-1 - S)^-1 a, in a form that allows a coefficient of 0.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import peak, widen

# The largest gain in amplitude that still counts as passive. Field solvers and measurements overshoot 1.
MOST_PASSIVE_GAIN = 1.001
SINGULAR_LOOP = (
    "coupling makes the loop I - coupling @ diag(phi) singular for this setting of the panel, so that "
    "the waves between the elements grow without bound; real panels have losses, so add some to the matrix "
    "or to the states"
)
_CHUNK_ENTRIES = 2**20  # of the matrices that are factorised at once
# Once torch.set_num_threads has been called, MKL's LU of a batch of larger matrices hangs.
_LARGEST_BATCHED_LU = 128


def check_passive(name: str, coupling: Tensor) -> None:
    """Refuse scattering matrices [..., n, n] that give out more power than they take."""
    if not checks.has_values(coupling):
        return
    distinct = coupling.detach()[tuple(slice(None if step else 1) for step in coupling.stride()[:-2])]
    size = coupling.shape[-1]
    limit = MOST_PASSIVE_GAIN**2 * torch.eye(size, dtype=torch.float64, device=coupling.device)
    for some in distinct.reshape(-1, size, size).split(max(1, _CHUNK_ENTRIES // size**2)):
        # A Cholesky factor exists just if every singular value is within the limit, and costs far less.
        if torch.linalg.cholesky_ex(limit - widen(some).mH @ widen(some)).info.any():
            gain = torch.linalg.matrix_norm(widen(some), 2).max()
            hint = (
                "for impedances in ohms, use Channels.from_impedances"
                if name == "coupling"
                else "the real part of impedance must be positive semidefinite"
            )
            raise ValueError(
                f"{name} must be passive, with no singular value of the scattering matrix above 1, "
                f"got {gain:.5g}; {hint}"
            )


def loop_matrix(coupling: Tensor, phi: Tensor) -> Tensor:
    """I - S Phi, for `coupling` [..., n, n] and `phi` [..., n]."""
    eye = torch.eye(phi.shape[-1], dtype=phi.dtype, device=phi.device)
    return torch.addcmul(eye, coupling.to(phi.dtype), -phi[..., None, :])


def solve_linear(matrices: Tensor, right: Tensor) -> Tensor:
    """`matrices`^-1 `right`, with batch dimensions that broadcast. A singular matrix gives NaN or inf."""
    if checks.has_values(matrices):
        return torch.linalg.lu_solve(*lu_factors(matrices), right)
    # A tracer cannot follow the loop in `lu_factors`.
    q, r = torch.linalg.qr(matrices)
    return torch.linalg.solve_triangular(r, q.mH @ right, upper=True)


def lu_factors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The LU factors and the pivots of `matrices` [..., n, n], for `torch.linalg.lu_solve`."""
    if matrices.shape[-1] <= _LARGEST_BATCHED_LU or not matrices.is_cpu or not matrices.numel():
        return torch.linalg.lu_factor_ex(matrices)[:2]
    each = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices.reshape(-1, *matrices.shape[-2:])]
    factors = torch.stack([found.LU.mT for found in each]).view(matrices.shape).mT  # LAPACK's order
    return factors, torch.stack([found.pivots for found in each]).view(matrices.shape[:-1])


def arriving(coupling: Tensor, phi: Tensor, incident: Tensor) -> Tensor:
    """(I - S Phi)^-1 `incident` [..., n, columns]: the waves at the loads, in the precision of `phi`.

    Each setting has a matrix of its own, so a large batch is taken in chunks.
    """
    size = phi.shape[-1]
    if not checks.has_values(phi):
        return solve_linear(loop_matrix(coupling, phi), incident)

    def solved(matrix: Tensor, setting: Tensor, waves: Tensor) -> Tensor:
        found = solve_linear(loop_matrix(matrix, setting), waves)
        # Beyond this growth, the rounding of the matrix's own entries decides the result.
        if not (peak(found, 2) <= peak(waves, 2) * 0.01 / torch.finfo(coupling.dtype).eps).all():
            raise ValueError(SINGULAR_LOOP)
        return found

    lead = np.broadcast_shapes(coupling.shape[:-2], phi.shape[:-1], incident.shape[:-2])
    if math.prod(lead) <= 1 or math.prod(lead) * size**2 <= _CHUNK_ENTRIES:
        return solved(coupling, phi, incident)
    parts = [
        part.reshape((1,) * (len(lead) + n_axes - part.ndim) + part.shape)
        for part, n_axes in ((coupling, 2), (phi, 1), (incident, 2))
    ]
    axis = next(axis for axis, count in enumerate(lead) if count > 1)
    length = max(1, _CHUNK_ENTRIES // (math.prod(lead[axis + 1 :]) * size**2))
    pieces = [p.split(length, axis) if p.shape[axis] > 1 else [p] * -(-lead[axis] // length) for p in parts]
    return torch.cat([arriving(*piece) for piece in zip(*pieces, strict=True)], axis)


def from_impedances(
    z_sr: Tensor, z_rd: Tensor, z_sd: Tensor | None, impedance: Tensor, ohms: float
) -> list[Tensor]:
    """h_sr, h_rd, h_sd and S in double precision, from impedances with the axes of `Channels.canonical`.

    With A = (impedance + ohms I)^-1 they are A z_sr, z_rd A, (z_sd - z_rd A z_sr) / (2 ohms), and
    I - 2 ohms A.
    """
    eye = torch.eye(impedance.shape[-1], dtype=torch.complex128, device=impedance.device)
    admittance = solve_linear(widen(impedance) + ohms * eye, eye)
    if checks.has_values(admittance) and not admittance.isfinite().all():
        raise ValueError("impedance must be passive, but it is singular once the matched loads are added")
    # Unlike a broadcast matmul, einsum does not copy a shared matrix for each channel.
    h_sr = torch.einsum("...mn,...nt->...mt", admittance, widen(z_sr))
    h_rd = torch.einsum("...urm,...mn->...urn", widen(z_rd), admittance)
    scattered = widen(z_rd) @ h_sr.unsqueeze(-3)
    h_sd = (-scattered if z_sd is None else widen(z_sd) - scattered) / (2 * ohms)
    return [h_sr, h_rd, h_sd, eye - 2 * ohms * admittance]


def absorb_fixed(hops: list[Tensor], free: np.ndarray, fixed: np.ndarray, phi: Tensor) -> list[Tensor]:
    """[h_sr, h_rd, h_sd, S] of the `free` elements alone, when the `fixed` ones keep the coefficients `phi`.

    A fixed element still passes waves between all the others, so it changes every one of the four.
    """
    h_sr, h_rd, h_sd, coupling = hops
    to_free, to_fixed = coupling[..., free, :], coupling[..., fixed, :]
    if not len(fixed):
        return [h_sr[..., free, :], h_rd[..., free], h_sd, to_free[..., free]]
    eye = torch.eye(len(fixed), dtype=phi.dtype, device=phi.device)
    response = phi[..., None] * arriving(to_fixed[..., fixed], phi, eye)

    def product(left: Tensor, right: Tensor) -> Tensor:
        return torch.einsum("...ij,...jk->...ik", left, right)

    from_source, from_free = product(response, h_sr[..., fixed, :]), product(response, to_fixed[..., free])
    return [
        h_sr[..., free, :] + product(to_free[..., fixed], from_source),
        h_rd[..., free] + product(h_rd[..., fixed], from_free),
        h_sd + product(h_rd[..., fixed], from_source),
        to_free[..., free] + product(to_free[..., fixed], from_free),
    ]
