"""MATLAB's v5, v6 and v7 files.

SciPy reads the data, one variable at a time. The headers are read here, as `scipy.io.whosmat` fails
on a workspace with any string, table or datetime, and `loadmat` gives the first of a name saved twice.
"""

from __future__ import annotations

import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from risbf_torch.checks import check_memory
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.variables import Cells, Contents, InMemory, Node, Variable, repeats

_FILE_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SINGLE, _OPAQUE = 1, 2, 7, 17
_NUMERIC = range(5, 16)
_COMPLEX = 0x800


@dataclass(frozen=True)
class _Entry(Node):
    """A variable: where it lies in the file, and what its header says."""

    path: Path
    name: str
    flags: int
    shape: tuple[int, ...]
    start: int
    length: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    def cells(self) -> Cells | None:
        return self._container.cells() if self.kind in (_CELL, _STRUCT) else None

    def array(self, name: str) -> Variable:
        if self.kind not in _NUMERIC:
            return super().array(name)
        itemsize, is_complex = 8 if self.kind == _SINGLE else 16, bool(self.flags & _COMPLEX)
        return Variable(self.shape, (), itemsize, is_complex, lambda: self._read().array(name).load())

    @functools.cached_property
    def _container(self) -> InMemory:
        return self._read()

    def _read(self) -> InMemory:
        import scipy.io

        # Cells and structs declare their sizes only within; this much is certain.
        n_cells = math.prod(self.shape) * (self.kind in (_CELL, _STRUCT))
        check_memory(f"{self.path}: {self.name}", self.length + 100 * n_cells)
        with warnings.catch_warnings(), self.path.open("rb") as file:
            warnings.filterwarnings("error", "Unreadable variable")
            header = file.read(_FILE_HEADER)
            file.seek(self.start)
            return InMemory(scipy.io.loadmat(io.BytesIO(header + file.read(self.length)))[self.name])


def contents(path: Path) -> Contents:
    listed = [entry for entry in _entries(path) if entry.name]  # the nameless one holds MATLAB's objects
    return Contents({entry.name: entry for entry in listed}, True, repeats(entry.name for entry in listed))


def _entries(path: Path) -> Iterator[_Entry]:
    size, start = path.stat().st_size, _FILE_HEADER
    with path.open("rb") as file:
        order = "<" if file.read(_FILE_HEADER)[126:] == b"IM" else ">"
        while start != size:
            file.seek(start)
            head = file.read(4096)
            kind, length = struct.unpack(f"{order}II", head[:8].ljust(8))
            if start + 8 + length > size:
                raise RefusedError("truncated: it ends in the middle of a variable; save or copy it again")
            if kind not in (_MATRIX, _COMPRESSED):
                raise ValueError(f"no variable at byte {start}")
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[8 : 8 + length], 1024)
            if length:
                parts = _elements(head[8:], order)
                flags = struct.unpack_from(f"{order}I", next(parts))[0]
                sizes = b"" if flags & 0xFF == _OPAQUE else next(parts)
                shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
                yield _Entry(path, next(parts).decode("latin-1"), flags, shape, start, 8 + length)
            start += 8 + length


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The payload of each tagged data element in `data`; `order` is the byte order, as `struct` writes it."""
    at = 0
    while True:
        kind, length = struct.unpack_from(f"{order}II", data, at)
        if small := kind >> 16:  # up to four bytes share the tag
            yield data[at + 4 : at + 4 + small]
            at += 8
        else:
            yield data[at + 8 : at + 8 + length]
            at += 8 + length + -length % 8
