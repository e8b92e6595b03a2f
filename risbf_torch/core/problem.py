"""Channels and a power, as the torch solvers see them; and the public rate function."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.link import Link, widen
from risbf_torch.core.objective import MimoRate
from risbf_torch.core.precoding import best_precoder
from risbf_torch.core.solution import Solution

MAX_SNR_DB = 1000
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Problem:
    """Problem (3) for a batch of channels."""

    link: Link
    objective: MimoRate
    n_streams: int

    @staticmethod
    def of(hops: list[Tensor], snr_db: Tensor, n_streams: int) -> Problem:
        """From hops [..., K, rows, columns] in physical units and `snr_db` [...]."""
        link = Link.of(*hops)
        root_gain = 10 ** (widen(snr_db) / 20) * link.scale / math.sqrt(n_streams)
        return Problem(link, MimoRate(root_gain), n_streams)

    def rate(self, precoder: Tensor, phi: Tensor) -> Tensor:
        """Bit/s/Hz [...] of `precoder` [..., K, S, n_tx] and `phi` [..., n_ris]."""
        nats = self.objective.value(self.link.signal(self.link.beams(precoder), phi))
        return (nats.mean(-1) / math.log(2)).to(phi.real.dtype)

    def best_precoder(self, phi: Tensor) -> Tensor:
        """The water-filling precoder [..., K, S, n_tx] for `phi`."""
        return best_precoder(self.link.matrix(phi), self.objective.root_gain, self.n_streams)

    def solution(
        self,
        states: Tensor | None,
        phi: Tensor,
        *,
        relaxed: Tensor | None = None,
        precoder: Tensor | None = None,
        iterations: Tensor | None = None,
    ) -> Solution:
        """Score a flat batch of RIS settings; with the water-filling precoder unless one is given."""
        precoder = self.best_precoder(phi) if precoder is None else precoder
        if iterations is None:
            iterations = torch.zeros(len(phi), dtype=torch.int64, device=phi.device)
        relaxed = phi if relaxed is None else relaxed
        return Solution(precoder.mT, states, phi, relaxed, self.rate(precoder, phi), iterations)


def take(batch: T, rows: Tensor | slice) -> T:
    """The same tensor, or dataclass of them, with only `rows` of the first dimension.

    Fields that a dataclass lists in `SHARED` have no batch dimension and are kept whole.
    """
    part: Any = batch
    if isinstance(part, Tensor):
        part = part[rows]
    elif hasattr(part, "__dataclass_fields__"):
        names = [field.name for field in fields(part) if field.name not in getattr(part, "SHARED", ())]
        part = replace(part, **{name: take(getattr(part, name), rows) for name in names})
    return part


def check_channels(channels: Any) -> None:
    if not isinstance(channels, Channels):
        raise ValueError(f"channels must be a Channels(h_sr, h_rd, h_sd), got {type(channels).__name__}")


def snr_tensor(snr_db: Any, device: torch.device) -> Tensor:
    """Check the argument `snr_db`, and put it on `device`."""
    if isinstance(snr_db, int | float):
        dtype = torch.float32 if device.type == "mps" else torch.float64
        value = checks.number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        return torch.full((), value, dtype=dtype, device=device)
    snr = checks.tensor("snr_db", snr_db.float() if _is_half(snr_db) else snr_db)
    if snr.is_complex():
        raise ValueError(f"snr_db must be real, got {snr.dtype}")
    checks.finite("snr_db", snr)
    snr = widen(snr.to(device, torch.float32) if device.type == "mps" else snr.to(device))
    if not snr.is_meta and (snr.abs() > MAX_SNR_DB).any():
        raise ValueError(f"snr_db is in dB and must be within ±{MAX_SNR_DB}, got {snr.abs().max():g}")
    return snr


def _is_half(value: Any) -> bool:
    """Whether autocast may have made `value`."""
    return isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)


def without_autocast(device: torch.device) -> Any:
    """A context in which products on `device` keep their precision."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)


def check_precoder(precoder: Any, channels: Channels, n_streams: int | None = None) -> Tensor:
    """Check the argument `precoder`, and return it as [..., K, n_tx, n_streams]."""
    given = checks.tensor("precoder", precoder)
    checks.finite("precoder", given)
    full = (
        given if channels.wideband and given.ndim > 2 else given[..., None, :, :] if given.ndim > 1 else None
    )
    if (
        full is None
        or full.shape[-3] not in (1, channels.n_subcarriers)
        or full.shape[-2] != channels.n_tx
        or full.shape[-1] != (n_streams or max(full.shape[-1], 1))
    ):
        band = f"{channels.n_subcarriers}, " if channels.wideband else ""
        wanted = f"[..., {band}{channels.n_tx}, {n_streams or 'n_streams'}]"
        raise ValueError(f"precoder must have shape {wanted}, got {list(given.shape)}")
    return full.to(channels.h_sr.device, channels.h_sr.dtype)


def check_phi(name: str, phi: Any, channels: Channels) -> Tensor:
    """Check an argument that holds one value for each element."""
    given = checks.tensor(name, phi)
    if given.shape[-1:] != (channels.n_ris,):
        raise ValueError(f"{name} must have shape [..., {channels.n_ris}], got {list(given.shape)}")
    checks.finite(name, given)
    return given.to(channels.h_sr.device)


def banded(channels: Channels) -> list[Tensor]:
    """The hops, each with a subcarrier axis: [..., K or 1, rows, columns]."""
    return [hop if channels.wideband else hop.unsqueeze(-3) for hop in channels.hops]


def achievable_rate(
    channels: Channels, precoder: Tensor | ArrayLike, phi: Tensor | ArrayLike, snr_db: Tensor | ArrayLike
) -> Tensor:
    """log2 det(I + (snr / n_streams) (H F)^H H F) in bit/s/Hz; differentiable in every argument.

    Args:
        channels: The links. The result has their precision and device.
        precoder: [..., n_tx, n_streams], or [..., n_subcarriers, n_tx, n_streams] if wideband.
            It is used as given, even if it exceeds the power budget.
        phi: [..., n_ris], reflection coefficients (not state indices).
        snr_db: Transmit power over noise power in dB, a number or [...].

    Returns:
        [...], the mean over the subcarriers if wideband.
    """
    check_channels(channels)
    like = channels.h_sr
    precoder = check_precoder(precoder, channels)
    phi = check_phi("phi", phi, channels)
    if not (phi.is_complex() or phi.is_floating_point() or (phi.long().abs() == 1).all()):
        raise ValueError("phi must hold coefficients, got integers that look like states; give solution.phi")
    phi = phi.to(like.dtype)
    snr = snr_tensor(snr_db, like.device)
    checks.broadcast(
        channels=channels.batch_shape, precoder=precoder.shape[:-3], phi=phi.shape[:-1], snr_db=snr.shape
    )
    with without_autocast(like.device):
        return Problem.of(banded(channels), snr, precoder.shape[-1]).rate(precoder.mT, phi)


def true_rate(solution: Solution, truth: Channels, seen: Channels, snr_db: Tensor | float) -> Tensor:
    """Bit/s/Hz on `truth` of a solution that was found on `seen`."""
    return solution.rate if seen is truth else achievable_rate(truth, solution.precoder, solution.phi, snr_db)
