"""A mixture of Gaussians over each user's channel, and its posterior mean in closed form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.estimation.measurement import Measurement
from risbf_torch.estimation.patterns import Controls, Pilots
from risbf_torch.priors.base import ONLY_NOISE, Prior, warn_of_misfit
from risbf_torch.priors.design import design
from risbf_torch.priors.posterior import Gaussians, Posterior, from_modes, to_modes

_CHUNK_ENTRIES = 2**19
_NOISE_GRID_DB = range(-60, 21, 2)  # the noise levels to try, relative to the mean power of an observation


class Sizes(NamedTuple):
    """The sizes of the channels that a learned prior is for."""

    n_ris: int
    n_subcarriers: int
    n_rx: int
    n_tx: int


class GaussianMixture(Prior):
    """The prior that `learn` and `linear_mmse` return.

    One user's cascaded and direct channels form a matrix x [n_ris + 1, n_modes]. Its columns are modes: the
    subcarriers, receive antennas and transmit antennas are each rotated to the eigenvectors of their
    covariance, which over the subcarriers are delays. In component c of the mixture,

        x = basis @ (means[c] + factors[c] @ w) + diffuse,

    where w is white Gaussian. The diffuse part has independent entries. Their variance depends on the
    element, on the mode's band (modes of like power share one), and on the level that c belongs to.

    As with the networks, the parameters get gradients in training mode, or if an input requires one.

    Args:
        sizes: n_ris, n_subcarriers, n_rx and n_tx.
        bands: The number of modes in each band.
        n_levels, n_components: The components are split evenly, and in order, among the levels.
        n_latent, rank: The columns of `basis`, and those of each component's factor.
        scale: The amplitude, in physical units, that x counts in.
        direct: Whether the channels have a direct link.
    """

    kind = "mixture"
    profile: Tensor
    order: Tensor

    def __init__(
        self,
        sizes: Sequence[int],
        bands: Sequence[int],
        n_levels: int,
        n_components: int,
        n_latent: int,
        rank: int,
        scale: float,
        direct: bool,
    ) -> None:
        super().__init__()
        self.sizes = Sizes(*(checks.whole("sizes", size) for size in sizes))
        self.bands = [checks.whole("bands", size) for size in bands]
        self.scale, self.direct, self.n_ris = checks.positive("scale", scale), bool(direct), self.sizes.n_ris
        n_modes = math.prod(self.sizes[1:])
        if sum(self.bands) != n_modes or n_components % checks.whole("n_levels", n_levels):
            raise ValueError(
                "bands must add up to the number of modes, and n_levels must divide n_components"
            )
        checks.check_memory("this prior", 8 * n_latent * ((self.n_ris + 1) * n_modes + n_components * rank))
        # Complex values keep their two parts on a last axis, since Module.to(dtype) drops imaginary parts.
        self.logits = nn.Parameter(torch.zeros(n_components))
        self.basis = nn.Parameter(torch.zeros(self.n_ris + 1, n_modes, n_latent, 2))
        self.means = nn.Parameter(torch.zeros(n_components, n_latent, 2))
        self.factors = nn.Parameter(torch.zeros(n_components, n_latent, rank, 2))
        self.log_diffuse = nn.Parameter(torch.zeros(n_levels, len(self.bands), 2))  # elements, direct link
        self.register_buffer("profile", torch.ones(self.n_ris))
        self.register_buffer("order", torch.arange(n_modes))
        for name, size in zip(("delays", "rx", "tx"), self.sizes[1:], strict=True):
            self.register_buffer(name, torch.zeros(size, size, 2))

    def arguments(self) -> dict[str, Any]:
        n_components, n_latent, rank, _ = self.factors.shape
        counts = {"n_levels": len(self.log_diffuse), "n_components": n_components, "n_latent": n_latent}
        shape = {"sizes": list(self.sizes), "bands": list(self.bands)}
        return shape | counts | {"rank": rank, "scale": self.scale, "direct": self.direct}

    def extra_repr(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())
        return f"{sizes}, n_components={len(self.logits)}, direct_link={self.direct}"

    def gaussians(self, device: torch.device, direct: bool = True) -> Gaussians:
        """The parameters in double precision, without the direct link unless `direct`."""
        basis, means, factors = (_complex(part, device) for part in (self.basis, self.means, self.factors))
        diffuse = self.log_diffuse.to(device, torch.float64).exp()
        if not (direct and self.direct):
            basis = torch.cat([basis[:-1], 0 * basis[-1:]])
            diffuse = diffuse * diffuse.new_tensor([1, 0])
        log_weights = self.logits.to(device, torch.float64).log_softmax(0)
        return Gaussians(log_weights, basis, means, factors, diffuse, self.profile.to(diffuse), self.bands)

    def forward(self, measurement: Measurement) -> Channels:
        self._check(measurement)
        seen, patterns = measurement.observed, measurement.patterns[0]
        tracked = self.training or seen.requires_grad or patterns.requires_grad
        with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
            model = self.gaussians(seen.device, measurement.direct)
            rotations = [_complex(self.get_buffer(name), seen.device) for name in ("delays", "rx", "tx")]
            order, (count, _, n_users) = self.order.to(seen.device), seen.shape[:3]
            y = to_modes(seen.permute(0, 2, 3, 1, 4, 5).to(torch.complex128) / self.scale, rotations)[
                ..., order
            ]
            # Rounding is a noise too, and it keeps the covariances invertible.
            floor = 1e-9 * model.mean_power() * float(power(patterns.detach()).mean() + 1)
            if measurement.noise is None:
                noise = _likeliest_noise(model, patterns, y)
            else:
                noise = measurement.noise / self.scale**2
            levels, level_of = noise.clamp_min(floor).unique(return_inverse=True)
            rows_at_once = max(1, _CHUNK_ENTRIES // (n_users * model.basis[..., 0].numel()))
            parts = []
            for index, level in enumerate(levels.tolist()):
                posterior = Posterior(model, patterns, level)
                error_of = posterior.error_function(measurement.lines)
                for rows in (level_of == index).nonzero()[:, 0].split(rows_at_once):
                    fit = posterior.fit(y[rows].flatten(0, 1))
                    x = from_modes(posterior.mean(fit)[..., order.argsort()], rotations) * self.scale
                    found = x.to(seen.dtype), error_of(fit) * self.scale**2, fit.distance.detach()
                    parts.append([part.unflatten(0, (-1, n_users)) for part in found])
            back = level_of.argsort(stable=True).argsort() if len(levels) > 1 else slice(count)
            x, error, distance = (torch.cat(part)[back] for part in zip(*parts, strict=True))
        if not self.training:
            self._check_fit(distance, y[0, 0].numel())
            if measurement.noise is None and len(patterns) >= 4:
                strength = power(y.detach()).flatten(1).mean(1)
                warn_of_misfit(self, (noise > 0.6 * strength) & (strength > 0), *ONLY_NOISE)
        x = x.permute(0, 3, 1, 2, 4, 5)
        h_sd = x[:, :, :, -1] if measurement.direct and self.direct else None
        return measurement.channels(x[:, :, :, :-1], h_sd, error)

    def _check(self, measurement: Measurement) -> None:
        _, n_subcarriers, _, _, n_rx, n_tx = measurement.observed.shape
        given = Sizes(measurement.patterns.shape[-1], n_subcarriers, n_rx, n_tx)
        if given != self.sizes:
            names = [name for name in Sizes._fields if getattr(given, name) != getattr(self.sizes, name)]
            own, other = (" and ".join(f"{n}={getattr(s, n)}" for n in names) for s in (self.sizes, given))
            raise ValueError(f"prior was learned for {own}, got {other}; learn one for these channels")
        if measurement.n_taps is not None:
            raise ValueError(
                "n_taps cannot go with a learned prior, which has learned the delays; leave it out"
            )
        if (measurement.patterns != measurement.patterns[:1]).any():
            raise ValueError(
                "a learned prior needs patterns that are the same on every subcarrier, got ones that vary "
                "with frequency; use priors.Sparse or priors.TwoHops"
            )

    def _check_fit(self, distance: Tensor, n_values: int) -> None:
        """Under the prior, the squared Mahalanobis distance is a sum of `n_values` unit exponentials."""
        ratio, spread = distance / n_values, 3 / math.sqrt(n_values)
        advice = "Check pilot_snr_db and the channels' units, or learn a prior from channels like these"
        # A large batch also shows a shift that is too small to see in one channel.
        shifted = ratio > 1.1 + 4 / math.sqrt(n_values * ratio.numel())
        far = shifted if shifted.double().mean() > 0.5 else ratio > 1.3 + spread
        warn_of_misfit(self, far, "their observations lie far from all that it expects", advice, 2)
        warn_of_misfit(
            self, ratio < 0.5 - spread, "their observations vary far less than it expects", advice, 2
        )

    def design(
        self, controls: Controls, count: int, pilot_snr_db: float | None, rng: np.random.Generator
    ) -> Pilots:
        """What `design_pilots` returns for this prior."""
        if len(controls.table) > 1:
            raise ValueError(
                "a learned prior needs states that are the same on every subcarrier, got a panel whose "
                "states vary with frequency; use priors.Sparse or priors.TwoHops"
            )
        noise = None if pilot_snr_db is None else 10 ** (-pilot_snr_db / 10) / self.scale**2
        with torch.inference_mode(False), torch.no_grad():
            return design(
                self.gaussians(torch.device("cpu")), Controls(controls.panel, self.n_ris), count, noise, rng
            )


def _complex(pairs: Tensor, device: torch.device) -> Tensor:
    return torch.view_as_complex(pairs.to(device, torch.float64, copy=True).contiguous())


@torch.no_grad()
def _likeliest_noise(model: Gaussians, patterns: Tensor, y: Tensor) -> Tensor:
    """The noise variance [B], on a grid, under which all users' observations y [B, U, ...] are likeliest."""
    levels = y.real.new_tensor(_NOISE_GRID_DB).div(10).mul(math.log(10)).exp() * model.mean_power()
    scores = []
    for level in levels.tolist():
        posterior = Posterior(model, patterns, level)
        chunks = y.flatten(0, 1).split(max(1, _CHUNK_ENTRIES // y[0].numel()))
        scores.append(
            torch.cat([posterior.fit(chunk).log_likelihood for chunk in chunks]).view(len(y), -1).sum(1)
        )
    return levels[torch.stack(scores).argmax(0)]
