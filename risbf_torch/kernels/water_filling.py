"""Singular vectors and water-filling: the kernel's counterpart of `problem.water_filling`."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.link import is_single, transmit_hop
from risbf_torch.kernels.matrices import accumulate, clear, conjugated, dots, matmul, overlap, scaled
from risbf_torch.kernels.objective import first_amplitude
from risbf_torch.problem.schedule import DEAD_MODE
from risbf_torch.problem.water_filling import NULL_MODE


@routine
def unit(z: complex) -> complex:
    """z / |z|, and 1 for zero."""
    size = math.sqrt(z.real * z.real + z.imag * z.imag)
    return complex(z.real / size, z.imag / size) if size > 0 else 1 + 0j


@routine
def _top_eigenvector(modes: Any, side: int, single: bool) -> Rows:
    """The top eigenvector of the Hermitian `modes.gram`, as a unit row.

    Squaring doubles the exponent, and so converges where power iteration would crawl. One squaring costs
    `side` power iterations, so those take over once that many would converge.
    """
    gram, square, rounding, n_steps = modes.gram, modes.square, -17.0 if single else -37.0, 0
    for _ in range(17 if single else 41):
        trace = 0.0
        for i in range(side):
            trace += gram[i, i].real
        scaled(square, 1 / trace, gram, side, side)
        # The logarithm of a bound on the second eigenvalue over the first
        decay = math.log(max(1 / overlap(square, square, side, side) - 1, 1e-6 if single else 1e-14))
        if decay * (side + 1) < rounding:
            n_steps = int(rounding / decay)
            break
        matmul(gram, square, square, side, side, side)
    strongest = 0
    for i in range(side):
        if square[i, i].real > square[strongest, strongest].real:
            strongest = i
    row = square + strongest
    for step in range(n_steps):
        matmul(gram + step % 2, row, square, 1, side, side)
        row = gram + step % 2
    scaled(row, 1 / math.sqrt(overlap(row, row, 1, side)), row, 1, side)
    return row


@routine
def _take_mode(fixed_ris: Any, modes: Any, beam: Rows) -> float:
    """Move the top singular vector out of `modes.matrix` into `beam`; return its gain."""
    matrix, image = modes.matrix, modes.vector
    side, other = min(fixed_ris.n_in, fixed_ris.n_out), max(fixed_ris.n_in, fixed_ris.n_out)
    conjugated(modes.conjugated, matrix, side, other)
    dots(modes.gram, matrix, modes.conjugated, side, side, other)
    row = _top_eigenvector(modes, side, is_single(fixed_ris))
    matmul(image, row, matrix, 1, side, other)
    gain = overlap(image, image, 1, other)
    for i in range(side):
        accumulate(matrix + i, -row[0, i].conjugate(), image, other)
    if fixed_ris.n_in > fixed_ris.n_out:
        row = image
        conjugated(row, row, 1, other)
        scaled(row, 1 / math.sqrt(gain), row, 1, other)
    pin = 0j
    for i in range(fixed_ris.n_in):
        pin += row[0, i] * modes.chirp[0, i]
    accumulate(beam, unit(pin).conjugate(), row, fixed_ris.n_in)
    return gain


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
def _sender_modes(fixed_ris: Any, modes: Any, h: Rows, beam: Rows) -> None:
    n_in, matrix, floor = fixed_ris.n_in, modes.matrix, NULL_MODE**2
    side, other = min(n_in, fixed_ris.n_out), max(n_in, fixed_ris.n_out)
    if n_in > fixed_ris.n_out:
        for j in range(other):
            for i in range(side):
                matrix[i, j] = h[j, i]
    else:
        scaled(matrix, 1.0, h, side, other)
    for s in range(fixed_ris.n_streams):
        gain = 0.0
        if overlap(matrix, matrix, side, other) > floor:
            gain = _take_mode(fixed_ris, modes, beam + s)
            floor = max(floor, NULL_MODE * gain)
        else:
            for t in range(n_in):
                angle = 2 * math.pi * s * t / n_in
                beam[s, t] = (
                    modes.chirp[0, t] * complex(math.cos(angle), math.sin(angle)) * (1 / math.sqrt(n_in))
                )
        modes.gains[s] = gain
        modes.energy += gain
        modes.n_live += gain > DEAD_MODE * max(modes.gains[0], 1.0)


@routine
def strongest_modes(objective: Any, fixed_ris: Any, modes: Any, beams: Rows, water_fill: bool) -> None:
    """Set the precoders in `beams` to each served sender's top modes, as a start or water-filled."""
    modes.energy, modes.n_live = 0.0, 0
    clear(beams, fixed_ris.n_subcarriers * fixed_ris.n_rows, fixed_ris.n_in)
    for k in range(fixed_ris.n_subcarriers):
        for user in range(fixed_ris.n_users):
            beam = beams + (k * fixed_ris.n_users + user) * fixed_ris.n_streams
            if objective.weights[user] > 0:
                _sender_modes(fixed_ris, modes, transmit_hop(fixed_ris, k) + user * fixed_ris.n_in, beam)
            if water_fill:
                _water_fill(modes.gains, objective.gain * objective.gain)
            amplitude = first_amplitude(objective, k, user, fixed_ris.n_subcarriers)
            for s in range(fixed_ris.n_streams):
                scaled(
                    beam + s,
                    math.sqrt(modes.gains[s]) if water_fill else amplitude,
                    beam + s,
                    1,
                    fixed_ris.n_in,
                )
