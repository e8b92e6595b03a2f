"""Matrices as sums of paths, each a column times a row."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, peak

_NOISE = 4  # what is left of a matrix is rounding, once it is within this many ulps of the whole
_CHUNK_ENTRIES = 2**20


def factorise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Hops for `matrices` [..., n, rows, columns], with `rank` paths side by side for each of the n.

    Returns:
        [..., n * rank, columns] and [..., rows, n * rank]. A matrix of lower rank has paths of zero.
    """
    if min(matrices.shape[-2:]) == 1 or matrices.requires_grad or matrices.is_meta:
        return plain_paths(matrices, peak(matrices, 3).sqrt())
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    chunks = [_peel(chunk) for chunk in flat.split(max(1, _CHUNK_ENTRIES // flat[0].numel()))]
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


def _peel(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Take out the strongest row's direction until rounding is left: rows and columns [n, rank, ...]."""
    size = peak(matrices, 2)[:, None, None].clamp_min(torch.finfo(matrices.dtype).tiny)
    rest = matrices * (1 / size).to(matrices.real.dtype)
    powers = energy(rest)
    floor = powers.sum(-1) * (_NOISE * torch.finfo(rest.dtype).eps) ** 2
    rows: list[Tensor] = []
    columns = []
    for _ in range(min(rest.shape[-2:])):
        live = powers.sum(-1) > floor
        if rows and not live.any():
            break
        top, index = powers.max(-1)
        row = (
            rest.take_along_dim(index[:, None, None], 1)
            * (top.rsqrt().nan_to_num(0, 0) * live)[:, None, None]
        )
        column = (rest * row.conj()).sum(-1, keepdim=True)
        rest = rest - column * row
        powers = energy(rest)
        # Both sides get the root of the path's strength, as hops that were measured apart might.
        strength = (energy(column, 2).sqrt()[:, None, None] * size).sqrt()
        rows.append(row * strength.to(powers.dtype))
        columns.append(column.mT * (size / strength.clamp_min(1e-300)).to(powers.dtype).nan_to_num(0, 0))
    return torch.cat(rows, 1), torch.cat(columns, 1)
