"""Pilot patterns for a mixture of Gaussians."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from risbf_torch.estimation.patterns import Controls
from risbf_torch.priors.posterior import Gaussians

_STEPS = 150
_SAMPLES = 128
_STEP_SIZE = 0.15
_RIS_WEIGHT = 0.3


def design(
    model: Gaussians, controls: Controls, count: int, noise: float | None, rng: np.random.Generator
) -> Tensor:
    """A setting [count, n_lines] under which the posterior mean has a small error."""
    return controls.aligned(_strongest_directions(model, controls, count, rng))


def _gaussian(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(rng.standard_normal((*shape, 2)) / 2**0.5))


def _strongest_directions(
    model: Gaussians, controls: Controls, count: int, rng: np.random.Generator
) -> Tensor:
    """[count, n_lines]: orthogonal random mixtures of the leading eigenvectors of the lines' covariance."""
    free = controls.lines >= 0
    columns = (model.basis[:-1] @ model.latent_root()).flatten(1)
    columns = columns.new_zeros(controls.n_lines, columns.shape[1]).index_add(
        0, controls.lines[free], columns[free]
    )
    vectors = torch.linalg.svd(columns, full_matrices=False)[0][:, :count]
    mixing = torch.linalg.qr(_gaussian(rng, count, vectors.shape[1]))[0]
    return mixing @ vectors.mH
