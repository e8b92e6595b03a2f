"""Checks that the answer of a user's method is one that the hardware could use."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_precoder

# Relative. It allows for single precision, and amounts to under 0.001 dB.
TOLERANCE = 1e-4


class InfeasibleError(ValueError):
    """A method's answer has the wrong form, or breaks a constraint that the other methods obey."""


def checked_precoder(precoder: Any, channels: Channels) -> Tensor:
    """Return `precoder` in the shape of `Solution.precoder`, if it keeps to the power budget."""
    full = check_precoder(precoder, channels).detach().to(channels.dtype)
    full = _for_each_channel("precoder", full, 4, channels)
    n_users, _, n_streams = full.shape[-3:]
    power = float(full.abs().square().sum((-3, -2, -1)).max())
    if power > n_users * n_streams * (1 + TOLERANCE):
        raise ValueError(
            f"the precoder is over the power budget: its squared norm reaches {power:.6g}, and must be at "
            f"most n_users * n_streams = {n_users * n_streams}{' on each subcarrier' * channels.wideband}"
        )
    full = full.expand(-1, channels.n_subcarriers, -1, -1, -1)
    full = full if channels.multiuser else full[:, :, 0]
    return full if channels.wideband else full[:, 0]


def checked_setting(answer: Any, panel: Panel, channels: Channels) -> tuple[Tensor | None, Tensor]:
    """The states and coefficients that `answer` stands for, if `panel` can set them.

    Args:
        answer: Integer states [..., n_ris], or coefficients shaped like `Solution.phi`.
        panel: The hardware.
        channels: With one batch dimension.

    Returns:
        `Solution.states` and `Solution.phi`.
    """
    given = checks.tensor("the RIS setting", answer).detach().to(channels.device)
    name, n_ris = "the RIS setting", channels.n_ris
    table = _table(panel, n_ris, two_sided=channels.behind is not None).to(channels.device)
    if given.is_complex() or given.is_floating_point():
        phi = _for_each_channel(name, channels.check_phi(name, given), 2, channels).to(torch.complex128)
        if panel.continuous:
            return None, _checked_phases(phi, panel, n_ris).to(channels.dtype)
        fits = _matching_states(phi, table)
    elif given.shape[-1:] != (n_ris,):
        raise ValueError(f"the states must have shape [..., {n_ris}], got {list(given.shape)}")
    else:
        fits = _named_states(_for_each_channel(name, given.long(), 1, channels), panel)
    states = _wired_states(fits, panel)
    return states, _coefficients(states, table).transpose(0, 1).squeeze(1).to(channels.dtype)


def checked_patterns(patterns: Any, panel: Panel, n_ris: int) -> Tensor:
    """Pilot patterns [n_patterns, n_ris] or [n_subcarriers, n_patterns, n_ris], from states or coefficients.

    Coefficients are taken as they are, since measured ones differ a little from the panel's.
    """
    given = checks.tensor("patterns", patterns).detach().cpu()
    if given.ndim not in (2, 3) or given.shape[-1] != n_ris or not given.numel():
        raise ValueError(f"patterns must have shape [n_patterns, {n_ris}], got {list(given.shape)}")
    if given.is_complex() or given.is_floating_point():
        return given
    if given.ndim != 2:
        raise ValueError(f"all subcarriers share the states [n_patterns, {n_ris}], got {list(given.shape)}")
    states = _wired_states(_named_states(given.long(), panel), panel)
    return _coefficients(states, _table(panel, n_ris, two_sided=False)).squeeze(0)


def _table(panel: Panel, n_ris: int, two_sided: bool) -> Tensor:
    """The states [K or 1, sides, n_ris, n_states]: reflection, then transmission if a STAR panel needs it."""
    sides = [panel.states] + ([panel.transmission] if two_sided and panel.transmission is not None else [])
    return torch.stack(sides, 1).expand(-1, -1, n_ris, -1)


def _coefficients(states: Tensor, table: Tensor) -> Tensor:
    """The coefficients [K or 1, count, sides * n_ris] of `states` [count, n_ris]."""
    elements = torch.arange(states.shape[1], device=states.device)
    return table[:, :, elements, states].transpose(1, 2).flatten(2)


def _for_each_channel(name: str, value: Tensor, n_item_dims: int, channels: Channels) -> Tensor:
    batch = tuple(value.shape[:-n_item_dims])
    if batch not in ((), (1,), channels.batch_shape):
        raise ValueError(
            f"{name} must have the batch shape {list(channels.batch_shape)} of the channels that the method "
            f"was called with, got {list(batch)}"
        )
    return value.expand(*channels.batch_shape, *value.shape[-n_item_dims:])


