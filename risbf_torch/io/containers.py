"""Open .npz, .pt and .mat files as named arrays, whose shapes are known before their data is read."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.io.disk import load_torch

_TORCH_LEGACY = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "sparse")


@dataclass(frozen=True)
class Variable:
    """An array, or a cell array or list of equally shaped ones.

    Attributes:
        shape: Of the array, or of each cell.
        cells: The cell array's own axes, without singletons; () for a plain array.
        itemsize: The bytes of an entry once it is complex.
        load: Reads the data, shaped cells + shape.
    """

    shape: tuple[int, ...]
    cells: tuple[int, ...]
    itemsize: int
    load: Callable[[], Any]

    @property
    def n_bytes(self) -> int:
        return math.prod(self.cells + self.shape) * self.itemsize

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape)) or "scalar"
        return f"{'x'.join(map(str, self.cells))} cells of {shape}" if self.cells else shape


# Looking at a variable can fail, so it waits until the variable is wanted.
Variables = dict[str, Callable[[], Variable]]


class RefusedError(ValueError):
    """A cause that we can name, as opposed to a parser's own error."""


@contextlib.contextmanager
def open_variables(path: Path) -> Iterator[tuple[Variables, bool]]:
    """The variables of a file, by its contents and not its suffix; and whether MATLAB's habits apply."""
    with path.open("rb") as file:
        head = file.read(520)
    with contextlib.ExitStack() as stack:
        with parsing(path):
            if head.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
                variables = _torch_variables(path) if is_torch else _npz_variables(archive)
            elif head.startswith(b"\x80") and _TORCH_LEGACY in head[:32]:
                variables = _torch_variables(path)
            elif head.startswith(b"MATLAB 7.3") or head[512:] == _HDF5:
                import h5py

                variables = _hdf5_variables(stack.enter_context(h5py.File(path, "r")))
            elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
                variables = _mat_variables(path)
            else:
                raise RefusedError(_diagnose(head))
        yield variables, not head.startswith((b"PK", b"\x80"))


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into one line that begins with the file's name."""
    try:
        yield
    except RefusedError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        if str(error).startswith(str(path)):
            raise
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(f"{path}: damaged or truncated ({detail}); save or copy it again") from error


def _diagnose(head: bytes) -> str:
    cure = "save it again with save('-v7', FILE, ...)"
    if not head:
        return "the file is empty; save or copy it again"
    if head.startswith((b"# Created by Octave", b"# name:")):
        return f"this is Octave's text format; {cure}"
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        return f"this is Octave's own binary format, or gzipped; unpack it, or {cure}"
    if head.startswith(_HDF5):
        return f"this is HDF5 but not MATLAB's v7.3 layout; in Octave, {cure}"
    if head.startswith(b"\x93NUMPY"):
        return "a .npy file holds one unnamed array; use numpy.savez(FILE, h_sr=..., h_rd=...)"
    if head.startswith((b"\x80", b"(dp", b"(lp", b"}q", b"ccopy_reg", b"cnumpy")):
        return "this is a pickle, which could run code and is never loaded; save the arrays with numpy.savez"
    return "not a .npz, .pt or .mat (v5, v7, v7.3) file, or a truncated one; save it again as one of these"


def _itemsize(name: str, dtype: np.dtype) -> int:
    if dtype.hasobject:
        raise RefusedError(f"{name} holds pickled objects, which are never loaded; save one numeric array")
    if dtype.kind not in "biufc":
        raise RefusedError(f"{name} must hold numbers, got {dtype}")
    return 8 if dtype in (np.float32, np.complex64) else 16


def _stacked(name: str, cells: tuple[int, ...], items: list[Variable]) -> Variable:
    """One variable from the items of a cell array or list, in row-major order."""
    shapes = {item.shape for item in items}
    if len(shapes) != 1 or any(item.cells for item in items):
        found = ", ".join(sorted({str(item) for item in items})[:3]) or "none"
        raise RefusedError(f"the cells of {name} must be numeric arrays of one shape, got {found}")
    cells, shape = tuple(size for size in cells if size != 1), items[0].shape

    def load() -> Any:
        parts = [checks.tensor(name, item.load()) for item in items]
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        return torch.stack([part.to(dtype) for part in parts]).reshape(cells + shape)

    return Variable(shape, cells, max(item.itemsize for item in items), load)


