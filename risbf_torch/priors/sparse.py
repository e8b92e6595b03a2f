"""The prior of a few paths between planar arrays."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import energy, power
from risbf_torch.estimation.measurement import Measurement
from risbf_torch.estimation.patterns import line_sums
from risbf_torch.priors import plane_waves
from risbf_torch.priors.base import Prior, normalised, warn_of_misfit
from risbf_torch.priors.delays import wiener_filter
from risbf_torch.priors.plane_waves import Model, Shape

_CHUNK_ENTRIES = 2**17
_LEAST_NOISE = 1e-9  # of the observations' power
_SMALL_SIDE = 8  # matrices with a side this short take fewer paths written out than as waves


class _Found(NamedTuple):
    """The estimate for n users, each with L paths through the RIS, some of them zero.

    Attributes:
        profiles, delays, rx, tx: [n, L, n_ris], [n, L, K], [n, L, n_rx] and [n, L, n_tx].
        direct: [n, K, n_rx, n_tx].
        error: [n].
        misfit: [n], whether the paths leave much of the signal unexplained.
    """

    profiles: Tensor
    delays: Tensor
    rx: Tensor
    tx: Tensor
    direct: Tensor
    error: Tensor
    misfit: Tensor


class Sparse(Prior):
    """The channel is a few paths, each a plane wave across the panel and both arrays. It needs no training.

    Paths are found one beam at a time, until none stands out of the noise, and refined off the grid. On
    wideband channels each has a delay too, so the subcarriers must be evenly spaced. The direct link is
    what does not change with the pattern; it need not be sparse. Gradients reach the paths' gains, and
    treat their directions as constants. Without `pilot_snr_db`, paths too weak to find pass for noise, and
    the estimate's `error` leaves them out.

    Args:
        ris, tx, rx: The (rows, columns) of each uniform array, whose elements are numbered row by row; a
            single number is a linear array. Any spacing will do.
        max_paths: The most paths through the RIS for each user, and the most in its direct link.
    """

    kind = "sparse"

    def __init__(
        self, ris: int | Shape, tx: int | Shape = 1, rx: int | Shape = 1, max_paths: int = 24
    ) -> None:
        super().__init__()
        self.ris, self.tx, self.rx = _shape("ris", ris), _shape("tx", tx), _shape("rx", rx)
        self.max_paths, self.n_ris = checks.whole("max_paths", max_paths, 1, 256), math.prod(self.ris)

    def arguments(self) -> dict[str, Any]:
        return {"ris": self.ris, "tx": self.tx, "rx": self.rx, "max_paths": self.max_paths}

    def forward(self, measurement: Measurement) -> Channels:
        seen, patterns = measurement.observed, measurement.patterns
        count, k, n_users, n_patterns, n_rx, n_tx = seen.shape
        for name, given in (("ris", patterns.shape[-1]), ("tx", n_tx), ("rx", n_rx)):
            if math.prod(shape := getattr(self, name)) != given:
                raise ValueError(
                    f"prior has {name}={shape}, which is {math.prod(shape)} elements, "
                    f"but the pilots have n_{name}={given}"
                )
        if measurement.noise is None and (n_patterns - measurement.direct) * k * n_rx * n_tx < 8:
            raise ValueError(
                f"pilot_snr_db must be given: {n_patterns} patterns leave Sparse too little "
                "to measure the noise by"
            )
        noise = None if measurement.noise is None else measurement.noise.repeat_interleave(n_users)
        y, noise, size = normalised(seen.transpose(1, 2).flatten(0, 1).to(torch.complex128), noise)
        centre = patterns.mean(1, keepdim=True) * measurement.direct
        models = (
            Model(patterns - centre, k, self.ris, self.rx, self.tx, measurement.n_taps),
            Model(centre, k, self.ris, self.rx, self.tx, None),
            Model(patterns.new_ones(1, 1, 1), k, (1, 1), self.rx, self.tx, measurement.n_taps),
        )
        chunks = torch.arange(len(y), device=y.device).split(max(1, min(64, _CHUNK_ENTRIES // y[0].numel())))
        parts = [
            self._estimate(measurement, y[rows], None if noise is None else noise[rows], *models)
            for rows in chunks
        ]
        width = max(part.rx.shape[1] for part in parts)
        padded = [
            [pad(x, (0, 0, 0, width - x.shape[1])) for x in part[:4]] + list(part[4:]) for part in parts
        ]
        found = _Found(*(torch.cat(part) for part in zip(*padded, strict=True)))
        warn_of_misfit(
            self,
            found.misfit,
            "plane waves leave much of their signal unexplained",
            "Check the arrays' shapes and pilot_snr_db; for rich scattering use priors.learn or TwoHops",
        )
        h_sd = (found.direct * size.view(-1, 1, 1, 1)).unflatten(0, (count, -1)).transpose(1, 2)
        return _channels(measurement, found, size, h_sd if measurement.direct else None)

    def _estimate(
        self,
        measurement: Measurement,
        y: Tensor,
        noise: Tensor | None,
        model: Model,
        of_mean: Model,
        of_direct: Model,
    ) -> _Found:
        """The paths in y [n, K, P, n_rx, n_tx].

        Args:
            model, of_mean: The waves through the RIS, as the patterns' changes see them, and their mean.
            of_direct: The waves of the direct link.
        """
        n_patterns, mean = y.shape[2], y.mean(2) * measurement.direct
        changes = (y - mean[:, :, None]).flatten(1, 2)
        n_values = (n_patterns - measurement.direct) * mean[0].numel()
        # With few antennas and no given noise, nothing but the whole signal bounds it.
        unknown = energy(changes.detach(), 3) / max(n_values, 1) * (mean[0].numel() < 16)
        floor = (unknown if noise is None else noise).clamp_min(_LEAST_NOISE)
        unknowns = 1 + len(model.axes) / 2  # of each wave, in complex numbers
        limit = min(self.max_paths, math.ceil(n_values / (2 * unknowns)))
        waves = plane_waves.find_waves(model, changes, floor, limit, adapt=noise is None)
        factors = model.factors(waves)
        known = torch.full_like(floor, _LEAST_NOISE) if noise is None else floor
        gains, residual, _ = plane_waves.fitted(changes, factors, plane_waves.ridge_of(model, changes, known))
        used = unknowns * waves.present.sum(1)
        left = energy(residual, 3) / (n_values - used).clamp_min(1)
        level = torch.maximum(left, known)
        profiles = plane_waves.panel_profiles(model, waves, factors, gains, residual, level)
        delays = model.delays(waves.frequencies)

        # The error: what no path explains, the noise in the paths, and their doubtful directions.
        missed = torch.zeros_like(left) if noise is None else (left - floor).clamp_min(0)
        sharp = gains[..., None] * model.response(waves.frequencies, 1)
        before, after = (energy(line_sums(x, measurement.lines, 2)) for x in (sharp, profiles))
        doubt = (before - after).clamp_min(0)
        error = (
            missed
            + level * used / max(n_values, 1)
            + doubt.sum(1) * measurement.coefficient_moments()[1].mean()
        )
        signal = energy(changes, 3) / max(n_values, 1) - known
        if noise is None:
            explained = energy(changes, 3) - energy(residual, 3)
            misfit = (signal > _LEAST_NOISE) & (explained < (model.threshold + plane_waves.MARGIN) * left)
        else:
            misfit = (missed > 0.3 * signal) & (missed > floor * (0.1 + 5 / math.sqrt(max(n_values, 1))))
        if not n_values:  # one pattern cannot tell the RIS from the direct link
            error = error + power(mean).mean((1, 2, 3))
        direct = torch.zeros_like(mean)
        if measurement.direct:
            reflected = plane_waves.synthesised(
                [of_mean.through_patterns(profiles, delays), *factors[1:]], torch.ones_like(gains)
            )
            direct, direct_error = self._direct_link(of_direct, mean - reflected, level / n_patterns)
            error = error + direct_error
        return _Found(profiles, delays, factors[1], factors[2], direct, error, misfit)

    def _direct_link(self, model: Model, noisy: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The waves in `noisy` [n, K, n_rx, n_tx] plus its filtered remainder, and that sum's error [n]."""
        unknowns, n_values = 1 + len(model.axes) / 2, noisy[0].numel()
        waves = plane_waves.find_waves(
            model, noisy, noise.detach(), min(self.max_paths, int(n_values / (2 * unknowns)))
        )
        _, residual, _ = plane_waves.fitted(
            noisy, model.factors(waves), plane_waves.ridge_of(model, noisy, noise)
        )
        rest, error, _ = wiener_filter(residual[:, :, None], noise[:, None], model.n_taps)
        return noisy - residual + rest[:, :, 0], error[:, 0] + noise * unknowns * waves.present.sum(
            1
        ) / n_values


