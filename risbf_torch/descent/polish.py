"""Control-by-control improvement in torch: successive refinement, and the search's last stage."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.descent.closing import settle
from risbf_torch.problem.problem import Problem, take
from risbf_torch.problem.schedule import MAX_SWEEPS, Schedule


@torch.no_grad()
def polish(problem: Problem, schedule: Schedule, states: Tensor, precoder: Tensor) -> tuple[Tensor, ...]:
    """Alternate sweeps and settling until nothing changes. Returns the states, precoder and sweeps."""
    states, precoder = states.clone(), precoder.clone()
    rows = torch.arange(len(states), device=states.device)
    sweeps = torch.zeros_like(rows)
    for _ in range(MAX_SWEEPS):
        swept = _sweep(problem, states[rows], precoder[rows])
        changed = (swept != states[rows]).any(1)
        sweeps[rows] += 1
        states[rows] = swept
        problem, rows = take(problem, changed), rows[changed]
        if not len(rows):
            break
        held = problem.link.held(problem.hull.phi(problem.hull.vertex(states[rows])))
        precoder[rows] = settle(problem, schedule, held, precoder[rows])
    return states, precoder, sweeps


def _sweep(problem: Problem, states: Tensor, precoder: Tensor) -> Tensor:
    """Give each control in turn its best state, with the precoder held."""
    link, wiring = problem.link, problem.hull.wiring
    beams, phi = link.beams(precoder), problem.hull.phi(problem.hull.vertex(states))
    basis = torch.from_numpy(wiring.basis).to(phi).expand(-1, -1, link.n_paths).transpose(0, 1)
    rows = torch.arange(len(states), device=states.device)
    objective = take(problem.objective, rows.repeat_interleave(len(basis)))
    signal, field = link.signal(beams, phi), beams[:, None, ..., link.n_in :]
    # A gain within rounding could be undone by the next sweep, for ever.
    least = 1e-6 if phi.dtype == torch.complex64 else 1e-13
    for control, paths in enumerate(map(slice, wiring.first_paths, [*wiring.first_paths[1:], link.n_paths])):
        change = (basis[..., paths] - phi[:, None, :, paths])[..., None, :]
        tried = signal[:, None] + (field[..., paths] * change) @ link.receive[:, None, ..., paths].mT
        values = objective.value(tried.flatten(0, 1)).mean(-1).view(len(rows), -1)
        own, (top, best) = values[rows, states[:, control]], values.max(1)
        states[:, control] = torch.where(top > own + least * own.abs().clamp_max(1), best, states[:, control])
        signal = tried[rows, states[:, control]]
    return states
