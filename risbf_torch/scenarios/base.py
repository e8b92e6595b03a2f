"""What every channel model has: its sizes, its band, and `draw`."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios.arrays import Size, grid
from risbf_torch.scenarios.randomness import Draws, Seed

SPEED_OF_LIGHT = 299_792_458.0
# The hops h_sr, h_rd and h_sd. These are also the numbers of their random streams with one receiver.
TO_RIS, FROM_RIS, DIRECT = range(3)
_FIRST_USER = 6  # streams 3 to 5 belong to the estimation errors

Powers = tuple[float, float | None, float | None]
# From the number of a random stream to its draws.
Streams = Callable[[int], Draws]


@dataclass(frozen=True, kw_only=True)
class Scenario(abc.ABC):
    """A random model of the channels. Subclasses add their own settings to these.

    Attributes:
        n_tx, n_rx, n_ris: An element count, arranged as squarely as it allows, or (rows, columns).
            (1, n) is a linear array. Elements are numbered row by row.
        spacing: The distance between neighbouring elements, in wavelengths.
        direct_link: Whether there is an h_sd.
        rice_factor: The line-of-sight power over the scattered power (linear) in the two RIS hops.
            0 is Rayleigh fading, and `math.inf` a line of sight alone.
        n_subcarriers: None for narrowband channels. Subcarrier k of K lies (k - K // 2) / K times
            the bandwidth from the carrier.
        bandwidth_hz: The band that the subcarriers span.
        delay_spread_s: The mean of each scattered ray's extra delay, which is exponentially distributed.
        n_rays: The number of scattered rays in each hop.
        n_users: None for one receiver; otherwise multi-user channels, with `n_rx` antennas for each user.
            Each realisation drops its users anew, and adding users leaves the first ones as they were.
        behind: For a STAR panel, True for each user who is behind it. The list repeats if there are more
            users, so (False, True) puts every second one behind. None for a panel that only reflects.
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
    behind: Sequence[bool] | bool | None = None

    def __post_init__(self) -> None:
        self.grids()
        checks.positive("spacing", self.spacing)
        checks.one_of("direct_link", self.direct_link, (False, True))
        if self.rice_factor != math.inf:
            checks.number("rice_factor", self.rice_factor, 0)
        if self.n_subcarriers is not None:
            checks.whole("n_subcarriers", self.n_subcarriers)
        checks.positive("bandwidth_hz", self.bandwidth_hz)
        checks.number("delay_spread_s", self.delay_spread_s, 0)
        checks.whole("n_rays", self.n_rays)
        if self.n_users is not None:
            checks.whole("n_users", self.n_users)
        if self.behind is not None:
            sides = checks.tensor("behind", self.behind)
            if sides.ndim > 1 or not sides.numel() or ((sides != 0) & (sides != 1)).any():
                raise ValueError(f"behind must list True or False for each user, got {self.behind!r}")
            object.__setattr__(self, "behind", tuple(sides.bool().flatten().tolist()))

    def grids(self) -> tuple[tuple[int, int], ...]:
        """The (rows, columns) of the transmitter, the RIS and the receiver."""
        return grid("n_tx", self.n_tx), grid("n_ris", self.n_ris), grid("n_rx", self.n_rx)

    @abc.abstractmethod
    def mean_powers(self) -> Powers:
        """The expected |entry|^2 of h_sr, h_rd and h_sd; None where it depends on where a user is dropped."""

    def draw(
        self, count: int, seed: Seed = 0, *, first: int = 0, dtype: torch.dtype = torch.complex64
    ) -> Channels:
        """Draw `count` channels, on the CPU.

        A seed names an endless sequence of realisations, and this returns numbers `first` to
        `first + count - 1` of it. A sequence drawn in pieces equals the same sequence drawn at once.
        """

        def streams(number: int, offset: int = 0) -> Draws:
            return Draws(seed, offset + number, first, count, dtype)

        to_ris = streams(TO_RIS)
        n_tx, n_ris, n_rx = map(math.prod, self.grids())
        entries = n_ris * n_tx + (self.n_users or 1) * n_rx * (n_ris + n_tx * self.direct_link)
        checks.check_memory(
            f"drawing {count} channels", 2 * count * entries * (self.n_subcarriers or 1) * dtype.itemsize
        )
        hops = [self._first_hop(to_ris)]
        if self.n_users is None:
            hops += self._user_hops(None, streams)
        else:
            users = [
                self._user_hops(k, partial(streams, offset=_FIRST_USER + 3 * k)) for k in range(self.n_users)
            ]
            hops += [torch.stack(hop, 2) for hop in zip(*users, strict=True)]
        h_sr, h_rd, *h_sd = hops if self.n_subcarriers else [hop[:, 0] for hop in hops]
        return self._channels(h_sr, h_rd, h_sd[0] if h_sd else None)

    def _channels(self, h_sr: Tensor, h_rd: Tensor, h_sd: Tensor | None) -> Channels:
        """The drawn hops, which have the axes that `Channels` takes, as the result of `draw`."""
        sides = None if self.behind is None else [self._is_behind(k) for k in range(self.n_users or 1)]
        return Channels(
            h_sr, h_rd, h_sd, self.n_subcarriers is not None, self.n_users is not None, behind=sides
        )

    def _is_behind(self, user: int | None) -> bool:
        return isinstance(self.behind, tuple) and self.behind[(user or 0) % len(self.behind)]

    @abc.abstractmethod
    def _first_hop(self, draws: Draws) -> Tensor:
        """h_sr [count, K, n_ris, n_tx]."""

    @abc.abstractmethod
    def _user_hops(self, user: int | None, streams: Streams) -> Sequence[Tensor]:
        """One user's h_rd [count, K, n_rx, n_ris], and h_sd [count, K, n_rx, n_tx] if there is one.

        Args:
            user: The user's number, or None for the only receiver.
            streams: Its random streams, `FROM_RIS` and `DIRECT`. One of several users also has stream 0,
                for its position.
        """

    def _hops_to_user(self) -> tuple[int, ...]:
        return (FROM_RIS, DIRECT) if self.direct_link else (FROM_RIS,)

    def _hop_grids(self, hop: int) -> tuple[tuple[int, int], tuple[int, int]]:
        """The (rows, columns) of the arrays at which a hop arrives and from which it departs."""
        tx, ris, rx = self.grids()
        return [(ris, tx), (rx, ris), (rx, tx)][hop]

    def _frequency_offsets(self) -> Tensor:
        """Each subcarrier's distance [K] from the carrier, in Hz."""
        k = self.n_subcarriers or 1
        return (torch.arange(k, dtype=torch.float64, device="cpu") - k // 2) * self.bandwidth_hz / k

    def _delay_response(self, draws: Draws, delays_s: Tensor) -> Tensor:
        """exp(-2j pi f delay) [count, K, n] at each frequency offset f, for delays [count, 1, n]."""
        return draws.turns(-self._frequency_offsets()[:, None] * delays_s)

    def _rayleigh(self, draws: Draws, n_rows: int, n_columns: int) -> Tensor:
        """Independent CN(0, 1) entries [count, K, n_rows, n_columns], correlated over the subcarriers."""
        if (self.n_subcarriers or 1) == 1:
            return draws.gaussian(1, n_rows, n_columns)
        delays = -self.delay_spread_s * (1 - draws.uniform(1, self.n_rays)).log()
        rays = self._delay_response(draws, delays) / math.sqrt(self.n_rays)
        return (rays @ draws.gaussian(self.n_rays, n_rows * n_columns)).unflatten(-1, (n_rows, n_columns))

    def _rician(
        self, draws: Draws, line_of_sight: Tensor, rice_factor: float, scale: Tensor | float = 1.0
    ) -> Tensor:
        """sqrt(k / (k + 1)) line_of_sight + sqrt(1 / (k + 1)) scale `_rayleigh`, for the Rice factor k."""
        scattered = 1 / (rice_factor + 1)
        fading = self._rayleigh(draws, *line_of_sight.shape[-2:])
        return math.sqrt(1 - scattered) * line_of_sight + math.sqrt(scattered) * scale * fading
