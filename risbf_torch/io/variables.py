"""The named arrays of a file, whose shapes are known before their data is read."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.io.disk import RefusedError

MAX_DEPTH = 4  # of structs or cells within each other, which may form a cycle


@dataclass(frozen=True)
class Variable:
    """An array, or a cell array or list of equally shaped ones.

    Attributes:
        shape: Of the array, or of each cell.
        cells: The cell array's own axes, without singletons; () for a plain array.
        itemsize: The bytes of an entry once it is complex.
        is_complex: Whether it was saved with imaginary parts.
        load: Reads the data, shaped cells + shape.
    """

    shape: tuple[int, ...]
    cells: tuple[int, ...]
    itemsize: int
    is_complex: bool
    load: Callable[[], Any]

    @property
    def size(self) -> int:
        return math.prod(self.cells + self.shape)

    @property
    def n_bytes(self) -> int:
        return self.size * self.itemsize

    def tensor(self, name: str) -> Tensor:
        """The data as complex numbers, in its own precision."""
        return checks.tensor(name, self.load()).to(
            torch.complex64 if self.itemsize == 8 else torch.complex128
        )

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape)) or "scalar"
        return f"{'x'.join(map(str, self.cells))} cells of {shape}" if self.cells else shape


# Looking at a variable can fail, so it waits until the variable is wanted.
Variables = dict[str, Callable[[], Variable]]


@dataclass(frozen=True)
class Contents:
    """What a file holds.

    Attributes:
        variables: Those at the top level.
        structs: For each that may have fields, what lists them under dotted names. That can be slow.
        matlab: Whether MATLAB's habit of dropping trailing singleton axes applies.
        repeated: The names that were saved more than once. The last one counts.
    """

    variables: Variables
    structs: dict[str, Callable[[], Variables]] = field(default_factory=dict)
    matlab: bool = False
    repeated: frozenset[str] = frozenset()


def repeats(names: Iterable[str]) -> frozenset[str]:
    return frozenset(name for name, count in Counter(names).items() if count > 1)


def array(name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Variable:
    """A variable that NumPy will read."""
    if dtype.hasobject:
        raise RefusedError(f"{name} holds pickled objects, which are never loaded; save one numeric array")
    if dtype.kind not in "biufc":
        raise RefusedError(f"{name} must hold numbers, got {str(dtype)[:40]}")
    single = dtype.newbyteorder("=") in (np.float32, np.complex64)
    return Variable(tuple(shape), (), 8 if single else 16, dtype.kind == "c", load)


def is_a_struct(name: str) -> RefusedError:
    return RefusedError(f"{name} is a struct or a group; name one of its fields, as in {name}.H")


def stacked(name: str, cells: tuple[int, ...], items: list[Variable]) -> Variable:
    """One variable from the items of a cell array or list, in row-major order."""
    if not items:
        return Variable((0, 0), (), 16, False, lambda: np.zeros((0, 0)))
    if len({(item.cells, item.shape) for item in items}) != 1:
        found = ", ".join(sorted({str(item) for item in items})[:3])
        raise RefusedError(
            f"the cells of {name} must be numeric arrays of one shape, got {found}; if they are users, "
            "give those with fewer antennas rows of zeros"
        )
    cells, shape = tuple(size for size in cells if size != 1) + items[0].cells, items[0].shape
    itemsize = max(item.itemsize for item in items)

    def load() -> Tensor:
        dtype = torch.complex64 if itemsize == 8 else torch.complex128
        return torch.stack([item.tensor(name).to(dtype) for item in items]).reshape(cells + shape)

    return Variable(shape, cells, itemsize, any(item.is_complex for item in items), load)


def in_memory(name: str, value: Any, depth: int = 0) -> Variable:
    """A variable that SciPy or torch has read already."""
    if isinstance(value, Tensor):
        itemsize = checks.complex_dtype(value).itemsize
        return Variable(tuple(value.shape), (), itemsize, value.is_complex(), value.detach)
    if value is None:
        return stacked(name, (), [])
    if _members(value):
        raise is_a_struct(name)
    if (parts := _cells(value)) and depth < MAX_DEPTH:
        return stacked(name, parts[0], [in_memory(name, item, depth + 1) for item in parts[1]])
    if hasattr(value, "toarray"):
        return Variable(value.shape, (), 16, value.dtype.kind == "c", value.toarray)
    if not isinstance(value, np.ndarray):
        raise RefusedError(f"{name} must be an array, got {type(value).__name__}")
    return array(name, value.shape, value.dtype, lambda: value)


def fields(name: str, value: Any, depth: int = 0) -> Variables:
    """The fields within `value`, by dotted names. Those of many like structs count as cell arrays."""
    found: Variables = {}
    for key, member in _members(value).items() if depth < MAX_DEPTH else ():
        dotted = f"{name}.{key}"
        found |= fields(dotted, member, depth + 1) or {dotted: functools.partial(in_memory, dotted, member)}
    return found


def _cells(value: Any) -> tuple[tuple[int, ...], list[Any]] | None:
    if isinstance(value, list | tuple):
        return (len(value),), list(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.shape, list(value.ravel())
    return None


def _members(value: Any, depth: int = 0) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {key: np.asarray(value[key]) for key in value.dtype.names}
    shape, items = (depth < MAX_DEPTH and _cells(value)) or ((), [])
    if not items or not _members(items[0], depth + 1):
        return {}
    each = [_members(item, depth + 1) for item in items]
    return {
        key: np.fromiter((members[key] for members in each), object).reshape(shape)
        for key in each[0]
        if all(key in members for members in each)
    }