def _in_memory(name: str, value: Any) -> Variable:
    if isinstance(value, torch.Tensor):
        return Variable(tuple(value.shape), (), checks.complex_dtype(value).itemsize, value.detach)
    if isinstance(value, list | tuple):
        return _stacked(name, (len(value),), [_in_memory(name, item) for item in value])
    if hasattr(value, "toarray"):
        return Variable(value.shape, (), 16, value.toarray)
    if not isinstance(value, np.ndarray):
        raise RefusedError(f"{name} must be an array, got {type(value).__name__}")
    if value.dtype == object:
        return _stacked(name, value.shape, [_in_memory(name, item) for item in value.ravel()])
    return Variable(value.shape, (), _itemsize(name, value.dtype), lambda: value)


def _torch_variables(path: Path) -> Variables:
    contents = load_torch(path)
    if not isinstance(contents, dict):
        kind = type(contents).__name__
        raise RefusedError(f"it holds an unnamed {kind}; use torch.save({{'h_sr': ..., 'h_rd': ...}}, FILE)")
    return {str(name): functools.partial(_in_memory, name, value) for name, value in contents.items()}


def _npz_variables(archive: zipfile.ZipFile) -> Variables:
    form = np.lib.format

    def inspect(member: str) -> Variable:
        def load() -> np.ndarray:
            with archive.open(member) as file:
                return form.read_array(file, allow_pickle=False)

        with archive.open(member) as file:
            old = form.read_magic(file) == (1, 0)
            shape, _, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(file)
        return Variable(shape, (), _itemsize(member[:-4], dtype), load)

    return {
        name[:-4]: functools.partial(inspect, name) for name in archive.namelist() if name.endswith(".npy")
    }


def _mat_variables(path: Path) -> Variables:
    import scipy.io

    def read(name: str) -> Any:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("error", "Unreadable variable")
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def inspect(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        if kind == "cell":
            # Cells declare their sizes only within; this much is certain.
            check_memory(f"{path}: {name}", 100 * math.prod(shape))
            return _in_memory(name, read(name))
        if not kind.startswith(_MATLAB_NUMBERS):
            raise RefusedError(f"{name} must hold numbers, got a {kind}")
        return Variable(shape, (), 8 if kind == "single" else 16, lambda: _in_memory(name, read(name)).load())

    _check_mat_length(path)
    with path.open("rb") as file:
        return {entry[0]: functools.partial(inspect, *entry) for entry in scipy.io.whosmat(file)}


def _check_mat_length(path: Path) -> None:
    """A file cut within a variable's header would otherwise seem merely to lack the variable."""
    size, position = path.stat().st_size, 128
    with path.open("rb") as file:
        little = file.read(position)[126:] == b"IM"
        while position < size:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if position != size:
        raise RefusedError("truncated: it ends in the middle of a variable; save or copy it again")


def _hdf5_variables(file: Any) -> Variables:
    import h5py

    def inspect(name: str, node: Any, nested: bool = False) -> Variable:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        if not isinstance(node, h5py.Dataset) or not kind.startswith((*_MATLAB_NUMBERS, "cell")):
            raise RefusedError(f"{name} must be a full numeric array or a cell array of them, got a {kind}")
        if node.external or node.is_virtual:
            raise RefusedError(f"{name} keeps its data in another file, which is never followed")
        shape = node.shape[::-1]
        if node.attrs.get("MATLAB_empty"):
            return Variable((0, 0), (), 16, lambda: np.zeros((0, 0)))
        if h5py.check_ref_dtype(node.dtype) and not nested:
            check_memory(f"{file.filename}: {name}", 100 * math.prod(shape))
            return _stacked(name, shape, [inspect(name, file[cell], True) for cell in node[()].T.ravel()])

        def load() -> np.ndarray:
            data = np.asarray(node[()])
            return (data["real"] + 1j * data["imag"] if data.dtype.names else data).T

        return Variable(
            shape, (), _itemsize(name, node.dtype["real"] if node.dtype.names else node.dtype), load
        )

    names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
    return {name: functools.partial(inspect, name, file[name]) for name in names if not name.startswith("#")}
