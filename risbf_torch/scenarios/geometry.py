"""Channels that follow from where the arrays stand and which way they face."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios.arrays import Size, point_in_box, points
from risbf_torch.scenarios.base import DIRECT, FROM_RIS, SPEED_OF_LIGHT, TO_RIS, Powers, Scenario, Streams
from risbf_torch.scenarios.elements import ElementPattern, PlacedArray, check_element_pattern, rotation
from risbf_torch.scenarios.randomness import Draws, phasors

Triple = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Geometry(Scenario):
    """Spherical waves between placed arrays, with Rician fading round that line of sight.

    Between two elements that are d metres apart and have the power gains G and G' towards each other, the
    line of sight at frequency f is

        sqrt(G G') wavelength / (4 pi) d^(-path_loss_exponent / 2) exp(-2j pi f d / c).

    Every pair has its own distance and direction, so this holds in the radiating near field too. The
    amplitude is that at the carrier, and polarisations are taken to match. Fading moves the share
    1 / (rice_factor + 1) of each entry's power into an independent Gaussian term.

    Attributes:
        carrier_hz: The carrier frequency.
        tx_position, ris_position, rx_position: The arrays' centres (x, y, z) in metres, with z pointing up.
        tx_orientation, ris_orientation, rx_orientation: (yaw, pitch, roll) in radians about z, y and x, as
            in Sionna. With (0, 0, 0) an array faces +x, its columns are counted along +y and its rows from
            the top down. A yaw of pi / 2 faces +y, and a positive pitch tilts the array downwards.
        spacing, antenna_spacing: Between the RIS's elements and between antennas, in wavelengths.
        element_pattern, tx_element_pattern, rx_element_pattern: The power gain of one element of the RIS,
            the transmitter and a receiver, at the angle a from the way that it faces. "isotropic" is 1.
            "aperture" is 4 pi spacing^2 cos(a), that of an element which collects what falls on its area.
            A number q is 2 (q + 1) cos(a)^q. Those two are 0 behind the array. "tr38901" is 3GPP's sector
            element. A function gets unit vectors [..., 3] in the array's own frame and returns gains [...].
        path_loss_exponent: Of every hop; 2 is free space.
        direct_loss_db: What an obstacle adds to the direct link's loss.
        direct_rice_factor: That of the direct link; by default `rice_factor`.
        user_positions: Several users' fixed positions. `n_users` takes the first ones, and by default all.
        user_orientations: One orientation for each user; by default all have `rx_orientation`.
        user_region_m: Without `user_positions`, where each realisation drops its `n_users` users: the radius
            of a level disc round `rx_position`, or two opposite corners of a box.
        behind: Makes the panel a STAR panel, whose elements have the same pattern on both sides. A dropped
            user who lands on the wrong side is mirrored in the panel's plane. Fixed positions must agree.
    """

    n_tx: Size = 16
    n_rx: Size = 1
    carrier_hz: float = 28e9
    tx_position: Triple = (24.0, -4.0, 6.0)
    ris_position: Triple = (0.0, 0.0, 3.0)
    rx_position: Triple = (6.0, 4.0, 1.5)
    tx_orientation: Triple = (math.pi, 0.0, 0.0)
    ris_orientation: Triple = (0.0, 0.0, 0.0)
    rx_orientation: Triple = (math.pi, 0.0, 0.0)
    antenna_spacing: float = 0.5
    element_pattern: ElementPattern = "aperture"
    tx_element_pattern: ElementPattern = "isotropic"
    rx_element_pattern: ElementPattern = "isotropic"
    path_loss_exponent: float = 2.0
    direct_loss_db: float = 0.0
    direct_rice_factor: float | None = None
    user_positions: Sequence[Triple] | None = None
    user_orientations: Sequence[Triple] | None = None
    user_region_m: float | tuple[Triple, Triple] = 3.0

    def __post_init__(self) -> None:
        if self.user_positions is not None and self.n_users is None:
            object.__setattr__(self, "n_users", len(points("user_positions", self.user_positions, (-1, 3))))
        super().__post_init__()
        checks.positive("carrier_hz", self.carrier_hz)
        checks.positive("antenna_spacing", self.antenna_spacing)
        checks.number("path_loss_exponent", self.path_loss_exponent, 0, 20)
        checks.number("direct_loss_db", self.direct_loss_db, 0, 600)
        if self.direct_rice_factor not in (None, math.inf):
            checks.number("direct_rice_factor", self.direct_rice_factor, 0)
        if not self.direct_link and (self.direct_loss_db or self.direct_rice_factor is not None):
            raise ValueError("direct_loss_db and direct_rice_factor need direct_link=True, got False")
        for name in ("element_pattern", "tx_element_pattern", "rx_element_pattern"):
            check_element_pattern(name, getattr(self, name))
        for array in ("tx", "ris", "rx"):
            for name in (f"{array}_position", f"{array}_orientation"):
                self._keep_points(name, (3,))
        for name in ("user_positions", "user_orientations"):
            if getattr(self, name) is not None and not 0 < (self.n_users or 0) <= self._keep_points(
                name, (-1, 3)
            ):
                raise ValueError(
                    f"{name} needs an entry for each of n_users={self.n_users}, got {getattr(self, name)}"
                )
        if isinstance(self.user_region_m, numbers.Real):
            checks.number("user_region_m", self.user_region_m, 0)
        else:
            self._keep_points("user_region_m", (2, 3))
        self._check_layout()

    def _keep_points(self, name: str, shape: tuple[int, ...]) -> int:
        """Check an attribute and return its length. It is kept as tuples, so that scenarios compare."""
        rows = points(name, getattr(self, name), shape).tolist()
        object.__setattr__(self, name, tuple(rows if len(shape) == 1 else map(tuple, rows)))
        return len(rows)

    def _check_layout(self) -> None:
        fixed = (
            [self.rx_position] if self.n_users is None else list(self.user_positions or ())[: self.n_users]
        )
        pairs = [(self.tx_position, self.ris_position)]
        pairs += [(user, other) for user in fixed for other in (self.tx_position, self.ris_position)]
        for a, b in pairs:
            if math.dist(a, b) < self.wavelength_m:
                raise ValueError(
                    f"the arrays' positions must be at least a wavelength apart, got {a} and {b}"
                )
        if self.behind is not None:
            self._check_sides(fixed)
        if not self._amplitudes(TO_RIS, self._ris(), self._transmitter())[0].any():
            raise ValueError(
                f"the RIS receives nothing from tx_position={self.tx_position}, since one of the two is "
                "behind the other's elements; change ris_orientation or tx_orientation"
            )

    def _check_sides(self, fixed_users: Sequence[Triple]) -> None:
        ris = self._ris()
        if ris.depth(_row(self.tx_position)) < 0:
            raise ValueError(
                f"tx_position={self.tx_position} must be in front of the panel; change ris_orientation"
            )
        found = [bool(ris.depth(_row(position)) < 0) for position in fixed_users]
        if found != [self._is_behind(user) for user in range(len(found))]:
            raise ValueError(
                f"behind must agree with the users' positions, which give {found}; got {self.behind}"
            )

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    def mean_powers(self) -> Powers:
        def mean(hop: int, arrival: PlacedArray, departure: PlacedArray) -> float:
            return float(self._amplitudes(hop, arrival, departure)[0].square().mean())

        tx, ris, rx = self._transmitter(), self._ris(), self._receiver(_row(self.rx_position))
        if self.n_users:
            return mean(TO_RIS, ris, tx), None, None
        return mean(TO_RIS, ris, tx), mean(FROM_RIS, rx, ris), mean(DIRECT, rx, tx)

    def line_of_sight(
        self, positions: Tensor | ArrayLike | None = None, *, dtype: torch.dtype = torch.complex64
    ) -> Channels:
        """The channels without fading to one receiver at each of `positions` [..., 3], such as along a path.

        The result has the batch shape [...]. By default the receiver is at `rx_position`.
        """
        given = checks.tensor("positions", self.rx_position if positions is None else positions)
        if given.shape[-1:] != (3,) or given.is_complex() or not given.numel():
            raise ValueError(f"positions must be real and have shape [..., 3], got {list(given.shape)}")
        checks.finite("positions", given)
        tx, ris = self._transmitter(), self._ris()
        rx = self._receiver(given.detach().to("cpu", torch.float64).reshape(-1, 3))
        hops = [self._spherical_waves(TO_RIS, ris, tx, dtype)[0]]
        for hop in self._hops_to_user():
            waves = self._spherical_waves(hop, rx, ris if hop == FROM_RIS else tx, dtype)
            hops.append(waves.reshape(*given.shape[:-1], *waves.shape[1:]))
        h_sr, h_rd, *h_sd = hops if self.n_subcarriers else [hop.squeeze(-3) for hop in hops]
        sides = None if self.behind is None else (ris.depth(rx.centre) < 0).reshape(given.shape[:-1])
        return Channels(h_sr, h_rd, h_sd[0] if h_sd else None, self.n_subcarriers is not None, behind=sides)

    def user_extent(self) -> Tensor:
        """The users' positions [n, 3]; if they are dropped, the corners of the space that they can be in."""
        if not self.n_users:
            return _row(self.rx_position)
        if self.user_positions:
            return points("user_positions", self.user_positions[: self.n_users], (-1, 3))
        if isinstance(self.user_region_m, tuple):
            box = points("user_region_m", self.user_region_m, (2, 3))
        else:
            reach = self.user_region_m * _row((1, 1, 0))
            box = _row(self.rx_position) + torch.cat([-reach, reach])
        corners = torch.cartesian_prod(*box.T)
        if self.behind is None:
            return corners
        return torch.cat([self._ris().on_side(corners, behind) for behind in (False, True)])

    def _transmitter(self) -> PlacedArray:
        axes = rotation(_row(self.tx_orientation)[0])
        return PlacedArray(
            _row(self.tx_position), axes, self.grids()[0], self.antenna_spacing, self.tx_element_pattern
        )

    def _ris(self) -> PlacedArray:
        axes = rotation(_row(self.ris_orientation)[0])
        return PlacedArray(
            _row(self.ris_position),
            axes,
            self.grids()[1],
            self.spacing,
            self.element_pattern,
            self.behind is not None,
        )

    def _receiver(self, centre: Tensor, user: int | None = None) -> PlacedArray:
        own = (
            self.rx_orientation
            if user is None or not self.user_orientations
            else self.user_orientations[user]
        )
        return PlacedArray(
            centre, rotation(_row(own)[0]), self.grids()[2], self.antenna_spacing, self.rx_element_pattern
        )

    def _user_position(self, user: int | None, streams: Streams) -> Tensor:
        """[count or 1, 3], in metres."""
        if user is None:
            return _row(self.rx_position)
        if self.user_positions:
            return _row(self.user_positions[user])
        draws, region, ris = streams(0), self.user_region_m, self._ris()
        if isinstance(region, tuple):
            position = point_in_box(draws, points("user_region_m", region, (2, 3)))
        else:
            radius, angle = region * draws.uniform(1).sqrt(), 2 * math.pi * draws.uniform(1)
            position = _row(self.rx_position) + radius * torch.cat([angle.cos(), angle.sin(), 0 * angle], -1)
        if self.behind is None:
            return position
        return ris.on_side(position, self._is_behind(user))

    def _first_hop(self, draws: Draws) -> Tensor:
        return self._faded(TO_RIS, self._ris(), self._transmitter(), draws)

    def _user_hops(self, user: int | None, streams: Streams) -> Sequence[Tensor]:
        rx = self._receiver(self._user_position(user, streams), user)
        return [
            self._faded(hop, rx, self._ris() if hop == FROM_RIS else self._transmitter(), streams(hop))
            for hop in self._hops_to_user()
        ]

    def _amplitudes(self, hop: int, arrival: PlacedArray, departure: PlacedArray) -> tuple[Tensor, Tensor]:
        """The line of sight's amplitude between each pair of elements, and their distance in metres.

        Both are [count or 1, arrival's elements, departure's elements].
        """
        wavelength = self.wavelength_m
        offsets = arrival.positions(wavelength)[:, :, None] - departure.positions(wavelength)[:, None]
        metres = offsets.norm(dim=-1)
        direction = offsets / metres[..., None].clamp_min(1e-300)
        gain = departure.gain(direction) * arrival.gain(-direction)
        gain = gain * 10 ** (-self.direct_loss_db / 10) if hop == DIRECT else gain
        # Friis's formula grows without bound, so it stops where a dropped user all but touches an element.
        spreading = metres.clamp_min(wavelength / 2) ** (-self.path_loss_exponent / 2)
        return gain.sqrt() * wavelength / (4 * math.pi) * spreading, metres

    def _spherical_waves(
        self, hop: int, arrival: PlacedArray, departure: PlacedArray, dtype: torch.dtype
    ) -> Tensor:
        """The line of sight [count or 1, K, arrival's elements, departure's elements]."""
        amplitudes, metres = self._amplitudes(hop, arrival, departure)
        per_metre = (self.carrier_hz + self._frequency_offsets())[:, None, None] / SPEED_OF_LIGHT
        return phasors(-per_metre * metres[:, None], dtype) * amplitudes[:, None].to(dtype.to_real())

    def _faded(self, hop: int, arrival: PlacedArray, departure: PlacedArray, draws: Draws) -> Tensor:
        waves = self._spherical_waves(hop, arrival, departure, draws.dtype)
        own = self.direct_rice_factor if hop == DIRECT else None
        # The scattered rays come after the wave between the arrays' centres.
        delay_s = (arrival.centre - departure.centre).norm(dim=-1)[:, None, None] / SPEED_OF_LIGHT
        scale = waves.abs() * self._delay_response(draws, delay_s)[..., None]
        return self._rician(draws, waves, self.rice_factor if own is None else own, scale)


def _row(values: Sequence[float]) -> Tensor:
    return torch.tensor([values], dtype=torch.float64, device="cpu")
