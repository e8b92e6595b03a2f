"""Pilot patterns for a mixture of Gaussians, by gradient descent on the error of its posterior mean."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, power
from risbf_torch.core.rounding import nearest_setting
from risbf_torch.estimation.patterns import Controls, Pilots
from risbf_torch.priors.posterior import Gaussians, Posterior

_STEPS = 120
_SAMPLES = 64
_STEP_SIZE = 0.2
_MOMENTUM, _MEMORY = 0.9, 0.99
_WORK = 4e9  # multiplications in all; very large channels get fewer steps and samples


def design(
    model: Gaussians, controls: Controls, count: int, noise: float | None, rng: np.random.Generator
) -> Pilots:
    """`count` patterns under which channels drawn from the prior are estimated well.

    An error in the elements' channels counts as many times as there are control lines, since beamforming
    adds the lines coherently and leaves the direct link as it is.

    Args:
        noise: Its variance, in the model's units. By default the power through a random RIS.
    """
    powers = model.powers()
    noise = max(float(powers[:-1].sum()) if noise is None else noise, 1e-9 * float(powers.sum()))
    if count >= controls.n_orthogonal:
        start = controls.pilots(controls.orthogonal(count))
    else:
        start = controls.pilots(controls.aligned(_strongest_directions(model, controls, count, rng)))
    n_rows, n_modes, n_latent = model.basis.shape
    n_samples = min(_SAMPLES, max(8, 2**17 // (n_rows * n_modes)))
    per_step = n_rows * n_modes * (n_latent + n_samples) * (count + 50)
    per_step += len(model.diffuse) * count**2 * (len(model.bands) * count + n_modes * (n_latent + n_samples))
    n_steps = min(_STEPS, int(_WORK / per_step))
    if n_steps < 10:
        return start

    def errors(*candidates: Tensor) -> Tensor:
        """The squared error under each set of patterns, on the same fresh channels and noise."""
        x, white = _drawn(model, n_samples, rng), noise**0.5 * _gaussian(rng, n_samples, count, n_modes)
        totals = []
        for patterns in candidates:
            posterior = Posterior(model, patterns, noise)
            missed = posterior.mean(posterior.fit(patterns @ x[:, :-1] + x[:, -1:] + white)) - x
            totals.append(
                controls.n_lines * energy(controls.summed(missed[:, :-1], 1), 3) + energy(missed[:, -1], 2)
            )
        return torch.stack(totals)

    # Adam, written out: torch's optimisers import its compiler, which takes longer than all these steps.
    panel, size = controls.panel, float(start.patterns.abs().max())
    z, mean, square = start.patterns, torch.zeros_like(start.patterns), 0 * power(start.patterns)
    for step in range(1, n_steps + 1):
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            (slope,) = torch.autograd.grad(errors(nearest_setting(z, panel)[1]).log().sum(), z)
        mean, square = mean.lerp(slope, 1 - _MOMENTUM), square.lerp(power(slope), 1 - _MEMORY)
        direction = mean / (1 - _MOMENTUM**step) / ((square / (1 - _MEMORY**step)).sqrt() + 1e-30)
        z = z.detach() - size * _STEP_SIZE * min(1, 2 * (1 - step / n_steps)) * direction
        z = z * size / (z.abs() + 1e-30).clamp_min(0 if panel.continuous else size)
    found = Pilots(*nearest_setting(z, panel))
    before, after = torch.stack([errors(start.patterns, found.patterns) for _ in range(n_steps // 10)]).sum(0)
    return found if after < before else start


def _gaussian(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(rng.standard_normal((*shape, 2)) / 2**0.5))


def _drawn(model: Gaussians, count: int, rng: np.random.Generator) -> Tensor:
    """[count, n_ris + 1, n_modes], channels from the prior."""
    chosen = torch.from_numpy(rng.choice(len(model.means), count, p=model.log_weights.exp().numpy()))
    latent = (
        model.means[chosen]
        + (model.factors[chosen] @ _gaussian(rng, count, model.factors.shape[2], 1))[..., 0]
    )
    deviations = model.variances().sqrt()[chosen * len(model.diffuse) // len(model.means)]
    return torch.tensordot(latent, model.basis, ([1], [2])) + deviations * _gaussian(rng, *deviations.shape)


def _strongest_directions(
    model: Gaussians, controls: Controls, count: int, rng: np.random.Generator
) -> Tensor:
    """[count, n_lines]: orthogonal random mixtures of the leading eigenvectors of the lines' covariance."""
    columns = controls.summed((model.basis[:-1] @ model.latent_root()).flatten(1), 0)
    # A little noise stands for the diffuse part, so that there are enough directions.
    columns = torch.cat([columns, 1e-3 * columns.abs().max() * _gaussian(rng, len(columns), count)], 1)
    vectors = torch.linalg.svd(columns, full_matrices=False)[0][:, :count]
    return torch.linalg.qr(_gaussian(rng, count, vectors.shape[1]))[0] @ vectors.mH
