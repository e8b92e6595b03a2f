"""The relaxation over the states: the kernel's counterpart of `problem.relaxation`."""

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
    return link.n_subcarriers if link.per_subcarrier else 1


@routine
def scale_mix(relaxation: Any, out: ndarray, factor: float, mix: ndarray, offset: float) -> None:
    """out = factor * mix + offset."""
    for m in range(relaxation.n_basis):
        for n in range(0, relaxation.n_controls, lanes(out)):
            store(out, m, n, load(mix, m, n) * factor + offset)


@routine
def set_phi(link: Any, relaxation: Any, surface: Any, mix: ndarray) -> None:
    """Equation (5), into `link.phi`."""
    count, stride, phi = relaxation.n_basis, relaxation.stride, link.phi
    if relaxation.n_controls < link.n_paths:
        by_path, owner = surface.by_path, relaxation.owner
        for m in range(count):
            for n in range(link.n_paths):
                by_path[m, n] = mix[m, owner[n]]
        mix = by_path
    for k in range(n_tables(link)):
        basis = relaxation.basis + k * count
        for n in range(0, link.n_paths, lanes(phi)):
            running = zeros(phi)
            for m in range(count):
                running = running + load(basis, m, n * stride) * load(mix, m, n)
            store(phi, k, n, running)


@routine
def _per_state(link: Any, relaxation: Any, surface: Any, values: Rows, scale: float) -> None:
    """Into `surface.gradient`, sums over each control's paths and subcarriers.

    With a `scale`, of scale * Re(direction * value). With 0, of the squared distance from the state.
    """
    count, stride, out, tables = relaxation.n_basis, relaxation.stride, surface.gradient, n_tables(link)
    shared = relaxation.n_controls < link.n_paths
    sums, basis, directions = surface.sums if shared else out, relaxation.basis, relaxation.directions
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
            bounds = relaxation.bounds
            for control in range(relaxation.n_controls):
                running = 0.0
                for n in range(bounds[control], bounds[control + 1]):
                    running += sums[m, n]
                out[m, control] = running


@routine
def mix_gradient(link: Any, relaxation: Any, surface: Any, scale: float) -> tuple[float, float]:
    """Equation (11), from `surface.slopes` into its `gradient`. Returns the peak and the sum of squares."""
    _per_state(link, relaxation, surface, surface.slopes, scale)
    gradient = surface.gradient
    top, squares = zeros(gradient), zeros(gradient)
    for m in range(relaxation.n_basis):
        for n in range(0, relaxation.n_controls, lanes(gradient)):
            entry = load(gradient, m, n)
            top, squares = maximum(top, magnitude(entry)), squares + entry * entry
    return largest(top), total(squares)


@routine
def soft_mix(relaxation: Any, surface: Any, phases: Rows) -> None:
    """Set the mix well inside the hull, on the side of `phases`."""
    for m in range(relaxation.n_basis):
        for n in range(0, relaxation.n_controls, lanes(phases)):
            store(
                surface.mix,
                m,
                n,
                dot(load(relaxation.soft_directions, m, n * relaxation.stride), load(phases, 0, n))
                + relaxation.centre,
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
    relaxation: Any, point: ndarray, keep: float, gradient: ndarray, step: float, out: ndarray
) -> float:
    """out = project(keep * point + step * gradient); return the rise that the descent lemma promises."""
    count, nothing, continuous, size = (
        relaxation.n_basis,
        zeros(out),
        relaxation.continuous,
        relaxation.n_controls,
    )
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
            share = load(out, m, n) if continuous else maximum(load(out, m, n) - top - level, 0.0)
            store(out, m, n, share)
            move = share - load(point, m, n)
            promised = promised + move * (load(gradient, m, n) - move * curvature)
        rise = rise + if_above(nothing + (size - n), lane_numbers(nothing), promised, 0.0)  # not the padding
    return total(rise)


@routine
def set_vertex(relaxation: Any, states: ndarray, mix: ndarray) -> None:
    """Set `mix` to that of `states`."""
    scale_mix(relaxation, mix, 0.0, mix, 0.0)
    for n in range(relaxation.n_controls):
        mix[states[n], n] = 1


@routine
def round_phi(link: Any, relaxation: Any, surface: Any) -> None:
    """Move `link.phi`, which is that of the mix, to the nearest setting. The mix stays."""
    scores, states = surface.gradient, surface.states
    if relaxation.continuous:
        project_step(relaxation, surface.mix, 1.0, surface.mix, 0.0, surface.point)
    else:
        _per_state(link, relaxation, surface, link.phi, 0.0)
        point = surface.point
        for n in range(0, relaxation.n_controls, lanes(scores)):
            least, best = load(scores, 0, n), zeros(scores)
            for m in range(1, relaxation.n_basis):
                best, least = if_above(least, load(scores, m, n), m, best), minimum(least, load(scores, m, n))
            for m in range(relaxation.n_basis):
                store(point, m, n, if_above(magnitude(best - m), 0.5, 0.0, 1.0))
            store(scores, 0, n, best)
        for n in range(relaxation.n_controls):
            states[n] = scores[0, n]
    set_phi(link, relaxation, surface, surface.point)
