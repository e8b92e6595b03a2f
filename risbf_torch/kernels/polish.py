"""Control-by-control improvement: the kernel's counterpart of `descent.polish`."""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.jit.compiler import routine, variant
from risbf_torch.kernels.jit.records import Rows, beyond
from risbf_torch.kernels.jit.simd import conjugate, dot, lanes, load, maximum, store, zeros
from risbf_torch.kernels.link import is_single
from risbf_torch.kernels.matrices import scaled
from risbf_torch.kernels.objective import measure, utility_of_means, value
from risbf_torch.kernels.workspace import RateState


@routine
def _add_change(
    link: Any, beams: Any, relaxation: Any, k: int, control: int, state: int, signal: Rows
) -> None:
    """Add to `signal` what setting `control` to `state` would."""
    field, receive = beyond(beams.now + k * link.n_rows, link.field), link.receive + k * link.n_out
    for n in range(relaxation.bounds[control], relaxation.bounds[control + 1]):
        change = (
            relaxation.basis[k * link.per_subcarrier * relaxation.n_basis + state, n * relaxation.stride]
            - link.phi[k * link.per_subcarrier, n]
        )
        for row in range(link.n_rows):
            arriving = change * field[row, n]
            for out in range(link.n_out):
                signal[row, out] += arriving * receive[out, n]


@routine
def _try_states(
    objective: Any, link: Any, beams: Any, relaxation: Any, surface: Any, control: int, nats: float
) -> int:
    """Measure each state outright. The slots are left as for the last."""
    tried = beams.signals + link.n_subcarriers * link.n_rows
    for state in range(relaxation.n_basis):
        surface.gains[state, control] = 0
        if state != surface.states[control]:
            for k in range(link.n_subcarriers):
                scaled(tried, 1.0, beams.signals + k * link.n_rows, link.n_rows, link.n_out)
                _add_change(link, beams, relaxation, k, control, state, tried)
                measure(objective, k, tried)
            surface.gains[state, control] = utility_of_means(objective, link.n_subcarriers) - nats
    return control + 1


@routine
def _score_states(
    objective: Any, link: Any, beams: Any, relaxation: Any, surface: Any, control: int, nats: float
) -> int:
    """Set `surface.gains` to rise with the objective of each state, from 0 for a control's own.

    It does so from `control` up to the one that it returns.
    """
    return _try_states(objective, link, beams, relaxation, surface, control, nats)


@variant(_score_states, RateState)
def _score_by_lemma(
    objective: Any, link: Any, beams: Any, relaxation: Any, surface: Any, control: int, nats: float
) -> int:
    """Changing one path by delta changes H F by rank one. The determinant lemma then gives the new
    determinant as the old times 1 + 2 Re(delta * linear) + |delta|^2 * curvature, exactly.
    """
    if relaxation.n_controls < link.n_paths:
        return _try_states(objective, link, beams, relaxation, surface, control, nats)
    rows, n_out, gains, changes = link.n_rows, link.n_out, surface.gains, surface.sums
    n = control & -lanes(gains)
    for k in range(link.n_subcarriers):
        receive, q = link.receive + k * n_out, objective.factors + k * rows
        field, inverse = beyond(beams.now + k * rows, link.field), beyond(q, objective.offset)
        linear, incident, unused = zeros(field), zeros(gains), zeros(gains)
        for out in range(n_out):
            unused = unused + dot(load(receive, out, n), load(receive, out, n))
        for s in range(rows):
            a, b = zeros(field), zeros(field)
            for earlier in range(s + 1):
                a = a + load(field, earlier, n) * inverse[s, earlier]
            for out in range(n_out):
                b = b + load(receive, out, n) * q[s, out].conjugate()
            linear, incident, unused = linear + a * b, incident + dot(a, a), unused - dot(b, b)
        curvature, table = dot(linear, linear) + incident * maximum(unused, 0.0), k * link.per_subcarrier
        for state in range(relaxation.n_basis):
            delta = load(relaxation.basis, table * relaxation.n_basis + state, n * relaxation.stride) - load(
                link.phi, table, n
            )
            delta = delta * objective.gain
            change = dot(conjugate(delta), linear) * 2.0 + dot(delta, delta) * curvature
            store(changes if link.n_subcarriers > 1 else gains, state, n, change)
            for i in range(control, n + lanes(gains) if link.n_subcarriers > 1 else 0):
                rise = (
                    math.log1p(max(changes[state, i], -1.0)) / link.n_subcarriers
                    if changes[state, i]
                    else 0.0
                )
                gains[state, i] = gains[state, i] + rise if k else rise
    return n + lanes(gains)


@routine
def sweep(objective: Any, link: Any, beams: Any, relaxation: Any, surface: Any) -> float:
    """Give each control in turn its best state, with the precoder fixed. Returns the relative gain."""
    nats, changed, gains = value(objective, link, beams), False, surface.gains
    # A gain within rounding could be undone by the next sweep, for ever.
    least = (3e-7 if is_single(link) else 1e-13) * min(nats, 1.0)
    scored, before = 0, nats
    for control in range(relaxation.n_controls):
        if control >= scored:
            scored = _score_states(objective, link, beams, relaxation, surface, control, nats)
        best = 0
        for state in range(relaxation.n_basis):
            best = state if gains[state, control] > gains[best, control] else best
        if gains[best, control] > least:
            scored = 0
            for k in range(link.n_subcarriers):
                signal = beams.signals + k * link.n_rows
                _add_change(link, beams, relaxation, k, control, best, signal)
                measure(objective, k, signal)
            for k in range(link.n_subcarriers if link.per_subcarrier else 1):
                for n in range(relaxation.bounds[control], relaxation.bounds[control + 1]):
                    link.phi[k, n] = relaxation.basis[k * relaxation.n_basis + best, n * relaxation.stride]
            surface.states[control], nats, changed = (
                best,
                utility_of_means(objective, link.n_subcarriers),
                True,
            )
    return max(1 - before / nats, 1e-300) if changed else 0.0
