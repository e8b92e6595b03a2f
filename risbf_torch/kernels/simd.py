"""A vector-register type for Numba, so that inner loops do not depend on the auto-vectoriser.

A vector holds real lanes. Loaded from a complex array, they alternate real and imaginary parts.
Arithmetic accepts a scalar on the right. LLVM maps vectors to whatever registers the CPU has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _has_wide_registers() -> bool:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            return False
    return "+avx512f" in features


VECTOR_BYTES = 64 if _has_wide_registers() else 32
_FLAGS = ("contract",)
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.real = getattr(dtype, "underlying_float", dtype)
        self.lanes = VECTOR_BYTES * 8 // self.real.bitwidth
        self.ir = ir.VectorType(ir.FloatType() if self.real.bitwidth == 32 else ir.DoubleType(), self.lanes)
        super().__init__(f"Vector({self.real})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.ir)


# Building blocks that emit instructions.


def address(context: Any, builder: Any, kind: Any, array: Any, index: Sequence[Any], target: Any) -> Any:
    """A `target` pointer to an array's entry."""
    entry = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )
    return builder.bitcast(entry, target.as_pointer())


def shuffle(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), list(picks)))


def spread(builder: Any, kind: Vector, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind.ir, None), scalar, _INDEX(0))
    return shuffle(builder, first, first, [0] * kind.lanes)


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FLAGS), c, flags=_FLAGS)


def plus_i_times(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    """a + 1j * b."""
    swapped = shuffle(builder, b, b, [lane ^ 1 for lane in range(kind.lanes)])
    return multiply_add(builder, swapped, ir.Constant(kind.ir, [-1.0, 1.0] * (kind.lanes // 2)), a)


def conjugated(builder: Any, kind: Vector, a: Any) -> Any:
    return builder.fmul(a, ir.Constant(kind.ir, [1.0, -1.0] * (kind.lanes // 2)))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _operation(
    emit: Callable[..., Any], result: Callable[[Vector], Any] = lambda kind: kind, name: Any = None
) -> Any:
    """A function of a vector and further vectors or scalars; `emit(builder, kind, *vectors)` is its body."""
    arity = emit.__code__.co_argcount - 2
    function = name or (lambda *args: None)

    def typed(*args: Any) -> Any:
        return result(args[0]) if isinstance(args[0], Vector) else None

    typers = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b), 4: lambda a, b, c, d: typed(a, b, c, d)}
    type_callable(function)(lambda context: typers[arity])

    @lower_builtin(function, Vector, *[types.Any] * (arity - 1))
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.args[0]
        vectors = [
            value if given == kind else spread(builder, kind, context.cast(builder, value, given, kind.real))
            for value, given in zip(args, signature.args, strict=True)
        ]
        return emit(builder, kind, *vectors)

    return function


def _times(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    real = shuffle(builder, b, b, [lane & ~1 for lane in range(kind.lanes)])
    imaginary = shuffle(builder, b, b, [lane | 1 for lane in range(kind.lanes)])
    return plus_i_times(builder, kind, builder.fmul(a, real), builder.fmul(a, imaginary))


def _fold(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, kind: Vector, a: Any) -> Any:
        for bit in reversed(range(kind.lanes.bit_length() - 1)):
            a = combine(builder, a, shuffle(builder, a, a, [lane ^ 1 << bit for lane in range(kind.lanes)]))
        scalar = builder.extract_element(a, _INDEX(0))
        return scalar if kind.real.bitwidth == 64 else builder.fpext(scalar, ir.DoubleType())

    return _operation(emit, lambda kind: types.float64)


def _root(builder: Any, kind: Vector, a: Any) -> Any:
    name = f"llvm.sqrt.v{kind.lanes}f{kind.real.bitwidth}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind.ir, [kind.ir]), name), [a]
    )


def _any_above(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(kind.lanes))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


def _picking(pick: Callable[[int, int], int]) -> Any:
    """Lane i of the result is lane `pick(i, lanes)` of the two vectors laid end to end."""
    return _operation(
        lambda ir_, kind, a, b: shuffle(ir_, a, b, [pick(i, kind.lanes) for i in range(kind.lanes)])
    )


# What kernel code calls.

_operation(lambda ir_, kind, a, b: ir_.fadd(a, b, flags=_FLAGS), name=operator.add)
_operation(lambda ir_, kind, a, b: ir_.fsub(a, b, flags=_FLAGS), name=operator.sub)
_operation(lambda ir_, kind, a, b: ir_.fmul(a, b, flags=_FLAGS), name=operator.mul)
_operation(lambda ir_, kind, a, b: ir_.fdiv(a, b), name=operator.truediv)
maximum = _operation(lambda ir_, kind, a, b: _larger(ir_, a, b))
magnitude = _operation(lambda ir_, kind, a: _larger(ir_, a, ir_.fneg(a)))
lane_numbers = _operation(lambda ir_, kind, a: ir.Constant(kind.ir, [float(i) for i in range(kind.lanes)]))
root = _operation(_root)
if_above = _operation(lambda ir_, kind, a, b, yes, no: ir_.select(ir_.fcmp_ordered(">", a, b), yes, no))
any_above = _operation(_any_above, lambda kind: types.boolean)
total = _fold(lambda ir_, a, b: ir_.fadd(a, b))
largest = _fold(_larger)
times = _operation(_times)  # the complex product
conjugate = _operation(conjugated)
real_parts = _picking(lambda i, lanes: 2 * i)
imaginary_parts = _picking(lambda i, lanes: 2 * i + 1)
pair_low = _picking(lambda i, lanes: i // 2 + i % 2 * lanes)
pair_high = _picking(lambda i, lanes: (i + lanes) // 2 + i % 2 * lanes)


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """The real lanes of a vector in the precision of `array`."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """A zero vector in the precision of `array`."""
    kind = Vector(array.dtype)
    return kind(array), lambda *_: ir.Constant(kind.ir, None)


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """The vector that begins at array[row, column]."""
    kind = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, args[0], args[1:], kind.ir), align=1)

    return kind(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], address(context, builder, array, args[0], args[1:3], vector.ir), align=1)

    return types.none(array, types.intp, types.intp, Vector(array.dtype)), emit
