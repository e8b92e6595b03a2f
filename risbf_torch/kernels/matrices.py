"""Complex matrix products on packed operands.

The right operand of a product is packed as [panel, row, column within the panel], a panel being
two vectors wide, so the inner loop reads memory in order and needs no horizontal sums.
Every row is padded with zeros to whole panels.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from risbf_torch.kernels import simd
from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.simd import Vector, conjugate, lanes, load, store, total, zeros

# Four rows need 16 accumulators, which only the 32 registers of AVX-512 can spare.
_TALL = 4 if simd.VECTOR_BYTES == 64 else 2


def _tile(n_rows: int, n_vectors: int) -> Any:
    """The product for a few rows and one panel, with every accumulator in a register."""

    @intrinsic
    def tile(
        typing: Any, out: Any, left: Any, right: Any, row: Any, column: Any, panel: Any, inner: Any
    ) -> Any:
        kind = Vector(out.dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            first, column, panel, inner = args[3:]
            index, zero = first.type, ir.Constant(kind.ir, None)
            rows = [builder.add(first, index(r)) for r in range(n_rows)]
            cells = [(r, v, part) for r in range(n_rows) for v in range(n_vectors) for part in (0, 1)]
            sums = {cell: cgutils.alloca_once_value(builder, zero) for cell in cells}
            with cgutils.for_range(builder, inner) as loop:
                source = simd.address(
                    context, builder, right, args[2], [panel, loop.index, index(0)], kind.ir
                )
                vectors = [builder.load(builder.gep(source, [index(v)]), align=1) for v in range(n_vectors)]
                for r, v, part in cells:
                    entry = simd.address(
                        context, builder, left, args[1], [rows[r], loop.index], kind.ir.element
                    )
                    factor = simd.spread(builder, kind, builder.load(builder.gep(entry, [index(part)])))
                    slot = sums[r, v, part]
                    builder.store(simd.multiply_add(builder, factor, vectors[v], builder.load(slot)), slot)
            for r, v, _ in cells[::2]:
                value = simd.plus_i_times(builder, kind, *(builder.load(sums[r, v, part]) for part in (0, 1)))
                target = simd.address(context, builder, out, args[0], [rows[r], column], kind.ir)
                builder.store(value, builder.gep(target, [index(v)]), align=1)

        return types.none(out, left, right, *[types.intp] * 4), emit

    return tile


_tall_wide, _two_wide, _one_wide = _tile(_TALL, 2), _tile(2, 2), _tile(1, 2)
_tall_narrow, _two_narrow, _one_narrow = _tile(4, 1), _tile(2, 1), _tile(1, 1)


@routine
def product(out: ndarray, offset: int, left: ndarray, right: ndarray, inner: int, columns: int) -> None:
    """out[:, offset : offset + columns] = left[:, :inner] @ right, for the rows that both have."""
    width, rows = lanes(out), min(out.shape[0], left.shape[0])
    for panel in range((columns + width - 1) // width):
        row, column = 0, offset + panel * width
        if columns - panel * width > width // 2:
            while row + _TALL <= rows:
                _tall_wide(out, left, right, row, column, panel, inner)
                row += _TALL
            if row + 2 <= rows:
                _two_wide(out, left, right, row, column, panel, inner)
                row += 2
            if row < rows:
                _one_wide(out, left, right, row, column, panel, inner)
        else:
            while row + 4 <= rows:
                _tall_narrow(out, left, right, row, column, panel, inner)
                row += 4
            if row + 2 <= rows:
                _two_narrow(out, left, right, row, column, panel, inner)
                row += 2
            if row < rows:
                _one_narrow(out, left, right, row, column, panel, inner)


@intrinsic
def _adjoint_block(typing: Any, out: Any, source: Any, row: Any, column: Any) -> Any:
    """Conjugate-transpose the square of packed `source` at (row, column) that is one vector wide."""
    kind = Vector(out.dtype)
    side = kind.lanes // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def at(which: int, row: Any, column: Any, down: int) -> Any:
            width = row.type(kind.lanes)
            index = [
                builder.udiv(column, width),
                builder.add(row, row.type(down)),
                builder.urem(column, width),
            ]
            return simd.address(context, builder, signature.args[which], args[which], index, kind.ir)

        rows = [builder.load(at(1, args[2], args[3], i), align=1) for i in range(side)]
        # Dealing the two halves of the stack together, log2(side) times, transposes it.
        deals = [
            [2 * (half * side // 2 + i // 2 + i % 2 * side) + part for i in range(side) for part in (0, 1)]
            for half in (0, 1)
        ]
        for _ in range(side.bit_length() - 1):
            halves = zip(rows[: side // 2], rows[side // 2 :], strict=True)
            rows = [simd.shuffle(builder, a, b, deal) for a, b in halves for deal in deals]
        for i, value in enumerate(rows):
            builder.store(simd.conjugated(builder, kind, value), at(0, args[3], args[2], i), align=1)

    return types.none(out, source, types.intp, types.intp), emit


@routine
def adjoint(out: ndarray, source: ndarray, rows: int, columns: int) -> None:
    """The conjugate transpose of a rows x columns matrix; both are packed."""
    for row in range(0, rows, lanes(out) // 2):
        for column in range(0, columns, lanes(out) // 2):
            _adjoint_block(out, source, row, column)


@routine
def pack_conjugate(out: ndarray, first_row: int, source: ndarray, scale: float) -> None:
    """Write scale * conj(source) into packed `out`, from `first_row` down."""
    width, (rows, columns) = lanes(out), source.shape
    whole = columns - columns % (width // 2)
    for row in range(rows):
        for column in range(0, whole, width // 2):
            value = conjugate(load(source, row, column)) * scale
            store(out[column // width], first_row + row, column % width, value)
        for column in range(whole, columns):
            out[column // width, first_row + row, column % width] = source[row, column].conjugate() * scale


@routine
def combine(out: ndarray, a: float, x: ndarray, b: float, y: ndarray) -> None:
    """out = a * x + b * y, for complex rows of whole vectors."""
    for row in range(out.shape[0]):
        for column in range(0, out.shape[1], lanes(out) // 2):
            store(out, row, column, load(x, row, column) * a + load(y, row, column) * b)


@routine
def inner_product(x: ndarray, y: ndarray, columns: int) -> float:
    """Re sum(conj(x) * y) over the first `columns` complex columns."""
    running = zeros(x)
    for row in range(x.shape[0]):
        for column in range(0, columns, lanes(x) // 2):
            running = running + load(x, row, column) * load(y, row, column)
    return total(running)
