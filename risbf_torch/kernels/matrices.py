"""Complex linear algebra on `Rows`. Every row is padded with zeros to whole vectors.

Both products stream their right operand along its rows, so one copy of a hop serves both directions.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy import ndarray

from risbf_torch.kernels import simd
from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.records import Rows, beyond, planes
from risbf_torch.kernels.simd import (
    Vector,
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


class _Sums:
    """A tile of complex sums in registers. A small tile keeps two of each, so that no addition waits."""

    def __init__(self, builder: Any, kind: Vector, n_rows: int, n_columns: int) -> None:
        self.builder, self.cells = builder, list(itertools.product(range(n_rows), range(n_columns)))
        copies, zero = 1 if len(self.cells) > 2 else 2, ir.Constant(kind.half, None)
        self.slots = {
            (cell, part): [cgutils.alloca_once_value(builder, zero) for _ in range(copies)]
            for cell in self.cells
            for part in (0, 1)
        }

    def add(self, left: list[list[Any]], right: list[list[Any]]) -> None:
        for i, (r, c), j in itertools.product((0, 1), self.cells, (0, 1)):
            slot = self.slots[(r, c), i ^ j][-i]
            value = simd.multiply_add(
                self.builder, left[r][i], right[c][j], self.builder.load(slot), bool(i & j)
            )
            self.builder.store(value, slot)

    def values(self) -> dict[Any, Any]:
        copies = {key: [self.builder.load(slot) for slot in slots] for key, slots in self.slots.items()}
        return {key: self.builder.fadd(*each) if each[1:] else each[0] for key, each in copies.items()}


def _tile(emit: Any, *sizes: int) -> Any:
    """A function of (out, left, right, length)."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, index = Vector(signature.args[0].dtype), args[3].type

        def vectors(rows: Any, row: Any, column: Any) -> list[Any]:
            return simd.addresses(context, builder, signature.args[0], rows, row, column, kind.half)

        emit(builder, kind, index, vectors, _Sums(builder, kind, *sizes), *sizes, *args)

    return simd.define(lambda out, left, right, length: types.none(out, left, right, types.intp), lower)


def _mix(
    builder: Any, kind: Vector, index: Any, vectors: Any, sums: _Sums, height: int, width: int, *args: Any
) -> None:
    out, left, right, inner = args
    with cgutils.for_range(builder, inner) as loop:
        sources = [vectors(right, loop.index, index(v * kind.lanes)) for v in range(width)]
        factors = [planes(builder, left, index(r), loop.index) for r in range(height)]
        for pointer in sources[0] if width > 1 else ():
            simd.request(builder, builder.gep(pointer, [index(4)]), 3)
        sums.add(
            [[simd.spread(builder, kind, builder.load(p)) for p in pair] for pair in factors],
            [[builder.load(p, align=1) for p in pair] for pair in sources],
        )
    for ((r, v), part), value in sums.values().items():
        builder.store(value, vectors(out, index(r), index(v * kind.lanes))[part], align=1)


def _dots(
    builder: Any, kind: Vector, index: Any, vectors: Any, sums: _Sums, height: int, width: int, *args: Any
) -> None:
    out, left, right, length = args
    with cgutils.for_range_slice(builder, index(0), length, index(kind.lanes)) as (column, _):
        sums.add(
            *(
                [[builder.load(p, align=1) for p in vectors(rows, index(r), column)] for r in range(count)]
                for rows, count in ((left, height), (right, width))
            )
        )
    # Fold pairs of vectors into one, halving the lanes that each sum has, until each has one.
    pending = [(value, [key] * kind.lanes) for key, value in sums.values().items()]
    for bit in (1 << n for n in reversed(range(kind.lanes.bit_length() - 1))):
        picks = [lane + kind.lanes * bool(lane & bit) for lane in range(kind.lanes)]
        pending = [
            (
                builder.fadd(*(simd.shuffle(builder, a, b, [p ^ flip for p in picks]) for flip in (0, bit))),
                [(keys + more)[p] for p in picks],
            )
            for (a, keys), (b, more) in zip(pending[::2], pending[1::2] or pending, strict=True)
        ]
    for value, keys in pending:
        for ((r, c), part), lane in {key: lane for lane, key in enumerate(keys)}.items():
            target = planes(builder, out, index(r), index(c))[part]
            builder.store(builder.extract_element(value, ir.IntType(32)(lane)), target)


