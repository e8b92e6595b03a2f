"""A panel whose elements are coupled, the more strongly the closer they are."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios.arrays import Size, plane_wave, random_responses
from risbf_torch.scenarios.base import DIRECT, FROM_RIS, Powers, Scenario, Streams
from risbf_torch.scenarios.elements import element_offsets
from risbf_torch.scenarios.randomness import Draws

_ANTENNA_SPACING = 0.5


@dataclass(frozen=True, kw_only=True)
class Coupled(Scenario):
    """Isotropic, matched elements with mutual coupling, in waves that arrive from all directions.

    Two elements that are d wavelengths apart have the mutual impedance
    j exp(-2j pi d) / (2 pi d (1 + element_loss)), in units of their own. Their fading has the correlation
    sin(2 pi d) / (2 pi d), so close elements receive nearly the same wave. The antennas are not coupled.
    All subcarriers share the coupling of the carrier.

    The channels always have an `h_sd`, since the panel scatters even with matched loads.

    Attributes:
        spacing: Between the RIS's elements, in wavelengths. It sets the coupling.
        element_loss: An element's ohmic resistance over its radiation resistance.
        rice_factor: Above 0, each RIS hop also has a plane wave from a random direction.
        gain_sr_db, gain_rd_db: The mean power of an entry of each RIS hop, for an element that stands alone.
            By default their product is 1 / 64, so that 64 such elements in random states have a gain of 1.
        gain_sd_db: That of the Rayleigh direct link, if `direct_link` is set.
    """

    n_tx: Size = 8
    n_rx: Size = 4
    n_ris: Size = 64
    spacing: float = 0.25
    direct_link: bool = False
    rice_factor: float = 0.0
    element_loss: float = 0.1
    gain_sr_db: float = 0.0
    gain_rd_db: float = -10 * math.log10(64)
    gain_sd_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("element_loss", self.element_loss, 0)
        for name in ("gain_sr_db", "gain_rd_db", "gain_sd_db"):
            checks.number(name, getattr(self, name), -600, 600)
        if self.gain_sd_db and not self.direct_link:
            raise ValueError(f"gain_sd_db={self.gain_sd_db} needs direct_link=True, got False")
        if self.behind is not None:
            raise ValueError("behind cannot go with coupling: coupled STAR panels are not modelled")
        n_ris = math.prod(self.grids()[1])
        checks.check_memory(f"the coupling of {n_ris} elements", 6 * 16 * n_ris**2)

    def mean_powers(self) -> Powers:
        sr, rd, sd = (10 ** (gain / 10) for gain in (self.gain_sr_db, self.gain_rd_db, self.gain_sd_db))
        hop, scattered = _power_factors(self.grids()[1], self.spacing, self.element_loss)
        return sr * hop, rd * hop, sr * rd * scattered + sd * self.direct_link

    def _first_hop(self, draws: Draws) -> Tensor:
        return self._transfer_impedance(draws, self.grids()[0], self.gain_sr_db)

    def _user_hops(self, user: int | None, streams: Streams) -> Sequence[Tensor]:
        tx, _, rx = self.grids()
        hops = [self._transfer_impedance(streams(FROM_RIS), rx, self.gain_rd_db).mT]
        if self.direct_link:
            fading = self._rayleigh(streams(DIRECT), math.prod(rx), math.prod(tx))
            hops.append(2 * 10 ** (self.gain_sd_db / 20) * fading)
        return hops

    def _channels(self, h_sr: Tensor, h_rd: Tensor, h_sd: Tensor | None) -> Channels:
        """Here the hops are transfer impedances, in units of an element's own."""
        impedance = _impedance(self.grids()[1], self.spacing, self.element_loss)
        layout = self.n_subcarriers is not None, self.n_users is not None
        return Channels.from_impedances(h_sr, h_rd, h_sd, impedance, 1.0, *layout).to(h_sr.dtype)

    def _transfer_impedance(self, draws: Draws, antennas: tuple[int, int], gain_db: float) -> Tensor:
        """[count, K, n_ris, antennas]. An element on its own passes half of it to a matched load."""
        shape = self.grids()[1]
        fading = self._rayleigh(draws, math.prod(shape), math.prod(antennas))
        fading = torch.einsum(
            "mn,...na->...ma", _correlation_root(shape, self.spacing).to(draws.dtype), fading
        )
        # A direction that is uniform on the sphere gives the plane wave the same correlation.
        height, azimuth = 2 * draws.uniform(1, 1) - 1, 2 * math.pi * draws.uniform(1, 1)
        across = (1 - height.square()).sqrt() * azimuth.sin()
        wave = plane_wave(draws, shape, self.spacing * height, self.spacing * across) * draws.phase(1, 1)
        wave = wave[..., None] * random_responses(draws, antennas, _ANTENNA_SPACING, 1)[..., None, :]
        scattered = 1 / (self.rice_factor + 1)
        return 2 * 10 ** (gain_db / 20) * (math.sqrt(1 - scattered) * wave + math.sqrt(scattered) * fading)


def _impedance(shape: tuple[int, int], spacing: float, loss: float) -> Tensor:
    """The elements' impedance matrix [n_ris, n_ris], in units of an element's own."""
    offsets = element_offsets(shape, spacing)
    radians = 2 * math.pi * torch.cdist(offsets, offsets, compute_mode="donot_use_mm_for_euclid_dist")
    return (1j * torch.exp(-1j * radians) / (radians * (1 + loss))).fill_diagonal_(1)


@functools.lru_cache(maxsize=4)
def _correlation_root(shape: tuple[int, int], spacing: float) -> Tensor:
    """The symmetric square root of the fading's correlation, which is the lossless panel's resistance."""
    values, vectors = torch.linalg.eigh(_impedance(shape, spacing, 0).real)
    return ((vectors * values.relu().sqrt()) @ vectors.T).to(torch.complex128)


@functools.lru_cache(maxsize=64)
def _power_factors(shape: tuple[int, int], spacing: float, loss: float) -> tuple[float, float]:
    """At gains of 0 dB, the mean power of an entry of a RIS hop and of what the matched panel scatters."""
    root = _correlation_root(shape, spacing)
    eye = torch.eye(len(root), dtype=root.dtype, device="cpu")
    hop = 2 * torch.linalg.solve(_impedance(shape, spacing, loss) + eye, root)
    return float(hop.norm()) ** 2 / len(root), float((root @ hop).norm()) ** 2
