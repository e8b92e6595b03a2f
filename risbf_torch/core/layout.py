"""The axes of the tensors that make up `Channels`, and the check that their sizes agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from risbf_torch import checks

# The last axes of each tensor. Subcarriers come before them, and then users, except in `SHARED_BY_USERS`.
AXES = {
    "h_sr": ("n_ris", "n_tx"),
    "h_rd": ("n_rx", "n_ris"),
    "h_sd": ("n_rx", "n_tx"),
    "coupling": ("n_ris", "n_ris"),
    "cascaded": ("n_ris", "n_rx", "n_tx"),
    "first": ("n_ris", "rank", "n_tx"),
    "second": ("n_rx", "n_ris", "rank"),
    "z_sr": ("n_ris", "n_tx"),
    "z_rd": ("n_rx", "n_ris"),
    "z_sd": ("n_rx", "n_tx"),
    "impedance": ("n_ris", "n_ris"),
}
SHARED_BY_USERS = ("h_sr", "coupling", "first", "z_sr", "impedance")
# These describe the panel itself, so one matrix with no subcarrier axis may serve the whole band.
_OF_THE_PANEL = ("coupling", "impedance")


class ChannelAxes(NamedTuple):
    """Whether the tensors have a subcarrier axis and a user axis."""

    wideband: bool
    multiuser: bool

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of the axes of the tensor `name` that are not batch."""
        users = self.multiuser and name not in SHARED_BY_USERS
        return ("n_subcarriers",) * self.wideband + ("n_users",) * users + AXES[name]

    def checked(self, given: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The named arrays as finite tensors of one precision, and their sizes, as `measure` gives them."""
        parts = {name: checks.tensor(name, part) for name, part in given.items()}
        for name in _OF_THE_PANEL:
            if self.wideband and name in parts and parts[name].ndim == 2:
                parts[name] = parts[name][None]
        sizes = self.measure(parts)
        if len({part.device for part in parts.values()}) > 1:
            found = ", ".join(f"{name} on {part.device}" for name, part in parts.items())
            raise ValueError(f"the channels must be on one device, got {found}")
        dtype = checks.complex_dtype(*parts.values())
        for name, part in parts.items():
            checks.finite(name, part)
        return {name: part.to(dtype) for name, part in parts.items()}, sizes

    def measure(self, parts: dict[str, Tensor]) -> dict[str, Any]:
        """The size of each named axis, and the batch shape."""
        sizes: dict[str, int] = {}
        leads: dict[str, tuple[int, ...]] = {}
        for name, part in parts.items():
            axes = self.axes(name)
            item = part.shape[-len(axes) :]
            if part.ndim < len(axes) or 0 in item:
                raise ValueError(f"{name} must have shape [..., {', '.join(axes)}], got {list(part.shape)}")
            found = list(zip(axes, item, strict=True))[self.wideband :]
            if wrong := dict.fromkeys(axis for axis, size in found if sizes.get(axis, size) != size):
                wanted = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
                others = " and ".join(f"{other} {list(parts[other].shape)}" for other in leads)
                raise ValueError(
                    f"{name} must have shape [..., {wanted}] to match the {' and '.join(wrong)} of {others}, "
                    f"got {list(part.shape)}"
                )
            sizes |= dict(found)
            leads[name] = part.shape[: part.ndim - len(found)]
        lead = checks.broadcast(**leads)
        sizes["n_subcarriers"] = lead[-1] if self.wideband else 1
        return {"n_users": 1} | sizes | {"batch_shape": lead[: len(lead) - self.wideband]}

    def canonical(self, name: str, part: Tensor) -> Tensor:
        """`part` with a subcarrier axis, and a user axis unless the users share it."""
        n_axes = len(AXES[name])
        if name not in SHARED_BY_USERS:
            part, n_axes = part if self.multiuser else part.unsqueeze(-1 - n_axes), n_axes + 1
        return part if self.wideband else part.unsqueeze(-1 - n_axes)

    def as_given(self, name: str, part: Tensor) -> Tensor:
        """The inverse of `canonical`."""
        n_axes = len(AXES[name])
        if name not in SHARED_BY_USERS:
            part, n_axes = (part, n_axes + 1) if self.multiuser else (part.squeeze(-1 - n_axes), n_axes)
        return part if self.wideband else part.squeeze(-1 - n_axes)


def broadcasts(shape: Sequence[int], target: Sequence[int], both_ways: bool = True) -> bool:
    """Whether the trailing sizes of `shape` fit those of `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return all(a == b or a == 1 or (both_ways and b == 1) for a, b in pairs)
