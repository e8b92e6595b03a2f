"""The least transmit power that meets rate targets, found with a few calls of the solvers."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import MAX_SNR_DB, check_channels, error_as_noise, user_rates, without_autocast
from risbf_torch.core.solution import Solution
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.solvers import power_control
from risbf_torch.solvers.dispatch import METHODS, solve
from risbf_torch.solvers.power_control import Downlink
from risbf_torch.solvers.precode import without_ris

_DACBPG_METHODS = ("exact", "unfolded", "search")
_SUM_RATE_METHODS = ("alternating", "zero_forcing")
_SHORTFALL = 1e-3  # bit/s/Hz; a user who gets this much less than its target has missed it
# After a RIS setting that cannot meet the targets, the next one is chosen for this much more power.
_RAISE_DB = 15.0
# Settings and beams hardly change above this received SNR, and far above it the solvers refuse.
_HIGHEST_RECEIVED_DB = 150.0
# Passes of the power control, for comparing RIS settings and for the one that is returned.
_FIRST_PASSES, _LAST_PASSES = 1, 12
_CHUNK_ENTRIES = 2**19


@torch.no_grad()
def least_power(
    channels: Channels,
    rates: Tensor | ArrayLike,
    n_streams: int = 1,
    bits: int | None = 1,
    method: str = "unfolded",
    *,
    alphabet: Tensor | ArrayLike | None = None,
    amplitude: float = 1.0,
    panel: Panel | None = None,
    effort: int | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> Solution:
    """Choose the precoder and the RIS setting that meet rate targets with the least transmit power.

    At most five solves choose the RIS setting, each at a better guess of the power, and power control finds
    the least power that the setting needs. That power is optimal for the setting with one user, and with
    single-antenna users on one subcarrier. The result has no gradients.

    Args:
        channels: The links. If they are an estimate, its `error` counts as noise, so the targets hold for
            the expected rates.
        rates: The targets in bit/s/Hz, each a mean over the subcarriers: one number for all, [...] for one
            user, or [..., n_users] for several. A user whose target is 0 is not served.
        n_streams, bits, method, alphabet, amplitude, panel, effort, seed, backend: As in `solve`.

    Returns:
        A `Solution` whose `snr_db` [...] is the transmit power over the noise power, and whose rates are
        those at that power. Where no power was found to meet the targets, `snr_db` is inf, and where all
        targets are 0 it is -inf. In both cases the precoder and the rates are 0.
    """
    check_channels(channels)
    checks.one_of("method", method, METHODS)
    if channels.n_users > 1 and method in _SUM_RATE_METHODS:
        raise ValueError(
            f"method={method!r} maximises only the sum rate and may silence users, so it cannot meet "
            "several users' targets; use unfolded, exact or search"
        )
    solver = _Solver(n_streams, Panel._of(bits, alphabet, amplitude, panel), method, effort, seed, backend)
    targets = _Targets(channels, _check_rates(rates, channels), checks.whole("n_streams", n_streams))
    with without_autocast(channels.device):
        best = (_for_one_user if channels.n_users == 1 else _for_several_users)(solver, targets)
        return targets.solution(best)


class _Solver(NamedTuple):
    """The arguments of `least_power` that say how a RIS setting is chosen."""

    n_streams: int
    panel: Panel
    method: str
    effort: int | None
    seed: int
    backend: str

    def solve(self, channels: Channels, snr_db: Tensor, **options: Any) -> Solution:
        return solve(channels, snr_db, **self._asdict(), **options)

    def refine(self, channels: Channels, snr_db: Tensor, start: Solution, weights: Tensor | None) -> Solution:
        """Exact mode from the RIS setting of `start`. A network's fixed depth stops short of the peak."""
        utility = "sum" if weights is None else "min"
        model = _exact_mode(self.n_streams, self.panel, utility, self.seed, self.backend)
        return model(channels, snr_db, weights=weights, start=start)


