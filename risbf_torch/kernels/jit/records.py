"""Two light types for Numba, whose own arrays and tuples are copied whole into every call.

`Rows` is a complex matrix stored as a real array [rows, 2, columns], so that vectors hold real or imaginary
parts alone and complex products need no shuffles. A record is a pointer to a NamedTuple.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

# In annotations: rows[r, c] is an entry, in double precision; rows + n is the matrix from row n down.
Rows = Any
_INDEX = types.UniTuple(types.intp, 2)


class RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


@register_model(RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: RowsType) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("stride", types.intp)])


def planes(builder: Any, rows: Any, row: Any, column: Any) -> list[Any]:
    """Pointers to the real and the imaginary part of an entry."""
    data, stride = builder.extract_value(rows, 0), builder.extract_value(rows, 1)
    offset = builder.add(builder.mul(builder.shl(row, row.type(1)), stride), column)
    real = builder.gep(data, [offset], inbounds=True)
    return [real, builder.gep(real, [stride], inbounds=True)]


def cast_float(builder: Any, value: Any, target: Any) -> Any:
    """Between the two precisions, for scalars and vectors."""
    if value.type == target:
        return value
    wide = isinstance(getattr(target, "element", target), ir.DoubleType)
    return builder.fpext(value, target) if wide else builder.fptrunc(value, target)


def declare(function: Any, typer: Callable[..., Any]) -> None:
    """Let kernel code call `function`, where `typer` gives a signature for the arguments' types."""

    class Typer(templates.AbstractTemplate):
        def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
            return typer(*map(types.unliteral, args))

    Typer.key = function
    templates.infer_global(function, types.Function(templates.infer(Typer)))


def _on_rows(function: Any, result: Any, *others: Any) -> Any:
    """Give `function` a meaning where its first argument is `Rows`. A `result` of None is that type."""
    declare(
        function, lambda rows, *_: (result or rows)(rows, *others) if isinstance(rows, RowsType) else None
    )
    return lower_builtin(function, RowsType, *others)


@_on_rows(operator.getitem, types.complex128, _INDEX)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointers = planes(builder, args[0], *cgutils.unpack_tuple(builder, args[1]))
    return cgutils.pack_struct(
        builder, [cast_float(builder, builder.load(p), ir.DoubleType()) for p in pointers]
    )


@_on_rows(operator.setitem, types.none, _INDEX, types.complex128)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> None:
    real = context.get_value_type(signature.args[0].dtype)
    for part, pointer in enumerate(planes(builder, args[0], *cgutils.unpack_tuple(builder, args[1]))):
        builder.store(cast_float(builder, builder.extract_value(args[2], part), real), pointer)


@_on_rows(operator.add, None, types.intp)
def _below(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.insert_value(args[0], planes(builder, args[0], args[1], args[1].type(0))[0], 0)


def beyond(rows: Rows, column: int) -> Rows:
    """The matrix from `column` on."""


@_on_rows(beyond, None, types.intp)
def _beyond(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.insert_value(args[0], planes(builder, args[0], args[1].type(0), args[1])[0], 0)


class RecordType(types.Type):
    def __init__(self, named: Any) -> None:
        self.named, self.record_class = named, named.instance_class
        super().__init__(f"Record({self.record_class.__name__}, {', '.join(map(str, named))})")

    @property
    def mangling_args(self) -> Any:
        return self.record_class.__name__, (self._code,)

    def field(self, name: str) -> Any:
        """Real arrays of three dimensions are seen as `Rows`."""
        kind = self.named[self.named.fields.index(name)]
        is_rows = isinstance(kind, types.Array) and kind.ndim == 3 and isinstance(kind.dtype, types.Float)
        return RowsType(kind.dtype) if is_rows else kind


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        members = [manager[kind.field(name)].get_value_type() for name in kind.named.fields]
        super().__init__(manager, kind, ir.LiteralStructType(members).as_pointer())


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.field(name) if name in kind.named.fields else None


def _slot(builder: Any, kind: RecordType, pointer: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, pointer, 0, kind.named.fields.index(name))


@lower_getattr_generic(RecordType)
def _read(context: Any, builder: Any, kind: RecordType, pointer: Any, name: str) -> Any:
    return builder.load(_slot(builder, kind, pointer, name))


@lower_setattr_generic(RecordType)
def _write(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    builder.store(
        context.cast(builder, args[1], given, kind.field(name)), _slot(builder, kind, args[0], name)
    )


@intrinsic
def record(typing: Any, named: Any) -> Any:
    """A copy of a NamedTuple on the caller's stack. Its fields can be assigned."""
    kind = RecordType(named)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = [context.get_value_type(kind.field(name)) for name in named.fields]
        pointer = cgutils.alloca_once(builder, ir.LiteralStructType(members))
        for index, name in enumerate(named.fields):
            value = builder.extract_value(args[0], index)
            if isinstance(kind.field(name), RowsType):
                array = context.make_array(named[index])(context, builder, value)
                value = cgutils.pack_struct(builder, [array.data, builder.extract_value(array.shape, 2)])
            builder.store(value, _slot(builder, kind, pointer, name))
        return pointer

    return kind(named), emit
