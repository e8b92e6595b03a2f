"""The projected gradient method of Perović, Tran, Di Renzo and Flanagan, rounded at the end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.link import Link, widen
from risbf_torch.core.problem import Problem, take
from risbf_torch.core.projections import energy, project_circle, project_simplex
from risbf_torch.core.solution import Solution

MAX_ITERATIONS = 500
_TOLERANCE = 1e-6
_SUFFICIENT_RISE = 1e-5
_FIRST_STEP = 1e4
_MAX_HALVINGS = 40
_GROWTH = 1.2  # the authors' step only shrinks; letting it grow again converges sooner and no lower
_BALANCE_WITHOUT_DIRECT_LINK = 20.0  # the best of 1 to 50 on the paper's Fig. 4 layout
_LEAST_BALANCE = 5.0  # the authors' formula tends to 0 with the direct link, and the phases then freeze


class _Circle(NamedTuple):
    """Where the continuous coefficients lie, and the state that they start nearest to."""

    centre: complex
    radius: float
    static: complex

    def project(self, phi: Tensor) -> Tensor:
        return self.centre + self.radius * project_circle(phi - self.centre)


def pgm(batch: Batch, alphabet: Alphabet) -> Solution:
    """Climb the covariance and the continuous phases together; round; water-fill the strongest modes."""
    # The circle that the states lie nearest to; for ideal ones it is |phi| = a.
    centre = alphabet.basis[0] - alphabet.directions[0]
    radius = sum(map(abs, alphabet.directions)) / len(alphabet.basis)
    circle = _Circle(centre, radius, alphabet.static)

    def solve(problem: Problem, chunk: slice) -> Solution:
        with torch.no_grad():
            relaxed, iterations = _continuous_phases(problem, circle)
        return problem.solution(*alphabet.nearest(relaxed), relaxed=relaxed, iterations=iterations)

    return batch.map(solve, extra_bytes=64 * batch.channels.n_tx**2, loops=True)


@dataclass(frozen=True, eq=False)
class _Ascent:
    """A batch of problems and a point of each. The covariance has unit trace."""

    link: Link
    gain: Tensor  # [batch, 1, 1, 1]
    balance: Tensor  # [batch], the authors' c
    covariance: Tensor  # [batch, 1, n_tx, n_tx]
    phi: Tensor
    h: Tensor
    value: Tensor

    def at(self, covariance: Tensor, phi: Tensor) -> _Ascent:
        h = self.link.matrix(phi)
        moved = replace(self, covariance=covariance, phi=phi, h=h)
        return replace(moved, value=torch.linalg.slogdet(moved._received())[1][:, 0])

    def _received(self) -> Tensor:
        eye = torch.eye(self.h.shape[-2], device=self.h.device)
        return eye + self.gain * (self.h @ self.covariance @ self.h.mH)

    def gradients(self) -> tuple[Tensor, Tensor]:
        """In the covariance and in conj(phi)."""
        weighted = self.gain * torch.linalg.solve_ex(self._received(), self.h)[0]
        paths = (self.link.receive.mH @ (weighted @ self.covariance)) * self.link.transmit.conj()
        return self.h.mH @ weighted, paths.sum((1, 3))[:, : self.link.n_ris]

    def stepped(self, gradients: tuple[Tensor, ...], step: Tensor, circle: _Circle) -> tuple[_Ascent, Tensor]:
        """The next point and the squared distance to it, both in the authors' variables c^2 Q and phi / c."""
        c = self.balance
        values, vectors = torch.linalg.eigh(
            self.covariance + (step / c**4)[:, None, None, None] * gradients[0]
        )
        covariance = (vectors * project_simplex(values[..., None]).mT) @ vectors.mH
        phi = circle.project(self.phi + (step * c**2)[:, None] * gradients[1])
        distance = energy(covariance - self.covariance, 3) * c**4 + energy(phi - self.phi) / c**2
        return self.at(covariance, phi), distance


def _continuous_phases(problem: Problem, circle: _Circle) -> tuple[Tensor, Tensor]:
    """The converged phases [batch, n_ris], and the iterations that they took."""
    link = problem.link
    transmit, receive = widen(link.transmit), widen(link.receive)
    gain = (problem.n_streams * problem.objective.root_gain**2)[:, None, None, None]
    phi = link.transmit.new_empty(len(gain), link.n_ris)
    iterations = torch.zeros(len(gain), dtype=torch.int64, device=gain.device)
    # Power outside the row space of the first hop is wasted. Within it the method is the same, and
    # with a few rays and many antennas its eigendecompositions are far smaller.
    strengths, axes = torch.linalg.eigh(transmit.mH @ transmit)
    ranks = (strengths > 1e-11 * strengths[..., -1:]).sum((1, 2)).clamp_min(1)
    for rank in ranks.unique().tolist():
        rows = ranks == rank
        reduced = Link(transmit[rows] @ axes[rows][..., -rank:], receive[rows], link.scale[rows], link.n_ris)
        found, iterations[rows] = _climb(_first_point(reduced, gain[rows], circle), circle)
        phi[rows] = found.to(phi.dtype)
    return phi, iterations


def _first_point(link: Link, gain: Tensor, circle: _Circle) -> _Ascent:
    phi = circle.project(link.transmit.new_full((len(gain), link.n_ris), circle.static))
    direct = link.matrix(0 * phi)
    norms = [torch.linalg.matrix_norm(h, 2)[:, 0] for h in (direct, link.matrix(phi) - direct)]
    authors = 10 * (norms[0] / norms[1]).sqrt().clamp_max(1e3)
    balance = torch.where((authors > _LEAST_BALANCE) & (norms[1] > 0), authors, _BALANCE_WITHOUT_DIRECT_LINK)
    eye = torch.eye(link.n_tx, dtype=phi.dtype, device=phi.device).expand(len(gain), 1, -1, -1)
    return _Ascent(link, gain, balance, eye, phi, direct, balance).at(eye / link.n_tx, phi)


def _climb(point: _Ascent, circle: _Circle) -> tuple[Tensor, Tensor]:
    """Each pass tries one step on every live channel, which then either advances or halves its step."""
    found = point.phi.clone()
    rows = torch.arange(len(found), device=found.device)
    iterations, halvings, calm = (torch.zeros_like(rows) for _ in range(3))
    step = torch.full_like(point.value, _FIRST_STEP)
    while len(rows):
        trial, distance = point.stepped(point.gradients(), step, circle)
        rise = trial.value - point.value
        good = rise >= _SUFFICIENT_RISE * distance * point.value.clamp_max(1)
        for name in ("covariance", "phi", "h", "value"):
            getattr(point, name)[good] = getattr(trial, name)[good]
        iterations[rows] += good
        step = torch.where(good, step * _GROWTH, step / 2)
        halvings = torch.where(good, 0, halvings + 1)
        calm = torch.where(good, torch.where(rise <= _TOLERANCE * point.value, calm + 1, 0), calm)
        live = (calm < 3) & (halvings < _MAX_HALVINGS) & (iterations[rows] < MAX_ITERATIONS)
        if not live.all():
            found[rows] = point.phi
            point = take(point, live)
            rows, step, halvings, calm = (x[live] for x in (rows, step, halvings, calm))
    return found, iterations