@functools.lru_cache(maxsize=8)
def _exact_mode(n_streams: int, panel: Panel, utility: str, seed: int, backend: str) -> DACBPG:
    """The model for `_Solver.refine`. Building its layers takes longer than solving a small batch."""
    # One user's start is near the peak, but the rate is nearly flat along a common turn of all phases.
    depth: dict[str, Any] = {"n_layers": 20, "tolerance": 1e-6} if utility == "sum" else {}
    with torch.device("cpu"), torch.inference_mode(False):
        return DACBPG(n_streams, panel=panel, utility=utility, seed=seed, backend=backend, **depth)


def _for_one_user(solver: _Solver, targets: _Targets) -> _PoweredSetting:
    """Maximise the rate near the power that the target needs. That setting also needs the least power."""
    channels, (snr_db, highest_db) = targets.channels, targets.first_snr_db()
    found = solver.solve(channels, snr_db)
    # With one stream on one subcarrier, the best setting is the same at any power.
    if targets.n_streams * channels.n_subcarriers > 1:
        rate = found.rate if found.expected_rate is None else found.expected_rate
        shortfall_db = 10 * (targets.sinr(targets.rates[..., 0]) / targets.sinr(rate.double())).log10()
        snr_db = (snr_db + shortfall_db.nan_to_num(0, 0, 0)).minimum(highest_db).clamp_min(-MAX_SNR_DB)
        found = _choose(found, solver.solve(channels, snr_db), torch.ones_like(rate, dtype=torch.bool))
    if solver.method in _DACBPG_METHODS and solver.panel.continuous:
        refined = solver.refine(channels, snr_db, found, None)
        found = _choose(found, refined, refined.rate > found.rate)
    return targets.candidate(found, snr_db)


def _for_several_users(solver: _Solver, targets: _Targets) -> _PoweredSetting:
    """A few solves, each at the least power so far, with the targets as the users' weights.

    At the least power, the max-min ratio of rate to target is 1, so "min" is the matching utility.
    The second solve uses "log", which is smoother and finds better settings for more users than antennas.
    """
    channels, (snr_db, highest_db) = targets.channels, targets.first_snr_db()
    best = targets.candidate(solver.solve(channels, snr_db, weights=targets.rates, utility="min"), snr_db)
    rounds = ["log", "refine" if solver.method in _DACBPG_METHODS else "min"]
    if channels.n_users * solver.n_streams > channels.n_tx and solver.n_streams * channels.n_subcarriers > 1:
        # The solver must also choose the streams and subcarriers to leave out, which depend on the power.
        rounds = ["log", "min", "min", "min"]
    for number, kind in enumerate(rounds, 1):
        least_db = 10 * best.downlink.snr.log10().reshape(snr_db.shape)
        snr_db = torch.where(least_db.isfinite(), least_db, snr_db + _RAISE_DB * least_db.isposinf())
        snr_db = snr_db.minimum(highest_db).clamp_min(-MAX_SNR_DB)
        if kind == "refine":
            found = solver.refine(channels, snr_db, best.solution, targets.rates)
        else:
            # Fresh random starts give the later solves other local optima to find.
            fresh = solver._replace(seed=solver.seed + number * (solver.method in _DACBPG_METHODS))
            found = fresh.solve(channels, snr_db, weights=targets.rates, utility=kind)
        other = targets.candidate(found, snr_db)
        cheaper = other.downlink.snr < best.downlink.snr
        best = _PoweredSetting(
            _choose(best.solution, found, cheaper.reshape(snr_db.shape)),
            _where(cheaper, other.h, best.h),
            _where_each(cheaper, other.downlink, best.downlink),
        )
    return best


def _choose(old: Solution, new: Solution, take_new: Tensor) -> Solution:
    """Each channel's old or new solution. The iterations of both count."""
    fields = {
        name: _where(take_new, getattr(new, name), value)
        for name, value in vars(old).items()
        if value is not None
    }
    return replace(old, **fields | {"iterations": old.iterations + new.iterations})


