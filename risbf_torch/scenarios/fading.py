"""The channel models."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios.arrays import Size, grid, random_responses
from risbf_torch.scenarios.randomness import Draws, Seed

SPEED_OF_LIGHT = 299_792_458.0
_DIRECT = 2  # the hops are h_sr, h_rd, h_sd
_FIRST_USER = 6  # the random streams before it are the one-user hops' and the estimates'

Powers = tuple[float, float | None, float | None]


@dataclass(frozen=True, kw_only=True)
class Scenario(abc.ABC):
    """What every channel model has.

    Attributes:
        n_tx, n_rx, n_ris: An element count, arranged as squarely as it allows, or (rows, columns).
            (1, n) is a linear array.
        spacing: Between elements, in wavelengths.
        direct_link: Whether there is an h_sd.
        rice_factor: Line-of-sight power over scattered power (linear) in the two RIS hops.
        n_subcarriers: None for narrowband channels.
        bandwidth_hz: What the subcarriers span.
        delay_spread_s: The mean of each scattered ray's exponentially distributed extra delay.
        n_rays: The scattered rays of each hop.
        n_users: None for one receiver; otherwise multi-user channels, with `n_rx` antennas for each user.
            Each realisation drops its users anew, and more users leave the first ones as they were.
    """

    n_tx: Size = 64
    n_rx: Size = 16
    n_ris: Size = 256
    spacing: float = 0.5
    direct_link: bool = True
    rice_factor: float = 10.0
    n_subcarriers: int | None = None
    bandwidth_hz: float = 800e6
    delay_spread_s: float = 10e-9
    n_rays: int = 10
    n_users: int | None = None

    def __post_init__(self) -> None:
        self.grids()
        checks.positive("spacing", self.spacing)
        checks.one_of("direct_link", self.direct_link, (False, True))
        checks.number("rice_factor", self.rice_factor, 0)
        if self.n_subcarriers is not None:
            checks.whole("n_subcarriers", self.n_subcarriers)
        checks.positive("bandwidth_hz", self.bandwidth_hz)
        checks.number("delay_spread_s", self.delay_spread_s, 0)
        checks.whole("n_rays", self.n_rays)
        if self.n_users is not None:
            checks.whole("n_users", self.n_users)

    def grids(self) -> tuple[tuple[int, int], ...]:
        """The (rows, columns) of the transmitter, the RIS and the receiver."""
        return grid("n_tx", self.n_tx), grid("n_ris", self.n_ris), grid("n_rx", self.n_rx)

    @abc.abstractmethod
    def mean_powers(self) -> Powers:
        """The expected |entry|^2 of h_sr, h_rd and h_sd; None where each user has its own."""

    def draw(
        self, count: int, seed: Seed = 0, *, first: int = 0, dtype: torch.dtype = torch.complex64
    ) -> Channels:
        """Realisations `first` to `first + count - 1` of the sequence that `seed` names, on the CPU."""
        tx, ris, rx = self.grids()
        ends = [(ris, tx), (rx, ris), (rx, tx)][: 3 if self.direct_link else 2]
        streams = [Draws(seed, hop, first, count, dtype) for hop in range(len(ends))]
        shared, *own = (math.prod(arrival + departure) for arrival, departure in ends)
        entries = (shared + sum(own) * (self.n_users or 1)) * (self.n_subcarriers or 1)
        check_memory(f"drawing {count} channels", 2 * count * entries * dtype.itemsize)
        if self.n_users is None:
            hops = [self._hop(draws, hop, *ends[hop]) for hop, draws in enumerate(streams)]
        else:
            alone, users = replace(self, n_users=None), []
            for k in range(self.n_users):
                places, *streams_k = (
                    Draws(seed, _FIRST_USER + 3 * k + i, first, count, dtype) for i in range(3)
                )
                shifts = alone._drop(places)
                users.append(
                    [alone._hop(streams_k[i], i + 1, *end) * shifts[i] for i, end in enumerate(ends[1:])]
                )
            hops = [
                alone._hop(streams[0], 0, *ends[0]),
                *(torch.stack(hop, 2) for hop in zip(*users, strict=True)),
            ]
        h_sr, h_rd, *h_sd = hops if self.n_subcarriers else [hop[:, 0] for hop in hops]
        return Channels(
            h_sr, h_rd, h_sd[0] if h_sd else None, self.n_subcarriers is not None, self.n_users is not None
        )

    def _drop(self, draws: Draws) -> Sequence[Tensor]:
        """Place one user: the factors [count, K or 1, 1, 1] on the receiver's h_rd and h_sd."""
        raise ValueError(f"{type(self).__name__} does not say where its users are, so n_users must be None")

    @abc.abstractmethod
    def _hop(self, draws: Draws, hop: int, arrival: tuple[int, int], departure: tuple[int, int]) -> Tensor:
        """[count, K, rows, columns]."""

    def _ray_weights(self, draws: Draws, hop: int, delay_s: float) -> Tensor:
        """[count, K, 1 + n_rays]: the amplitude and delay of the line of sight, then of each other ray."""
        rice, power = 0 if hop == _DIRECT else self.rice_factor, self.mean_powers()[hop]
        assert power is not None  # hops are drawn for one receiver
        shares = torch.tensor([rice] + [1 / self.n_rays] * self.n_rays, dtype=torch.float64, device="cpu")
        delays = -self.delay_spread_s * (1 - draws.uniform(1, 1 + self.n_rays)).log()
        delays[..., 0] = 0
        return self._delayed(draws, delays + delay_s) * (power * shares / (rice + 1)).sqrt().to(draws.real)

    def _delayed(self, draws: Draws, delays_s: Tensor) -> Tensor:
        """The responses [count, K, n] of the delays [count, 1, n]."""
        k = self.n_subcarriers or 1
        offsets = (
            (torch.arange(k, dtype=torch.float64, device="cpu")[:, None] - k // 2) * self.bandwidth_hz / k
        )
        return draws.turns(-offsets * delays_s)


@dataclass(frozen=True, kw_only=True)
class Clustered(Scenario):
    """The paper's geometric model. The RIS hops have a line of sight, and the direct link has none.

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
        ends = (self.ris_position, self.los_exponent), (self.tx_position, self.nlos_exponent)
        for (end, exponent), nominal in zip(ends, self._distances()[1:], strict=True):
            height = math.dist(self.rx_position[2:], end[2:])
            metres = ((x - end[0]) ** 2 + (y - end[1]) ** 2 + height**2).sqrt()[..., None]
            amplitude = ((nominal / metres.clamp(min=1)) ** (exponent / 2)).to(draws.real)
            factors.append((amplitude * self._delayed(draws, (metres - nominal) / SPEED_OF_LIGHT))[..., None])
        return factors

    def _hop(self, draws: Draws, hop: int, arrival: tuple[int, int], departure: tuple[int, int]) -> Tensor:
        gains = torch.cat([draws.phase(1, 1), draws.gaussian(1, self.n_rays)], -1)
        gains = gains * self._ray_weights(draws, hop, self._distances()[hop] / SPEED_OF_LIGHT)
        rows, columns = (
            random_responses(draws, end, self.spacing, 1 + self.n_rays) for end in (arrival, departure)
        )
        weighted = rows.mT[:, None] * gains[:, :, None]
        return (weighted.flatten(1, 2) @ columns.conj().resolve_conj()).unflatten(1, weighted.shape[1:3])


@dataclass(frozen=True, kw_only=True)
class Rician(Scenario):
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

    def _hop(self, draws: Draws, hop: int, arrival: tuple[int, int], departure: tuple[int, int]) -> Tensor:
        weights = self._ray_weights(draws, hop, 0.0)
        rows, columns = (random_responses(draws, end, self.spacing, 1) for end in (arrival, departure))
        sight = weights[..., :1, None] * (draws.phase(1, 1) * rows.mT * columns.conj())[:, None]
        shape = sight.shape[-2:]
        if sight.shape[1] == 1:
            # On one carrier the rays add up to a single Gaussian matrix.
            return sight + weights[..., 1:2, None] * math.sqrt(self.n_rays) * draws.gaussian(1, *shape)
        return sight + (weights[..., 1:] @ draws.gaussian(self.n_rays, shape.numel())).unflatten(-1, shape)
