"""Element-wise improvement: the successive refinement baseline, and the search's last stage."""

from __future__ import annotations

import math
from typing import NamedTuple

from numpy import ndarray

from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.hull import Hull
from risbf_torch.kernels.link import receive, value
from risbf_torch.kernels.loop import read_out
from risbf_torch.kernels.simd import lanes
from risbf_torch.kernels.workspace import Iterate, Link, Modes

_MAX_SWEEPS = 200


class Polish(NamedTuple):
    """The scratch of a sweep."""

    signals: ndarray  # [K, S, rx]
    factors: ndarray  # [K, S, n_rx + S]
    gains: ndarray  # [n_states]


@routine
def _refactor(link: Link, scratch: Polish, k: int) -> None:
    value(link, scratch.signals[k])
    for s in range(link.factor.shape[0]):
        for r in range(link.factor.shape[1]):
            scratch.factors[k, s, r] = link.factor[s, r]


@routine
def _score_states(link: Link, hull: Hull, beams: ndarray, scratch: Polish, n: int) -> None:
    """Set `scratch.gains` to rise with the rate of each state of element `n`, from 0 for its own.

    Changing one element by delta changes H F by rank one. The determinant lemma then gives the
    new determinant as the old times 1 + 2 Re(delta * linear) + |delta|^2 * curvature, exactly.
    """
    width, n_rx, root_gain = lanes(beams), link.n_rx, link.root_gain[0]
    for k in range(beams.shape[0]):
        column, q = link.receive_t[k], scratch.factors[k]
        linear, incident, unused = 0j, 0.0, 0.0
        for r in range(n_rx):
            h = column[r // width, n, r % width]
            unused += h.real * h.real + h.imag * h.imag
        for s in range(q.shape[0]):
            a, b = 0j, 0j
            for earlier in range(s + 1):
                a += q[s, n_rx + earlier] * beams[k, earlier, link.field + n]
            for r in range(n_rx):
                b += q[s, r].conjugate() * column[r // width, n, r % width]
            linear += a * b
            incident += a.real * a.real + a.imag * a.imag
            unused -= b.real * b.real + b.imag * b.imag
        curvature = linear.real * linear.real + linear.imag * linear.imag + incident * max(unused, 0.0)
        for m in range(len(hull.basis)):
            delta = (hull.basis[m] - link.phi[0, n]) * root_gain
            change = (
                2 * (delta * linear).real + (delta.real * delta.real + delta.imag * delta.imag) * curvature
            )
            if beams.shape[0] > 1:
                change = math.log1p(max(change, -1.0))
            scratch.gains[m] = scratch.gains[m] + change if k else change


@routine
def _sweep(link: Link, hull: Hull, beams: ndarray, scratch: Polish, least: float) -> bool:
    """Give each element in turn its best state, with the precoder held. True if any changed."""
    width, changed = lanes(beams), False
    for k in range(beams.shape[0]):
        receive(link, k, beams[k], scratch.signals[k])
        _refactor(link, scratch, k)
    for n in range(link.n_ris):
        _score_states(link, hull, beams, scratch, n)
        best = 0
        for m in range(len(hull.basis)):
            if scratch.gains[m] > scratch.gains[best]:
                best = m
        if scratch.gains[best] > least:
            delta, changed = hull.basis[best] - link.phi[0, n], True
            link.phi[0, n] = hull.basis[best]
            for k in range(beams.shape[0]):
                for s in range(beams.shape[1]):
                    field = delta * beams[k, s, link.field + n]
                    for r in range(link.n_rx):
                        scratch.signals[k, s, r] += field * link.receive_t[k, r // width, n, r % width]
                _refactor(link, scratch, k)
    return changed


@routine
def polish(link: Link, modes: Modes, hull: Hull, at: Iterate, scratch: Polish) -> tuple[float, int]:
    """Alternate water-filling and sweeps from `link.phi` until nothing changes.

    Returns the rate in bit/s/Hz and the number of sweeps. The precoder is left in `at.final_beams`.
    """
    sweeps = 0
    while True:
        rate = read_out(link, modes, hull, at, True)
        if sweeps == _MAX_SWEEPS:
            return rate, sweeps
        sweeps += 1
        # A gain within rounding could be undone by the next sweep, for ever.
        least = (1e-7 if link.phi.itemsize == 8 else 1e-13) * min(rate, 1.0) * at.beams.shape[0]
        if not _sweep(link, hull, at.final_beams, scratch, least):
            return rate, sweeps
