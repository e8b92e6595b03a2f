"""The contents of a file as a tree of structs, cells and arrays. Shapes are known before data is read."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.io.disk import RefusedError

MAX_DEPTH = 6  # of structs or cells within each other, which may form a cycle


@dataclass(frozen=True)
class Variable:
    """A numeric array, or a cell array or list of equally shaped ones.

    Attributes:
        shape: The shape of the array, or of each cell.
        cells: The shape of the cell array without its axes of size 1; () for a plain array.
        itemsize: The bytes of an entry once it is complex.
        is_complex: Whether it was saved with imaginary parts.
        load: Reads the data, shaped cells + shape.
        identity: Equal for two names of the same data, as HDF5 links make them; None if unknown.
    """

    shape: tuple[int, ...]
    cells: tuple[int, ...]
    itemsize: int
    is_complex: bool
    load: Callable[[], Any]
    identity: Hashable = None

    @property
    def size(self) -> int:
        return math.prod(self.cells + self.shape)

    @property
    def squeezed_shape(self) -> tuple[int, ...]:
        """The sizes of all axes that are longer than 1, cells first."""
        return tuple(size for size in self.cells + self.shape if size != 1)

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


class Node:
    """Anything that a file holds under a name. Each file format overrides what its nodes can be."""

    def members(self) -> dict[str, Node]:
        """The fields of a struct, a dict or an HDF5 group."""
        return {}

    def cells(self) -> Cells | None:
        """The items of a cell array, a struct array or a list."""
        return None

    def array(self, name: str) -> Variable:
        """The numeric array that it is, where it has neither fields nor cells."""
        raise RefusedError(f"{name} must hold numbers, got text, a table or another object")


@dataclass(frozen=True)
class Cells(Node):
    """A cell array or list, whose `items` are in row-major order."""

    shape: tuple[int, ...]
    items: list[Node]

    def cells(self) -> Cells:
        return self


@dataclass(frozen=True)
class Contents:
    """What a file holds.

    Attributes:
        nodes: Its top level, by name.
        matlab: Whether MATLAB's habit of dropping trailing axes of size 1 applies.
        repeated: The names that were saved more than once. The last one counts.
    """

    nodes: dict[str, Node]
    matlab: bool = False
    repeated: frozenset[str] = frozenset()


@dataclass(frozen=True)
class InMemory(Node):
    """A value that SciPy or torch has read already."""

    value: Any

    def members(self) -> dict[str, Node]:
        value = self.value
        if isinstance(value, dict):
            return {str(key): InMemory(member) for key, member in value.items()}
        if isinstance(value, np.void) and value.dtype.names:
            return {key: InMemory(value[key]) for key in value.dtype.names}
        return {}

    def cells(self) -> Cells | None:
        value = self.value
        if value is None or isinstance(value, list | tuple):
            return Cells((len(value or ()),), [InMemory(item) for item in value or ()])
        if isinstance(value, np.ndarray) and (value.dtype == object or value.dtype.names):
            return Cells(value.shape, [InMemory(item) for item in np.asarray(value).ravel()])
        return None

    def array(self, name: str) -> Variable:
        value = self.value
        if isinstance(value, Tensor):
            itemsize = checks.complex_dtype(value).itemsize
            return Variable(tuple(value.shape), (), itemsize, value.is_complex(), value.detach)
        if hasattr(value, "toarray"):
            return Variable(value.shape, (), 16, value.dtype.kind == "c", value.toarray)
        if not isinstance(value, np.ndarray):
            raise RefusedError(f"{name} must be an array, got {type(value).__name__}")
        return numpy_variable(name, value.shape, value.dtype, lambda: value)


def repeats(names: Iterable[str]) -> frozenset[str]:
    return frozenset(name for name, count in Counter(names).items() if count > 1)


def numpy_variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any], identity: Hashable = None
) -> Variable:
    """A variable whose data NumPy will read. Anything but numbers is refused."""
    if dtype.hasobject:
        raise RefusedError(f"{name} holds pickled objects, which are never loaded; save one numeric array")
    if dtype.kind not in "biufc":
        raise RefusedError(f"{name} must hold numbers, got {str(dtype)[:40]}")
    single = dtype.newbyteorder("=") in (np.float32, np.complex64)
    return Variable(tuple(shape), (), 8 if single else 16, dtype.kind == "c", load, identity)


def empty_variable() -> Variable:
    """MATLAB's []."""
    return Variable((0, 0), (), 16, False, lambda: np.zeros((0, 0)))


def as_variable(name: str, node: Node, depth: int = 0) -> Variable:
    """The numbers in `node`. Cells become leading axes, so their arrays must have one shape."""
    if node.members():
        raise RefusedError(f"{name} is a struct or a group; name one of its fields, as in {name}.H")
    if depth >= MAX_DEPTH or (cells := node.cells()) is None:
        return node.array(name)
    items = [as_variable(name, item, depth + 1) for item in cells.items]
    if not items:
        return empty_variable()
    if len({(item.cells, item.shape) for item in items}) != 1:
        found = ", ".join(sorted({str(item) for item in items})[:3])
        raise RefusedError(
            f"the cells of {name} must be numeric arrays of one shape, got {found}; pick one cell, as in "
            "H{2}, or if they are users, give those with fewer antennas rows of zeros"
        )
    outer, shape = tuple(size for size in cells.shape if size != 1) + items[0].cells, items[0].shape
    itemsize = max(item.itemsize for item in items)

    def load() -> Tensor:
        dtype = torch.complex64 if itemsize == 8 else torch.complex128
        return torch.stack([item.tensor(name).to(dtype) for item in items]).reshape(outer + shape)

    return Variable(shape, outer, itemsize, any(item.is_complex for item in items), load)


def fields(node: Node, depth: int = 0) -> dict[str, Node]:
    """The fields of a struct. In a cell array of structs, each common field is a cell array itself."""
    cells = node.cells() if depth < MAX_DEPTH else None
    if cells is None:
        return node.members()
    if not cells.items or not (first := fields(cells.items[0], depth + 1)):
        return {}
    each = [first, *(fields(item, depth + 1) for item in cells.items[1:])]
    if len(each) == 1:
        return first
    common = [key for key in first if all(key in members for members in each)]
    return {key: Cells(cells.shape, [members[key] for members in each]) for key in common}


def leaves(name: str, node: Node, depth: int = 0) -> dict[str, Node]:
    """Everything within the struct `node` that has no fields of its own, by dotted names."""
    found: dict[str, Node] = {}
    for key, member in fields(node).items() if depth < MAX_DEPTH else ():
        found |= leaves(f"{name}.{key}", member, depth + 1) or {f"{name}.{key}": member}
    return found


def complex_variable(name: str, real: Variable, imaginary: Variable) -> Variable:
    """One variable from two that hold its real and its imaginary part."""
    if real.is_complex or imaginary.is_complex or str(real) != str(imaginary):
        found = " and ".join(f"{part}{' complex' * part.is_complex}" for part in (real, imaginary))
        raise RefusedError(f"the two parts of {name} must be real arrays of one shape, got {found}")

    def load() -> Tensor:
        return real.tensor(name) + 1j * imaginary.tensor(name)

    return Variable(real.shape, real.cells, max(real.itemsize, imaginary.itemsize), True, load)
