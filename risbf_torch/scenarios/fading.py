"""Models whose rays have random angles: the paper's clustered model, and Rician fading."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.scenarios.arrays import Size, random_responses
from risbf_torch.scenarios.base import DIRECT, SPEED_OF_LIGHT, TO_RIS, Powers, Scenario, Streams
from risbf_torch.scenarios.randomness import Draws


@dataclass(frozen=True, kw_only=True)
class _RandomAngles(Scenario):
    """Each hop is drawn for a nominal receiver, and each of several users scales a draw of its own."""

    def _first_hop(self, draws: Draws) -> Tensor:
        return replace(self, n_users=None)._hop(draws, TO_RIS)

    def _user_hops(self, user: int | None, streams: Streams) -> Sequence[Tensor]:
        nominal = replace(self, n_users=None)
        hops = [nominal._hop(streams(hop), hop) for hop in self._hops_to_user()]
        if user is None:
            return hops
        return [hop * factor for hop, factor in zip(hops, nominal._drop(streams(0)), strict=False)]

    @abc.abstractmethod
    def _drop(self, draws: Draws) -> Sequence[Tensor]:
        """Place one user: the factors [count, K or 1, 1, 1] on the nominal receiver's h_rd and h_sd."""

    @abc.abstractmethod
    def _hop(self, draws: Draws, hop: int) -> Tensor:
        """One hop [count, K, rows, columns] of the nominal receiver."""

    def _ray_gains(self, draws: Draws, hop: int, delay_s: float) -> Tensor:
        """[count, K, 1 + n_rays]: the amplitude and delay of the line of sight, then of each other ray."""
        rice, power = 0 if hop == DIRECT else self.rice_factor, self.mean_powers()[hop]
        assert power is not None  # the nominal receiver has one position
        shares = torch.tensor([rice] + [1 / self.n_rays] * self.n_rays, dtype=torch.float64, device="cpu")
        powers = power * shares.isinf().double() if rice == math.inf else power * shares / (rice + 1)
        delays = -self.delay_spread_s * (1 - draws.uniform(1, 1 + self.n_rays)).log()
        delays[..., 0] = 0
        return self._delay_response(draws, delays + delay_s) * powers.sqrt().to(draws.real)


@dataclass(frozen=True, kw_only=True)
class Clustered(_RandomAngles):
    """The paper's clustered model. The RIS hops have a line of sight, and the direct link has none.

    The positions set only each hop's path loss and delay. Every ray, the line of sight included, is a
    plane wave whose angles are drawn at random. For angles that follow from the positions, use `Geometry`.

    Attributes:
        carrier_hz: Sets the free-space loss over the first metre.
        tx_position, ris_position, rx_position: In metres; (x, y) or (x, y, z).
        los_exponent, nlos_exponent: The path-loss exponents of the RIS hops and of the direct link.
        user_region_m: Where several users are dropped, at the receiver's height. A radius is a disc around
            `rx_position`; (near, far) is a uniformly random distance along the ground from the RIS, in any
            direction. The path loss of a user's hop is at least that of one metre.
    """

    carrier_hz: float = 28e9
    tx_position: tuple[float, ...] = (0.0, 0.0)
    ris_position: tuple[float, ...] = (30.0, 10.0)
    rx_position: tuple[float, ...] = (40.0, 0.0)
    los_exponent: float = 1.90
    nlos_exponent: float = 4.39
    user_region_m: float | tuple[float, float] = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("carrier_hz", self.carrier_hz)
        checks.number("los_exponent", self.los_exponent, 0, 20)
        checks.number("nlos_exponent", self.nlos_exponent, 0, 20)
        positions = (self.tx_position, self.ris_position, self.rx_position)
        try:
            apart = len(self.tx_position) >= (2 if self.n_users else 1)
            apart &= all(0 < metres < math.inf for metres in self._distances())
        except (TypeError, ValueError):
            apart = False
        if not apart:
            raise ValueError(
                f"tx_position, ris_position and rx_position must be three different points, got {positions}"
            )
        region = self.user_region_m
        if isinstance(region, Sequence) and len(region) == 2:
            checks.number(
                "the far end of user_region_m", region[1], checks.number("user_region_m", region[0], 0)
            )
        else:
            checks.number("user_region_m, unless it is (near, far),", region, 0)

    def _distances(self) -> tuple[float, float, float]:
        tx, ris, rx = self.tx_position, self.ris_position, self.rx_position
        return math.dist(tx, ris), math.dist(ris, rx), math.dist(tx, rx)

    def mean_powers(self) -> Powers:
        first_metre = (SPEED_OF_LIGHT / self.carrier_hz / (4 * math.pi)) ** 2
        sr, rd, sd = self._distances()
        los, nlos = self.los_exponent, self.nlos_exponent
        if self.n_users:
            return first_metre / sr**los, None, None
        return first_metre / sr**los, first_metre / rd**los, first_metre / sd**nlos

    def _drop(self, draws: Draws) -> Sequence[Tensor]:
        region, share, angle = self.user_region_m, draws.uniform(1), 2 * math.pi * draws.uniform(1)
        if isinstance(region, Sequence):
            centre, radius = self.ris_position, region[0] + (region[1] - region[0]) * share
        else:
            centre, radius = self.rx_position, region * share.sqrt()
        x, y = centre[0] + radius * angle.cos(), centre[1] + radius * angle.sin()
        factors = []
        origins = (self.ris_position, self.los_exponent), (self.tx_position, self.nlos_exponent)
        for (origin, exponent), nominal in zip(origins, self._distances()[1:], strict=True):
            height = math.dist(self.rx_position[2:], origin[2:])
            metres = ((x - origin[0]) ** 2 + (y - origin[1]) ** 2 + height**2).sqrt()[..., None]
            amplitude = ((nominal / metres.clamp(min=1)) ** (exponent / 2)).to(draws.real)
            factors.append(
                (amplitude * self._delay_response(draws, (metres - nominal) / SPEED_OF_LIGHT))[..., None]
            )
        return factors

    def _hop(self, draws: Draws, hop: int) -> Tensor:
        gains = torch.cat([draws.phase(1, 1), draws.gaussian(1, self.n_rays)], -1)
        gains = gains * self._ray_gains(draws, hop, self._distances()[hop] / SPEED_OF_LIGHT)
        rows, columns = (
            random_responses(draws, shape, self.spacing, 1 + self.n_rays) for shape in self._hop_grids(hop)
        )
        scaled = rows.mT[:, None] * gains[:, :, None]
        return (scaled.flatten(1, 2) @ columns.conj().resolve_conj()).unflatten(1, scaled.shape[1:3])


