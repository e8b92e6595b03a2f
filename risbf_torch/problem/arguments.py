"""The checks of a solver's arguments, which turn one call into a `Batch`."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.coupling import MOST_PASSIVE_GAIN
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels, check_precoder, check_weights, snr_tensor
from risbf_torch.core.solution import Solution
from risbf_torch.core.star import nearest_states
from risbf_torch.core.utility import Utility
from risbf_torch.problem.batch import Batch

P = ParamSpec("P")
R = TypeVar("R")


def eagerly(function: Callable[P, R]) -> Callable[P, R]:
    """Keep torch's tracers out of `function`, which branches on data and may call the kernel.

    `torch.compiler.disable` as a decorator would import the compiler, which takes a second.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        checks.untraced()
        return function(*args, **kwargs)

    return call


def checked_batch(
    channels: Channels,
    snr_db: Any,
    n_streams: int,
    panel: Panel | None,
    weights: Any = None,
    utility: Utility = "sum",
    start: Any = None,
    precoder: Any = None,
) -> Batch:
    """Check the arguments of `solve` or of `DACBPG.forward`. A `panel` of None means no RIS."""
    check_channels(channels)
    check_streams(n_streams, channels.n_tx, channels.n_rx, channels.multiuser)
    if utility != "sum" and not channels.multiuser:
        raise ValueError(f"utility={utility!r} weighs users, and needs channels with multiuser=True")
    if panel is not None:
        _check_surface(channels, panel)
    given = {}
    if start is not None:
        given["start"] = _checked_start(start, channels, panel)
    if precoder is not None:
        if channels.n_users > 1:
            raise ValueError(
                "precoder cannot start several users, who are solved on the dual uplink; give start"
            )
        given["precoder"] = check_precoder(precoder, channels, n_streams).to(channels.dtype)
    snr, weights = snr_tensor(snr_db, channels.device), check_weights(weights, channels)
    batch = Batch(channels, snr, n_streams, panel, weights, utility, given)
    checks.no_tangents(*batch.hops, snr, weights, *given.values())
    if not math.prod(batch.shape):
        raise ValueError(f"the batch must hold at least one channel, got shape {list(batch.shape)}")
    _warn_of_snr_axis(channels, snr)
    _warn_of_element_order(channels, panel)
    return batch


def check_streams(n_streams: int, n_tx: int, n_rx: int, multiuser: bool) -> None:
    """Refuse more streams than the antennas can carry."""
    if checks.whole("n_streams", n_streams) > min(n_tx, n_rx):
        raise ValueError(
            f"n_streams must be at most {min(n_tx, n_rx)} with {n_tx} transmit and {n_rx} receive "
            f"antennas{' for each user' * multiuser}, got {n_streams}"
        )


def _check_surface(channels: Channels, panel: Panel) -> None:
    """Refuse a panel that cannot be the one that the channels describe."""
    behind = channels.behind
    if behind is not None and checks.has_values(behind) and behind.any() and panel.transmission is None:
        raise ValueError(
            "the channels have users behind the panel, but the panel cannot transmit; give "
            "panel=Panel.star(...) or Panel(states=..., transmission=...)"
        )
    if channels.coupling is None:
        return
    if panel.transmission is not None:
        raise ValueError(
            "a panel with transmission cannot go with coupling: coupled STAR panels are not modelled"
        )
    states = (
        [panel.amplitude, *panel.stuck.values()] if panel.continuous else [panel.states.abs().max().item()]
    )
    if (largest := max(map(abs, states))) > MOST_PASSIVE_GAIN:
        raise ValueError(
            "with coupling, the panel's states must give out no more power than they take, or the loop "
            f"between the elements may oscillate; got a modulus of {largest:.5g}, wanted at most 1"
        )


def _checked_start(start: Any, channels: Channels, panel: Panel | None) -> Tensor:
    """The argument `start` as integer states or as coefficients, [..., 1 or K, n_ris]."""
    lead = start.rate.shape if isinstance(start, Solution) else None
    given = checks.tensor("start", start.phi if isinstance(start, Solution) else start)
    are_coefficients = given.is_complex() or given.is_floating_point()
    first = (
        (channels if are_coefficients else channels.with_behind(None))
        .check_phi("start", given, lead)
        .detach()
    )
    if are_coefficients:
        if first.shape[-1] == channels.n_ris or panel is None or panel.transmission is None:
            return first[..., : channels.n_ris].to(channels.dtype)
        return nearest_states(first, panel.states, panel.transmission)
    first = first.long()
    if panel is not None and panel.n_states and checks.has_values(first):
        for extreme in first.aminmax():
            checks.whole("each state of start", int(extreme), 0, panel.n_states - 1)
    return first


def _warn_of_snr_axis(channels: Channels, snr_db: Tensor) -> None:
    """Sionna lines one value for each example up with the first axis; broadcasting takes the last."""
    shape = channels.batch_shape
    if channels.wideband and len(shape) > 1 and snr_db.shape == shape[:1] != (1,):
        warnings.warn(
            f"snr_db [{shape[0]}] broadcasts along the last axis of the batch {list(shape)}; for one value "
            f"for each example, give it the shape {[shape[0]] + [1] * (len(shape) - 1)}",
            stacklevel=5,
        )


def _warn_of_element_order(channels: Channels, panel: Panel | None) -> None:
    """A panel's rows and columns mean other elements on channels that are numbered by columns."""
    if channels.element_order == "columns" and panel is not None and min(panel.shape or (1,)) > 1:
        warnings.warn(
            f"these channels number the elements column by column, as Sionna does, but a panel of shape "
            f"{panel.shape} numbers them row by row, so its groups and its grid of states are scrambled; "
            f"give shape={panel.shape} to from_paths or from_ofdm",
            stacklevel=5,
        )
