"""Where the iteration begins, in torch."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, normalise, project_circle
from risbf_torch.descent.layer import Iterate
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.schedule import DEAD_MODE, FLAT_GRADIENT, NULL_SIGNAL, POWER_ITERATIONS
from risbf_torch.problem.water_filling import chirp, strongest_modes


def spectral_phases(problem: Problem) -> Tensor:
    """Unit phases [batch, n_controls] that align the hops' dominant modes, and those with the direct link."""
    link, count = problem.link.linear(), problem.link.n_paths
    departure = _dominant(link.transmit[..., :count, :])
    arrival = _dominant(link.receive[..., :count].mT, conjugate=True)
    paths = (problem.objective.served(departure @ link.transmit.mT).sum(2) * (arrival @ link.receive))[
        :, :, 0
    ]
    paths = torch.cat(
        [problem.relaxation.to_controls(paths[..., :count]), paths[..., count:].sum(-1, keepdim=True)], -1
    )
    # Subcarriers want different phases, so maximise the sum of their powers. With one, a single pass does.
    sums = chirp(paths.shape[1], paths).expand(paths.shape[0], 1, -1)
    for _ in range(POWER_ITERATIONS + 1):
        phases = project_circle(sums @ paths.conj())
        sums = phases @ paths.mT
    return phases[:, 0, :-1] * phases[:, 0, -1:].conj()


def _dominant(matrix: Tensor, conjugate: bool = False) -> Tensor:
    """The top right singular vector [..., 1, columns] of `matrix`, roughly, by power iteration."""
    vector = chirp(matrix.shape[-1], matrix).expand(*matrix.shape[:-2], 1, -1)
    vector = vector.conj() if conjugate else vector
    for _ in range(POWER_ITERATIONS):
        vector = normalise((normalise(vector @ matrix.mT).conj() @ matrix).conj())
    return vector


def _modes(problem: Problem, mix: Tensor) -> tuple[Tensor, Tensor]:
    """The first precoder [batch, K, U * S, n_in] at `mix`, and the gains [batch, K, U, S] of its modes."""
    rows, gains = strongest_modes(problem.link.at(problem.relaxation.phi(mix)).matrix(), problem.n_streams)
    return problem.objective.first_precoder(rows).flatten(2, 3), problem.objective.served(gains[..., None])[
        ..., 0
    ]


def first_iterate(
    problem: Problem, mix: Tensor, precoder: Tensor | None, check_saddles: bool
) -> tuple[Iterate, Tensor]:
    """Start at `mix`, with `precoder` or else the strongest modes.

    The iterate "before" the start is the origin. The paper gives it no weight, but a learned
    first layer can use it to rescale the start.

    Args:
        check_saddles: Whether to watch for starts where gradients vanish. Where `mix` nulls the channel,
            the spectral start then replaces it.

    Returns:
        The iterate, and whether each channel's is a saddle point.
    """
    link, relaxation = problem.link, problem.relaxation
    saddle = torch.zeros_like(problem.snr_bound, dtype=torch.bool)
    if precoder is None:
        precoder, gains = _modes(problem, mix)
        if check_saddles and (null := gains.sum((1, 2, 3)) < NULL_SIGNAL * link.n_paths).any():
            mix = torch.where(null[:, None, None], relaxation.soft_mix(spectral_phases(problem)), mix)
            precoder, gains = _modes(problem, mix)
        if check_saddles and (_n_live(gains) < gains[0].numel()).any():
            # A dead mode is a saddle only if other phases revive it. A chirp stands in for random ones.
            scattered = chirp(mix.shape[-1], precoder).expand(len(mix), -1)
            saddle = _n_live(_modes(problem, relaxation.soft_mix(scattered))[1]) > _n_live(gains)
    beams = link.beams(precoder)
    if check_saddles and relaxation.is_planar:
        saddle = saddle | _is_flat(problem, beams, relaxation.phi(mix))
    centre = torch.full_like(mix, relaxation.centre)
    return Iterate(beams, torch.zeros_like(beams), mix, centre, mix), saddle


def _n_live(gains: Tensor) -> Tensor:
    """How many modes [batch] carry more than rounding noise."""
    return (gains > DEAD_MODE * gains[..., :1].clamp_min(1)).sum((1, 2, 3))


@torch.no_grad()
def _is_flat(problem: Problem, beams: Tensor, phi: Tensor) -> Tensor:
    """Whether the gradient changes no coefficient's phase, as on real-valued channels."""
    ris = problem.link.at(phi)
    slope = problem.objective.value_and_slope(ris.signal(beams))[1]
    turns = (ris.phi_gradient(slope, beams, problem.relaxation.per_subcarrier) * phi.conj()).to(
        torch.complex128
    )
    return turns.imag.square().sum((1, 2)) < FLAT_GRADIENT * energy(turns, 2)