@dataclass(frozen=True, kw_only=True)
class Rician(_RandomAngles):
    """Independent Gaussian entries, plus a line of sight in the RIS hops. Rayleigh if `rice_factor` is 0.

    Attributes:
        gain_sr_db, gain_rd_db: The mean power of an entry of each RIS hop.
        gain_sd_db: That of the direct link. By default it matches the path through a random RIS.
        user_spread_db: With no geometry to drop them in, several users' gains are spread uniformly over
            this many dB, centred on the gains above.
    """

    n_tx: Size = 8
    n_rx: Size = 4
    n_ris: Size = 100
    rice_factor: float = 1.0
    gain_sr_db: float = 0.0
    gain_rd_db: float = 0.0
    gain_sd_db: float | None = None
    user_spread_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("gain_sr_db", "gain_rd_db", "gain_sd_db"):
            if name != "gain_sd_db" or self.gain_sd_db is not None:
                checks.number(name, getattr(self, name), -600, 600)
        checks.number("user_spread_db", self.user_spread_db, 0, 200)

    def mean_powers(self) -> Powers:
        sr, rd = 10 ** (self.gain_sr_db / 10), 10 ** (self.gain_rd_db / 10)
        if self.n_users and self.user_spread_db:
            return sr, None, None
        matched = sr * rd * math.prod(self.grids()[1])
        return sr, rd, matched if self.gain_sd_db is None else 10 ** (self.gain_sd_db / 10)

    def _drop(self, draws: Draws) -> Sequence[Tensor]:
        return [(10 ** (self.user_spread_db * (draws.uniform(1, 1, 1) - 0.5) / 20)).to(draws.real)] * 2

    def _hop(self, draws: Draws, hop: int) -> Tensor:
        gains = self._ray_gains(draws, hop, 0.0)
        rows, columns = (random_responses(draws, shape, self.spacing, 1) for shape in self._hop_grids(hop))
        sight = gains[..., :1, None] * (draws.phase(1, 1) * rows.mT * columns.conj())[:, None]
        shape = sight.shape[-2:]
        if sight.shape[1] == 1:
            # On one carrier the rays add up to a single Gaussian matrix.
            return sight + gains[..., 1:2, None] * math.sqrt(self.n_rays) * draws.gaussian(1, *shape)
        return sight + (gains[..., 1:] @ draws.gaussian(self.n_rays, shape.numel())).unflatten(-1, shape)
