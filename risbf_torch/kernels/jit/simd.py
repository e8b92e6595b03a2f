"""A vector-register type for Numba, so that inner loops do not depend on the auto-vectoriser.

Loaded from a real array, a vector holds real lanes. Loaded from `Rows` it is paired: the real parts, then
the imaginary ones. Arithmetic accepts a scalar or a real vector on the right, and the product of complex
operands is the complex one. LLVM maps vectors to whatever registers the CPU has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from risbf_torch.kernels.jit.records import RowsType, cast_float, declare, planes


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
    def __init__(self, dtype: Any, paired: bool = False) -> None:
        self.dtype, self.paired = dtype, paired
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        self.half = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        self.ir = ir.VectorType(self.half.element, self.lanes * (1 + paired))
        super().__init__(f"Vector({dtype}, {paired})")

    @staticmethod
    def of(array: Any) -> Vector:
        return Vector(array.dtype, isinstance(array, RowsType))


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.ir)


# Building blocks that emit instructions.


def addresses(
    context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any, target: Any
) -> list[Any]:
    """`target` pointers to an entry of a real matrix, or to both parts of one of `Rows`."""
    if isinstance(kind, RowsType):
        entries = planes(builder, array, row, column)
    else:
        view = context.make_array(kind)(context, builder, array)
        entries = [cgutils.get_item_pointer(context, builder, kind, view, [row, column])]
    return [builder.bitcast(entry, target.as_pointer()) for entry in entries]


def shuffle(builder: Any, a: Any, b: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def spread(builder: Any, kind: Vector, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind.half, None), scalar, _INDEX(0))
    return shuffle(builder, first, first, [0] * kind.lanes)


def multiply_add(builder: Any, a: Any, b: Any, c: Any, negative: bool = False) -> Any:
    return (builder.fsub if negative else builder.fadd)(c, builder.fmul(a, b, flags=_FLAGS), flags=_FLAGS)


def _joined(builder: Any, halves: list[Any]) -> Any:
    return (
        halves[0]
        if len(halves) == 1
        else shuffle(builder, halves[0], halves[1], range(2 * halves[0].type.count))
    )


def _halves(context: Any, builder: Any, kind: Vector, value: Any, given: Any) -> list[Any]:
    """Any operand as one real vector, or as two."""
    if isinstance(given, Vector):
        starts = range(0, given.ir.count, kind.lanes)
        return (
            [shuffle(builder, value, value, range(i, i + kind.lanes)) for i in starts]
            if given.paired
            else [value]
        )
    if isinstance(given, types.Complex):
        parts = [cast_float(builder, builder.extract_value(value, i), kind.half.element) for i in (0, 1)]
        return [spread(builder, kind, part) for part in parts]
    return [spread(builder, kind, context.cast(builder, value, given, kind.dtype))]


def define(
    typer: Callable[..., Any], lower: Callable[..., Any], first: Any = types.Any, name: Any = None
) -> Any:
    """A function for kernel code, whose instructions are emitted in place. `typer` gives its signature."""
    function = name or (lambda *args: None)
    declare(function, typer)
    lower_builtin(function, first, types.VarArg(types.Any))(lower)
    return function


def _operation(
    emit: Callable[..., Any], result: Callable[[Vector], Any] = lambda kind: kind, name: Any = None
) -> Any:
    """A function of a vector and more; `emit(builder, *operands)` gets each as a list of halves."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        value = emit(builder, *(_halves(context, builder, signature.args[0], *pair) for pair in pairs))
        return _joined(builder, value) if isinstance(value, list) else value

    return define(
        lambda *args: result(args[0])(*args) if isinstance(args[0], Vector) else None, lower, Vector, name
    )


def _lanewise(emit: Callable[..., Any], name: Any = None) -> Any:
    return _operation(
        lambda ir_, *x: [emit(ir_, *(each[-i] for each in x)) for i in range(len(x[0]))], name=name
    )


def _product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    scaled = [builder.fmul(half, b[0], flags=_FLAGS) for half in a]
    if len(b) == 1:
        return scaled
    return [multiply_add(builder, a[1], b[1], scaled[0], True), multiply_add(builder, a[0], b[1], scaled[1])]


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, combine: Callable[..., Any], a: Any) -> Any:
    """All lanes as one double."""
    while (count := a.type.count // 2) > 0:
        a = combine(
            builder, shuffle(builder, a, a, range(count)), shuffle(builder, a, a, range(count, 2 * count))
        )
    return cast_float(builder, builder.extract_element(a, _INDEX(0)), ir.DoubleType())


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FLAGS)


