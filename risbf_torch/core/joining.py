"""Joining `Channels` along their batch, for `Channels.cat` and for a DataLoader."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from risbf_torch import checks

if TYPE_CHECKING:
    from risbf_torch.core.channels import Channels


def concatenated(items: Sequence[Channels]) -> Channels:
    """The batches of `items`, one after another."""
    kinds = {f"[n, {list(c.batch_shape[1:])}], {c._description()} on {c.device}" for c in items}
    if len(kinds) > 1:
        raise ValueError(f"channels must be alike to be stacked or joined, got {sorted(kinds)[:2]}")
    if len({getattr(item, "rank", None) for item in items}) > 1:
        items = [item._as_cascaded() for item in items]
    first = items[0]

    def joined(name: str) -> Tensor:
        if name == "coupling" and (shared := _common_coupling(items)) is not None:
            return shared
        parts = [item._expanded(item._parts[name], item.item_dims(name)) for item in items]
        # A hop that is the same on every subcarrier may have only one.
        shape = torch.broadcast_shapes(*(part.shape[1:] for part in parts))
        return torch.cat([part.expand(-1, *shape) for part in parts])

    def per_user(name: str) -> Tensor | None:
        return None if getattr(first, name) is None else torch.cat([getattr(item, name) for item in items])

    return first._like({name: joined(name) for name in first._parts}, per_user("error"), per_user("behind"))


def _common_coupling(items: Sequence[Channels]) -> Tensor | None:
    """The one coupling that every channel of `items` has, if there is one."""
    first = items[0]._shared_coupling()
    for other in (item._shared_coupling() for item in items[1:]):
        if first is None or other is None:
            return None
        comparable = checks.has_values(first) and not (first.requires_grad or other.requires_grad)
        if other is not first and not (comparable and other.equal(first)):
            return None
    return first


def collate(items: Sequence[Channels], **_: Any) -> Channels:
    """Stack channels along a new first dimension, for a DataLoader."""
    return concatenated([item._with_batch_axis() for item in items])
