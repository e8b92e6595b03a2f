"""Larger problems made of smaller ones: one RIS setting for many fading draws, and several panels as one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, overload

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels


def statistical_csi(draws: Channels) -> Channels:
    """Channels for which the solvers choose one RIS setting for all fading draws, and a precoder for each.

    The rate is then the mean over the draws, which estimates the ergodic rate. Subcarriers share a setting
    in the same way, so the result is wideband, with one subcarrier for each draw.

    Args:
        draws: Channels whose last batch dimension counts the draws. If they are wideband with K subcarriers,
            draw d and subcarrier k become subcarrier d * K + k.
    """
    check_channels(draws)
    if not draws.batch_shape:
        raise ValueError(
            "draws must have a batch dimension that counts the fading draws, got one realisation"
        )
    parts = {}
    for name, part in draws.parts.items():
        part = part if draws.wideband else part.unsqueeze(-1 - draws.item_dims(name))
        n_axes = draws.item_dims(name) - draws.wideband
        lead, item = part.shape[: -n_axes - 1], part.shape[-n_axes:]
        if name == "coupling" and part.shape[-4:-2].numel() == 1:  # shared by all, and too large to repeat
            parts[name] = part.reshape(*lead[:-1], 1, *item)
        else:
            whole = part.expand(*lead[:-1], draws.batch_shape[-1], draws.n_subcarriers, *item)
            parts[name] = whole.flatten(-n_axes - 2, -n_axes - 1)
    build = Channels.from_cascaded if draws.is_cascaded else Channels
    pooled = build(**parts, wideband=True, multiuser=draws.multiuser).with_element_order(draws.element_order)

    def common(name: str, advice: str) -> Tensor | None:
        values, axis = getattr(draws, name), len(draws.batch_shape) - 1
        if values is not None and (values != values.narrow(axis, 0, 1)).any():
            raise ValueError(f"{name} must be the same in every fading draw; {advice}")
        return None if values is None else values.select(axis, 0)

    pooled = pooled.with_error(common("error", "give its mean to draws.with_error"))
    return pooled.with_behind(common("behind", "a user cannot change sides"))


@overload
def side_by_side(items: Sequence[Channels]) -> Channels: ...
@overload
def side_by_side(items: Sequence[Panel], n_ris: Sequence[int] | None = None) -> Panel: ...
def side_by_side(items: Sequence[Any], n_ris: Sequence[int] | None = None) -> Channels | Panel:
    """Several panels as one, with the first panel's elements numbered first. No wave goes between panels.

    Args:
        items: Either the `Channels` through each panel, between the same transmitter and users, or each
            `Panel`. The direct link counts once: give it with one of the channels, or the same with several.
            Panels keep their own states, groups and stuck elements, but need the same number of states.
        n_ris: For panels, each one's number of elements, unless all have a `shape`.
    """
    items = list(items) if isinstance(items, Sequence) else [None]
    if items and all(isinstance(item, Panel) for item in items):
        return _joined_panels(items, _element_counts(items, n_ris))
    if not items or not all(isinstance(item, Channels) for item in items):
        raise ValueError(
            f"items must be a list of Channels or of Panels, got {[type(i).__name__ for i in items]}"
        )
    if n_ris is not None:
        raise ValueError(f"n_ris={n_ris!r} is for panels; channels know their own number of elements")
    return _joined_channels(items)


def _joined_channels(items: list[Channels]) -> Channels:
    for name in (
        "n_tx",
        "n_rx",
        "multiuser",
        "n_users",
        "wideband",
        "n_subcarriers",
        "dtype",
        "device",
        "is_cascaded",
        "element_order",
    ):
        if len({getattr(item, name) for item in items}) > 1:
            raise ValueError(
                f"every panel's channels must have the same {name}, got {[getattr(i, name) for i in items]}"
            )
    first = items[0]
    shape = checks.broadcast(**{f"panel {number}": item.batch_shape for number, item in enumerate(items)})
    axes = {"cascaded": -3} if first.is_cascaded else {"h_sr": -2, "h_rd": -1}
    parts = {name: _concatenated([item.parts[name] for item in items], axis) for name, axis in axes.items()}

    direct = [item.h_sd for item in items if item.h_sd is not None]
    if any((other != direct[0]).any() for other in direct[1:]):
        raise ValueError(
            "the panels' channels have different direct links, but there is only one; keep it in one of "
            "them, and drop it from the others with with_parts(h_sd=None)"
        )
    if direct:
        parts["h_sd"] = max(direct, key=torch.numel)
    if any(item.coupling is not None for item in items):
        parts["coupling"] = _block_diagonal(items)
    build = Channels.from_cascaded if first.is_cascaded else Channels
    joined = build(**parts, wideband=first.wideband, multiuser=first.multiuser)

    # The panels' estimation errors are taken to be independent, so their powers add.
    errors = [item.error for item in items if item.error is not None]
    joined = joined.with_error(sum(errors[1:], errors[0]) if errors else None)
    if any(item.behind is not None for item in items):
        nobody = torch.zeros(
            shape + (first.n_users,) * first.multiuser, dtype=torch.bool, device=first.device
        )
        sides = [nobody if item.behind is None else nobody | item.behind for item in items]
        if any((side != sides[0]).any() for side in sides):
            raise ValueError(
                "behind must be the same for every panel: a user cannot be behind only some of them"
            )
        joined = joined.with_behind(sides[0])
    return joined.with_element_order(first.element_order)


def _concatenated(parts: list[Tensor], axis: int) -> Tensor:
    """`torch.cat` along a negative `axis`, with the dimensions before it broadcast."""
    lead = torch.broadcast_shapes(*(part.shape[:axis] for part in parts))
    return torch.cat([part.expand(*lead, *part.shape[axis:]) for part in parts], axis)


def _block_diagonal(items: list[Channels]) -> Tensor:
    """The coupling of all elements: each panel's own, and none between panels."""
    rows, before, total = [], 0, sum(item.n_ris for item in items)
    for item in items:
        own = item.h_sr.new_zeros(item.n_ris, item.n_ris) if item.coupling is None else item.coupling
        rows.append(pad(own, (before, total - before - item.n_ris)))
        before += item.n_ris
    return _concatenated(rows, -2)


