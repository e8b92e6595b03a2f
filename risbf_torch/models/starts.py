"""Where the iteration begins."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.link import Link
from risbf_torch.core.precoding import probe, strongest_modes
from risbf_torch.core.problem import Problem, check_phi
from risbf_torch.core.projections import normalise, project_circle
from risbf_torch.core.settings import NULL_SIGNAL, POWER_ITERATIONS
from risbf_torch.core.solution import Solution
from risbf_torch.models.layer import Iterate

STARTS = ("static", "hadamard", "random", "spectral")


def given_start(start: Any, channels: Channels, alphabet: Alphabet) -> Tensor:
    """The coefficients [..., n_ris] of a solution, of integer states, or as they are."""
    given = check_phi("start", start.phi if isinstance(start, Solution) else start, channels).detach()
    if given.is_complex() or given.is_floating_point():
        return given.to(channels.h_sr.dtype)
    if alphabet.continuous:
        raise ValueError("start holds integer states, but continuous phases have none; give coefficients")
    states = given.long()
    for extreme in () if states.is_meta else states.aminmax():
        checks.whole("each state of start", int(extreme), 0, len(alphabet.basis) - 1)
    return alphabet.table(channels.h_sr)[states]


def spectral_phases(link: Link) -> Tensor:
    """Unit phases [batch, n_ris] that align the two hops' dominant modes, and those with the direct link."""
    n_ris = link.n_ris
    departure = _dominant(link.transmit[..., :n_ris, :])
    arrival = _dominant(link.receive[..., :n_ris].mT, conjugate=True)
    paths = ((departure @ link.transmit.mT) * (arrival @ link.receive))[:, :, 0]
    paths = torch.cat([paths[..., :n_ris], paths[..., n_ris:].sum(-1, keepdim=True)], -1)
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


def first_iterate(
    problem: Problem, alphabet: Alphabet, phi: Tensor | None, precoder: Tensor | None, leave_nulls: bool
) -> Iterate:
    """Start at `phi` [batch, n_ris], or else spectrally; with `precoder`, or else the strongest modes.

    In a null of the channel every gradient is zero. With `leave_nulls`, such a start becomes spectral.

    The iterate "before" the start is the origin. The paper gives it no weight, but a learned
    first layer can use it to rescale the start.
    """
    link = problem.link
    weights = alphabet.lean(spectral_phases(link)) if phi is None else alphabet.vertex(phi)

    def modes(weights: Tensor) -> tuple[Tensor, Tensor]:
        relaxed = (weights * alphabet.table(weights)[:, None]).sum(-2)
        return strongest_modes(link.matrix(relaxed), problem.n_streams)

    if precoder is None:
        precoder, gains = modes(weights)
        if leave_nulls and (null := gains.sum((1, 2)) < NULL_SIGNAL * link.n_ris).any():
            weights = torch.where(null[:, None, None], alphabet.lean(spectral_phases(link)), weights)
            precoder, _ = modes(weights)
    beams = link.beams(precoder)
    return Iterate(beams, torch.zeros_like(beams), weights, torch.full_like(weights, alphabet.centre))