def _root(builder: Any, a: Any) -> Any:
    name = f"llvm.sqrt.v{a.type.count}f{64 if isinstance(a.type.element, ir.DoubleType) else 32}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type]), name), [a]
    )


def _any_above(builder: Any, a: list[Any], b: list[Any]) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", a[0], b[0]), ir.IntType(a[0].type.count))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, array = signature.return_type, signature.args[0]
    stored = ir.VectorType(context.get_value_type(array.dtype), kind.lanes)
    pointers = addresses(context, builder, array, args[0], args[1], args[2], stored)
    return _joined(builder, [cast_float(builder, builder.load(p, align=1), kind.half) for p in pointers])


def _store(context: Any, builder: Any, signature: Any, args: Any) -> None:
    array, kind = signature.args[0], signature.args[3]
    stored = ir.VectorType(context.get_value_type(array.dtype), kind.lanes)
    pointers = addresses(context, builder, array, args[0], args[1], args[2], stored)
    for half, pointer in zip(_halves(context, builder, kind, args[3], kind), pointers, strict=True):
        builder.store(cast_float(builder, half, stored), pointer, align=1)


def prefetch(builder: Any, pointer: Any) -> None:
    """Ask for the cache line at `pointer`, which need not be valid."""
    byte = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, byte), _INDEX(0), _INDEX(3), _INDEX(1)])


# What kernel code calls.

_lanewise(_add, operator.add)
_lanewise(lambda ir_, a, b: ir_.fsub(a, b, flags=_FLAGS), operator.sub)
_lanewise(lambda ir_, a, b: ir_.fdiv(a, b), operator.truediv)
_operation(_product, name=operator.mul)
maximum = _lanewise(_larger)
minimum = _lanewise(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))
magnitude = _lanewise(lambda ir_, a: _larger(ir_, a, ir_.fneg(a)))  # of each part
lane_numbers = _lanewise(lambda ir_, a: ir.Constant(a.type, [float(i) for i in range(a.type.count)]))
add_products = _lanewise(lambda ir_, c, a, b: multiply_add(ir_, a, b, c))  # of each part
root = _lanewise(_root)
if_above = _lanewise(lambda ir_, a, b, yes, no: ir_.select(ir_.fcmp_ordered(">", a, b), yes, no))
any_above = _operation(_any_above, lambda kind: types.boolean)
conjugate = _operation(lambda ir_, a: [a[0], ir_.fneg(a[1])])
# Re(conj(a) * b) of each lane
dot = _operation(
    lambda ir_, a, b: [multiply_add(ir_, a[1], b[1], ir_.fmul(a[0], b[0]))], lambda kind: Vector(kind.dtype)
)
total = _operation(lambda ir_, a: _fold(ir_, _add, _joined(ir_, a)), lambda kind: types.float64)
largest = _operation(lambda ir_, a: _fold(ir_, _larger, _joined(ir_, a)), lambda kind: types.float64)
complex_total = _operation(
    lambda ir_, a: cgutils.pack_struct(ir_, [_fold(ir_, _add, half) for half in a]),
    lambda kind: types.complex128,
)
# Two real vectors of alternating parts, as one paired vector
unzip = _operation(
    lambda ir_, a, b: [shuffle(ir_, a[0], b[0], range(i, 2 * a[0].type.count, 2)) for i in (0, 1)],
    lambda kind: Vector(kind.dtype, True),
)

# Of a real matrix or of `Rows`: the columns in a vector, a zero vector, and the one from [row, column] on.
lanes = define(
    lambda array: types.intp(array),
    lambda context, _, signature, args: context.get_constant(types.intp, Vector.of(signature.args[0]).lanes),
)
zeros = define(
    lambda a: Vector.of(a)(a), lambda _, __, signature, args: ir.Constant(signature.return_type.ir, None)
)
load = define(lambda a, r, c: Vector.of(a)(a, types.intp, types.intp), _load)
# As many entries of `Rows` as fill a vector of doubles. `store` converts back.
load_wide = define(lambda a, r, c: Vector(types.float64, True)(a, types.intp, types.intp), _load)
store = define(lambda a, r, c, vector: types.none(a, types.intp, types.intp, vector), _store)
