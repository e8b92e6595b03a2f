"""The channel models."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios.arrays import Size, grid, random_responses
from risbf_torch.scenarios.randomness import Draws, Seed

SPEED_OF_LIGHT = 299_792_458.0
_DIRECT = 2  # the hops are h_sr, h_rd, h_sd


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

    def grids(self) -> tuple[tuple[int, int], ...]:
        """The (rows, columns) of the transmitter, the RIS and the receiver."""
        return grid("n_tx", self.n_tx), grid("n_ris", self.n_ris), grid("n_rx", self.n_rx)

    @abc.abstractmethod
    def mean_powers(self) -> tuple[float, float, float]:
        """The expected |entry|^2 of h_sr, h_rd and h_sd."""

    def draw(
        self, count: int, seed: Seed = 0, *, first: int = 0, dtype: torch.dtype = torch.complex64
    ) -> Channels:
        """Realisations `first` to `first + count - 1` of the sequence that `seed` names, on the CPU."""
        tx, ris, rx = self.grids()
        ends = [(ris, tx), (rx, ris), (rx, tx)][: 3 if self.direct_link else 2]
        streams = [Draws(seed, hop, first, count, dtype) for hop in range(len(ends))]
        entries = sum(math.prod(arrival + departure) for arrival, departure in ends) * (
            self.n_subcarriers or 1
        )
        check_memory(f"drawing {count} channels", 2 * count * entries * dtype.itemsize)
        hops = [self._hop(draws, hop, *ends[hop]) for hop, draws in enumerate(streams)]
        h_sr, h_rd, *h_sd = hops if self.n_subcarriers else [hop[:, 0] for hop in hops]
        return Channels(h_sr, h_rd, h_sd[0] if h_sd else None, self.n_subcarriers is not None)

    @abc.abstractmethod
    def _hop(self, draws: Draws, hop: int, arrival: tuple[int, int], departure: tuple[int, int]) -> Tensor:
        """[count, K, rows, columns]."""

    def _ray_weights(self, draws: Draws, hop: int, delay_s: float) -> Tensor:
        """[count, K, 1 + n_rays]: the amplitude and delay of the line of sight, then of each other ray."""
        rice, power = 0 if hop == _DIRECT else self.rice_factor, self.mean_powers()[hop]
        shares = torch.tensor([rice] + [1 / self.n_rays] * self.n_rays, dtype=torch.float64, device="cpu")
        delays = -self.delay_spread_s * (1 - draws.uniform(1, 1 + self.n_rays)).log()
        delays[..., 0] = 0
        k = self.n_subcarriers or 1
        offsets = (
            (torch.arange(k, dtype=torch.float64, device="cpu")[:, None] - k // 2) * self.bandwidth_hz / k
        )
        return draws.turns(-offsets * (delays + delay_s)) * (power * shares / (rice + 1)).sqrt().to(
            draws.real
        )


@dataclass(frozen=True, kw_only=True)
class Clustered(Scenario):
    """The paper's geometric model. The RIS hops have a line of sight, and the direct link has none.

    Attributes:
        carrier_hz: Sets the free-space loss over the first metre.
        tx_position, ris_position, rx_position: In metres; (x, y) or (x, y, z).
        los_exponent, nlos_exponent: The path-loss exponents of the RIS hops and of the direct link.
    """

    carrier_hz: float = 28e9
    tx_position: tuple[float, ...] = (0.0, 0.0)
    ris_position: tuple[float, ...] = (30.0, 10.0)
    rx_position: tuple[float, ...] = (40.0, 0.0)
    los_exponent: float = 1.90
    nlos_exponent: float = 4.39

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("carrier_hz", self.carrier_hz)
        checks.number("los_exponent", self.los_exponent, 0, 20)
        checks.number("nlos_exponent", self.nlos_exponent, 0, 20)
        positions = (self.tx_position, self.ris_position, self.rx_position)
        try:
            apart = all(0 < metres < math.inf for metres in self._distances())
        except (TypeError, ValueError):
            apart = False
        if not apart:
            raise ValueError(
                f"tx_position, ris_position and rx_position must be three different points, got {positions}"
            )

    def _distances(self) -> tuple[float, float, float]:
        tx, ris, rx = self.tx_position, self.ris_position, self.rx_position
        return math.dist(tx, ris), math.dist(ris, rx), math.dist(tx, rx)

    def mean_powers(self) -> tuple[float, float, float]:
        first_metre = (SPEED_OF_LIGHT / self.carrier_hz / (4 * math.pi)) ** 2
        sr, rd, sd = self._distances()
        los, nlos = self.los_exponent, self.nlos_exponent
        return first_metre / sr**los, first_metre / rd**los, first_metre / sd**nlos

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
    """

    n_tx: Size = 8
    n_rx: Size = 4
    n_ris: Size = 100
    rice_factor: float = 1.0
    gain_sr_db: float = 0.0
    gain_rd_db: float = 0.0
    gain_sd_db: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("gain_sr_db", "gain_rd_db", "gain_sd_db"):
            if name != "gain_sd_db" or self.gain_sd_db is not None:
                checks.number(name, getattr(self, name), -600, 600)

    def mean_powers(self) -> tuple[float, float, float]:
        sr, rd = 10 ** (self.gain_sr_db / 10), 10 ** (self.gain_rd_db / 10)
        matched = sr * rd * math.prod(self.grids()[1])
        return sr, rd, matched if self.gain_sd_db is None else 10 ** (self.gain_sd_db / 10)

    def _hop(self, draws: Draws, hop: int, arrival: tuple[int, int], departure: tuple[int, int]) -> Tensor:
        weights = self._ray_weights(draws, hop, 0.0)
        rows, columns = (random_responses(draws, end, self.spacing, 1) for end in (arrival, departure))
        sight = weights[..., :1, None] * (draws.phase(1, 1) * rows.mT * columns.conj())[:, None]
        shape = sight.shape[-2:]
        if sight.shape[1] == 1:
            # On one carrier the rays add up to a single Gaussian matrix.
            return sight + weights[..., 1:2, None] * math.sqrt(self.n_rays) * draws.gaussian(1, *shape)
        return sight + (weights[..., 1:] @ draws.gaussian(self.n_rays, shape.numel())).unflatten(-1, shape)