def _where(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` for a condition on the leading dimensions."""
    return torch.where(
        condition.reshape(condition.shape + (1,) * (chosen.ndim - condition.ndim)), chosen, other
    )


def _where_each(condition: Tensor, chosen: Downlink, other: Downlink) -> Downlink:
    return Downlink(*(_where(condition, *pair) for pair in zip(chosen, other, strict=True)))


def _check_rates(rates: Any, channels: Channels) -> Tensor:
    """The argument `rates` as [..., n_users], with the batch shape of the result."""
    given = checks.tensor("rates", rates)
    checks.finite("rates", given)
    if given.is_complex() or (given < 0).any():
        raise ValueError(f"rates must be real and not negative, got {rates!r}")
    if channels.multiuser and given.ndim and given.shape[-1] not in (1, channels.n_users):
        raise ValueError(
            f"rates must be one number or have shape [..., {channels.n_users}], with a target for each user; "
            f"got {list(given.shape)}"
        )
    given = given if channels.multiuser and given.ndim else given[..., None]
    shape = checks.broadcast(channels=channels.batch_shape, rates=given.shape[:-1])
    return given.to(channels.device, torch.float64).expand(*shape, channels.n_users)


class _PoweredSetting(NamedTuple):
    """A solver's RIS setting, the channels [batch, K, U, n_rx, n_tx] that it makes, and their least power."""

    solution: Solution
    h: Tensor
    downlink: Downlink


@dataclass(frozen=True)
class _Targets:
    """The channels, and their users' targets `rates` [..., U] in bit/s/Hz."""

    channels: Channels
    rates: Tensor
    n_streams: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rates.shape[:-1])

    @property
    def nats(self) -> Tensor:
        """The targets [batch, U] of the flat batch."""
        return self.rates.reshape(-1, self.channels.n_users) * math.log(2)

    @property
    def error(self) -> Tensor:
        """The noise [batch, U] that the estimate's error adds for each user, at unit power."""
        if self.channels.error is None:
            return torch.zeros_like(self.nats)
        return error_as_noise(self.channels).expand_as(self.rates).reshape(-1, self.channels.n_users)

    def sinr(self, rates: Tensor) -> Tensor:
        """What each of a user's streams needs if they share `rates` in bit/s/Hz equally."""
        return (rates * math.log(2) / self.n_streams).expm1()

    def first_snr_db(self) -> tuple[Tensor, Tensor]:
        """A rough guess [...] of the answer that ignores interference, and the highest SNR to solve at."""
        channels = self.channels
        first, second, *direct = channels.paths()

        def energies(hop: Tensor, n_parts: int) -> Tensor:
            """The squared norm [..., K, n_parts] of each run of rows."""
            parts = torch.view_as_real(hop.resolve_conj()).reshape(*hop.shape[:-2], n_parts, -1)
            return torch.linalg.vector_norm(parts, dim=-1).double().square()

        # In phase, a panel multiplies the power of its paths by up to their number; the users share that.
        focusing = max(channels.n_ris / (2 * channels.n_users), 1)
        gains = focusing * energies(first, 1) * energies(second, channels.n_users) / first.shape[-2]
        gains = (gains + sum(energies(hop, channels.n_users) for hop in direct)).mean(-2)
        sinr = self.n_streams * self.sinr(self.rates)
        guess_db = 10 * torch.where(gains > 0, sinr / gains, 0).sum(-1).log10()
        highest_db = (_HIGHEST_RECEIVED_DB - 10 * gains.sum(-1).log10()).clamp(-MAX_SNR_DB, MAX_SNR_DB)
        # Where nobody is to be served any power will do, and this one gives a received SNR of 0 dB.
        guess_db = torch.where(guess_db.isneginf(), highest_db - _HIGHEST_RECEIVED_DB, guess_db)
        return guess_db.minimum(highest_db).clamp_min(-MAX_SNR_DB), highest_db

    def candidate(self, found: Solution, snr_db: Tensor) -> _PoweredSetting:
        """The least power for the RIS setting of `found`, a solution at `snr_db`."""
        channels, n_users = self.channels, self.channels.n_users
        h = self._matrices(channels.check_phi("phi", found.phi, self.shape).to(torch.complex128))
        item = (channels.n_subcarriers, n_users * channels.n_rx, channels.n_tx)
        h = h.expand(*self.shape, *item).reshape(-1, item[0], n_users, channels.n_rx, channels.n_tx)
        if n_users == 1:
            return _PoweredSetting(
                found, h, power_control.single_user(h, self.nats, self.error, self.n_streams)
            )
        precoder = found.precoder.reshape(*h.shape[:3], -1, self.n_streams).to(h.dtype)
        start = Downlink(10 ** (snr_db.reshape(-1) / 10), precoder / math.sqrt(n_users * self.n_streams))
        return _PoweredSetting(
            found, h, power_control.several_users(h, self.nats, self.error, start, _FIRST_PASSES)
        )

    def _matrices(self, phi: Tensor) -> Tensor:
        """`channels.received(phi)`, in chunks whose hops fit the cache in double precision."""
        channels = self.channels
        if not self.shape or channels.batch_shape != self.shape:
            return channels.received(phi)
        entries = channels.n_ris * (channels.n_tx + channels.n_users * channels.n_rx) * channels.n_subcarriers
        length = max(1, _CHUNK_ENTRIES // (entries * math.prod(self.shape[1:])))
        chunks = [slice(first, first + length) for first in range(0, len(channels), length)]
        return torch.cat([channels[chunk].received(phi[chunk]) for chunk in chunks])

    def solution(self, best: _PoweredSetting) -> Solution:
        """`best` in the caller's shapes and precision, with rates that are computed from those values."""
        channels, (found, h, downlink) = self.channels, best
        if channels.n_users > 1 and channels.n_rx > 1:
            improved = power_control.several_users(h, self.nats, self.error, downlink, _LAST_PASSES)
            downlink = _where_each(improved.snr.isfinite(), improved, downlink)
        real, n_streams = channels.dtype.to_real(), channels.n_users * self.n_streams
        snr_db = (10 * downlink.snr.log10()).to(real)
        snr_db = torch.where(snr_db > MAX_SNR_DB, math.inf, snr_db)
        precoder = (_where(snr_db.isfinite(), downlink.precoder, 0) * math.sqrt(n_streams)).to(channels.dtype)
        finite_db = snr_db.double().nan_to_num(0, 0, 0).clamp_min(-MAX_SNR_DB)

        def delivered(h: Tensor) -> Tensor:
            link = without_ris(h, wideband=True, multiuser=True)
            return user_rates(link, precoder, h.new_zeros(1), finite_db)

        rates = expected = delivered(h)
        if channels.error is not None:
            noise = 1 + 10 ** (finite_db[:, None] / 10) * self.error
            expected = delivered(h * noise.rsqrt()[:, None, :, None, None])
        missed = snr_db.isfinite() & (expected < self.nats / math.log(2) - _SHORTFALL).any(-1)
        if missed.any():
            warnings.warn(
                f"the targets of {int(missed.sum())} of the channels need deeper nulls than a precoder in "
                f"{channels.dtype} can make, so their snr_db is inf",
                stacklevel=4,
            )
        snr_db = torch.where(missed, math.inf, snr_db)

        def shaped(value: Tensor, shape: tuple[int, ...]) -> Tensor:
            value = _where(snr_db.isfinite(), value, 0).reshape(shape)
            return value if value.is_complex() else value.to(real)

        return replace(
            found,
            precoder=shaped(precoder, found.precoder.shape),
            rate=shaped(rates.sum(-1), self.shape),
            user_rates=shaped(rates, self.rates.shape) if channels.multiuser else None,
            expected_rate=None if channels.error is None else shaped(expected.sum(-1), self.shape),
            snr_db=snr_db.reshape(self.shape),
        )
