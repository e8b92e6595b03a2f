"""The links of a RIS-aided MIMO system, as two hops or as one matrix for each element."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch import checks
from risbf_torch.core.factors import factorise

# The last axes of each tensor. Subcarriers come before them, and then users, except in `_SHARED_BY_USERS`.
_AXES = {
    "h_sr": ("n_ris", "n_tx"),
    "h_rd": ("n_rx", "n_ris"),
    "h_sd": ("n_rx", "n_tx"),
    "cascaded": ("n_ris", "n_rx", "n_tx"),
    "first": ("n_ris", "rank", "n_tx"),
    "second": ("n_rx", "n_ris", "rank"),
}
_SHARED_BY_USERS = ("h_sr", "first")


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
        error: For an estimate, the expected squared error of an entry of the end-to-end channel: [...], or
            [..., n_users] with several users. The solvers count it as noise. None for known channels.
        element_order: "rows" if the elements are numbered row by row, as `Panel` numbers them.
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
        error: ClassVar[Tensor | None]
        element_order: ClassVar[str]
        _parts: ClassVar[dict[str, Tensor]]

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
        parts = {"cascaded": _copied("cascaded", cascaded), "h_sd": direct}
        channels = _Cascaded._of(parts, wideband, multiuser)
        if not channels._parts["cascaded"].requires_grad:
            channels.paths()  # factorised once, here, so that solving costs what it does on hops
        return channels

    @staticmethod
    def from_paths(
        first: Tensor,
        second: Tensor,
        h_sd: Tensor | None = None,
        wideband: bool = False,
        multiuser: bool = False,
    ) -> Channels:
        """Cascaded channels of low rank, ``cascaded[n] = second[:, n] @ first[n]``, solved in that form.

        Args:
            first: [..., n_ris, rank, n_tx].
            second: [..., n_rx, n_ris, rank], with any users just before n_rx.
            h_sd, wideband, multiuser: As in `Channels`.
        """
        return _Factorised._of({"first": first, "second": second, "h_sd": h_sd}, wideband, multiuser)

    @staticmethod
    def cat(items: Iterable[Channels]) -> Channels:
        """Join channels of the same sizes along their first batch dimension, as `torch.cat` does.

        A single realisation, with no batch dimension, counts as a batch of one.
        """
        items = list(items)
        if not items or not all(isinstance(item, Channels) for item in items):
            raise ValueError(f"items must be one or more Channels, got {[type(i).__name__ for i in items]}")
        return _concatenated([item if item.batch_shape else item._with_batch_axis() for item in items])

    @classmethod
    def _of(cls, parts: dict[str, Any], wideband: bool, multiuser: bool) -> Channels:
        channels = object.__new__(cls)
        channels._adopt(parts, wideband, multiuser)
        return channels

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _adopt(self, given: dict[str, Any], wideband: bool, multiuser: bool) -> None:
        """Check the tensors that define the channels, and keep them in their common precision."""
        self._set(wideband=bool(wideband), multiuser=bool(multiuser), h_sd=None)
        self._set(error=None, element_order="rows")
        parts = {n: checks.tensor(n, part) for n, part in given.items() if n != "h_sd" or part is not None}
        self._set(**self._measure(parts))
        if len({part.device for part in parts.values()}) > 1:
            found = ", ".join(f"{name} on {part.device}" for name, part in parts.items())
            raise ValueError(f"the channels must be on one device, got {found}")
        dtype = checks.complex_dtype(*parts.values())
        for name, part in parts.items():
            checks.finite(name, part)
        parts = {name: part.to(dtype) for name, part in parts.items()}
        self._set(_parts=parts, dtype=dtype, device=part.device)
        self._set(**{name: part for name, part in parts.items() if name.startswith("h_")})

    def _axes(self, name: str) -> tuple[str, ...]:
        users = self.multiuser and name not in _SHARED_BY_USERS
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
        return dict(self._parts)

    def item_dims(self, name: str) -> int:
        """How many of the last dimensions of the part `name` are not batch."""
        return len(self._axes(name))

    def with_parts(self, **parts: Tensor | None) -> Channels:
        """The same kind of channels, with some of `parts` replaced."""
        if unknown := parts.keys() - {*self._parts, "h_sd"}:
            raise ValueError(f"these channels have the parts {list(self._parts)}, got {sorted(unknown)}")
        return self._like({**self._parts, **parts}, self.error)

    def _like(self, parts: dict[str, Any], error: Any, kind: type[Channels] | None = None) -> Channels:
        """Channels of other tensors, with every setting of these."""
        channels = (kind or type(self))._of(parts, self.wideband, self.multiuser)
        channels._set(error=channels._checked_error(error), element_order=self.element_order)
        return channels

    def with_error(self, error: Tensor | ArrayLike | None) -> Channels:
        """The same channels as an estimate with this `error`, or as known channels for None.

        Args:
            error: The expected squared error of an entry of the end-to-end channel, in the channels' own
                units: one number, [...] for each channel, or with several users [..., n_users].
        """
        channels = copy.copy(self)
        channels._set(error=self._checked_error(error))
        return channels

    def _checked_error(self, error: Any) -> Tensor | None:
        if error is None:
            return None
        given, shape = checks.tensor("error", error), self.batch_shape + (self.n_users,) * self.multiuser
        checks.finite("error", given)
        if given.is_complex() or (checks.has_values(given) and (given < 0).any()):
            raise ValueError("error is a mean square, so it must be real and not negative")
        if given.ndim > len(shape) or not _broadcasts(given.shape, shape, both_ways=False):
            raise ValueError(f"error must be a number or have shape {list(shape)}, got {list(given.shape)}")
        # Squares of weak channels underflow single precision.
        return given.to(self.device, torch.float64).expand(shape)

    def with_element_order(self, order: str) -> Channels:
        """The same channels, marked as numbering their elements by "rows" or by "columns". Nothing moves."""
        checks.one_of("order", order, ("rows", "columns"))
        channels = copy.copy(self)
        channels._set(element_order=order)
        return channels

    def with_gains(self, gains: Tensor) -> Channels:
        """Known channels in which the amplitude of each user's is multiplied by `gains` [..., n_users]."""
        parts = dict(self._parts)
        for name in parts.keys() - _SHARED_BY_USERS:
            factor = gains.to(self.dtype.to_real()).reshape(
                *gains.shape[:-1],
                *(1,) * self.wideband,
                *gains.shape[-1:] * self.multiuser,
                *(1,) * len(_AXES[name]),
            )
            parts[name] = parts[name] * factor
        return self._like(parts, None)

    @property
    def cascaded(self) -> Tensor | None:
        """The matrix of each element, as `from_cascaded` takes them; None for hops."""
        return self.parts.get("cascaded")

    @property
    def is_cascaded(self) -> bool:
        """Whether the channels are a matrix for each element, and not two hops."""
        return "h_sr" not in self._parts

    @property
    def hops(self) -> tuple[Tensor, ...]:
        """(h_sr, h_rd), and h_sd if there is one."""
        return (self.h_sr, self.h_rd) if self.h_sd is None else (self.h_sr, self.h_rd, self.h_sd)

    def canonical(self) -> dict[str, Tensor]:
        """`parts` with a subcarrier axis, and all but h_sr with a user axis. Either may have size 1."""
        return {name: self._canonical(name, part) for name, part in self.parts.items()}

    def _canonical(self, name: str, part: Tensor | None = None) -> Tensor:
        part, n_axes = self._parts[name] if part is None else part, len(_AXES[name])
        if name not in _SHARED_BY_USERS:
            part, n_axes = part if self.multiuser else part.unsqueeze(-1 - n_axes), n_axes + 1
        return part if self.wideband else part.unsqueeze(-1 - n_axes)

    def paths(self) -> list[Tensor]:
        """The channels as the solvers take them, with `rank` paths side by side for each element.

        Returns:
            The hop to the RIS [..., K, n_ris * rank, n_tx], the hop from it [..., K, U * n_rx, n_ris * rank],
            and, if there is one, the direct link [..., K, U * n_rx, n_tx]. K may be 1 in any of them.
        """
        direct = [] if self.h_sd is None else [self._canonical("h_sd").flatten(-3, -2)]
        return [*self._ris_paths(), *direct]

    def _ris_paths(self) -> tuple[Tensor, Tensor]:
        return self._canonical("h_sr"), self._canonical("h_rd").flatten(-3, -2)

    def matrix(self, phi: Tensor | ArrayLike) -> Tensor:
        """The end-to-end channel, shaped like `h_sd`.

        Args:
            phi: The coefficients [..., n_ris]. On wideband channels it may be [..., n_subcarriers, n_ris],
                with every batch dimension of the channels before those two.
        """
        h = self.received(self.check_phi("phi", phi).to(self.dtype))
        h = h if self.wideband else h.squeeze(-3)
        return h.unflatten(-2, (self.n_users, -1)) if self.multiuser else h

    def received(self, phi: Tensor, precoder: Tensor | None = None) -> Tensor:
        """H F [..., K, U * n_rx, columns], or H itself without a precoder, in the precision of `phi`.

        Args:
            phi: [..., K or 1, n_ris], the reflection coefficients.
            precoder: F, [..., K or 1, n_tx, columns].
        """
        signal = self._reflected(phi, precoder)
        if self.h_sd is None:
            return signal
        direct = self._canonical("h_sd").flatten(-3, -2).to(phi.dtype)
        return signal + (direct if precoder is None else direct @ precoder)

    def _reflected(self, phi: Tensor, precoder: Tensor | None) -> Tensor:
        """The part of `received` that comes through the RIS."""
        first, second = (hop.to(phi.dtype) for hop in self._ris_paths())
        if (rank := first.shape[-2] // self.n_ris) > 1:
            phi = phi.repeat_interleave(rank, -1)
        if precoder is None:
            return (second * phi[..., None, :]) @ first
        return second @ (phi[..., None] * (first @ precoder))

    def check_phi(self, name: str, phi: Any, lead: tuple[int, ...] | None = None) -> Tensor:
        """Check an argument with a value for each element, and return it as [..., K or 1, n_ris].

        It has a subcarrier axis if only that reading fits the batch shape `lead` (by default the
        channels'), or if that axis follows every dimension of `lead`.
        """
        given = checks.tensor(name, phi)
        if given.shape[-1:] != (self.n_ris,):
            raise ValueError(f"{name} must have shape [..., {self.n_ris}], got {list(given.shape)}")
        checks.finite(name, given)
        if _is_diagonal_matrix(given):
            warnings.warn(
                f"{name} {list(given.shape)} looks like the diagonal matrix of a RIS, but is taken as "
                f"{self.n_ris} settings with one element on in each; for one setting, give its diagonal",
                stacklevel=3,
            )
        lead = self.batch_shape if lead is None else lead
        per_subcarrier = (
            self.n_subcarriers > 1
            and given.shape[-2:-1] == (self.n_subcarriers,)
            and _broadcasts(given.shape[:-2], lead)
            and (given.ndim - 2 == len(lead) or not _broadcasts(given.shape[:-1], lead))
        )
        return (given if per_subcarrier else given[..., None, :]).to(self.device)

    banded_phi = check_phi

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
        return self._map(lambda part, kept: self._expanded(part, kept)[(*index, *(slice(None),) * kept)])

    def _expanded(self, part: Tensor, kept: int) -> Tensor:
        """`part` with the whole batch shape before its last `kept` dimensions."""
        return part.expand((*self.batch_shape, *part.shape[part.ndim - kept :]))

    def _with_batch_axis(self) -> Channels:
        return self._map(lambda part, kept: self._expanded(part, kept)[None])

    def to(self, *args: Any, **kwargs: Any) -> Channels:
        """Move to another device or complex precision, as `Tensor.to` does."""
        for value in (*args, *kwargs.values()):
            if isinstance(value, torch.dtype) and not value.is_complex:
                raise ValueError(f"dtype must be complex64 or complex128, got {value}, which drops the phase")
        return self._like({name: part.to(*args, **kwargs) for name, part in self._parts.items()}, self.error)

    def _map(self, change: Callable[[Tensor, int], Tensor]) -> Channels:
        """Rearrange the batch: `change` gets each tensor, and how many of its dimensions are not batch."""
        error = None if self.error is None else change(self.error, int(self.multiuser))
        return self._like({n: change(part, self.item_dims(n)) for n, part in self._parts.items()}, error)

    def _description(self) -> str:
        """What channels must share to be joined in one batch."""
        extras = f", n_subcarriers={self.n_subcarriers}" * self.wideband
        extras += f", n_users={self.n_users}" * self.multiuser + ", cascaded" * self.is_cascaded
        extras += ", estimated" * (self.error is not None)
        extras += ", elements by columns" * (self.element_order == "columns")
        return (
            f"n_tx={self.n_tx}, n_ris={self.n_ris}, n_rx={self.n_rx}{extras}, "
            f"direct_link={self.h_sd is not None}, dtype={self.dtype}"
        )

    def __repr__(self) -> str:
        return f"Channels(batch_shape={self.batch_shape}, {self._description()})"

    def __copy__(self) -> Channels:
        channels = object.__new__(type(self))
        channels._set(**vars(self))
        return channels

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Loading may have moved the tensors, and an older release kept nothing else.
        parts = state.get("_parts") or {name: state[name] for name in ("h_sr", "h_rd", "h_sd")}
        self._adopt(parts, state["wideband"], state.get("multiuser", False))
        self._set(error=self._checked_error(state.get("error")))
        self._set(element_order=state.get("element_order", "rows"))


class _ElementMatrices(Channels):
    """Channels with a matrix for each element. They have hops only if every matrix is a single path."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("h_sr", "h_rd"):
            raise AttributeError(name)
        first, second = self._ris_paths()
        if first.shape[-2] != self.n_ris:
            raise AttributeError(
                f"these channels have no {name}, since their elements' matrices are not known to have rank "
                "one; use channels.cascaded, or channels.matrix(phi)"
            )
        hop = first if name == "h_sr" else second
        hop = hop if self.wideband else hop.squeeze(-3)
        return hop.unflatten(-2, (self.n_users, -1)) if name == "h_rd" and self.multiuser else hop


class _Cascaded(_ElementMatrices):
    """What `from_cascaded` returns. Its matrices are split into paths when a solver first needs them."""

    def with_parts(self, **parts: Tensor | None) -> Channels:
        own = {name: None if part is None else _copied(name, part) for name, part in parts.items()}
        return super().with_parts(**own)

    def with_gains(self, gains: Tensor) -> Channels:
        # From the paths, so that nothing is factorised again.
        first, second = self._ris_paths()
        first, second = first.unflatten(-2, (self.n_ris, -1)), second.unflatten(-1, (self.n_ris, -1))
        if not self.wideband:
            first, second = first.squeeze(-4), second.squeeze(-4)
        second = second.unflatten(-3, (self.n_users, -1)) if self.multiuser else second
        parts = {"first": first, "second": second, "h_sd": self.h_sd}
        return self._like(parts, None, _Factorised).with_gains(gains)

    def _like(self, parts: dict[str, Any], error: Any, kind: type[Channels] | None = None) -> Channels:
        if kind is None and parts["cascaded"].is_inference():
            parts = parts | {"cascaded": _copied("cascaded", parts["cascaded"])}
        return super()._like(parts, error, kind)

    def _ris_paths(self) -> tuple[Tensor, Tensor]:
        own, cascaded = vars(self), self._parts["cascaded"]
        # An optimiser changes a tensor in place, and a graph must be built anew for each call.
        version = None if cascaded.is_inference() else cascaded._version
        factors = own.get("_factors") if own.get("_version") == version else None
        if factors is None or cascaded.requires_grad:
            factors = factorise(self._canonical("cascaded").transpose(-4, -3).flatten(-3, -2))
            if not cascaded.requires_grad:
                self._set(_factors=factors, _version=version)
        return factors

    def _reflected(self, phi: Tensor, precoder: Tensor | None) -> Tensor:
        h = phi[..., None, None, :] @ self._canonical("cascaded").flatten(-2).to(phi.dtype)
        h = h.squeeze(-2).unflatten(-1, (self.n_rx, self.n_tx)).flatten(-3, -2)
        return h if precoder is None else h @ precoder


class _Factorised(_ElementMatrices):
    """What `from_paths` returns. The elements' matrices are formed only if `parts` is asked for."""

    @property
    def parts(self) -> dict[str, Tensor]:
        first, second = self._parts["first"], self._parts["second"]
        cascaded = second.transpose(-3, -2) @ (first.unsqueeze(-4) if self.multiuser else first)
        return {"cascaded": cascaded} | ({} if self.h_sd is None else {"h_sd": self.h_sd})

    def with_parts(self, **parts: Tensor | None) -> Channels:
        if "cascaded" in parts:
            return self._as_cascaded().with_parts(**parts)
        return super().with_parts(**parts)

    def _as_cascaded(self) -> Channels:
        return self._like(self.parts, self.error, _Cascaded)

    def _ris_paths(self) -> tuple[Tensor, Tensor]:
        first, second = self._canonical("first"), self._canonical("second")
        return first.flatten(-3, -2), second.flatten(-2).flatten(-3, -2)


def _broadcasts(shape: Sequence[int], target: Sequence[int], both_ways: bool = True) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return all(a == b or a == 1 or (both_ways and b == 1) for a, b in pairs)


def _is_diagonal_matrix(phi: Tensor) -> bool:
    if phi.ndim < 2 or not 1 < phi.shape[-1] == phi.shape[-2] or not checks.has_values(phi):
        return False
    return 0 < int(phi.count_nonzero()) == int(phi.diagonal(dim1=-2, dim2=-1).count_nonzero())


def _copied(name: str, part: Any) -> Tensor:
    """A tensor whose changes torch counts. It misses those through NumPy, or to an inference tensor."""
    part = checks.tensor(name, part)
    with torch.inference_mode(False):
        return part if part.requires_grad else part.clone()


def flat_rows(channels: Channels, rows: np.ndarray) -> Channels:
    """The realisations numbered `rows`, counting through all batch dimensions."""
    if not channels.batch_shape:
        channels = channels._with_batch_axis()
    index = np.unravel_index(rows, channels.batch_shape)
    return channels[tuple(torch.tensor(axis, device="cpu") for axis in index)]


def _concatenated(items: Sequence[Channels]) -> Channels:
    kinds = {f"[n, {list(c.batch_shape[1:])}], {c._description()} on {c.device}" for c in items}
    if len(kinds) > 1:
        raise ValueError(f"channels must be alike to be stacked or joined, got {sorted(kinds)[:2]}")
    if len({getattr(item, "rank", None) for item in items}) > 1:
        items = [item._as_cascaded() if isinstance(item, _Factorised) else item for item in items]
    first = items[0]

    def joined(name: str) -> Tensor:
        parts = [item._expanded(item._parts[name], item.item_dims(name)) for item in items]
        # A hop that is the same on every subcarrier may have only one.
        shape = torch.broadcast_shapes(*(part.shape[1:] for part in parts))
        return torch.cat([part.expand(-1, *shape) for part in parts])

    errors = [item.error for item in items if item.error is not None]
    return first._like({name: joined(name) for name in first._parts}, torch.cat(errors) if errors else None)


def _collate(items: Sequence[Channels], **_: Any) -> Channels:
    """Stack channels along a new first dimension, for a DataLoader."""
    return _concatenated([item._with_batch_axis() for item in items])


default_collate_fn_map[Channels] = _collate
