"""The best precoder for a fixed channel: its strongest modes, water-filled."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from risbf_torch.core.numerics import (
    eigh,
    eigvalsh,
    inverse_root,
    normalise,
    plus,
    project_circle,
    project_simplex,
    widen,
)

# A mode this much weaker than the strongest is rounding noise.
NULL_MODE = 1e-12
_GOLDEN = (math.sqrt(5) - 1) / 2


def chirp(size: int, like: Tensor) -> Tensor:
    """A fixed chirp [size], orthogonal to no array response: it starts power iterations and pins phases."""
    turns = (torch.arange(size, dtype=torch.float64, device="cpu").square() * _GOLDEN / 2) % 1
    return torch.exp(2j * math.pi * turns).to(like.dtype).to(like.device)


def strongest_modes(h: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The top right singular vectors of `h` [..., n_rx, n_tx].

    Returns:
        The vectors as rows [..., count, n_tx], and the squared singular values [..., count].
        A null mode has gain 0 and a fixed unit vector.
    """
    wide = widen(h)
    n_rx, n_tx = h.shape[-2:]
    gains, vectors = _top_eigenpairs(wide.mH @ wide if n_rx > n_tx else wide @ wide.mH, count)
    rows = normalise(vectors.mT if n_rx > n_tx else vectors.mT @ wide.conj())
    reference = chirp(n_tx, wide)
    rows = rows * project_circle((rows * reference).sum(-1, keepdim=True)).conj()
    index = torch.arange(n_tx, dtype=gains.dtype, device=h.device)
    spare = reference * torch.exp(2j * math.pi / n_tx * index[:count, None] * index) / math.sqrt(n_tx)
    live = gains > (NULL_MODE * gains[..., :1]).clamp_min(NULL_MODE**2)
    return torch.where(live[..., None], rows, spare).to(h.dtype), gains * live


def water_filling(gains: Tensor) -> Tensor:
    """The powers [..., S], summing to S, that maximise sum(log(1 + power * gain))."""
    count = gains.shape[-1]
    floors = 1 / gains.clamp_min(torch.finfo(gains.dtype).tiny ** 0.3)
    return count * project_simplex(-floors[..., None] / count)[..., 0]


def capacity(gains: Tensor) -> Tensor:
    """Nats [...] of water-filling over modes whose SNRs at unit power are `gains` [..., S]."""
    return (water_filling(gains) * gains).log1p().sum(-1)


def mode_gains(h: Tensor, count: int) -> Tensor:
    """The `count` largest squared singular values [..., count] of `h`; without the vectors, so faster."""
    gram = h.mH @ h if h.shape[-2] > h.shape[-1] else h @ h.mH
    return widen(eigvalsh(gram)[..., -count:]).clamp_min(0)


def best_precoder(h: Tensor, root_gain: Tensor, n_streams: int) -> Tensor:
    """The water-filling precoder [..., K, U, S, n_tx] of each of `h` [..., K, U, n_rx, n_tx]."""
    rows, gains = strongest_modes(h, n_streams)
    powers = water_filling(gains * root_gain[..., None, None, None].square())
    return rows * (powers * inverse_root(powers)).to(h.real.dtype)[..., None]


def _top_eigenpairs(gram: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`eigh`, with a derivative that stays finite where eigenvalues repeat, as zeros do."""
    values, vectors = eigh(gram.detach())
    values, vectors = values.flip(-1), vectors.flip(-1)
    top_values, top_vectors = values[..., :count], vectors[..., :count]
    if not gram.requires_grad:
        return top_values, top_vectors
    # First-order perturbation theory, applied to a change whose value is zero.
    change = vectors.mH @ (gram - gram.detach()) @ top_vectors
    gap = top_values[..., None, :] - values[..., None]
    blur = (1e-9 * values[..., :1, None]).square() + torch.finfo(values.dtype).tiny
    return (
        top_values + change.diagonal(dim1=-2, dim2=-1).real,
        plus(top_vectors, vectors @ (change * (gap / (gap.square() + blur)))),
    )
