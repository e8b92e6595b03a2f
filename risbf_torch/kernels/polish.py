"""Control-by-control improvement: the kernel's counterpart of `models.polish`."""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.compiler import routine, variant
from risbf_torch.kernels.link import is_single
from risbf_torch.kernels.matrices import scaled
from risbf_torch.kernels.objective import mean_worth, measure, value
from risbf_torch.kernels.records import Rows, beyond
from risbf_torch.kernels.workspace import Rate


@routine
def _change(link: Any, hull: Any, k: int, state: int, n: int) -> complex:
    """What `state` would add to the coefficient of path n."""
    k *= link.banded
    return hull.basis[k * hull.n_basis + state, n * hull.stride] - link.phi[k, n]


@routine
def _shift(link: Any, beams: Any, hull: Any, k: int, control: int, state: int, signal: Rows) -> None:
    """Add to `signal` what setting `control` to `state` would."""
    field, receive = beyond(beams.now + k * link.n_rows, link.field), link.receive + k * link.n_out
    for n in range(hull.bounds[control], hull.bounds[control + 1]):
        change = _change(link, hull, k, state, n)
        for row in range(link.n_rows):
            arriving = change * field[row, n]
            for out in range(link.n_out):
                signal[row, out] += arriving * receive[out, n]


@routine
def _try_states(
    objective: Any, link: Any, beams: Any, hull: Any, surface: Any, control: int, nats: float
) -> None:
    """Measure each state outright. The slots are left as for the last."""
    tried = beams.signals + link.n_bands * link.n_rows
    for state in range(hull.n_basis):
        if state != surface.states[control]:
            for k in range(link.n_bands):
                scaled(tried, 1.0, beams.signals + k * link.n_rows, link.n_rows, link.n_out)
                _shift(link, beams, hull, k, control, state, tried)
                measure(objective, k, tried)
            surface.gains[state] = mean_worth(objective, link.n_bands) - nats


@routine
def _score_states(
    objective: Any, link: Any, beams: Any, hull: Any, surface: Any, control: int, nats: float
) -> None:
    """Add to `surface.gains` what rises with the objective of each state, from 0 for the control's own."""
    _try_states(objective, link, beams, hull, surface, control, nats)


@variant(_score_states, Rate)
def _score_by_lemma(
    objective: Any, link: Any, beams: Any, hull: Any, surface: Any, n: int, nats: float
) -> None:
    """Changing one path by delta changes H F by rank one. The determinant lemma then gives the new
    determinant as the old times 1 + 2 Re(delta * linear) + |delta|^2 * curvature, exactly.
    """
    if hull.n_controls < link.n_paths:
        _try_states(objective, link, beams, hull, surface, n, nats)
        return
    rows, n_out, gains = link.n_rows, link.n_out, surface.gains
    for k in range(link.n_bands):
        receive, q = beyond(link.receive + k * n_out, n), objective.factors + k * rows
        field, inverse = beyond(beams.now + k * rows, link.field + n), beyond(q, objective.offset)
        linear, incident, unused = 0j, 0.0, 0.0
        for out in range(n_out):
            h = receive[out, 0]
            unused += h.real * h.real + h.imag * h.imag
        for s in range(rows):
            a, b = 0j, 0j
            for earlier in range(s + 1):
                a += inverse[s, earlier] * field[earlier, 0]
            for out in range(n_out):
                b += q[s, out].conjugate() * receive[out, 0]
            linear += a * b
            incident += a.real * a.real + a.imag * a.imag
            unused -= b.real * b.real + b.imag * b.imag
        curvature = linear.real * linear.real + linear.imag * linear.imag + incident * max(unused, 0.0)
        for state in range(hull.n_basis):
            delta = _change(link, hull, k, state, n) * objective.gain
            change = (
                2 * (delta * linear).real + (delta.real * delta.real + delta.imag * delta.imag) * curvature
            )
            gains[state] += (
                math.log1p(max(change, -1.0)) / link.n_bands if link.n_bands > 1 and change else change
            )


@routine
def sweep(objective: Any, link: Any, beams: Any, hull: Any, surface: Any) -> bool:
    """Give each control in turn its best state, with the precoder held. True if any changed."""
    nats, changed, gains = value(objective, link, beams), False, surface.gains
    # A gain within rounding could be undone by the next sweep, for ever.
    least = (3e-7 if is_single(link) else 1e-13) * min(nats, 1.0)
    for control in range(hull.n_controls):
        for state in range(hull.n_basis):
            gains[state] = 0
        _score_states(objective, link, beams, hull, surface, control, nats)
        best = 0
        for state in range(hull.n_basis):
            best = state if gains[state] > gains[best] else best
        if gains[best] > least:
            for k in range(link.n_bands):
                signal = beams.signals + k * link.n_rows
                _shift(link, beams, hull, k, control, best, signal)
                measure(objective, k, signal)
            for k in range(link.n_bands if link.banded else 1):
                for n in range(hull.bounds[control], hull.bounds[control + 1]):
                    link.phi[k, n] = hull.basis[k * hull.n_basis + best, n * hull.stride]
            surface.states[control], nats, changed = best, mean_worth(objective, link.n_bands), True
    return changed