def _element_counts(panels: list[Panel], n_ris: Sequence[int] | None) -> list[int]:
    if n_ris is None:
        n_ris = [panel.shape[0] * panel.shape[1] for panel in panels if panel.shape]
    if not isinstance(n_ris, Sequence) or len(n_ris) != len(panels):
        raise ValueError(f"n_ris must list the number of elements of each of the {len(panels)} panels")
    return [checks.whole("each of n_ris", count) for count in n_ris]


def _joined_panels(panels: list[Panel], counts: list[int]) -> Panel:
    first = panels[0]
    if len({panel.n_states for panel in panels}) > 1:
        found = [panel.n_states or "continuous" for panel in panels]
        raise ValueError(f"the panels must have the same number of states, got {found}")
    labels = [panel.labels(count) for panel, count in zip(panels, counts, strict=True)]
    starts = list(itertools.accumulate(counts, initial=0))
    layout: dict[str, Any] = {
        "stuck": {
            start + n: state
            for panel, start in zip(panels, starts, strict=False)
            for n, state in panel.stuck.items()
        }
    }
    if any(len(own.unique()) < len(own) for own in labels):
        layout["groups"] = torch.cat([own + start for own, start in zip(labels, starts, strict=False)])
    if first.shape and all(panel.shape and panel.shape[1] == first.shape[1] for panel in panels):
        layout["shape"] = (starts[-1] // first.shape[1], first.shape[1])
    if first.continuous:
        if len({panel.amplitude for panel in panels}) > 1:
            raise ValueError(
                "panels with continuous phases must have the same amplitude; scale a hop instead"
            )
        return Panel(None, amplitude=first.amplitude, **layout)

    states = [panel.states for panel in panels]
    if any(panel.transmission is not None for panel in panels):
        tables = [0 * panel.states if panel.transmission is None else panel.transmission for panel in panels]
        layout["transmission"] = _joined_tables(tables, counts, states)
        return Panel(states=_joined_tables(states, counts, tables), **layout)
    return Panel(states=_joined_tables(states, counts, []), **layout)


def _joined_tables(tables: list[Tensor], counts: list[int], companions: list[Tensor]) -> Tensor:
    """The states [1 or K, 1 or n_ris, n_states] of all elements, shaped like those of `companions`."""
    if len({len(table) for table in tables} - {1}) > 1:
        raise ValueError(
            f"the panels' states must be for the same subcarriers, got {[len(t) for t in tables]}"
        )
    if all(t.shape[1] == 1 and t.equal(kind[0]) for kind in (tables, companions) for t in kind):
        return tables[0]
    return _concatenated(
        [table.expand(-1, count, -1) for table, count in zip(tables, counts, strict=True)], -2
    )
