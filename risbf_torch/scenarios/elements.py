"""Where the elements of a planar array are, and how much each radiates in each direction.

An array's own frame is that of 3GPP TR 38.901 and of Sionna: it faces +x, its columns are counted along +y,
and its rows from the top down, along -z.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch import checks

# A name, the exponent q of cos(angle)^q, or a function from unit vectors [..., 3] to power gains [...].
ElementPattern = str | float | Callable[[Tensor], Tensor]
_NAMES = ("isotropic", "aperture", "tr38901")


def check_element_pattern(name: str, pattern: Any) -> None:
    if isinstance(pattern, str):
        checks.one_of(name, pattern, _NAMES)
    elif not callable(pattern):
        checks.number(f"{name}, unless it is a name or a function,", pattern, 0)


def element_gain(pattern: ElementPattern, direction: Tensor, spacing: float) -> Tensor:
    """The power gain [...] over an isotropic antenna, towards unit vectors [..., 3] in the array's frame."""
    x, y, z = direction.unbind(-1)
    if callable(pattern):
        gain = checks.tensor("an element pattern's gain", pattern(direction))
        if gain.shape != x.shape or gain.is_complex() or not (gain.isfinite() & (gain >= 0)).all():
            raise ValueError(
                "an element pattern must map directions [..., 3] to real power gains [...] of at least 0, "
                f"got {gain.dtype} {list(gain.shape)} for {list(direction.shape)}"
            )
        return gain.detach().double()
    if not isinstance(pattern, str):
        return 2 * (pattern + 1) * x.relu() ** pattern * (x > 0)
    if pattern == "aperture":
        return 4 * math.pi * spacing**2 * x.relu()
    if pattern == "tr38901":  # its Table 7.3-1
        azimuth, elevation = torch.atan2(y, x).rad2deg(), z.clamp(-1, 1).asin().rad2deg()
        return 10 ** ((8 - (12 * (azimuth**2 + elevation**2) / 65**2).clamp(max=30)) / 10)
    return torch.ones_like(x)


def rotation(orientation: Tensor) -> Tensor:
    """The matrix whose columns are an array's own axes, from its angles [3] about z, y and x in radians."""
    matrix = torch.eye(3, dtype=torch.float64, device="cpu")
    for angle, (i, j) in zip(orientation.tolist(), ((0, 1), (2, 0), (1, 2)), strict=True):
        turn = torch.eye(3, dtype=torch.float64, device="cpu")
        turn[i, i] = turn[j, j] = math.cos(angle)
        turn[j, i], turn[i, j] = math.sin(angle), -math.sin(angle)
        matrix = matrix @ turn
    return matrix


def element_offsets(shape: tuple[int, int], spacing: float) -> Tensor:
    """Each element's offset [rows * columns, 3] from the centre, in the array's frame and in wavelengths."""
    rows, columns = (torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in shape)
    down, across = torch.cartesian_prod(rows, columns).unbind(-1)
    return spacing * torch.stack([torch.zeros_like(down), across, -down], -1)


class PlacedArray(NamedTuple):
    """A planar array in space.

    Attributes:
        centre: [count, 3], in metres. It has one row if it is the same in every realisation.
        axes: [3, 3], as `rotation` gives them.
        spacing: Between elements, in wavelengths.
        two_sided: Whether the elements radiate backwards as they do forwards, as those of a STAR panel do.
    """

    centre: Tensor
    axes: Tensor
    shape: tuple[int, int]
    spacing: float
    pattern: ElementPattern
    two_sided: bool = False

    def positions(self, wavelength_m: float) -> Tensor:
        """Every element's [count, rows * columns, 3], in metres."""
        return self.centre[:, None] + wavelength_m * element_offsets(self.shape, self.spacing) @ self.axes.T

    def gain(self, direction: Tensor) -> Tensor:
        """An element's power gain [...] towards the unit vectors [..., 3]."""
        own = direction @ self.axes
        if self.two_sided:
            own[..., 0].abs_()
        return element_gain(self.pattern, own, self.spacing)

    def depth(self, points: Tensor) -> Tensor:
        """How many metres [...] in front of the array the `points` [..., 3] are; negative behind it."""
        return (points - self.centre[0]) @ self.axes[:, 0]

    def on_side(self, points: Tensor, behind: bool) -> Tensor:
        """`points` [..., 3], mirrored in the array's plane where they are not on the wanted side."""
        depth = self.depth(points)[..., None]
        return points + ((-1 if behind else 1) * depth.abs() - depth) * self.axes[:, 0]
