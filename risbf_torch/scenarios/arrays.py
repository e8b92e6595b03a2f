"""Planar and linear arrays: their sizes, their positions and their responses to plane waves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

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
    return plane_wave(draws, shape, spacing * elevation.sin(), spacing * azimuth.sin() * elevation.cos())


def plane_wave(draws: Draws, shape: tuple[int, int], row_turns: Tensor, column_turns: Tensor) -> Tensor:
    """exp(2j pi (r row_turns + c column_turns)) in row r and column c, as [..., rows * columns].

    `row_turns` and `column_turns` [..., 1] are the phase steps between neighbours, in turns.
    """
    rows = draws.turns(row_turns * torch.arange(shape[0], device="cpu"))
    columns = draws.turns(column_turns * torch.arange(shape[1], device="cpu"))
    return (rows[..., None] * columns[..., None, :]).flatten(-2)


def points(name: str, value: Any, shape: tuple[int, ...] = (3,)) -> Tensor:
    """Check that `value` holds coordinates or angles of the given shape, and return them in double precision.

    A size of -1 in `shape` stands for any count.
    """
    wanted = "three finite numbers"
    if len(shape) == 2:
        wanted = f"{shape[0] if shape[0] > 0 else 'one or more'} rows of {wanted}"
    try:
        given = checks.tensor(name, value).detach()
    except ValueError:
        raise ValueError(f"{name} must be {wanted}, got {value!r}") from None
    fits = given.ndim == len(shape) and all(
        n in (size, -1) for n, size in zip(shape, given.shape, strict=True)
    )
    if not fits or given.is_complex() or not given.numel() or not given.isfinite().all():
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return given.to("cpu", torch.float64)


def point_in_box(draws: Draws, corners: Tensor) -> Tensor:
    """A uniformly random point [count, 3] in the box with the opposite `corners` [2, 3]."""
    return corners[0] + (corners[1] - corners[0]) * draws.uniform(3)
