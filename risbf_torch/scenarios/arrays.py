"""Planar and linear arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.scenarios.randomness import Draws

Size = int | tuple[int, int]


def grid(name: str, size: Size) -> tuple[int, int]:
    """(rows, columns). A plain count becomes the squarest rectangle that holds it exactly."""
    if isinstance(size, Sequence) and len(size) == 2:
        return checks.whole(f"{name} rows", size[0]), checks.whole(f"{name} columns", size[1])
    count = checks.whole(name, size, 1, 10**9)
    rows = next(rows for rows in range(math.isqrt(count), 0, -1) if count % rows == 0)
    return rows, count // rows


def random_responses(draws: Draws, shape: tuple[int, int], spacing: float, n_rays: int) -> Tensor:
    """Unit-modulus responses [count, n_rays, rows * columns] at uniformly random azimuth and elevation.

    Elements are numbered row by row, and `spacing` is in wavelengths.
    """
    azimuth = 2 * math.pi * (draws.uniform(n_rays, 1) - 0.5)
    elevation = math.pi * (draws.uniform(n_rays, 1) - 0.5)
    up = draws.turns(spacing * elevation.sin() * torch.arange(shape[0], device="cpu"))
    across = draws.turns(spacing * azimuth.sin() * elevation.cos() * torch.arange(shape[1], device="cpu"))
    return (up[..., None] * across[..., None, :]).flatten(-2)
