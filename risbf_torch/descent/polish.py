"""Control-by-control improvement in torch: successive refinement, and the search's last stage."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.descent.closing import climb_precoder
from risbf_torch.problem.problem import Problem, take
from risbf_torch.problem.schedule import MAX_SWEEPS, Schedule


@torch.no_grad()
def polish(problem: Problem, schedule: Schedule, states: Tensor, precoder: Tensor) -> tuple[Tensor, ...]:
    """Sweep over the controls and fit the precoder, in turn, until no state changes.

    Returns:
        The states [batch, n_controls], their final precoder, and the number of sweeps [batch].
    """
    states, precoder = states.clone(), precoder.clone()
    rows = torch.arange(len(states), device=states.device)
    sweeps = torch.zeros_like(rows)
    for _ in range(MAX_SWEEPS):
        swept, gain = _sweep(problem, states[rows], precoder[rows])
        changed = (swept != states[rows]).any(1)
        sweeps[rows] += 1
        states[rows] = swept
        problem, rows = take(problem, changed), rows[changed]
        if not len(rows):
            break
        ris = problem.response(states[rows])
        precoder[rows] = problem.objective.final_precoder(ris, precoder[rows], schedule, climb_precoder)
        rising = gain[changed] > schedule.sweep_tolerance
        problem, rows = take(problem, rising), rows[rising]
        if not len(rows):
            break
    return states, precoder, sweeps


def _sweep(problem: Problem, states: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Give each control in turn its best state, with the precoder fixed. Also returns the relative gain."""
    relaxation = problem.relaxation
    sweep = problem.response(states).sweep(problem.link.beams(precoder))
    rows = torch.arange(len(states), device=states.device)
    objective = take(problem.objective, rows.repeat_interleave(relaxation.n_states))
    # A gain within rounding could be undone by the next sweep, for ever.
    least = 1e-6 if precoder.dtype == torch.complex64 else 1e-13
    for control, paths in enumerate(relaxation.wiring.control_paths()):
        tried = sweep.signals(paths, relaxation.alternatives(states[:, control], paths)[1][:, 0])
        values = objective.value(tried.flatten(0, 1)).mean(-1).view(len(rows), -1)
        own, (top, best) = values[rows, states[:, control]], values.max(1)
        states[:, control] = torch.where(top > own + least * own.abs().clamp_max(1), best, states[:, control])
        sweep.accept(states[:, control])
        if control == 0:
            before = own
    return states, 1 - before / values[rows, states[:, -1]]
