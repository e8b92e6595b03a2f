"""Records that are laid out in memory once, so that a call hands the kernel nothing but their address.

Numba unpacks every array of an ordinary argument on every call. For the hundred arrays of a workspace,
that takes as long as several iterations.
"""

from __future__ import annotations

import struct
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.datamodel import default_manager
from numba.extending import NativeValue, typeof_impl, unbox
from numpy import ndarray

from risbf_torch.kernels.jit.records import RecordType

# The members of an array in Numba's own layout, which `_layout` follows.
_ARRAY_MEMBERS = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")


class StoredRecord:
    """A NamedTuple that the kernel sees as a record. What the kernel assigns to a field stays there.

    Attributes:
        fields: The NamedTuple as it was given, with a `StoredRecord` for each one within it.
        address: Of the record, which lives as long as this object.
    """

    def __init__(self, named: Any) -> None:
        self.fields = named._make(StoredRecord(each) if isinstance(each, tuple) else each for each in named)
        codes, values = zip(*map(_layout, self.fields), strict=True)
        # Native alignment, which is also LLVM's.
        packed = struct.pack("@" + "".join(codes), *(number for each in values for number in each))
        self._memory = np.frombuffer(bytearray(packed), np.uint8)
        self.address = self._memory.ctypes.data


def _layout(field: Any) -> tuple[str, tuple[Any, ...]]:
    """The codes with which `struct` packs a field as `RecordType.field` types it, and their values."""
    if isinstance(field, StoredRecord):
        return "P", (field.address,)
    if not isinstance(field, ndarray):
        return {bool: "?", int: "n", float: "d"}[type(field)], (field,)
    if field.ndim == 3 and field.dtype.kind == "f":
        return "Pn", (field.ctypes.data, field.shape[2])
    members = 0, 0, field.size, field.itemsize, field.ctypes.data, *field.shape, *field.strides
    return "PPnnP" + "nn" * field.ndim, members


@typeof_impl.register(StoredRecord)
def _type_of(stored: StoredRecord, context: Any) -> RecordType:
    members = default_manager[types.Array(types.float64, 1, "C")]._fields
    if tuple(members) != _ARRAY_MEMBERS:
        raise TypeError(f"Numba's arrays have the members {members}, not {_ARRAY_MEMBERS}")
    return RecordType(numba.typeof(stored.fields))


@unbox(RecordType)
def _unbox(kind: RecordType, stored: Any, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(stored, "address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.bitcast(address, c.context.get_value_type(kind)))
