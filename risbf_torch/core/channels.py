"""The three links of a RIS-aided MIMO system."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Channels:
    """Channel matrices in physical units, with any leading batch dimensions that broadcast.

    The end-to-end channel is ``h_sd + h_rd @ diag(phi) @ h_sr``.

    Args:
        h_sr: [..., n_ris, n_tx], from the transmitter to the RIS.
        h_rd: [..., n_rx, n_ris], from the RIS to the receiver.
        h_sd: [..., n_rx, n_tx], the direct link, or None.
        wideband: Whether dimension -3 counts subcarriers, which share one RIS setting.
    """

    h_sr: Tensor
    h_rd: Tensor
    h_sd: Tensor | None
    wideband: bool

    def __init__(
        self,
        h_sr: Tensor | ArrayLike,
        h_rd: Tensor | ArrayLike,
        h_sd: Tensor | ArrayLike | None = None,
        wideband: bool = False,
    ) -> None:
        given = {"h_sr": h_sr, "h_rd": h_rd} | ({} if h_sd is None else {"h_sd": h_sd})
        hops = {name: checks.tensor(name, hop) for name, hop in given.items()}
        _check_shapes(hops, wideband)
        if len({hop.device for hop in hops.values()}) > 1:
            found = ", ".join(f"{name} on {hop.device}" for name, hop in hops.items())
            raise ValueError(f"the channels must be on one device, got {found}")
        dtype = checks.complex_dtype(*hops.values())
        for name, hop in hops.items():
            checks.finite(name, hop)
        for name in ("h_sr", "h_rd", "h_sd"):
            object.__setattr__(self, name, hops[name].to(dtype) if name in hops else None)
        object.__setattr__(self, "wideband", bool(wideband))

    @property
    def hops(self) -> tuple[Tensor, ...]:
        """(h_sr, h_rd), and h_sd if there is one."""
        return (self.h_sr, self.h_rd) if self.h_sd is None else (self.h_sr, self.h_rd, self.h_sd)

    @property
    def n_tx(self) -> int:
        return self.h_sr.shape[-1]

    @property
    def n_rx(self) -> int:
        return self.h_rd.shape[-2]

    @property
    def n_ris(self) -> int:
        return self.h_sr.shape[-2]

    @property
    def n_subcarriers(self) -> int:
        return max(hop.shape[-3] for hop in self.hops) if self.wideband else 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading dimensions, without the subcarriers."""
        end = -3 if self.wideband else -2
        return checks.broadcast(**{str(i): hop.shape[:end] for i, hop in enumerate(self.hops)})

    def __getitem__(self, index: Any) -> Channels:
        """Index the batch dimensions."""
        shape, kept = self.batch_shape, 3 if self.wideband else 2
        if not shape:
            raise IndexError("these channels are one realisation, with no batch dimension to index")
        index = (*(index if isinstance(index, tuple) else (index,)), *(slice(None),) * kept)
        return self._map(lambda hop: hop.expand(*shape, *hop.shape[-kept:])[index])

    def to(self, *args: Any, **kwargs: Any) -> Channels:
        """Move to another device or complex precision, as `Tensor.to` does."""
        for value in (*args, *kwargs.values()):
            if isinstance(value, torch.dtype) and not value.is_complex:
                raise ValueError(f"dtype must be complex64 or complex128, got {value}, which drops the phase")
        return self._map(lambda hop: hop.to(*args, **kwargs))

    def _map(self, change: Callable[[Tensor], Tensor]) -> Channels:
        h_sd = None if self.h_sd is None else change(self.h_sd)
        return Channels(change(self.h_sr), change(self.h_rd), h_sd, self.wideband)

    def __repr__(self) -> str:
        band = f", n_subcarriers={self.n_subcarriers}" if self.wideband else ""
        return (
            f"Channels(batch_shape={self.batch_shape}, n_tx={self.n_tx}, n_ris={self.n_ris}, "
            f"n_rx={self.n_rx}{band}, direct_link={self.h_sd is not None}, dtype={self.h_sr.dtype})"
        )


def flat_rows(channels: Channels, rows: np.ndarray) -> Channels:
    """The realisations numbered `rows`, counting through all batch dimensions."""
    if not channels.batch_shape:
        channels = channels._map(lambda hop: hop[None])
    return channels[tuple(map(torch.tensor, np.unravel_index(rows, channels.batch_shape)))]


def _check_shapes(hops: dict[str, Tensor], wideband: bool) -> None:
    axes = {"h_sr": "n_ris, n_tx", "h_rd": "n_rx, n_ris", "h_sd": "n_rx, n_tx"}
    kept, band = (3, "n_subcarriers, ") if wideband else (2, "")
    for name, hop in hops.items():
        if hop.ndim < kept or 0 in hop.shape[-kept:]:
            raise ValueError(f"{name} must have shape [..., {band}{axes[name]}], got {list(hop.shape)}")
    (n_ris, n_tx), n_rx = hops["h_sr"].shape[-2:], hops["h_rd"].shape[-2]
    if hops["h_rd"].shape[-1] != n_ris:
        raise ValueError(
            f"h_rd must have shape [..., n_rx, {n_ris}] to match the {n_ris} RIS elements of "
            f"h_sr {list(hops['h_sr'].shape)}, got {list(hops['h_rd'].shape)}"
        )
    if "h_sd" in hops and hops["h_sd"].shape[-2:] != (n_rx, n_tx):
        raise ValueError(
            f"h_sd must have shape [..., {n_rx}, {n_tx}] to match h_rd and h_sr, "
            f"got {list(hops['h_sd'].shape)}"
        )
    checks.broadcast(**{name: hop.shape[:-2] for name, hop in hops.items()})
