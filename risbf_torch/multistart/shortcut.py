"""The short way to the kernel for one plain channel at a time, as when a channel is tracked."""

from __future__ import annotations

from typing import Any

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import MAX_SNR_DB
from risbf_torch.core.solution import Solution
from risbf_torch.multistart.backends import load_kernel
from risbf_torch.multistart.passes import SMALL_PANEL
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.schedule import NORMALISED, Schedule, Start

_MOST_KEPT = 32
_prepared: dict[tuple[Any, ...], Any] = {}


def is_one_channel(channels: Any, snr_db: Any) -> bool:
    """Whether `solve_one` may be asked."""
    return (
        type(channels) is Channels
        and type(snr_db) in (float, int)
        and abs(snr_db) <= MAX_SNR_DB
        and channels.batch_shape in ((), (1,))
        and not channels.multiuser
        and channels.error is channels.coupling is channels.behind is None
        and channels.element_order == "rows"
        and channels.h_sr.is_cpu
    )


def solve_one(
    channels: Channels, snr_db: Any, n_streams: int, panel: Panel, schedule: Schedule, start: str
) -> Solution | None:
    """What `Passes` would find, where that takes a single descent. Otherwise None."""
    if start not in ("static", "spectral") or (schedule.rule == NORMALISED and channels.n_ris <= SMALL_PANEL):
        return None
    hops = channels.hops
    checks.no_tangents(*hops)
    key = (
        n_streams,
        type(n_streams),
        panel,
        start,
        channels.dtype,
        channels.wideband,
        *[h.shape for h in hops],
    )
    if (repeat := _prepared.get(key)) is None:
        if len(_prepared) >= _MOST_KEPT:
            _prepared.clear()
        repeat = _prepared[key] = _prepare(checked_batch(channels, snr_db, n_streams, panel), start)
    return repeat(hops, snr_db, schedule) if repeat else None


def _prepare(batch: Batch, start: str) -> Any:
    kernel, relaxation = load_kernel(), batch.relaxation
    whole = [hop.numel() for hop in batch.hops] == [hop.numel() for hop in batch.channels.hops]
    whole = whole and batch.panel is not None and batch.panel.transmission is None
    if isinstance(kernel, str) or not (whole and relaxation.is_plain and batch.wiring.same_elements):
        return False
    return kernel.Repeat(batch, Start(relaxation.static if start == "static" else None))
