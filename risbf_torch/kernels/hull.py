"""The relaxation over the states: the kernel's counterpart of `core.alphabet`.

Weights are [n_basis, paths], so each vector holds one state's weight for many elements.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from risbf_torch.core.alphabet import Alphabet
from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.modes import unit
from risbf_torch.kernels.simd import (
    any_above,
    if_above,
    imaginary_parts,
    lane_numbers,
    lanes,
    largest,
    load,
    magnitude,
    maximum,
    pair_high,
    pair_low,
    real_parts,
    root,
    store,
    total,
    zeros,
)
from risbf_torch.kernels.workspace import Link


class Hull(NamedTuple):
    basis: ndarray
    directions: ndarray
    continuous: bool
    centre: float
    tilt: float
    static: complex


@functools.lru_cache(maxsize=32)
def hull_of(alphabet: Alphabet, dtype: np.dtype) -> Hull:
    basis, directions = np.array([alphabet.basis, alphabet.directions], dtype)
    return Hull(basis, directions, alphabet.continuous, alphabet.centre, alphabet.tilt, alphabet.static)


@routine
def set_phi(link: Link, hull: Hull, weights: ndarray) -> None:
    """Equation (5), into `link.phi`."""
    width = lanes(weights)
    for n in range(0, link.n_ris, width):
        real, imaginary = zeros(weights), zeros(weights)
        for m in range(len(hull.basis)):
            weight = load(weights, m, n)
            real, imaginary = real + weight * hull.basis[m].real, imaginary + weight * hull.basis[m].imag
        store(link.phi, 0, n, pair_low(real, imaginary))
        store(link.phi, 0, n + width // 2, pair_high(real, imaginary))
    for n in range(link.n_ris, link.n_paths):
        link.phi[0, n] = 1


@routine
def pull_back(
    link: Link, hull: Hull, values: ndarray, scale: float, offset: float, out: ndarray
) -> tuple[float, float]:
    """out[m] = offset + scale * Re(conj(direction_m) * values); return its peak and its sum of squares."""
    width, top, squares = lanes(out), zeros(out), zeros(out)
    for n in range(link.n_ris, values.shape[1]):
        values[0, n] = 0
    for n in range(0, link.n_ris, width):
        low, high = load(values, 0, n) * scale, load(values, 0, n + width // 2) * scale
        real, imaginary = real_parts(low, high), imaginary_parts(low, high)
        for m in range(len(hull.basis)):
            entry = real * hull.directions[m].real + imaginary * hull.directions[m].imag + offset
            store(out, m, n, entry)
            top, squares = maximum(top, magnitude(entry)), squares + entry * entry
    return largest(top), total(squares)


@routine
def project_step(
    link: Link, hull: Hull, point: ndarray, gradient: ndarray, step: float, out: ndarray
) -> float:
    """out = project(point + step * gradient); return the rise that the descent lemma promises."""
    count, width, nothing = len(hull.basis), lanes(out), zeros(out)
    one, rise = nothing + 1.0, nothing
    for n in range(0, link.n_ris, width):
        top = nothing - np.inf
        for m in range(count):
            ahead = load(point, m, n) + load(gradient, m, n) * step
            store(out, m, n, ahead)
            top = maximum(top, ahead)
        if hull.continuous:
            real, imaginary = load(out, 0, n), load(out, 1, n)
            size = root(real * real + imaginary * imaginary)
            store(out, 0, n, if_above(size, 0.0, real / size, 1.0))
            store(out, 1, n, if_above(size, 0.0, imaginary / size, 0.0))
        else:
            # Newton's method on the level of equation (9), measured from the top. It is exact after
            # at most `count` passes, and after one where every element sits at a vertex.
            level = nothing - 1.0
            for _ in range(count):
                excess, support = nothing - 1.0, nothing
                for m in range(count):
                    entry = load(out, m, n) - top
                    excess = excess + if_above(entry, level, entry, 0.0)
                    support = support + if_above(entry, level, one, 0.0)
                better = excess / support
                if not any_above(better, level):
                    break
                level = maximum(level, better)
            for m in range(count):
                store(out, m, n, maximum(load(out, m, n) - top - level, 0.0))
        remaining = nothing + (link.n_ris - n)  # lanes from this one on are padding
        for m in range(count):
            move = if_above(remaining, lane_numbers(nothing), load(out, m, n) - load(point, m, n), 0.0)
            rise = rise + move * (load(gradient, m, n) - move * (0.5 / step))
    return total(rise)


@routine
def nearest(hull: Hull, phi: complex) -> tuple[int, complex]:
    """The state nearest to `phi`, and its coefficient."""
    if hull.continuous:
        return 0, unit(phi) * hull.static.real
    best, least = 0, np.inf
    for m in range(len(hull.basis)):
        gap = phi - hull.basis[m]
        distance = gap.real * gap.real + gap.imag * gap.imag
        if distance < least:
            best, least = m, distance
    return best, hull.basis[best]


@routine
def round_phi(link: Link, hull: Hull) -> None:
    for n in range(link.n_ris):
        link.phi[0, n] = nearest(hull, complex(link.phi[0, n]))[1]


@routine
def set_vertex(link: Link, hull: Hull, phi: ndarray, weights: ndarray) -> None:
    """The weights of the coefficients nearest to `phi` [n_ris]."""
    for m in range(weights.shape[0]):
        for n in range(weights.shape[1]):
            weights[m, n] = 0
    for n in range(link.n_ris):
        state, coefficient = nearest(hull, complex(phi[n]))
        if hull.continuous:
            weights[0, n], weights[1, n] = (
                coefficient.real / hull.static.real,
                coefficient.imag / hull.static.real,
            )
        else:
            weights[state, n] = 1
