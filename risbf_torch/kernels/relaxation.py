"""The relaxation over the states: the kernel's counterpart of `core.hull`."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.jit.simd import (
    any_above,
    conjugate,
    dot,
    if_above,
    lane_numbers,
    lanes,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    root,
    store,
    total,
    zeros,
)


@routine
def n_tables(link: Any) -> int:
    """The rows of `link.phi`."""
    return link.n_bands if link.banded else 1


@routine
def blend(hull: Any, out: ndarray, factor: float, weights: ndarray, offset: float) -> None:
    """out = factor * weights + offset."""
    for m in range(hull.n_basis):
        for n in range(0, hull.n_controls, lanes(out)):
            store(out, m, n, load(weights, m, n) * factor + offset)


@routine
def set_phi(link: Any, hull: Any, surface: Any, weights: ndarray) -> None:
    """Equation (5), into `link.phi`."""
    count, stride, phi = hull.n_basis, hull.stride, link.phi
    if hull.n_controls < link.n_paths:
        by_path, owner = surface.by_path, hull.owner
        for m in range(count):
            for n in range(link.n_paths):
                by_path[m, n] = weights[m, owner[n]]
        weights = by_path
    for k in range(n_tables(link)):
        basis = hull.basis + k * count
        for n in range(0, link.n_paths, lanes(phi)):
            running = zeros(phi)
            for m in range(count):
                running = running + load(basis, m, n * stride) * load(weights, m, n)
            store(phi, k, n, running)


@routine
def _per_state(link: Any, hull: Any, surface: Any, values: Rows, scale: float) -> None:
    """Into `surface.gradient`, sums over each control's paths and subcarriers.

    With a `scale`, of scale * Re(direction * value). With 0, of the squared distance from the state.
    """
    count, stride, out, tables = hull.n_basis, hull.stride, surface.gradient, n_tables(link)
    shared = hull.n_controls < link.n_paths
    sums, basis, directions = surface.sums if shared else out, hull.basis, hull.directions
    for m in range(count):
        for k in range(tables):
            for n in range(0, link.n_paths, lanes(out)):
                if scale:
                    term = (
                        dot(conjugate(load(values, k, n)), load(directions, k * count + m, n * stride))
                        * scale
                    )
                else:
                    gap = load(values, k, n) - load(basis, k * count + m, n * stride)
                    term = dot(gap, gap)
                store(sums, m, n, load(sums, m, n) + term if k else term)
        if shared:
            bounds = hull.bounds
            for control in range(hull.n_controls):
                running = 0.0
                for n in range(bounds[control], bounds[control + 1]):
                    running += sums[m, n]
                out[m, control] = running


@routine
def pull_back(link: Any, hull: Any, surface: Any, scale: float) -> tuple[float, float]:
    """Equation (11), from `surface.slopes` into its `gradient`. Returns the peak and the sum of squares."""
    _per_state(link, hull, surface, surface.slopes, scale)
    gradient = surface.gradient
    top, squares = zeros(gradient), zeros(gradient)
    for m in range(hull.n_basis):
        for n in range(0, hull.n_controls, lanes(gradient)):
            entry = load(gradient, m, n)
            top, squares = maximum(top, magnitude(entry)), squares + entry * entry
    return largest(top), total(squares)


@routine
def lean(hull: Any, surface: Any, phases: Rows) -> None:
    """Set the weights well inside the hull, leaning towards `phases`."""
    for m in range(hull.n_basis):
        for n in range(0, hull.n_controls, lanes(phases)):
            store(
                surface.weights,
                m,
                n,
                dot(load(hull.leaning, m, n * hull.stride), load(phases, 0, n)) + hull.centre,
            )


@routine
def _level(count: int, out: ndarray, n: int, top: Any) -> Any:
    """What equation (9) subtracts from the vectors at column n, measured from their `top`."""
    level = zeros(out) - 1.0
    if count <= 4:
        # Sort in registers. The largest is 0, and a missing state lies below every level.
        a, b = load(out, 0, n) - top, load(out, 1, n) - top
        c = load(out, 2, n) - top if count > 2 else level
        d = load(out, 3, n) - top if count > 3 else level
        low, high = minimum(maximum(a, b), maximum(c, d)), maximum(minimum(a, b), minimum(c, d))
        two, three = level + maximum(low, high), level + low + high
        four = three + minimum(minimum(a, b), minimum(c, d))
        return maximum(maximum(level, two * 0.5), maximum(three * (1 / 3), four * 0.25))
    # Newton's method is exact after at most `count` passes, and after one at a vertex.
    for _ in range(count):
        excess, support = zeros(out) - 1.0, zeros(out)
        for m in range(count):
            entry = load(out, m, n) - top
            excess = excess + if_above(entry, level, entry, 0.0)
            support = support + if_above(entry, level, 1.0, 0.0)
        better = excess / support
        if not any_above(better, level):
            break
        level = maximum(level, better)
    return level


@routine
def project_step(
    hull: Any, point: ndarray, keep: float, gradient: ndarray, step: float, out: ndarray
) -> float:
    """out = project(keep * point + step * gradient); return the rise that the descent lemma promises."""
    count, nothing, continuous, size = hull.n_basis, zeros(out), hull.continuous, hull.n_controls
    rise, curvature = nothing, 0.5 / step
    for n in range(0, size, lanes(out)):
        top = nothing - math.inf
        for m in range(count):
            ahead = load(point, m, n) * keep + load(gradient, m, n) * step
            store(out, m, n, ahead)
            top = maximum(top, ahead)
        level = nothing
        if continuous:
            real, imaginary = load(out, 0, n), load(out, 1, n)
            length = root(real * real + imaginary * imaginary)
            store(out, 0, n, if_above(length, 0.0, real / length, 1.0))
            store(out, 1, n, if_above(length, 0.0, imaginary / length, 0.0))
        else:
            level = _level(count, out, n, top)
        promised = nothing
        for m in range(count):
            weight = load(out, m, n) if continuous else maximum(load(out, m, n) - top - level, 0.0)
            store(out, m, n, weight)
            move = weight - load(point, m, n)
            promised = promised + move * (load(gradient, m, n) - move * curvature)
        rise = rise + if_above(nothing + (size - n), lane_numbers(nothing), promised, 0.0)  # not the padding
    return total(rise)


@routine
def set_vertex(hull: Any, states: ndarray, weights: ndarray) -> None:
    blend(hull, weights, 0.0, weights, 0.0)
    for n in range(hull.n_controls):
        weights[states[n], n] = 1


@routine
def round_phi(link: Any, hull: Any, surface: Any) -> None:
    """Move `link.phi`, which is that of the weights, to the nearest setting. The weights stay."""
    scores, states = surface.gradient, surface.states
    if hull.continuous:
        project_step(hull, surface.weights, 1.0, surface.weights, 0.0, surface.point)
    else:
        _per_state(link, hull, surface, link.phi, 0.0)
        point = surface.point
        for n in range(0, hull.n_controls, lanes(scores)):
            least, best = load(scores, 0, n), zeros(scores)
            for m in range(1, hull.n_basis):
                best, least = if_above(least, load(scores, m, n), m, best), minimum(least, load(scores, m, n))
            for m in range(hull.n_basis):
                store(point, m, n, if_above(magnitude(best - m), 0.5, 0.0, 1.0))
            store(scores, 0, n, best)
        for n in range(hull.n_controls):
            states[n] = scores[0, n]
    set_phi(link, hull, surface, surface.point)
