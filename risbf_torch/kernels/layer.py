"""One iteration of Algorithm 1 for one channel: the kernel's counterpart of `descent.layer`."""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.simd import dot, lanes, largest, load, maximum, store, zeros
from risbf_torch.kernels.link import add_phi_gradient, is_single, precoder_gradient, receive
from risbf_torch.kernels.matrices import clear, combine, overlap
from risbf_torch.kernels.objective import around, measure, slope, value
from risbf_torch.kernels.relaxation import mix_gradient, n_tables, project_step, set_phi
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    DOUBLE_SLACK,
    FIRST_MOVE,
    LONGEST_MOVE,
    MAX_HALVINGS,
    NORMALISED,
    SINGLE_SLACK,
)


@routine
def _first_trial(last: float, peak: float) -> float:
    """The first step that backtracking tries: twice the `last`, if there was one."""
    peak = max(peak, 1e-150)
    return 2 * min(last, LONGEST_MOVE / peak) if last > 0 else FIRST_MOVE / peak


@routine
def _least_accepted(link: Any, nats: float) -> float:
    """`nats`, less what rounding may take from it."""
    return nats - (SINGLE_SLACK if is_single(link) else DOUBLE_SLACK) * min(abs(nats), 1.0)


@routine
def _least_energy(link: Any) -> float:
    """Below this, a sum of squares has lost its terms to underflow."""
    return 1e-32 if is_single(link) else 1e-280


@routine
def _shrink(pp: float, pg: float, gg: float, step: float, budget: int) -> float:
    """Equation (8) for point + step * gradient, from their inner products."""
    return 1 / math.sqrt(max((pp + 2 * step * pg + step * step * gg) / budget, 1.0))


@routine
def reset_history(link: Any, beams: Any) -> None:
    """Forget the previous precoder and its steps, so that a descent begins at `beams.now`."""
    clear(beams.last, link.n_subcarriers * link.n_rows, link.field + link.n_columns)
    for k in range(link.n_subcarriers):
        beams.steps[k] = 0


@routine
def precoder_step(
    objective: Any, link: Any, beams: Any, rule: int, size: float, extrapolation: float
) -> None:
    """Lines 5 and 4 of Algorithm 1: extrapolate the precoder, and take a projected gradient step."""
    rows, n_in, width, direction = link.n_rows, link.n_in, link.field + link.n_columns, beams.direction
    now, last = beams.now, beams.last
    for row in range(link.n_subcarriers * rows):
        for i in range(0, width, lanes(now)):
            entry = load(now, row, i)
            store(now, row, i, entry + (entry - load(last, row, i)) * extrapolation)
            store(last, row, i, entry)
    value(objective, link, beams)
    change, tried = beams.signals + link.n_subcarriers * rows, beams.signals + (link.n_subcarriers + 1) * rows
    for k in range(link.n_subcarriers):
        beam, step = now + k * rows, size
        precoder_gradient(link, k, slope(objective, k), direction)
        pp, pg = overlap(beam, beam, rows, n_in), overlap(beam, direction, rows, n_in)
        gg = overlap(direction, direction, rows, n_in)
        if gg < _least_energy(link):
            step = 0.0
        elif rule == NORMALISED:
            step *= math.sqrt(rows / gg)
        elif rule == BACKTRACKING:
            top = dot(zeros(now), zeros(now))
            for row in range(rows):
                for i in range(0, n_in, lanes(now)):
                    top = maximum(top, dot(load(direction, row, i), load(direction, row, i)))
            step, floor = (
                _first_trial(beams.steps[k], math.sqrt(largest(top))),
                _least_accepted(link, around(objective, k, k)),
            )
            receive(link, k, direction, change)
            for _ in range(MAX_HALVINGS):
                shrink = _shrink(pp, pg, gg, step, rows)
                combine(tried, shrink, beams.signals + k * rows, shrink * step, change, rows, link.n_out)
                measure(objective, link.n_subcarriers, tried)
                a, b = shrink - 1, shrink * step  # the move is a * beam + b * direction
                promised = 2 * (a * pg + b * gg) - (a * a * pp + 2 * a * b * pg + b * b * gg) / step
                if not around(objective, k, link.n_subcarriers) < floor + promised:
                    break
                step /= 2
            beams.steps[k] = step
        shrink = _shrink(pp, pg, gg, step, rows)
        combine(beam, shrink, beam, shrink * step, direction, rows, width)


@routine
def phi_gradient(objective: Any, link: Any, beams: Any, surface: Any) -> float:
    """Set `surface.slopes` at `link.phi`, summed over the subcarriers; return the objective there."""
    nats = value(objective, link, beams)
    clear(surface.slopes, n_tables(link), link.n_paths)
    for k in range(link.n_subcarriers):
        add_phi_gradient(link, k, slope(objective, k), beams.now + k * link.n_rows, surface.slopes)
    return nats


@routine
def surface_step(
    objective: Any,
    link: Any,
    beams: Any,
    relaxation: Any,
    surface: Any,
    rule: int,
    step: float,
    extrapolation: float,
    pull: float,
) -> tuple[float, float]:
    """Lines 7 and 6 of Algorithm 1: extrapolate the mix, and take a projected gradient step.

    Backtracking takes its last step as `step`. Returns the step that was taken, and the objective.
    """
    mix, last, point, keep = surface.mix, surface.last, surface.point, 1.0
    for m in range(relaxation.n_basis):
        for n in range(0, relaxation.n_controls, lanes(point)):
            now = load(mix, m, n)
            store(point, m, n, now + (now - load(last, m, n)) * extrapolation)
            store(last, m, n, now)
    set_phi(link, relaxation, surface, point)
    nats = phi_gradient(objective, link, beams, surface)
    peak, squares = mix_gradient(link, relaxation, surface, 2 / link.n_subcarriers)

    if rule == NORMALISED and squares > _least_energy(link):
        step, keep = step * math.sqrt(relaxation.n_basis * relaxation.n_controls / squares), 1 + step * pull
    elif rule == BACKTRACKING:
        step = _first_trial(step, max(peak, 1e-19 if is_single(link) else 0.0))
    floor = _least_accepted(link, nats)
    for _ in range(MAX_HALVINGS):
        promised = project_step(relaxation, point, keep, surface.gradient, step, mix)
        set_phi(link, relaxation, surface, mix)
        if rule != BACKTRACKING:
            break
        nats = value(objective, link, beams)
        if not nats < floor + promised:
            break
        step /= 2
    return step, nats
