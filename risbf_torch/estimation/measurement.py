"""Pilot measurements in the one layout that every estimator works on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.core.panel import Panel
from risbf_torch.estimation.patterns import SAME, control_lines
from risbf_torch.scenarios.estimation import checked_coefficients, noise_variance


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `estimate_channels` hands to a prior, after checking it.

    The model is ``observed[p] = h_sd + sum(patterns[p, n] * cascaded[n]) + noise``. Below, B counts the
    realisations of all batch dimensions, K the subcarriers and U the users. K and U are 1 for narrowband
    and single-user channels.

    Attributes:
        patterns: [K or 1, n_patterns, n_ris], complex128.
        observed: [B, K, U, n_patterns, n_rx, n_tx], complex64 or complex128, in physical units.
        noise: [B], the variance of each observed entry, in float64; None if `pilot_snr_db` was not given.
        lines: [n_ris], each element's control line, counted from 0; -1 for a stuck element.
        direct: Whether there is a direct link.
        n_taps: The number of delays that the channel is limited to, or None.
        batch_shape, wideband, multiuser: Those of the channels to return.
    """

    patterns: Tensor
    observed: Tensor
    noise: Tensor | None
    lines: Tensor
    direct: bool
    n_taps: int | None
    batch_shape: tuple[int, ...]
    wideband: bool
    multiuser: bool

    @staticmethod
    def checked(
        patterns: Tensor | ArrayLike,
        observed: Tensor | ArrayLike,
        pilot_snr_db: Tensor | ArrayLike | None,
        groups: Panel | Tensor | ArrayLike | None,
        direct: bool,
        n_taps: int | None,
        wideband: bool,
        multiuser: bool,
    ) -> Measurement:
        """The measurement that these arguments of `estimate_channels` describe."""
        seen = checks.tensor("observed", observed)
        axes = ["n_subcarriers"] * wideband + ["n_users"] * multiuser + ["n_patterns", "n_rx", "n_tx"]
        if seen.ndim < len(axes) or 0 in seen.shape:
            raise ValueError(f"observed must have shape [..., {', '.join(axes)}], got {list(seen.shape)}")
        checks.finite("observed", seen)
        batch_shape = tuple(seen.shape[: -len(axes)])
        seen = seen if multiuser else seen.unsqueeze(-4)
        seen = seen if wideband else seen.unsqueeze(-5)
        seen = seen.reshape(-1, *seen.shape[-5:]).to(checks.complex_dtype(seen))
        if n_taps is not None:
            if not wideband:
                raise ValueError(f"n_taps={n_taps!r} limits a wideband channel, so it needs wideband=True")
            n_taps = checks.whole("n_taps", n_taps, 1, seen.shape[1])
        settings = _checked_patterns(patterns, seen.shape[-3], seen.shape[1])
        panel = groups if isinstance(groups, Panel) else Panel(groups=groups)
        lines = control_lines(panel, settings.shape[-1])
        _check_lines(settings.detach().cpu(), lines)
        noise = None if pilot_snr_db is None else noise_variance(pilot_snr_db, batch_shape).to(seen.device)
        settings, lines = settings.to(seen.device), lines.to(seen.device)
        return Measurement(settings, seen, noise, lines, direct, n_taps, batch_shape, wideband, multiuser)

    def channels(self, cascaded: Tensor, h_sd: Tensor | None = None, error: Tensor | None = None) -> Channels:
        """An estimate, with the axes and precision of the caller's observations.

        Args:
            cascaded: [B, K, U, n_ris, n_rx, n_tx].
            h_sd: [B, K, U, n_rx, n_tx], or None.
            error: [B, U], the expected squared error of an entry of the end-to-end channel, or None.
        """
        direct = None if h_sd is None else self._restored(h_sd)
        found = Channels.from_cascaded(self._restored(cascaded), direct, self.wideband, self.multiuser)
        return self._with_error(found, error)

    def low_rank_channels(
        self, first: Tensor, second: Tensor, h_sd: Tensor | None = None, error: Tensor | None = None
    ) -> Channels:
        """Like `channels`, for ``cascaded[n] = second[:, n] @ first[n]``, which is never formed.

        Args:
            first: [B, K or 1, n_ris, rank, n_tx], shared by the users.
            second: [B, K, U, n_rx, n_ris, rank].
        """
        first = first.reshape(*self.batch_shape, *first.shape[2 - self.wideband :]).to(self.observed.dtype)
        direct = None if h_sd is None else self._restored(h_sd)
        found = Channels.from_paths(first, self._restored(second), direct, self.wideband, self.multiuser)
        return self._with_error(found, error)

    def _restored(self, part: Tensor) -> Tensor:
        lead = self.batch_shape + part.shape[1:2] * self.wideband + part.shape[2:3] * self.multiuser
        return part.reshape(*lead, *part.shape[3:]).to(self.observed.dtype)

    def _with_error(self, found: Channels, error: Tensor | None) -> Channels:
        if error is None:
            return found
        return found.with_error(error.reshape(self.batch_shape + tuple(error.shape[1:]) * self.multiuser))

    @property
    def has_fixed_part(self) -> bool:
        """Whether part of the channel is the same under every pattern: a direct link, or stuck elements."""
        return self.direct or bool((self.lines < 0).any())

    def line_patterns(self) -> Tensor:
        """[K or 1, n_patterns, n_lines], the coefficient of each control line."""
        numbers, first = np.unique(self.lines.cpu().numpy(), return_index=True)
        return self.patterns[..., torch.from_numpy(first[numbers >= 0])]

    def line_sizes(self) -> Tensor:
        """[n_lines], the number of elements on each control line."""
        return torch.bincount(self.lines[self.lines >= 0])

    def shared_out(self, by_line: Tensor) -> Tensor:
        """[..., n_ris, n_rx, n_tx] from the lines' channels: equal shares, and nothing for stuck elements."""
        shares = (self.lines >= 0).double() / self.line_sizes()[self.lines]
        return by_line[..., self.lines, :, :] * shares.to(by_line.real.dtype)[:, None, None]

    def coefficient_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance [K or 1] of the coefficients that were set.

        An estimate's `error` is its mean over settings whose lines are drawn independently with these.
        """
        coefficients = self.line_patterns().flatten(1)
        mean = coefficients.mean(1)
        return mean, power(coefficients - mean[:, None]).mean(1)


def _checked_patterns(patterns: Tensor | ArrayLike, n_patterns: int, n_subcarriers: int) -> Tensor:
    """The argument as [K or 1, n_patterns, n_ris], in double precision."""
    given = checks.tensor("patterns", patterns)
    if given.shape[:-1] not in ((n_patterns,), (n_subcarriers, n_patterns)) or not given.shape[-1]:
        banded = f" or [{n_subcarriers}, {n_patterns}, n_ris]" * (n_subcarriers > 1)
        raise ValueError(
            f"patterns must have shape [{n_patterns}, n_ris]{banded} to match observed, whose last axes "
            f"are [n_patterns, n_rx, n_tx] even for single antennas; got {list(given.shape)}"
        )
    return checked_coefficients(given).to(torch.complex128).reshape(-1, *given.shape[-2:])


def _check_lines(settings: Tensor, lines: Tensor) -> None:
    """Refuse patterns that move a stuck element, or that differ within a group."""
    numbers, first = np.unique(lines.numpy(), return_index=True)
    leader = torch.from_numpy(first[np.searchsorted(numbers, lines.numpy())])
    expected = torch.where(lines >= 0, settings[..., leader], settings[:, :1])
    strays = ((settings - expected).abs() > SAME * settings.abs().max()).any(0).nonzero()
    if not len(strays):
        return
    pattern, element = strays[0].tolist()
    if lines[element] < 0:
        raise ValueError(f"patterns must leave stuck element {element} alone, but pattern {pattern} moves it")
    raise ValueError(
        f"patterns must be equal within a group, but pattern {pattern} differs on elements "
        f"{int(leader[element])} and {element}; give each group one coefficient for each state"
    )
