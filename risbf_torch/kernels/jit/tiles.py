"""The innermost loops of `matrices`, emitted as instructions on tiles that fit the registers."""

from __future__ import annotations

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from risbf_torch.kernels.jit import simd
from risbf_torch.kernels.jit.records import planes
from risbf_torch.kernels.jit.simd import Vector


class _Sums:
    """A tile of complex sums in registers, by Gauss's three real products for each complex one.

    Many CPUs add beside their multipliers, for free. A tile of four also has twelve independent sums, so
    that none waits.
    """

    def __init__(self, builder: Any, kind: Vector, n_rows: int, n_columns: int) -> None:
        self.builder, zero = builder, ir.Constant(kind.half, None)
        self.slots = {
            cell: [cgutils.alloca_once_value(builder, zero) for _ in range(3)]
            for cell in itertools.product(range(n_rows), range(n_columns))
        }

    def add(self, left: list[Any], right: list[Any]) -> None:
        """Each operand is a function that loads its real (0) or imaginary (1) part."""
        builder, operands = self.builder, left + right
        values = [read(0) for read in operands]
        for term in range(3):
            if term == 1:
                values = [builder.fadd(value, read(1)) for value, read in zip(values, operands, strict=True)]
            elif term == 2:
                values = [read(1) for read in operands]
            for (r, c), slots in self.slots.items():
                running = builder.load(slots[term])
                builder.store(
                    simd.multiply_add(builder, values[r], values[len(left) + c], running), slots[term]
                )

    def values(self) -> dict[Any, Any]:
        builder, parts = self.builder, {}
        for cell, slots in self.slots.items():
            real, both, imaginary = map(builder.load, slots)
            parts[cell, 0] = builder.fsub(real, imaginary)
            parts[cell, 1] = builder.fsub(both, builder.fadd(real, imaginary))
        return parts


class _Reload(ir.LoadInstr):
    """A load that the optimiser may not merge with another, since the tile has no register to keep it in."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("load", "load volatile", 1)


def _reader(builder: Any, pointers: list[Any], kind: Vector | None = None) -> Any:
    """An operand of `_Sums.add`. With a `kind`, it is a scalar that fills such a vector."""

    def read(part: int) -> Any:
        value = builder.load(pointers[part], align=1)
        value.__class__ = _Reload
        return simd.spread(builder, kind, value) if kind else value

    return read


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
        # The CPU cannot follow so many rows by itself.
        for pointer in sources[0] if width > 1 else ():
            simd.prefetch(builder, builder.gep(pointer, [index(2)]))
        sums.add(
            [_reader(builder, pair, kind) for pair in factors], [_reader(builder, pair) for pair in sources]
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
                [_reader(builder, vectors(rows, index(r), column)) for r in range(count)]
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


mix_2x2, mix_2x1, mix_1x2, mix_1x1 = (_tile(_mix, *sizes) for sizes in ((2, 2), (2, 1), (1, 2), (1, 1)))
dots_2x2, dots_2x1, dots_1x2, dots_1x1 = (_tile(_dots, *sizes) for sizes in ((2, 2), (2, 1), (1, 2), (1, 1)))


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


transposed = simd.define(
    lambda out, source, *_: types.none(out, source, types.intp, types.intp, types.float64), _transpose_square
)