def _shape(name: str, size: Any) -> Shape:
    if isinstance(size, tuple | list) and len(size) == 2:
        return checks.whole(f"the rows of {name}", size[0]), checks.whole(f"the columns of {name}", size[1])
    return 1, checks.whole(f"{name}, unless it is (rows, columns),", size)


def _channels(measurement: Measurement, found: _Found, size: Tensor, h_sd: Tensor | None) -> Channels:
    """The paths of all users as `Channels`, with each user's multiplied by its `size` [n]."""
    count, _, n_users, _, n_rx, n_tx = measurement.observed.shape
    error = (found.error * size**2).view(count, n_users)
    profiles, delays, rx, tx = (
        part.unflatten(0, (count, n_users)).to(measurement.observed.dtype)
        for part in (found.profiles * size[:, None, None], *found[1:4])
    )
    if min(n_users * n_rx, n_tx) <= _SMALL_SIDE:
        outer = torch.einsum("bulk,bulr,bult->bulkrt", delays, rx, tx)
        return measurement.channels(torch.einsum("buln,bulkrt->bkunrt", profiles, outer), h_sd, error)
    first = torch.einsum("buln,bult->bnult", profiles, tx).flatten(2, 3)[:, None]
    owner = torch.eye(n_users, dtype=rx.dtype, device=rx.device)
    second = torch.einsum("bulk,bulr,vu->bkvrul", delays, rx, owner).flatten(-2)
    return measurement.low_rank_channels(
        first, second[..., None, :].expand(-1, -1, -1, -1, first.shape[2], -1), h_sd, error
    )
