"""HDF5 files: plain ones, and MATLAB's v7.3, whose axes are reversed."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from risbf_torch.checks import check_memory
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.variables import Cells, Contents, Node, Variable, empty_variable, numpy_variable

_NUMBERS = ("double", "single", "int", "uint", "cell", "logical")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MAX_LINKS = 16  # in a chain, as in the HDF5 library


def contents(path: Path, head: bytes, stack: contextlib.ExitStack) -> Contents:
    """Open the file until `stack` closes. `head` is its start, where MATLAB keeps 512 bytes of its own."""
    links = _Links(path.resolve().parent, stack)
    file = stack.enter_context(h5py.File(path, "r"))
    top = [node.item for node in _Object(file, False, links).members().values() if isinstance(node, _Object)]
    if any("OCTAVE_NEW_FORMAT" in item.attrs for item in top):
        raise RefusedError("this is Octave's own HDF5 layout; save it again with save('-v7', FILE, ...)")
    native = any(isinstance(item, h5py.Dataset) and item.dtype.kind == "c" for item in top)
    matlab = (
        head.startswith(b"MATLAB")
        or any("MATLAB_class" in item.attrs for item in top)
        or (file.userblock_size == 512 and not native)
    )
    return Contents(_Object(file, matlab, links).members(), matlab)


@dataclass(frozen=True)
class _Links:
    """Follows soft and external links. A file cannot make us open another outside its own `folder`."""

    folder: Path
    stack: contextlib.ExitStack
    opened: dict[Path, h5py.File] = field(default_factory=dict)

    def follow(self, group: Any, name: str, depth: int = 0) -> Any:
        """The member `name` of `group`. A `LookupError` says why it cannot be reached."""
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            return group[name]
        if link is None or depth > _MAX_LINKS:
            raise LookupError("a link that leads nowhere")
        if isinstance(link, h5py.ExternalLink):
            item = self._open(Path(group.file.filename).parent / link.filename)
        else:
            item = group.file if link.path.startswith("/") else group
        for part in link.path.split("/"):
            item = item if part in ("", ".") else self.follow(item, part, depth + 1)
        return item

    def _open(self, path: Path) -> h5py.File:
        target = path.resolve()
        if not target.is_relative_to(self.folder):
            raise LookupError(f"a link to {path}, outside the file's folder; give it as FILE:NAME")
        if not target.is_file():
            raise LookupError(f"a link to {path}, which is missing")
        if target not in self.opened:
            try:
                self.opened[target] = self.stack.enter_context(h5py.File(target, "r"))
            except OSError:
                raise LookupError(f"a link to {path}, which cannot be opened as HDF5") from None
        return self.opened[target]


@dataclass(frozen=True)
class _BrokenLink(Node):
    """A name that is listed, so that it is never overlooked, but cannot be read."""

    reason: str

    def array(self, name: str) -> Variable:
        raise RefusedError(f"{name} is {self.reason}")


@dataclass(frozen=True)
class _Object(Node):
    """A group or a dataset."""

    item: Any
    matlab: bool
    links: _Links

    def members(self) -> dict[str, Node]:
        if not isinstance(self.item, h5py.Group) or "MATLAB_sparse" in self.item.attrs:
            return {}
        return {name: self._member(name) for name in self.item if not name.startswith("#")}

    def _member(self, name: str) -> Node:
        try:
            return replace(self, item=self.links.follow(self.item, name))
        except LookupError as error:
            return _BrokenLink(str(error))

    def cells(self) -> Cells | None:
        item = self.item
        if not isinstance(item, h5py.Dataset) or h5py.check_ref_dtype(item.dtype) is None or not item.shape:
            return None
        check_memory(f"{Path(item.file.filename)}: {item.name}", 100 * math.prod(item.shape))
        references = _data(item.name, item).T if self.matlab else _data(item.name, item)
        return Cells(references.shape, [replace(self, item=item.file[each]) for each in references.ravel()])

    def array(self, name: str) -> Variable:
        item, kind = self.item, np.bytes_(self.item.attrs.get("MATLAB_class", b"double")).decode()
        if "MATLAB_sparse" in item.attrs:
            return _sparse(name, item)
        if not isinstance(item, h5py.Dataset) or not kind.startswith(_NUMBERS):
            return super().array(name)
        if item.shape is None or item.attrs.get("MATLAB_empty"):
            return empty_variable()
        if self.matlab:
            return numpy_variable(name, item.shape[::-1], _dtype(item), lambda: _data(name, item).T, item.id)
        return numpy_variable(name, item.shape, _dtype(item), lambda: _data(name, item), item.id)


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
