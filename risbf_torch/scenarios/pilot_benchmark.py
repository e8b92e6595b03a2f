"""A published benchmark for going from a few pilots to beams."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from risbf_torch.scenarios.arrays import Size, plane_wave, point_in_box, points
from risbf_torch.scenarios.base import DIRECT, FROM_RIS, SPEED_OF_LIGHT, Powers, Scenario, Streams
from risbf_torch.scenarios.randomness import Draws

# Path loss in dB: that of the first metre, and what each tenfold distance adds.
_RIS_HOP_LOSS, _DIRECT_LOSS = (30.0, 22.0), (32.6, 36.7)
_UPLINK_SNR_DB = 115.0  # each user sends 15 dBm, and the base station's noise is -100 dBm


@dataclass(frozen=True, kw_only=True)
class PilotBenchmark(Scenario):
    """The set-up of Jiang, Cheng and Yu (IEEE JSAC, 2021), whose downlink has `snr_db=105`.

    The paper is "Learning to Reflect and to Beamform for Intelligent Reflecting Surface with Implicit
    Channel Estimation". The RIS is at the origin, with its columns counted along y and its rows along z.
    Its two hops are Rician round a plane wave and lose 30 + 22 log10(d) dB over d metres. The direct link
    is Rayleigh and loses 32.6 + 36.7 log10(d) dB. Distances below a metre count as one.

    Attributes:
        n_tx, n_rx: A plain count is a linear array along x. With (rows, columns), rows are counted along z.
        tx_position: The base station's (x, y, z), in metres.
        user_region_m: Two opposite corners of the box in which each realisation drops its users, or its
            only receiver if `n_users` is None. Users who are `behind` the panel are mirrored in its plane.
    """

    n_tx: Size = 8
    n_rx: Size = 1
    n_ris: Size = 100
    n_users: int | None = 3
    bandwidth_hz: float = 20e6
    tx_position: tuple[float, float, float] = (100.0, -100.0, 0.0)
    user_region_m: tuple[tuple[float, float, float], ...] = ((5.0, -35.0, -20.0), (35.0, 35.0, -20.0))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not points("tx_position", self.tx_position).any():
            raise ValueError(f"tx_position must not be the origin, where the RIS is; got {self.tx_position}")
        points("user_region_m", self.user_region_m, (2, 3))

    @property
    def pilot_snr_db(self) -> float:
        """The benchmark's SNR of one observed entry, for `observe` and `estimate_channels`.

        Under each pattern the users send orthogonal pilots of `n_users` symbols, so it is
        115 + 10 log10(n_users) dB.
        """
        return _UPLINK_SNR_DB + 10 * math.log10(self.n_users or 1)

    def grids(self) -> tuple[tuple[int, int], ...]:
        tx, ris, rx = super().grids()
        return _linear_unless_planar(self.n_tx, tx), ris, _linear_unless_planar(self.n_rx, rx)

    def mean_powers(self) -> Powers:
        return (
            float(_amplitude(points("tx_position", self.tx_position).norm(), _RIS_HOP_LOSS) ** 2),
            None,
            None,
        )

    def _first_hop(self, draws: Draws) -> Tensor:
        position = points("tx_position", self.tx_position)[None]
        panel, antennas = self._responses(draws, position, self.grids()[0])
        line_of_sight = (panel[..., :, None] * antennas[..., None, :]).conj()
        fading = self._rician(draws, line_of_sight, self.rice_factor)
        return fading * self._path(draws, position, _RIS_HOP_LOSS)

    def _user_hops(self, user: int | None, streams: Streams) -> Sequence[Tensor]:
        draws, (tx, _, rx) = streams(FROM_RIS), self.grids()
        position = point_in_box(draws, points("user_region_m", self.user_region_m, (2, 3)))
        if self._is_behind(user):
            position[:, 0] *= -1
        panel, antennas = self._responses(draws, position, rx)
        fading = self._rician(draws, antennas.conj()[..., :, None] * panel[..., None, :], self.rice_factor)
        hops = [fading * self._path(draws, position, _RIS_HOP_LOSS)]
        if self.direct_link:
            offset = position - points("tx_position", self.tx_position)
            fading = self._rayleigh(streams(DIRECT), math.prod(rx), math.prod(tx))
            hops.append(fading * self._path(draws, offset, _DIRECT_LOSS))
        return hops

    def _responses(self, draws: Draws, position: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The responses [count, 1, n] of the RIS, and of an array of `shape` at `position` [count, 3]."""
        direction = position / position.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        x, y, z = (self.spacing * direction[:, None]).split(1, -1)
        return plane_wave(draws, self.grids()[1], z, y), plane_wave(draws, shape, z, x)

    def _path(self, draws: Draws, offset: Tensor, loss: tuple[float, float]) -> Tensor:
        """The amplitude and delay [count, K, 1, 1] of a hop that spans `offset` [count, 3] metres."""
        metres = offset.norm(dim=-1)[:, None, None]
        delay = self._delay_response(draws, metres / SPEED_OF_LIGHT)
        return (_amplitude(metres, loss).to(draws.real) * delay)[..., None]


def _amplitude(metres: Tensor, loss: tuple[float, float]) -> Tensor:
    return 10 ** (-(loss[0] + loss[1] * metres.clamp(min=1).log10()) / 20)


def _linear_unless_planar(size: Size, shape: tuple[int, int]) -> tuple[int, int]:
    return shape if isinstance(size, Sequence) else (1, math.prod(shape))
