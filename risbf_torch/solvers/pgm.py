"""The projected gradient method of Perović, Tran, Di Renzo and Flanagan, rounded at the end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from risbf_torch.core.numerics import eigh, energy, project_circle, project_simplex
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.paths import Paths
from risbf_torch.problem.problem import Problem, take
from risbf_torch.solvers.options import Options
from risbf_torch.solvers.unit_phases import UnitPhases

MAX_ITERATIONS = 500
_TOLERANCE = 1e-6
_SUFFICIENT_RISE = 1e-5
_FIRST_STEP = 1e4
_MAX_HALVINGS = 40
_GROWTH = 1.2  # the authors' step only shrinks; letting it grow again converges sooner and no lower
_BALANCE_WITHOUT_DIRECT_LINK = 20.0  # the best of 1 to 50 on the paper's Fig. 4 layout
_LEAST_BALANCE = 5.0  # the authors' formula tends to 0 with the direct link, and the phases then freeze


def pgm(batch: Batch, options: Options) -> Outcome:
    """Climb the covariance and the continuous phases together; round; water-fill the strongest modes."""

    def solve(problem: Problem, chunk: slice) -> Outcome:
        circle = UnitPhases(problem.relaxation, batch.device)
        with torch.no_grad():
            phases, iterations = _continuous_phases(problem, circle)
        relaxed = circle.phi(phases).to(batch.dtype)
        return problem.water_filled(
            problem.relaxation.nearest(relaxed), relaxed=relaxed, iterations=iterations
        )

    return batch.map(solve, extra_bytes=64 * batch.channels.n_tx**2, loops=True)


@dataclass(frozen=True, eq=False)
class _Ascent:
    """A batch of problems and a point of each. The covariance has unit trace."""

    SHARED: ClassVar = ("circle",)

    link: Paths
    circle: UnitPhases
    gain: Tensor  # [batch, 1, 1, 1]
    balance: Tensor  # [batch], the authors' c
    covariance: Tensor  # [batch, 1, n_tx, n_tx]
    phi: Tensor  # [batch, n_controls], unit phases
    h: Tensor
    value: Tensor

    def at(self, covariance: Tensor, phi: Tensor) -> _Ascent:
        h = self.link.at(self.circle.phi(phi)).matrix()[:, :, 0]
        moved = replace(self, covariance=covariance, phi=phi, h=h)
        return replace(moved, value=torch.linalg.slogdet(moved._received())[1][:, 0])

    def _received(self) -> Tensor:
        eye = torch.eye(self.h.shape[-2], device=self.h.device)
        return eye + self.gain * (self.h @ self.covariance @ self.h.mH)

    def gradients(self) -> tuple[Tensor, Tensor]:
        """In the covariance and in conj(phi)."""
        weighted = self.gain * torch.linalg.solve_ex(self._received(), self.h)[0]
        paths = (self.link.receive.mH @ (weighted @ self.covariance)) * self.link.transmit[:, :, 0].conj()
        return self.h.mH @ weighted, self.circle.phase_gradient(paths.sum(3)[..., : self.link.n_paths])

    def stepped(self, gradients: tuple[Tensor, ...], step: Tensor) -> tuple[_Ascent, Tensor]:
        """The next point and the squared distance to it, both in the authors' variables c^2 Q and phi / c."""
        c = self.balance
        values, vectors = eigh(self.covariance + (step / c**4)[:, None, None, None] * gradients[0])
        covariance = (vectors * project_simplex(values[..., None]).mT) @ vectors.mH
        turn = (c / self.circle.radius) ** 2
        phi = project_circle(self.phi + (step * turn)[:, None] * gradients[1])
        distance = energy(covariance - self.covariance, 3) * c**4 + energy(phi - self.phi) / turn
        return self.at(covariance, phi), distance


def _continuous_phases(problem: Problem, circle: UnitPhases) -> tuple[Tensor, Tensor]:
    """The converged phases [batch, n_controls], and the iterations that they took."""
    link = problem.link.linear().widened()
    gain = (problem.n_streams * problem.objective.root_gain**2)[:, None, None, None]
    phi = link.transmit.new_empty(len(gain), problem.relaxation.n_controls)
    iterations = torch.zeros(len(gain), dtype=torch.int64, device=gain.device)
    # Power outside the row space of the first hop is wasted. Within it the method is the same, and
    # with a few rays and many antennas its eigendecompositions are far smaller.
    strengths, axes = eigh(link.transmit.mH @ link.transmit)
    ranks = (strengths > 1e-11 * strengths[..., -1:]).sum((1, 2, 3)).clamp_min(1)
    for rank in ranks.unique().tolist():
        rows = ranks == rank
        reduced = replace(take(link, rows), transmit=link.transmit[rows] @ axes[rows][..., -rank:])
        phi[rows], iterations[rows] = _climb(_first_point(reduced, gain[rows], circle))
    return phi, iterations


def _first_point(link: Paths, gain: Tensor, circle: UnitPhases) -> _Ascent:
    phi = circle.static.repeat(len(gain), 1)
    direct, whole = (link.at(share * circle.phi(phi)).matrix()[:, :, 0] for share in (0, 1))
    norms = [torch.linalg.matrix_norm(h, 2)[:, 0] for h in (direct, whole - direct)]
    authors = 10 * (norms[0] / norms[1]).sqrt().clamp_max(1e3)
    balance = torch.where((authors > _LEAST_BALANCE) & (norms[1] > 0), authors, _BALANCE_WITHOUT_DIRECT_LINK)
    eye = torch.eye(link.n_in, dtype=phi.dtype, device=phi.device).expand(len(gain), 1, -1, -1)
    return _Ascent(link, circle, gain, balance, eye, phi, direct, balance).at(eye / link.n_in, phi)


def _climb(point: _Ascent) -> tuple[Tensor, Tensor]:
    """Each pass tries one step on every live channel, which then either advances or halves its step."""
    found = point.phi.clone()
    rows = torch.arange(len(found), device=found.device)
    iterations, halvings, stalled = (torch.zeros_like(rows) for _ in range(3))
    step = torch.full_like(point.value, _FIRST_STEP)
    while len(rows):
        trial, distance = point.stepped(point.gradients(), step)
        rise = trial.value - point.value
        good = rise >= _SUFFICIENT_RISE * distance * point.value.clamp_max(1)
        for name in ("covariance", "phi", "h", "value"):
            getattr(point, name)[good] = getattr(trial, name)[good]
        iterations[rows] += good
        step = torch.where(good, step * _GROWTH, step / 2)
        halvings = torch.where(good, 0, halvings + 1)
        stalled = torch.where(good, torch.where(rise <= _TOLERANCE * point.value, stalled + 1, 0), stalled)
        live = (stalled < 3) & (halvings < _MAX_HALVINGS) & (iterations[rows] < MAX_ITERATIONS)
        if not live.all():
            found[rows] = point.phi
            point = take(point, live)
            rows, step, halvings, stalled = (x[live] for x in (rows, step, halvings, stalled))
    return found, iterations