def _named_states(states: Tensor, panel: Panel) -> Tensor:
    """Integer `states` [count, n_ris] as a mask [count, n_ris, n_states]."""
    if panel.continuous:
        raise ValueError("continuous phases have no integer states; give complex coefficients")
    if states.min() < 0 or states.max() >= panel.n_states:
        raise ValueError(
            f"the panel cannot set integer states from {int(states.min())} to {int(states.max())}, only "
            f"0 to {panel.n_states - 1}; coefficients must be floating-point or complex"
        )
    return states[..., None] == torch.arange(panel.n_states, device=states.device)


def _matching_states(phi: Tensor, table: Tensor) -> Tensor:
    """Which states [count, n_ris, n_states] have the coefficients `phi` [count, K or 1, sides * n_ris]."""
    phi, limit = phi.unflatten(-1, (-1, table.shape[2])), TOLERANCE * table.abs().max()
    if phi.shape[2] > table.shape[1]:
        raise ValueError("the panel cannot set transmission coefficients, since it is not a STAR panel")
    each = table[:, : phi.shape[2]].unbind(-1)
    fits = torch.stack([((phi - state).abs() <= limit).flatten(1, 2).all(1) for state in each], -1)
    if not fits.any(-1).all():
        channel, element = (~fits.any(-1)).nonzero()[0].tolist()
        values = " and ".join(f"{value:.4g}" for value in phi[channel, 0, :, element].tolist())
        raise ValueError(
            f"the panel cannot set element {element} to {values}: it must be one of its {len(each)} states"
            f"{', the same one on all subcarriers' * (phi.shape[1] > 1)}; round to them, or give compare "
            "the method's bits or panel"
        )
    return fits


def _wired_states(fits: Tensor, panel: Panel) -> Tensor:
    """States [count, n_ris] from the mask `fits` that respect the stuck elements and the groups."""
    lines = _lines(panel, fits.shape[1]).to(fits.device)
    misfits = torch.zeros_like(fits, dtype=torch.int32).index_add(1, lines, (~fits).int())
    allowed = misfits[:, lines] == 0
    if not allowed.any(-1).all():
        raise _split_group(int((~allowed.any(-1)).nonzero()[0, 1]))
    states = allowed.byte().argmax(-1)
    for element, state in panel.stuck.items():
        if not fits[:, element, state].all():
            raise ValueError(f"the panel cannot set element {element}, which is stuck in state {state}")
        states[:, element] = state
    return states


def _checked_phases(phi: Tensor, panel: Panel, n_ris: int) -> Tensor:
    """The coefficients [count, n_ris] of a continuous panel, from `phi` [count, K or 1, n_ris]."""
    if phi.shape[-1] != n_ris:
        raise ValueError("the panel cannot set transmission coefficients, since it is not a STAR panel")
    amplitude = panel.amplitude
    limit = TOLERANCE * amplitude
    if ((phi - phi[:, :1]).abs() > limit).any():
        raise ValueError("the panel cannot set coefficients that differ between the subcarriers")
    phi = phi[:, 0]
    wrong = (phi.abs() - amplitude).abs() > limit
    for element, value in panel.stuck.items():
        if ((phi[:, element] - value).abs() > limit).any():
            raise ValueError(f"the panel cannot set element {element}, which is stuck at {value:.4g}")
        wrong[:, element] = False
    if wrong.any():
        raise ValueError(
            f"the panel cannot set a coefficient of modulus {float(phi[wrong][0].abs()):.6g}: with "
            f"continuous phases it must be {amplitude:g} * exp(1j * phase)"
        )
    split = (phi - phi[:, _lines(panel, n_ris).to(phi.device)]).abs() > limit
    if split.any():
        raise _split_group(int(split.nonzero()[0, 1]))
    return phi


def _lines(panel: Panel, n_ris: int) -> Tensor:
    """For each element [n_ris], the first working element on its control line; itself if it is stuck."""
    labels, elements = panel.labels(n_ris), torch.arange(n_ris, device="cpu")
    labels[list(panel.stuck)] = n_ris + elements[list(panel.stuck)]
    first = elements.new_full((2 * n_ris,), n_ris).scatter_reduce(0, labels, elements, "amin")
    return first[labels]


def _split_group(element: int) -> ValueError:
    return ValueError(
        f"the panel cannot set element {element} apart from its group, which shares one control line"
    )
