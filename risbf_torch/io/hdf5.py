"""HDF5 files: plain ones, and MATLAB's v7.3, whose axes are reversed."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from risbf_torch.checks import check_memory
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.variables import MAX_DEPTH, Contents, Variable, Variables, array, is_a_struct, stacked

_NUMBERS = ("double", "single", "int", "uint", "cell")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def contents(file: h5py.File, head: bytes) -> Contents:
    """`head` is the start of the file, where MATLAB keeps 512 bytes of its own."""
    nodes = _members(file)
    if any("OCTAVE_NEW_FORMAT" in node.attrs for node in nodes.values()):
        raise RefusedError("this is Octave's own HDF5 layout; save it again with save('-v7', FILE, ...)")
    native = any(isinstance(node, h5py.Dataset) and node.dtype.kind == "c" for node in nodes.values())
    matlab = (
        head.startswith(b"MATLAB")
        or any("MATLAB_class" in node.attrs for node in nodes.values())
        or (file.userblock_size == 512 and not native)
    )
    return Contents(
        {name: functools.partial(_variable, name, node, matlab) for name, node in nodes.items()},
        {name: functools.partial(_fields, name, (), [node], matlab) for name, node in nodes.items()},
        matlab,
    )


def _members(node: Any) -> dict[str, Any]:
    """What a group holds itself: links, which could lead to another file, are never followed."""
    if not isinstance(node, h5py.Group) or "MATLAB_sparse" in node.attrs:
        return {}
    own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
    return {name: node[name] for name in own if not name.startswith("#")}


def _holds_cells(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _cells(name: str, node: h5py.Dataset) -> list[Any]:
    check_memory(f"{Path(node.file.filename)}: {name}", 100 * math.prod(node.shape))
    return [node.file[cell] for cell in _data(name, node).T.ravel()]


def _fields(name: str, cells: tuple[int, ...], nodes: list[Any], matlab: bool, depth: int = 0) -> Variables:
    """The fields, by dotted names, of one group or of a cell array of like ones."""
    if not nodes or depth > MAX_DEPTH:
        return {}
    if all(_holds_cells(node) and node.shape == nodes[0].shape for node in nodes):
        inner = [cell for node in nodes for cell in _cells(name, node)]
        return _fields(name, cells + nodes[0].shape[::-1], inner, matlab, depth + 1)

    def inspect(dotted: str, items: list[Any]) -> Variable:
        each = [_variable(dotted, item, matlab) for item in items]
        return stacked(dotted, cells, each) if cells else each[0]

    found: Variables = {}
    members = [_members(node) for node in nodes]
    for key in (key for key in members[0] if all(key in each for each in members)):
        dotted, items = f"{name}.{key}", [each[key] for each in members]
        deeper = _fields(dotted, cells, items, matlab, depth + 1)
        found |= deeper or {dotted: functools.partial(inspect, dotted, items)}
    return found


def _variable(name: str, node: Any, matlab: bool, depth: int = 0) -> Variable:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
    if _members(node):
        raise is_a_struct(name)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(name, node)
    if not isinstance(node, h5py.Dataset) or not kind.startswith(_NUMBERS):
        raise RefusedError(f"{name} must hold numbers, got text, a table or another object")
    if node.shape is None or node.attrs.get("MATLAB_empty"):
        return stacked(name, (), [])
    shape = node.shape[::-1] if matlab else node.shape
    if _holds_cells(node) and depth < MAX_DEPTH:
        return stacked(name, shape, [_variable(name, cell, matlab, depth + 1) for cell in _cells(name, node)])
    return array(name, shape, _dtype(node), lambda: _data(name, node).T if matlab else _data(name, node))


def _parts(node: h5py.Dataset) -> tuple[str, ...]:
    """The fields that hold the real and the imaginary part, if it is saved so."""
    names = {name.lower(): name for name in node.dtype.names or ()}
    return next((tuple(names[part] for part in pair) for pair in _PARTS if names.keys() == set(pair)), ())


def _dtype(node: h5py.Dataset) -> np.dtype:
    if not (parts := _parts(node)):
        return np.dtype(str) if node.dtype.hasobject else node.dtype
    return np.dtype(np.complex64 if node.dtype[parts[0]].str[1:] == "f4" else np.complex128)


def _data(name: str, node: h5py.Dataset) -> np.ndarray:
    if node.external or node.is_virtual:
        raise RefusedError(f"{name} keeps its data in another file, which is never followed")
    data, parts = np.asarray(node[()]), _parts(node)
    return np.asarray(data[parts[0]] + 1j * data[parts[1]]) if parts else data


def _sparse(name: str, group: h5py.Group) -> Variable:
    """MATLAB keeps compressed columns, and leaves out the entries of an all-zero matrix."""
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1)

    def load() -> np.ndarray:
        dense = np.zeros(shape, complex)
        if "data" in group:
            data, rows, starts = (_data(name, group[key]).ravel() for key in ("data", "ir", "jc"))
            columns = np.repeat(np.arange(shape[1]), np.diff(starts.astype(int)))
            dense[rows[: len(columns)].astype(int), columns] = data[: len(columns)]
        return dense

    return Variable(shape, (), 16, "data" in group and _dtype(group["data"]).kind == "c", load)
