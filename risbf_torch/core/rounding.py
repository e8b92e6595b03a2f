"""Rounding of any reflection coefficients to those that a panel can set, with a gradient."""

from __future__ import annotations

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import power, project_circle
from risbf_torch.core.panel import Panel


def round_to_panel(coefficients: Tensor | ArrayLike, panel: Panel) -> Tensor:
    """The nearest reflection coefficients that `panel` can set, in a form that a network can train through.

    Each control line takes the state with the least squared distance to its elements' coefficients, and
    stuck elements keep their own. Rounding has no useful derivative, so the backward pass uses that of a
    soft choice, sum_m softmax_m(-|z - s_m|^2 / d^2) s_m, where s_m are the states and d is their typical
    spacing. With continuous phases the result is amplitude * z / |z|, and its gradient is exact.

    Args:
        coefficients: z [..., n_ris], of about the states' size. For phases in radians, give exp(1j * phases).
            For a STAR panel it is [..., 2 * n_ris]: the reflection, and then the transmission coefficients.
            Of a solution, that is `torch.cat([solution.reflection, solution.transmission], -1)`. Its `phi`
            lacks the second half unless its channels had `behind`.
        panel: The hardware. States that vary with frequency are compared by their mean over the band.

    Returns:
        Complex coefficients shaped like z, with a subcarrier axis before the last if the states vary with
        frequency.
    """
    return nearest_setting(coefficients, panel)[1]


def nearest_setting(coefficients: Tensor | ArrayLike, panel: Panel) -> tuple[Tensor | None, Tensor]:
    """The states [..., n_ris] (None for continuous phases) and the coefficients of `round_to_panel`."""
    _check_panel(panel)
    given = checks.tensor("coefficients", coefficients)
    if not given.ndim or not given.shape[-1] or not (given.is_complex() or given.is_floating_point()):
        raise ValueError(
            f"coefficients must be complex or real [..., n_ris], got {given.dtype} {list(given.shape)}"
        )
    checks.finite("coefficients", given)
    z = given.to(checks.complex_dtype(given))
    n_sides = 1 if panel.transmission is None else 2
    if z.shape[-1] % n_sides:
        raise ValueError(f"coefficients must be [..., 2 * n_ris] for a STAR panel, got {list(z.shape)}")
    n_ris = z.shape[-1] // n_sides
    lines = _Lines(panel, n_ris, z.device)
    if panel.continuous:
        phi = panel.amplitude * project_circle(lines.mean(z[..., None])[..., 0])
        return None, lines.with_stuck(phi)

    table = _table(panel).to(z.device, z.dtype).expand(-1, -1, n_ris, -1)
    centres, z = table.mean(0), z.unflatten(-1, (n_sides, n_ris))
    # |z - s|^2 without the term |z|^2, which is the same for every state and would swamp a large z.
    distances = lines.mean((power(centres) - 2 * (z[..., None] * centres.conj()).real).sum(-3))
    states = lines.with_stuck(distances.argmin(-1))
    phi = coefficients_of(states, panel).to(z.dtype)
    if not distances.requires_grad:
        return states, phi
    mix = (-distances / _squared_spacing(panel)).softmax(-1) * lines.free[:, None]
    soft = (mix[..., None, None, :, :] * table).sum(-1).reshape(phi.shape)
    return states, phi + (soft - soft.detach())


def coefficients_of(states: Tensor, panel: Panel) -> Tensor:
    """The coefficients of integer `states` [..., n_ris], shaped like the result of `round_to_panel`."""
    table = _table(panel).to(states.device).expand(-1, -1, states.shape[-1], -1)
    phi = table[:, :, torch.arange(states.shape[-1], device=states.device), states]
    phi = phi.movedim((0, 1), (-3, -2)).flatten(-2)
    return phi if len(table) > 1 else phi[..., 0, :]


def _table(panel: Panel) -> Tensor:
    """The states [1 or n_subcarriers, n_sides, 1 or n_ris, n_states]. Only a STAR panel has a second side."""
    return torch.stack([side for side in (panel.states, panel.transmission) if side is not None], 1)


def _check_panel(panel: Panel) -> None:
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, such as Panel(bits=1), got {type(panel).__name__}")


def _squared_spacing(panel: Panel) -> float:
    """The mean squared distance from a state to its nearest different one, on up to 16 of the elements."""
    centres = _table(panel).mean(0)
    centres = centres[:, :: -(-centres.shape[1] // 16)]
    gaps = power(centres[..., None] - centres[..., None, :]).sum(0)
    nearest = torch.where(gaps > 0, gaps, torch.inf).amin(-1)
    return float(nearest[nearest.isfinite()].mean().nan_to_num(1))


class _Lines:
    """The control line of each element, and which elements are stuck."""

    def __init__(self, panel: Panel, n_ris: int, device: torch.device) -> None:
        self.labels, self.stuck = panel.labels(n_ris).to(device), panel.stuck
        self.free = torch.ones(n_ris, dtype=torch.bool, device=device)
        self.free[list(self.stuck)] = False

    def mean(self, values: Tensor) -> Tensor:
        """Replace each row of `values` [..., n_ris, m] by the mean over the free elements of its line."""
        counts = torch.zeros_like(self.labels).index_add(0, self.labels, self.free.long()).clamp_min(1)
        sums = torch.zeros_like(values).index_add(-2, self.labels, values * self.free[:, None])
        return (sums / counts[:, None]).index_select(-2, self.labels)

    def with_stuck(self, values: Tensor) -> Tensor:
        """`values` [..., n_ris] with the stuck elements' own states, or coefficients if continuous."""
        fixed = values.new_zeros(len(self.free))
        fixed[list(self.stuck)] = values.new_tensor(list(self.stuck.values()))
        return torch.where(self.free, values, fixed)
