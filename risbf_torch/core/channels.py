"""The links of a RIS-aided MIMO system, as two hops or as one matrix for each element."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch import checks
from risbf_torch.core.coupling import arriving, check_passive, from_impedances
from risbf_torch.core.factors import factorise
from risbf_torch.core.joining import collate, concatenated
from risbf_torch.core.layout import AXES, SHARED_BY_USERS, ChannelAxes, broadcasts
from risbf_torch.core.numerics import plus

_OPTIONAL_PARTS = ("h_sd", "coupling")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Channels:
    """Channel matrices in physical units, with any leading batch dimensions that broadcast.

    The end-to-end channel is ``h_sd + h_rd @ diag(phi) @ h_sr``. With a `coupling` S, it is
    ``h_sd + h_rd @ inv(inv(diag(phi)) - S) @ h_sr``.

    Args:
        h_sr: [..., n_ris, n_tx], from the transmitter to the RIS.
        h_rd: [..., n_rx, n_ris], from the RIS to the receiver.
        h_sd: [..., n_rx, n_tx], the direct link, or None.
        wideband: Whether the last leading dimension counts subcarriers, which share one RIS setting.
        multiuser: Whether `h_rd` and `h_sd` are [..., n_users, n_rx, ...], after any subcarriers.
        coupling: [..., n_ris, n_ris], the scattering matrix between the elements, or None if they do not
            hear each other. On wideband channels it is one matrix, or [..., n_subcarriers, n_ris, n_ris].
        behind: Booleans [..., n_users], or [...] for one user: who is behind a STAR panel, and so hears
            what it transmits. `phi` then holds n_ris reflection and then n_ris transmission coefficients.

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
    coupling: Tensor | None = None
    behind: Tensor | None = None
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
        *,
        coupling: Tensor | ArrayLike | None = None,
        behind: Tensor | ArrayLike | None = None,
    ) -> None:
        self._adopt({"h_sr": h_sr, "h_rd": h_rd, "h_sd": h_sd, "coupling": coupling}, wideband, multiuser)
        if self.coupling is not None:
            check_passive("coupling", self.coupling)
        self._set(behind=self._checked_behind(behind))

    @staticmethod
    def from_impedances(
        z_sr: Tensor | ArrayLike,
        z_rd: Tensor | ArrayLike,
        z_sd: Tensor | ArrayLike | None,
        impedance: Tensor | ArrayLike,
        reference_ohms: float = 50.0,
        wideband: bool = False,
        multiuser: bool = False,
    ) -> Channels:
        """The coupled channel ``(z_sd - z_rd @ inv(impedance + diag(loads)) @ z_sr) / (2 * reference_ohms)``.

        A load whose reflection coefficient is phi has the impedance reference_ohms * (1 + phi) / (1 - phi).
        The panel scatters even with matched loads (phi = 0), and that part joins `h_sd`.

        Args:
            z_sr, z_rd, z_sd: The transfer impedances in ohms, shaped like `h_sr`, `h_rd` and `h_sd`.
            impedance: The elements' own and mutual impedances in ohms, shaped like `coupling`.
            reference_ohms: The resistance to which the panel's states refer.
            wideband, multiuser: As in `Channels`.
        """
        ohms = checks.positive("reference_ohms", reference_ohms)
        layout = ChannelAxes(bool(wideband), bool(multiuser))
        given = {"z_sr": z_sr, "z_rd": z_rd, "z_sd": z_sd, "impedance": impedance}
        parts, _ = layout.checked({n: z for n, z in given.items() if n != "z_sd" or z is not None})
        z = {name: layout.canonical(name, part) for name, part in parts.items()}
        found = from_impedances(z["z_sr"], z["z_rd"], z.get("z_sd"), z["impedance"], ohms)
        check_passive("impedance", found[-1])
        named = zip(("h_sr", "h_rd", "h_sd", "coupling"), found, strict=True)
        return Channels._of({n: layout.as_given(n, h).to(z["z_sr"].dtype) for n, h in named}, *layout)

    @staticmethod
    def from_cascaded(
        cascaded: Tensor | ArrayLike,
        h_sd: Tensor | ArrayLike | None = None,
        wideband: bool = False,
        multiuser: bool = False,
        *,
        behind: Tensor | ArrayLike | None = None,
    ) -> Channels:
        """The channel ``h_sd + sum(phi[n] * cascaded[n])``.

        Both are copied, unless they require a gradient: after refilling an array, call this again.

        Args:
            cascaded: [..., n_ris, n_rx, n_tx], of any rank. Subcarriers and users, where there are
                any, come before n_ris, in that order.
            h_sd, wideband, multiuser, behind: As in `Channels`.
        """
        direct = None if h_sd is None else _copied("h_sd", h_sd)
        parts = {"cascaded": _copied("cascaded", cascaded), "h_sd": direct}
        channels = _Cascaded._of(parts, wideband, multiuser).with_behind(behind)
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
        return concatenated([item if item.batch_shape else item._with_batch_axis() for item in items])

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
        self._set(wideband=bool(wideband), multiuser=bool(multiuser), h_sd=None, coupling=None)
        self._set(error=None, behind=None, element_order="rows")
        given = {
            name: part for name, part in given.items() if part is not None or name not in _OPTIONAL_PARTS
        }
        parts, sizes = self._layout.checked(given)
        some = next(iter(parts.values()))
        self._set(_parts=parts, dtype=some.dtype, device=some.device, **sizes)
        self._set(
            **{name: part for name, part in parts.items() if name in ("h_sr", "h_rd", *_OPTIONAL_PARTS)}
        )

    @property
    def _layout(self) -> ChannelAxes:
        return ChannelAxes(self.wideband, self.multiuser)

    @property
    def parts(self) -> dict[str, Tensor]:
        """The tensors that define the channels: h_sr and h_rd, or cascaded; and any h_sd and coupling."""
        return dict(self._parts)

    def item_dims(self, name: str) -> int:
        """How many of the last dimensions of the part `name` are not batch."""
        return len(self._layout.axes(name))

    def with_parts(self, **parts: Tensor | None) -> Channels:
        """The same kind of channels, with some of `parts` replaced."""
        if parts.get("coupling") is not None and self.is_cascaded:
            raise ValueError("coupling needs the two hops h_sr and h_rd, but these channels are cascaded")
        if unknown := parts.keys() - {*self._parts, *_OPTIONAL_PARTS}:
            raise ValueError(f"these channels have the parts {list(self._parts)}, got {sorted(unknown)}")
        channels = self._like({**self._parts, **parts}, self.error, self.behind)
        if "coupling" in parts and channels.coupling is not None:
            check_passive("coupling", channels.coupling)
        return channels

    def _like(
        self, parts: dict[str, Any], error: Any, behind: Any, kind: type[Channels] | None = None
    ) -> Channels:
        """Channels of other tensors, with every setting of these."""
        channels = (kind or type(self))._of(parts, self.wideband, self.multiuser)
        channels._set(error=channels._checked_error(error), behind=channels._checked_behind(behind))
        channels._set(element_order=self.element_order)
        return channels

    def with_coupling(self, coupling: Tensor | ArrayLike | None) -> Channels:
        """The same hops with this `coupling`. None gives what a model that ignores the coupling sees."""
        if coupling is None:
            return self if self.coupling is None else self.with_parts(coupling=None)
        return self.with_parts(coupling=checks.tensor("coupling", coupling))

    def with_behind(self, behind: Tensor | ArrayLike | None) -> Channels:
        """The same channels with these users `behind` the panel, or as those of an ordinary RIS for None."""
        channels = copy.copy(self)
        channels._set(behind=self._checked_behind(behind))
        return channels

    def _checked_behind(self, behind: Any) -> Tensor | None:
        if behind is None:
            return None
        if self.coupling is not None:
            raise ValueError("behind cannot go with coupling: coupled STAR panels are not modelled")
        given, shape = checks.tensor("behind", behind), self.batch_shape + (self.n_users,) * self.multiuser
        if given.dtype != torch.bool and checks.has_values(given) and ((given != 0) & (given != 1)).any():
            raise ValueError("behind must hold True or False for each user, got other numbers")
        if not self.multiuser and given.shape == (1,):
            given = given[0]
        has_users = not self.multiuser or given.shape[-1:] == (self.n_users,)
        if not has_users or given.ndim > len(shape) or not broadcasts(given.shape, shape, both_ways=False):
            wanted = " or ".join(dict.fromkeys(map(str, [[self.n_users] * self.multiuser, list(shape)])))
            raise ValueError(
                f"behind must have shape {wanted}, True or False for each user, got {list(given.shape)}"
            )
        return (given != 0).to(self.device).expand(shape)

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
        if given.ndim > len(shape) or not broadcasts(given.shape, shape, both_ways=False):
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
        """Known channels in which each user's amplitude is multiplied by `gains` [..., n_users]."""
        parts = dict(self._parts)
        for name in parts.keys() - SHARED_BY_USERS:
            factor = gains.to(self.dtype.to_real()).reshape(
                *gains.shape[:-1],
                *(1,) * self.wideband,
                *gains.shape[-1:] * self.multiuser,
                *(1,) * len(AXES[name]),
            )
            parts[name] = parts[name] * factor
        return self._like(parts, None, self.behind)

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
        """`parts` with a subcarrier axis, and a user axis unless users share them. Either may have size 1."""
        return {name: self._canonical(name, part) for name, part in self.parts.items()}

    def _canonical(self, name: str, part: Tensor | None = None) -> Tensor:
        return self._layout.canonical(name, self._parts[name] if part is None else part)

    def paths(self) -> list[Tensor]:
        """The channels as the solvers take them, with `rank` paths side by side for each element.

        They leave out `coupling` and `behind`.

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
                with every batch dimension of the channels before those two. With users `behind` the panel,
                the last axis has 2 * n_ris entries, as in `Solution.phi`.
        """
        h = self.received(self.check_phi("phi", phi).to(self.dtype))
        h = h if self.wideband else h.squeeze(-3)
        return h.unflatten(-2, (self.n_users, -1)) if self.multiuser else h

    def received(self, phi: Tensor, precoder: Tensor | None = None) -> Tensor:
        """H F [..., K, U * n_rx, columns], or H itself without a precoder, in the precision of `phi`.

        Args:
            phi: [..., K or 1, n_ris or 2 * n_ris], the coefficients, as `check_phi` returns them.
            precoder: F, [..., K or 1, n_tx, columns].
        """
        if self.behind is None:
            signal = self._reflected(phi, precoder)
        else:
            behind = self.behind if self.multiuser else self.behind[..., None]
            front, *back = (self._reflected(side, precoder) for side in phi.split(self.n_ris, -1))
            rows = behind.repeat_interleave(self.n_rx, -1)[..., None, :, None]
            signal = torch.where(rows, back[0] if back else 0, front)
        if self.h_sd is None:
            return signal
        direct = self._canonical("h_sd").flatten(-3, -2).to(phi.dtype)
        return plus(signal, direct if precoder is None else direct @ precoder)

    def _reflected(self, phi: Tensor, precoder: Tensor | None) -> Tensor:
        """The part of `received` that comes through the RIS."""
        first, second = (hop.to(phi.dtype) for hop in self._ris_paths())
        if (rank := first.shape[-2] // self.n_ris) > 1:
            phi = phi.repeat_interleave(rank, -1)
        if self.coupling is not None:
            incident = first if precoder is None else first @ precoder
            return second @ (phi[..., None] * arriving(self._canonical("coupling"), phi, incident))
        if precoder is None:
            return (second * phi[..., None, :]) @ first
        return second @ (phi[..., None] * (first @ precoder))

    def check_phi(self, name: str, phi: Any, lead: tuple[int, ...] | None = None) -> Tensor:
        """Check an argument with a value for each element, and return it as [..., K or 1, n_ris].

        It has a subcarrier axis if only that reading fits the batch shape `lead` (by default the
        channels'), or if that axis follows every dimension of `lead`. With `behind`, the last axis may
        hold both sides' coefficients, and must if any user is behind the panel.
        """
        given = checks.tensor(name, phi)
        if self.behind is not None and given.shape[-1:] != (2 * self.n_ris,):
            if given.shape[-1:] != (self.n_ris,) or (checks.has_values(self.behind) and self.behind.any()):
                raise ValueError(
                    f"{name} must have shape [..., {2 * self.n_ris}] for users behind the panel: the "
                    f"reflection and then the transmission coefficients; got {list(given.shape)}"
                )
        elif self.behind is None and given.shape[-1:] != (self.n_ris,):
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
            and broadcasts(given.shape[:-2], lead)
            and (given.ndim - 2 == len(lead) or not broadcasts(given.shape[:-1], lead))
        )
        return (given if per_subcarrier else given[..., None, :]).to(self.device)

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
        return self._like(
            {name: part.to(*args, **kwargs) for name, part in self._parts.items()}, self.error, self.behind
        )

    def _map(self, change: Callable[[Tensor, int], Tensor]) -> Channels:
        """Rearrange the batch: `change` gets each tensor, and how many of its dimensions are not batch."""
        shared = self._shared_coupling()
        parts = {
            name: shared if name == "coupling" and shared is not None else change(part, self.item_dims(name))
            for name, part in self._parts.items()
        }
        error, behind = (
            x if x is None else change(x, int(self.multiuser)) for x in (self.error, self.behind)
        )
        return self._like(parts, error, behind)

    def _shared_coupling(self) -> Tensor | None:
        """The coupling without batch dimensions, if one serves every channel. It is too large to repeat."""
        n_dims = self.item_dims("coupling")
        if self.coupling is None or math.prod(self.coupling.shape[:-n_dims]) != 1:
            return None
        return self.coupling if self.coupling.ndim == n_dims else self.coupling.flatten(0, -n_dims)

    def _as_cascaded(self) -> Channels:
        """Channels that were given as paths, as one matrix for each element; any others as they are."""
        return self

    def _description(self) -> str:
        """What channels must share to be joined in one batch."""
        extras = f", n_subcarriers={self.n_subcarriers}" * self.wideband
        extras += f", n_users={self.n_users}" * self.multiuser + ", cascaded" * self.is_cascaded
        extras += ", coupled" * (self.coupling is not None) + ", two sides" * (self.behind is not None)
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
        self._set(behind=self._checked_behind(state.get("behind")))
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
    """What `from_cascaded` returns. Its matrices are split into paths once, and again if they change."""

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
        return self._like(parts, None, self.behind, _Factorised).with_gains(gains)

    def _like(
        self, parts: dict[str, Any], error: Any, behind: Any, kind: type[Channels] | None = None
    ) -> Channels:
        if kind is None and parts["cascaded"].is_inference():
            parts = parts | {"cascaded": _copied("cascaded", parts["cascaded"])}
        return super()._like(parts, error, behind, kind)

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
        return self._like(self.parts, self.error, self.behind, _Cascaded)

    def _ris_paths(self) -> tuple[Tensor, Tensor]:
        first, second = self._canonical("first"), self._canonical("second")
        return first.flatten(-3, -2), second.flatten(-2).flatten(-3, -2)


def _is_diagonal_matrix(phi: Tensor) -> bool:
    if not checks.has_values(phi) or phi.ndim < 2 or not 1 < phi.shape[-1] == phi.shape[-2]:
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


default_collate_fn_map[Channels] = collate
