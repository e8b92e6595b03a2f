"""Singular vectors and water-filling: the kernel's counterpart of `core.precoding`."""

from __future__ import annotations

import math

from numpy import ndarray

from risbf_torch.core.precoding import NULL_MODE
from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.link import radiate
from risbf_torch.kernels.matrices import adjoint, combine, inner_product, pack_conjugate, product
from risbf_torch.kernels.simd import conjugate, lanes, load, store, times
from risbf_torch.kernels.workspace import Link, Modes


@routine
def unit(z: complex) -> complex:
    """z / |z|, and 1 for zero."""
    size = math.sqrt(z.real * z.real + z.imag * z.imag)
    return complex(z.real / size, z.imag / size) if size > 0 else 1 + 0j


@routine
def _raise_to_rank_one(modes: Modes) -> int:
    """Square the Hermitian `modes.gram` until one eigenvector is left; return its strongest row.

    Each squaring doubles the exponent, so this converges where plain power iteration would crawl.
    """
    gram, square, side = modes.gram, modes.square, modes.gram.shape[0]
    single = gram.itemsize == 8
    for _ in range(16 if single else 40):
        trace = 0.0
        for i in range(side):
            trace += gram[i, i].real
        for i in range(side):
            for j in range(0, side, lanes(gram) // 2):
                store(square, i, j, conjugate(load(gram, i, j)) * (1 / trace))
        pack_conjugate(modes.gram_packed, 0, square, 1.0)
        combine(square, 1 / trace, gram, 0.0, gram)
        product(gram, 0, square, modes.gram_packed, side, side)
        # What is left of the other eigenvectors is the square of this, and so below rounding.
        if 1 - inner_product(square, square, side) < (3e-4 if single else 1e-8):
            break
    strongest = 0
    for i in range(side):
        if gram[i, i].real > gram[strongest, strongest].real:
            strongest = i
    return strongest


@routine
def _take_mode(link: Link, modes: Modes) -> float:
    """Move the top right singular vector out of `modes.matrix` into `modes.right`; return its gain."""
    matrix, right, n_rx, n_tx = modes.matrix, modes.right, link.n_rx, link.n_tx
    width = lanes(matrix)
    pack_conjugate(modes.matrix_c, 0, matrix, 1.0)
    adjoint(modes.matrix_t, modes.matrix_c, n_rx, n_tx)
    if n_rx <= n_tx:
        for r in range(n_rx):
            for t in range(0, n_tx, width // 2):
                store(modes.conjugated, r, t, conjugate(load(matrix, r, t)))
        product(modes.gram, 0, modes.conjugated, modes.matrix_t, n_tx, n_rx)
        row = _raise_to_rank_one(modes)
        product(right, 0, modes.gram[row : row + 1], modes.matrix_c, n_rx, n_tx)
    else:
        for t in range(n_tx):
            for r in range(n_rx):
                modes.conjugated[t, r] = matrix[r, t]
        product(modes.gram, 0, modes.conjugated, modes.matrix_c, n_rx, n_tx)
        row = _raise_to_rank_one(modes)
        for t in range(n_tx):
            right[0, t] = modes.gram[row, t]
    overlap = 0j
    for t in range(n_tx):
        overlap += right[0, t] * modes.probe[0, t]
    pin = unit(overlap).conjugate() * (1 / math.sqrt(inner_product(right, right, n_tx)))
    for t in range(n_tx):
        right[0, t] *= pin
    product(modes.left, 0, right, modes.matrix_t, n_tx, n_rx)
    for r in range(n_rx):
        for t in range(n_tx):
            matrix[r, t] -= modes.left[0, r] * right[0, t].conjugate()
    return inner_product(modes.left, modes.left, n_rx)


@routine
def _water_fill(gains: ndarray, gain: float) -> None:
    """Replace descending `gains` by their powers."""
    count = len(gains)
    for s in range(count):
        gains[s] = 1 / max(gains[s] * gain, 1e-90)
    lowest, level, filled = gains[0], math.inf, 0.0
    for s in range(count):
        filled += gains[s] - lowest
        level = min(level, (count + filled) / (s + 1))
    for s in range(count):
        gains[s] = max(level - (gains[s] - lowest), 0.0)


@routine
def strongest_modes(link: Link, modes: Modes, beams: ndarray, water_fill: bool) -> None:
    """Set `beams` [K, S, ...] to the top modes of H at `link.phi`, with equal or water-filled power."""
    width, n_tx, matrix = lanes(beams), link.n_tx, modes.matrix
    for k in range(beams.shape[0]):
        beam = beams[k]
        for n in range(0, link.n_paths, width // 2):
            panel, phi = link.receive_c[k, n // width], conjugate(load(link.phi, 0, n))
            for r in range(link.n_rx):
                store(modes.weighted, r, n, times(load(panel, r, n % width), phi))
        product(matrix, 0, modes.weighted, link.transmit_c[k], link.n_paths, n_tx)
        for r in range(link.n_rx):
            for t in range(0, n_tx, width // 2):
                store(matrix, r, t, conjugate(load(matrix, r, t)))

        floor = NULL_MODE**2
        for s in range(beam.shape[0]):
            modes.gains[s] = 0
            if inner_product(matrix, matrix, n_tx) > floor:
                modes.gains[s] = _take_mode(link, modes)
                floor = max(floor, NULL_MODE * modes.gains[s])
                for t in range(n_tx):
                    beam[s, t] = modes.right[0, t]
            else:
                for t in range(n_tx):
                    angle = 2 * math.pi * s * t / n_tx
                    turn = complex(math.cos(angle), math.sin(angle))
                    beam[s, t] = modes.probe[0, t] * turn * (1 / math.sqrt(n_tx))
        if water_fill:
            _water_fill(modes.gains, link.root_gain[0] * link.root_gain[0])
            for s in range(beam.shape[0]):
                for t in range(0, n_tx, width // 2):
                    store(beam, s, t, load(beam, s, t) * math.sqrt(modes.gains[s]))
        radiate(link, k, beam)
