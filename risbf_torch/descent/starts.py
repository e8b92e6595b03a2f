"""Where the iteration begins, in torch."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, normalise, project_circle
from risbf_torch.descent.layer import Iterate
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.schedule import DEAD_MODE, FLAT_GRADIENT, NULL_SIGNAL, POWER_ITERATIONS
from risbf_torch.problem.uplink import Uplink
from risbf_torch.problem.water_filling import probe, strongest_modes


def spectral_phases(problem: Problem) -> Tensor:
    """Unit phases [batch, n_controls] that align the hops' dominant modes, and those with the direct link."""
    link, count = problem.link, problem.link.n_paths
    departure = _dominant(link.transmit[..., :count, :])
    arrival = _dominant(link.receive[..., :count].mT, conjugate=True)
    paths = (_served(problem, departure @ link.transmit.mT).sum(2) * (arrival @ link.receive))[:, :, 0]
    paths = torch.cat(
        [problem.hull.to_controls(paths[..., :count]), paths[..., count:].sum(-1, keepdim=True)], -1
    )
    # Subcarriers disagree: climb the sum of their powers. With one, the first guess is the answer.
    sums = probe(paths.shape[1], paths).expand(len(paths), 1, -1)
    for _ in range(POWER_ITERATIONS + 1):
        phases = project_circle(sums @ paths.conj())
        sums = phases @ paths.mT
    return phases[:, 0, :-1] * phases[:, 0, -1:].conj()


def _dominant(matrix: Tensor, conjugate: bool = False) -> Tensor:
    """The top right singular vector [..., 1, columns] of `matrix`, roughly, by power iteration."""
    vector = probe(matrix.shape[-1], matrix).expand(*matrix.shape[:-2], 1, -1)
    vector = vector.conj() if conjugate else vector
    for _ in range(POWER_ITERATIONS):
        vector = normalise((normalise(vector @ matrix.mT).conj() @ matrix).conj())
    return vector


def _served(problem: Problem, values: Tensor) -> Tensor:
    """`values` [batch, K, U, rows, columns], with zeros for the users who are to get nothing."""
    if not isinstance(problem.objective, Uplink):
        return values
    return values * (problem.objective.weights > 0)[:, None, :, None, None]


def _modes(problem: Problem, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each sender's strongest modes as a precoder [batch, K, U * S, n_in]; their gains [batch, K, U, S]."""
    rows, gains = strongest_modes(problem.link.matrix(problem.hull.phi(weights)), problem.n_streams)
    return _served(problem, rows).flatten(2, 3), _served(problem, gains[..., None])[..., 0]


def first_iterate(
    problem: Problem, weights: Tensor, precoder: Tensor | None, wary: bool
) -> tuple[Iterate, Tensor]:
    """Start at `weights`, with `precoder` or else the strongest modes.

    The iterate "before" the start is the origin. The paper gives it no weight, but a learned
    first layer can use it to rescale the start.

    Args:
        wary: Whether to watch for starts where gradients vanish. A null of the channel is then left
            for the spectral start.

    Returns:
        The iterate, and whether each channel's is a saddle point.
    """
    link, hull = problem.link, problem.hull
    saddle = torch.zeros_like(problem.loudness, dtype=torch.bool)
    if precoder is None:
        precoder, gains = _modes(problem, weights)
        if wary and (null := gains.sum((1, 2, 3)) < NULL_SIGNAL * link.n_paths).any():
            weights = torch.where(null[:, None, None], hull.lean(spectral_phases(problem)), weights)
            precoder, gains = _modes(problem, weights)
        if wary and (_n_live(gains) < gains[0].numel()).any():
            # The channel may simply have no more rank. A chirp is as good a test as random phases.
            chirp = probe(weights.shape[-1], precoder).expand(len(weights), -1)
            saddle = _n_live(_modes(problem, hull.lean(chirp))[1]) > _n_live(gains)
    beams = link.beams(precoder)
    if wary and hull.wiring.planar:
        saddle = saddle | _is_flat(problem, beams, hull.phi(weights))
    centre = torch.full_like(weights, hull.centre)
    return Iterate(beams, torch.zeros_like(beams), weights, centre, weights), saddle


def _n_live(gains: Tensor) -> Tensor:
    return (gains > DEAD_MODE * gains[..., :1].clamp_min(1)).sum((1, 2, 3))


@torch.no_grad()
def _is_flat(problem: Problem, beams: Tensor, phi: Tensor) -> Tensor:
    """Whether the gradient turns no coefficient, as on real-valued channels."""
    link = problem.link
    slope = problem.objective.value_and_slope(link.signal(beams, phi))[1]
    turns = (link.phi_gradient(slope, beams, problem.hull.banded) * phi.conj()).to(torch.complex128)
    return turns.imag.square().sum((1, 2)) < FLAT_GRADIENT * energy(turns, 2)
