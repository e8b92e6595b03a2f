"""The short way to the kernel for one plain channel at a time, as when a channel is tracked.

It takes only arguments that are plainly valid. Anything else goes the long way, which names the fault.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import as_array
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import MAX_SNR_DB
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import UTILITIES, Utility
from risbf_torch.multistart.backends import kernel_for
from risbf_torch.multistart.passes import Passes
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.problem.batch import Batch

_MOST_KEPT = 32
_prepared: dict[tuple[Any, ...], Any] = {}


def is_one_channel(channels: Any) -> bool:
    """Whether `solve_one` may be asked."""
    return (
        type(channels) is Channels
        and channels.batch_shape in ((), (1,))
        and channels.error is channels.coupling is channels.behind is None
        and channels.element_order == "rows"
        and channels.h_sr.is_cpu
    )


def solve_one(
    passes: Passes,
    channels: Channels,
    snr_db: Any,
    n_streams: int,
    panel: Panel,
    weights: Any = None,
    utility: Utility = "sum",
    start: Any = None,
) -> Solution | None:
    """What `passes` would find, where that takes a single descent of the kernel. Otherwise None."""
    if type(snr_db) is not float:
        snr = _plain_array(snr_db, "iuf")
        snr_db = math.nan if snr is None or snr.shape not in ((), channels.batch_shape) else snr.item()
    if not abs(snr_db) <= MAX_SNR_DB:
        return None
    if weights is not None:
        weights = _plain_array(weights, "iuf") if channels.multiuser else None
        if (
            weights is None
            or weights.shape != (channels.n_users,)
            or not 0 <= weights.min() <= weights.max() < math.inf
        ):
            return None
    if utility not in UTILITIES or passes.effort > 1 or checks.is_transformed():
        return None
    checks.no_tangents(*channels.hops)
    hops = []
    for hop in channels.hops:
        if hop.requires_grad:
            return None
        hops.append(np.ascontiguousarray(as_array(hop)))
    plan = passes.start, passes.seed, passes.schedule.rule, passes.until_converged, passes.training, utility
    layout = channels.dtype, channels.wideband, channels.multiuser, *[hop.shape for hop in hops]
    key = n_streams, type(n_streams), panel, plan, layout
    if (prepared := _prepared.get(key)) is None:
        if len(_prepared) >= _MOST_KEPT:
            _prepared.clear()
        batch = checked_batch(channels, 0.0, n_streams, panel, None, utility)
        prepared = _prepared[key] = _prepare(passes, batch)
    if not prepared:
        return None
    setting = None if start is None else _plain_setting(start, channels, prepared.states)
    if start is not None and setting is None:
        return None
    return prepared(hops, snr_db, passes.schedule_for(channels.n_users), weights, setting)


def _plain_array(value: Any, kinds: str) -> np.ndarray | None:
    """`value` as an array, if it is numbers of one of NumPy's `kinds` and needs no derivative."""
    if isinstance(value, Tensor):
        checks.no_tangents(value)
        if value.requires_grad or not value.is_cpu or value.element_size() < 4:
            return None
        array = value.numpy(force=True)
    elif isinstance(value, int | float | np.ndarray | np.generic) or (
        isinstance(value, list | tuple) and all(type(each) in (int, float) for each in value)
    ):
        array = np.asarray(value)
    else:
        return None
    return array if array.dtype.kind in kinds and array.itemsize >= 4 else None


def _plain_setting(start: Any, channels: Channels, states: np.ndarray) -> np.ndarray | None:
    """The argument `start` as a setting [n_ris] or [1, n_ris], as `Relaxation.setting_of` would round it."""
    shapes = (channels.n_ris,), (*channels.batch_shape, channels.n_ris)
    if type(start) is Solution and start.states is not None:
        # Rounding costs more than to see that the solution's own states give its coefficients.
        phi, own = as_array(start.phi), as_array(start.states)
        try:
            if phi.shape in shapes and states[own].tobytes() == phi.tobytes():
                return own
        except IndexError:  # they are another panel's states
            pass
    given = _plain_array(start.phi if isinstance(start, Solution) else start, "iufc")
    if given is None or given.shape not in shapes:
        return None
    given = given.reshape(1, -1)
    if given.dtype.kind in "iu":
        return given if given.astype(np.uint64).max() < len(states) else None  # a negative one becomes huge
    if not np.isfinite(given.sum()):
        return None
    if not len(states):
        return np.exp(1j * np.angle(given))
    return abs(given - states[:, None]).argmin(0)[None]


def _prepare(passes: Passes, batch: Batch) -> Any:
    """The kernel's `Repeat` for calls like `batch`, or False if they need more than that does."""
    relaxation, channels = batch.relaxation, batch.channels
    whole = [hop.numel() for hop in batch.hops] == [hop.numel() for hop in channels.hops]
    plain = whole and relaxation.is_plain and batch.wiring.same_elements
    plain = plain and batch.panel is not None and batch.panel.transmission is None
    if not plain or channels.multiuser != (batch.n_users > 1) or not passes.is_one_descent(batch):
        return False
    if isinstance(kernel_for(batch), str):
        return False
    from risbf_torch.kernels.repeat import Repeat  # it needs Numba, which is now known to work

    return Repeat(batch, passes.first_start(batch))
