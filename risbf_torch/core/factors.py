"""Matrices as sums of paths, each a column times a row."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import energy, inverse_root, peak

_NOISE = 4  # what is left of a matrix is rounding, once it is within this many ulps of the whole
_CHUNK_ENTRIES = 2**20


def factorise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Hops for `matrices` [..., n, rows, columns], with `rank` paths side by side for each of the n.

    A matrix's paths depend on that matrix alone, and not on whether a gradient is wanted. The solvers
    start from the paths, so their results would otherwise depend on those too.

    Returns:
        [..., n * rank, columns] and [..., rows, n * rank]. A matrix of lower rank has paths of zero.
    """
    if min(matrices.shape[-2:]) == 1:
        return plain_paths(matrices, peak(matrices, 3).sqrt())
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    # A matrix of zeros has no size of its own, and takes that of its channel.
    own, common = peak(matrices, 2), peak(matrices, 3)[..., None]
    sizes = torch.where(own > 0, own, torch.where(common > 0, common, 1)).reshape(-1)
    length = max(1, _CHUNK_ENTRIES // flat[0].numel())
    chunks = [_peel(*chunk) for chunk in zip(flat.split(length), sizes.split(length), strict=True)]
    rank = max(rows.shape[1] for rows, _ in chunks)
    rows, columns = (
        torch.cat([torch.nn.functional.pad(x, (0, 0, 0, rank - x.shape[1])) for x in side])
        for side in zip(*chunks, strict=True)
    )
    lead = matrices.shape[:-3]
    return rows.view(*lead, -1, rows.shape[-1]), columns.view(*lead, -1, columns.shape[-1]).mT.contiguous()


def plain_paths(matrices: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Like `factorise`, with `scale` [...] times an identity on the smaller side, so differentiable."""
    count, n_rows, n_columns = matrices.shape[-3:]
    if n_rows > n_columns:
        first, second = plain_paths(matrices.mT, scale)
        return second.mT.contiguous(), first.mT.contiguous()
    scale = torch.where(scale > 0, scale, 1).to(matrices.real.dtype)[..., None, None]
    eye = torch.eye(n_rows, dtype=matrices.dtype, device=matrices.device)
    return matrices.flatten(-3, -2) * (1 / scale), eye.repeat(1, count) * scale


def _peel(matrices: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Take out the strongest row's direction until rounding is left: rows and columns [n, rank, ...].

    `sizes` [n] are about the largest entry of each of `matrices` [n, rows, columns].
    """
    size = sizes[:, None, None].clamp_min(torch.finfo(matrices.dtype).tiny)
    real, eps = matrices.real.dtype, torch.finfo(matrices.dtype).eps
    rest = matrices * (1 / size).to(real)
    powers = energy(rest)
    floor = powers.detach().sum(-1) * (_NOISE * eps) ** 2
    rows: list[Tensor] = []
    columns = []
    for _ in range(min(rest.shape[-2:])):
        live = powers.sum(-1) > floor
        if rows and checks.has_values(live) and not live.any():
            break
        top, index = powers.max(-1)
        row = rest.take_along_dim(index[:, None, None], 1) * (inverse_root(top) * live)[:, None, None]
        column = (rest * row.conj()).sum(-1, keepdim=True)
        rest = rest - column * row
        powers = energy(rest)
        # Both sides get the root of the path's strength, as hops that were measured apart might.
        root = torch.where(live, energy(column, 2), 1).pow(0.25)[:, None, None]
        rows.append(row * root)
        columns.append(column.mT / root)
    if matrices.requires_grad and not (checks.has_values(live) and live.all()):
        # A gradient may raise a matrix's rank. More paths carry it, which add nothing to the matrix and are
        # too faint to move a start.
        faint = torch.full_like(floor, eps**0.6)
        first, second = plain_paths((rest - rest.detach())[:, None], faint)
        rows.append(first)
        columns.append(second.mT)
    return torch.cat(rows, 1) * size.sqrt().to(real), torch.cat(columns, 1) * size.sqrt().to(real)