_mix_2x2, _mix_2x1, _mix_1x2, _mix_1x1 = (_tile(_mix, *sizes) for sizes in ((2, 2), (2, 1), (1, 2), (1, 1)))
_dots_2x2, _dots_2x1, _dots_1x2, _dots_1x1 = (
    _tile(_dots, *sizes) for sizes in ((2, 2), (2, 1), (1, 2), (1, 1))
)


@routine
def mix(out: Rows, left: Rows, right: Rows, rows: int, inner: int, columns: int) -> None:
    """out = left @ right, for left [rows, inner] and right [inner, columns]."""
    width = lanes(out)
    for column in range(0, columns, 2 * width):
        target, source = beyond(out, column), beyond(right, column)
        for row in range(0, rows, 2):
            if column + width < columns:
                if row + 1 < rows:
                    _mix_2x2(target + row, left + row, source, inner)
                else:
                    _mix_1x2(target + row, left + row, source, inner)
            elif row + 1 < rows:
                _mix_2x1(target + row, left + row, source, inner)
            else:
                _mix_1x1(target + row, left + row, source, inner)


@routine
def dots(out: Rows, left: Rows, right: Rows, rows: int, columns: int, length: int) -> None:
    """out = left @ right.T, for left [rows, length] and right [columns, length]."""
    for column in range(0, columns, 2):
        target, source = beyond(out, column), right + column
        for row in range(0, rows, 2):
            if column + 1 < columns:
                if row + 1 < rows:
                    _dots_2x2(target + row, left + row, source, length)
                else:
                    _dots_1x2(target + row, left + row, source, length)
            elif row + 1 < rows:
                _dots_2x1(target + row, left + row, source, length)
            else:
                _dots_1x1(target + row, left + row, source, length)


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
    """As in `core.objective`, for gain * signal and into `q`, in double precision.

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


def _transpose_square(context: Any, builder: Any, signature: Any, args: Any) -> None:
    """Scale and transpose the square of real `source` at (row, column), one vector wide, into `out`."""
    out, source, row, column, scale = args
    kind = Vector(signature.args[0].dtype)
    factor = simd.spread(builder, kind, context.cast(builder, scale, types.float64, kind.dtype))
    rows = []
    for i in range(kind.lanes):
        (at,) = simd.addresses(
            context, builder, signature.args[1], source, builder.add(row, row.type(i)), column, kind.half
        )
        rows.append(builder.fmul(builder.load(at, align=1), factor))
    for bit in (1 << n for n in range(kind.lanes.bit_length() - 1)):
        low = [(lane & ~bit) + kind.lanes * bool(lane & bit) for lane in range(kind.lanes)]
        rows = [
            simd.shuffle(builder, rows[i & ~bit], rows[i | bit], [p | i & bit for p in low])
            for i in range(kind.lanes)
        ]
    for i, value in enumerate(rows):
        pointers = simd.addresses(
            context, builder, signature.args[0], out, row.type(i // 2), row.type(0), kind.half
        )
        builder.store(value, pointers[i % 2], align=1)


_transposed = simd.define(
    lambda out, source, *_: types.none(out, source, types.intp, types.intp, types.float64), _transpose_square
)


@routine
def pack(out: Rows, source: ndarray, first: int, rows: int, scale: float, transpose: bool) -> None:
    """out = scale * source[first : first + rows], or its transpose. `source` alternates the two parts."""
    width, columns = lanes(out), source.shape[1] // 2
    whole_rows, whole_columns = rows, columns - columns % width
    if transpose:
        whole_rows, whole_columns = rows - rows % width, columns - columns % (width // 2)
        for r in range(0, whole_rows, width):
            for c in range(0, whole_columns, width // 2):
                _transposed(beyond(out + c, r), source, first + r, 2 * c, scale)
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
