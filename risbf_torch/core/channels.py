"""The links of a RIS-aided MIMO system, as two hops or as one matrix for each element."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch import checks
from risbf_torch.core.factors import factorise

_AXES = {
    "h_sr": ("n_ris", "n_tx"),
    "h_rd": ("n_rx", "n_ris"),
    "h_sd": ("n_rx", "n_tx"),
    "cascaded": ("n_ris", "n_rx", "n_tx"),
}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Channels:
    """Channel matrices in physical units, with any leading batch dimensions that broadcast.

    The end-to-end channel is ``h_sd + h_rd @ diag(phi) @ h_sr``.

    Args:
        h_sr: [..., n_ris, n_tx], from the transmitter to the RIS.
        h_rd: [..., n_rx, n_ris], from the RIS to the receiver.
        h_sd: [..., n_rx, n_tx], the direct link, or None.
        wideband: Whether the last leading dimension counts subcarriers, which share one RIS setting.
        multiuser: Whether `h_rd` and `h_sd` are [..., n_users, n_rx, ...], after any subcarriers.

    Attributes:
        n_tx, n_rx, n_ris, n_users, n_subcarriers: The sizes; n_rx counts each user's antennas.
        batch_shape: The leading dimensions, without the subcarriers and the users.
        dtype, device: Those of every part.
    """

    h_sr: Tensor
    h_rd: Tensor
    h_sd: Tensor | None
    wideband: bool
    multiuser: bool = False
    if TYPE_CHECKING:  # attributes, but no fields
        n_tx: ClassVar[int]
        n_rx: ClassVar[int]
        n_ris: ClassVar[int]
        n_users: ClassVar[int]
        n_subcarriers: ClassVar[int]
        batch_shape: ClassVar[tuple[int, ...]]
        dtype: ClassVar[torch.dtype]
        device: ClassVar[torch.device]

    def __init__(
        self,
        h_sr: Tensor | ArrayLike,
        h_rd: Tensor | ArrayLike,
        h_sd: Tensor | ArrayLike | None = None,
        wideband: bool = False,
        multiuser: bool = False,
    ) -> None:
        self._adopt({"h_sr": h_sr, "h_rd": h_rd, "h_sd": h_sd}, wideband, multiuser)

    @staticmethod
    def from_cascaded(
        cascaded: Tensor | ArrayLike,
        h_sd: Tensor | ArrayLike | None = None,
        wideband: bool = False,
        multiuser: bool = False,
    ) -> Channels:
        """The channel ``h_sd + sum(phi[n] * cascaded[n])``.

        Both are copied, unless they require a gradient: after refilling an array, call this again.

        Args:
            cascaded: [..., n_ris, n_rx, n_tx], of any rank. Subcarriers and users, where there are
                any, come before n_ris, in that order.
            h_sd, wideband, multiuser: As in `Channels`.
        """
        direct = None if h_sd is None else _copied("h_sd", h_sd)
        channels = _Cascaded(_copied("cascaded", cascaded), direct, wideband, multiuser)
        _ = channels.hops  # factorised once, here, so that solving costs what it does on hops
        return channels

    def _adopt(self, given: dict[str, Any], wideband: bool, multiuser: bool) -> None:
        own = vars(self)
        own.update(wideband=bool(wideband), multiuser=bool(multiuser), h_sd=None)
        parts = {n: checks.tensor(n, part) for n, part in given.items() if n != "h_sd" or part is not None}
        own.update(self._measure(parts))
        if len({part.device for part in parts.values()}) > 1:
            found = ", ".join(f"{name} on {part.device}" for name, part in parts.items())
            raise ValueError(f"the channels must be on one device, got {found}")
        dtype = checks.complex_dtype(*parts.values())
        for name, part in parts.items():
            checks.finite(name, part)
        own["_parts"] = {name: part.to(dtype) for name, part in parts.items()}
        own.update(own["_parts"], dtype=dtype, device=part.device)

    def _axes(self, name: str) -> tuple[str, ...]:
        users = self.multiuser and name != "h_sr"
        return ("n_subcarriers",) * self.wideband + ("n_users",) * users + _AXES[name]

    def _measure(self, parts: dict[str, Tensor]) -> dict[str, Any]:
        """The size of each named axis, and the batch shape."""
        sizes: dict[str, int] = {}
        leads: dict[str, tuple[int, ...]] = {}
        for name, part in parts.items():
            axes = self._axes(name)
            item = part.shape[-len(axes) :]
            if part.ndim < len(axes) or 0 in item:
                raise ValueError(f"{name} must have shape [..., {', '.join(axes)}], got {list(part.shape)}")
            found = dict(list(zip(axes, item, strict=True))[self.wideband :])
            if any(sizes.get(axis, size) != size for axis, size in found.items()):
                wanted = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
                wrong = " and ".join(a for a, size in found.items() if sizes.get(a, size) != size)
                others = " and ".join(f"{other} {list(parts[other].shape)}" for other in leads)
                raise ValueError(
                    f"{name} must have shape [..., {wanted}] to match the {wrong} of {others}, "
                    f"got {list(part.shape)}"
                )
            sizes |= found
            leads[name] = part.shape[: part.ndim - len(found)]
        lead = checks.broadcast(**leads)
        sizes["n_subcarriers"] = lead[-1] if self.wideband else 1
        return {"n_users": 1} | sizes | {"batch_shape": lead[: len(lead) - self.wideband]}

    @property
    def parts(self) -> dict[str, Tensor]:
        """The tensors that define the channels: h_sr and h_rd, or cascaded; and h_sd if there is one."""
        return dict(vars(self)["_parts"])

    def item_dims(self, name: str) -> int:
        """How many of the last dimensions of the part `name` are not batch."""
        return len(self._axes(name))

    def with_parts(self, **parts: Tensor | None) -> Channels:
        """The same kind of channels, with some of `parts` replaced."""
        arguments: dict[str, Any] = self.parts | parts
        return type(self)(**arguments, wideband=self.wideband, multiuser=self.multiuser)

    @property
    def cascaded(self) -> Tensor | None:
        """What `from_cascaded` was given; None for hops."""
        return vars(self)["_parts"].get("cascaded")

    @property
    def hops(self) -> tuple[Tensor, ...]:
        """(h_sr, h_rd), and h_sd if there is one."""
        return (self.h_sr, self.h_rd) if self.h_sd is None else (self.h_sr, self.h_rd, self.h_sd)

    def matrix(self, phi: Tensor | ArrayLike) -> Tensor:
        """The end-to-end channel, shaped like `h_sd`.

        Args:
            phi: The coefficients [..., n_ris]. On wideband channels it may be [..., n_subcarriers, n_ris],
                with every batch dimension of the channels before those two.
        """
        phi = self.banded_phi("phi", phi).to(self.dtype)
        phi = phi if self.wideband else phi[..., 0, :]
        h = self._reflected(phi)
        return h if self.h_sd is None else h + self.h_sd

    def _reflected(self, phi: Tensor) -> Tensor:
        if not self.multiuser:
            return (self.h_rd * phi[..., None, :]) @ self.h_sr
        return ((self.h_rd.flatten(-3, -2) * phi[..., None, :]) @ self.h_sr).unflatten(-2, (self.n_users, -1))

    def banded_phi(self, name: str, phi: Any, lead: tuple[int, ...] | None = None) -> Tensor:
        """Check an argument with a value for each element, and return it as [..., K or 1, n_ris].

        It has a subcarrier axis if only that reading fits the batch shape `lead` (by default the
        channels'), or if that axis follows every dimension of `lead`.
        """
        given = checks.tensor(name, phi)
        if given.shape[-1:] != (self.n_ris,):
            raise ValueError(f"{name} must have shape [..., {self.n_ris}], got {list(given.shape)}")
        checks.finite(name, given)
        lead = self.batch_shape if lead is None else lead

        def fits(shape: tuple[int, ...]) -> bool:
            return all(a == b or 1 in (a, b) for a, b in zip(shape[::-1], lead[::-1], strict=False))

        banded = self.n_subcarriers > 1 and given.shape[-2:-1] == (self.n_subcarriers,)
        banded = (
            banded and fits(given.shape[:-2]) and (given.ndim - 2 == len(lead) or not fits(given.shape[:-1]))
        )
        return (given if banded else given[..., None, :]).to(self.device)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("these channels are one realisation, with no batch dimension to count")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Channels:
        """Index the batch dimensions."""
        if not self.batch_shape:
            raise IndexError("these channels are one realisation, with no batch dimension to index")
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda part, kept: self._whole(part, kept)[(*index, *(slice(None),) * kept)])

    def _whole(self, part: Tensor, kept: int) -> Tensor:
        return part.expand(*self.batch_shape, *part.shape[-kept:])

    def to(self, *args: Any, **kwargs: Any) -> Channels:
        """Move to another device or complex precision, as `Tensor.to` does."""
        for value in (*args, *kwargs.values()):
            if isinstance(value, torch.dtype) and not value.is_complex:
                raise ValueError(f"dtype must be complex64 or complex128, got {value}, which drops the phase")
        return self.with_parts(**{name: part.to(*args, **kwargs) for name, part in self.parts.items()})

    def _map(self, change: Callable[[Tensor, int], Tensor]) -> Channels:
        """Rearrange the batch: `change` gets each part, and how many of its dimensions are not batch."""
        return self.with_parts(**{n: change(part, self.item_dims(n)) for n, part in self.parts.items()})

    def __repr__(self) -> str:
        extras = f", n_subcarriers={self.n_subcarriers}" * self.wideband
        extras += f", n_users={self.n_users}" * self.multiuser + ", cascaded" * (self.cascaded is not None)
        return (
            f"Channels(batch_shape={self.batch_shape}, n_tx={self.n_tx}, n_ris={self.n_ris}, "
            f"n_rx={self.n_rx}{extras}, direct_link={self.h_sd is not None}, dtype={self.dtype})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Loading may have moved the tensors, and an older release kept nothing else.
        parts = state.get("_parts") or {name: state[name] for name in ("h_sr", "h_rd", "h_sd")}
        self._adopt(parts, state["wideband"], state.get("multiuser", False))


class _Cascaded(Channels):
    """Its `h_sr` and `h_rd` are factors, with as many paths for each element as the highest rank."""

    def __init__(
        self, cascaded: Any, h_sd: Any = None, wideband: bool = False, multiuser: bool = False
    ) -> None:
        self._adopt({"cascaded": cascaded, "h_sd": h_sd}, wideband, multiuser)

    def with_parts(self, **parts: Tensor | None) -> Channels:
        own = {name: None if part is None else _copied(name, part) for name, part in parts.items()}
        return super().with_parts(**own)

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("h_sr", "h_rd"):
            raise AttributeError(name)
        own, cascaded = vars(self), self.parts["cascaded"]
        # An optimiser changes a tensor in place, and a graph must be built anew for each call.
        version = None if cascaded.is_inference() else cascaded._version
        factors = own.get("_factors") if own.get("_version") == version else None
        if factors is None or cascaded.requires_grad:
            h_sr, h_rd = factorise(cascaded.transpose(-4, -3).flatten(-3, -2) if self.multiuser else cascaded)
            factors = h_sr, h_rd.unflatten(-2, (self.n_users, -1)) if self.multiuser else h_rd
            if not cascaded.requires_grad:
                own.update(_factors=factors, _version=version)
        return factors[name == "h_rd"]

    def _reflected(self, phi: Tensor) -> Tensor:
        rows = phi[..., None, None, :] if self.multiuser else phi[..., None, :]
        return (rows @ self.parts["cascaded"].flatten(-2))[..., 0, :].unflatten(-1, (self.n_rx, self.n_tx))


def _copied(name: str, part: Any) -> Tensor:
    """A tensor whose changes torch counts. It misses those through NumPy, or to an inference tensor."""
    part = checks.tensor(name, part)
    with torch.inference_mode(False):
        return part if part.requires_grad else part.clone()


def flat_rows(channels: Channels, rows: np.ndarray) -> Channels:
    """The realisations numbered `rows`, counting through all batch dimensions."""
    if not channels.batch_shape:
        channels = channels._map(lambda part, _: part[None])
    index = np.unravel_index(rows, channels.batch_shape)
    return channels[tuple(torch.tensor(axis, device="cpu") for axis in index)]


def _collate(items: Sequence[Channels], **_: Any) -> Channels:
    """Stack channels along a new first dimension, for a DataLoader."""
    if len(kinds := {(repr(item), item.device) for item in items}) > 1:
        raise ValueError(f"channels must be alike to be stacked, got {sorted(kind for kind, _ in kinds)[:2]}")

    def stacked(name: str) -> Tensor:
        parts = [item._whole(item.parts[name], item.item_dims(name)) for item in items]
        return torch.stack(torch.broadcast_tensors(*parts))

    return items[0].with_parts(**{name: stacked(name) for name in items[0].parts})


default_collate_fn_map[Channels] = _collate
