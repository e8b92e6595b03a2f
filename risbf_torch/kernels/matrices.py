"""Complex linear algebra on `Rows`. Every row is padded with zeros to whole vectors.

Both products stream their right operand along its rows, so one copy of a hop serves both directions.
"""

from __future__ import annotations

import math

from numpy import ndarray

from risbf_torch.kernels.jit import tiles
from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows, beyond
from risbf_torch.kernels.jit.simd import (
    add_products,
    complex_total,
    conjugate,
    lanes,
    load,
    load_wide,
    store,
    total,
    unzip,
    zeros,
)


@routine
def matmul(out: Rows, left: Rows, right: Rows, rows: int, inner: int, columns: int) -> None:
    """out = left @ right, for left [rows, inner] and right [inner, columns]."""
    width = lanes(out)
    for column in range(0, columns, 2 * width):
        target, source = beyond(out, column), beyond(right, column)
        for row in range(0, rows, 2):
            if column + width < columns:
                if row + 1 < rows:
                    tiles.mix_2x2(target + row, left + row, source, inner)
                else:
                    tiles.mix_1x2(target + row, left + row, source, inner)
            elif row + 1 < rows:
                tiles.mix_2x1(target + row, left + row, source, inner)
            else:
                tiles.mix_1x1(target + row, left + row, source, inner)


@routine
def dots(out: Rows, left: Rows, right: Rows, rows: int, columns: int, length: int) -> None:
    """out = left @ right.T, for left [rows, length] and right [columns, length]."""
    for column in range(0, columns, 2):
        target, source = beyond(out, column), right + column
        for row in range(0, rows, 2):
            if column + 1 < columns:
                if row + 1 < rows:
                    tiles.dots_2x2(target + row, left + row, source, length)
                else:
                    tiles.dots_1x2(target + row, left + row, source, length)
            elif row + 1 < rows:
                tiles.dots_2x1(target + row, left + row, source, length)
            else:
                tiles.dots_1x1(target + row, left + row, source, length)


@routine
def combine(out: Rows, a: float, x: Rows, b: float, y: Rows, rows: int, columns: int) -> None:
    """out = a * x + b * y."""
    for row in range(rows):
        for column in range(0, columns, lanes(out)):
            store(out, row, column, load(x, row, column) * a + load(y, row, column) * b)


@routine
def scaled(out: Rows, factor: float, x: Rows, rows: int, columns: int) -> None:
    """out = factor * x."""
    combine(out, factor, x, 0.0, x, rows, columns)


@routine
def conjugated(out: Rows, x: Rows, rows: int, columns: int) -> None:
    """out = conj(x)."""
    for row in range(rows):
        for column in range(0, columns, lanes(out)):
            store(out, row, column, conjugate(load(x, row, column)))


@routine
def weighted(out: Rows, x: Rows, factors: Rows, rows: int, columns: int) -> None:
    """out = x @ diag(the first row of `factors`)."""
    for row in range(rows):
        for column in range(0, columns, lanes(out)):
            store(out, row, column, load(x, row, column) * load(factors, 0, column))


@routine
def clear(out: Rows, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(0, columns, lanes(out)):
            store(out, row, column, zeros(out))


@routine
def accumulate(out: Rows, factor: complex, x: Rows, columns: int) -> None:
    """out += factor * x, for the first rows."""
    for column in range(0, columns, lanes(out)):
        store(out, 0, column, load(out, 0, column) + load(x, 0, column) * factor)


@routine
def inner_product(x: Rows, y: Rows, rows: int, columns: int) -> complex:
    """sum(x * conj(y))."""
    running = zeros(x)
    for row in range(rows):
        for column in range(0, columns, lanes(x)):
            running = running + load(x, row, column) * conjugate(load(y, row, column))
    return complex_total(running)


@routine
def overlap(x: Rows, y: Rows, rows: int, columns: int) -> float:
    """Re sum(x * conj(y))."""
    running = zeros(x)
    for row in range(rows):
        for column in range(0, columns, lanes(x)):
            running = add_products(running, load(x, row, column), load(y, row, column))
    return total(running)


@routine
def orthonormalise(q: Rows, excesses: ndarray, signal: Rows, gain: float, rows: int, columns: int) -> int:
    """As in `core.numerics`, for gain * signal and into `q`, in double precision.

    Row r adds log1p(excesses[r]) to the determinant. Returns the column of `q` at which the identity began.
    """
    width = lanes(q)
    offset = (columns + width - 1) // width * width
    for r in range(rows):
        row = q + r
        for column in range(0, columns, width):
            store(row, 0, column, load_wide(signal, r, column) * gain)
        clear(beyond(row, offset), 1, rows)
        for earlier in range(r):
            length = offset + earlier + 1
            accumulate(row, -inner_product(row, q + earlier, 1, length), q + earlier, length)
        excesses[r] = overlap(row, row, 1, offset + r)
        shrink = 1 / math.sqrt(1 + excesses[r])
        scaled(row, shrink, row, 1, offset + r)
        row[0, offset + r] = shrink
    return offset


@routine
def pack(out: Rows, source: ndarray, first: int, rows: int, scale: float, transpose: bool) -> None:
    """out = scale * source[first : first + rows], or its transpose. `source` alternates the two parts."""
    width, columns = lanes(out), source.shape[1] // 2
    whole_rows, whole_columns = rows, columns - columns % width
    if transpose:
        whole_rows, whole_columns = rows - rows % width, columns - columns % (width // 2)
        for r in range(0, whole_rows, width):
            for c in range(0, whole_columns, width // 2):
                tiles.transposed(beyond(out + c, r), source, first + r, 2 * c, scale)
    else:
        for r in range(rows):
            for c in range(0, whole_columns, width):
                store(
                    out,
                    r,
                    c,
                    unzip(load(source, first + r, 2 * c), load(source, first + r, 2 * c + width)) * scale,
                )
    for r in range(rows):
        for c in range(whole_columns if r < whole_rows else 0, columns):
            entry = complex(source[first + r, 2 * c] * scale, source[first + r, 2 * c + 1] * scale)
            out[c if transpose else r, r if transpose else c] = entry
