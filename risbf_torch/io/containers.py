"""Open .npy, .npz, .pt, .mat and HDF5 files, telling them apart by their contents."""

from __future__ import annotations

import contextlib
import functools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from torch import Tensor

from risbf_torch.checks import check_memory
from risbf_torch.io import mat5
from risbf_torch.io.disk import RefusedError, load_torch, parsing
from risbf_torch.io.variables import Contents, InMemory, Node, Variable, as_variable, numpy_variable, repeats

_TORCH_LEGACY = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, 512, 1024, 2048, 4096)


@contextlib.contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """The contents of a file, which stays open meanwhile. An unnamed array takes the name of its file."""
    with contextlib.ExitStack() as stack:
        with parsing(path):
            contents = _open(path, stack)
        yield contents


def read_arrays(path: Path, names: Iterable[str]) -> tuple[dict[str, np.ndarray], bool]:
    """Those of the arrays `names` that a file holds at its top level, and whether the file is MATLAB's."""
    with open_contents(path) as contents, parsing(path):
        variables = {
            name: as_variable(name, contents.nodes[name]) for name in names if name in contents.nodes
        }
        check_memory(str(path), sum(variable.n_bytes for variable in variables.values()))
        loaded = {name: variable.load() for name, variable in variables.items()}
    arrays = {name: x.numpy(force=True) if isinstance(x, Tensor) else x for name, x in loaded.items()}
    return arrays, contents.matlab


def _open(path: Path, stack: contextlib.ExitStack) -> Contents:
    with path.open("rb") as file:
        head = file.read(_HDF5_STARTS[-1] + len(_HDF5))
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
        return _torch_contents(path) if is_torch else _npz_contents(archive)
    if head.startswith(b"\x93NUMPY"):
        return Contents({path.stem: _NumpyArray(lambda: path.open("rb"))})
    if head.startswith(b"\x80") and _TORCH_LEGACY in head[:32]:
        return _torch_contents(path)
    if head.startswith(b"MATLAB 7.3") or any(head.startswith(_HDF5, start) for start in _HDF5_STARTS):
        from risbf_torch.io import hdf5

        return hdf5.contents(path, head, stack)
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return mat5.contents(path)
    raise RefusedError(_diagnose(head))


def _diagnose(head: bytes) -> str:
    """What a file that begins with `head` is, and how to save it in a form that can be read."""
    cure = "save it again with save('-v7', FILE, ...)"
    if not head:
        return "the file is empty; save or copy it again"
    if head.startswith((b"# Created by Octave", b"# name:")):
        return f"this is Octave's text format; {cure}"
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        return f"this is Octave's own binary format, or gzipped; unpack it, or {cure}"
    if head.startswith((b"\x80", b"(dp", b"(lp", b"}q", b"ccopy_reg", b"cnumpy")):
        return "this is a pickle, which could run code and is never loaded; save the arrays with numpy.savez"
    if re.search(rb"(?im)^\s*(#\s*[kmg]?hz\s|\[version\])", head):
        return (
            "this is a Touchstone file; name its ports with --tx-ports, --ris-ports and --rx-ports "
            "(in Python: tx_ports=, ris_ports=, rx_ports=)"
        )
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer; fetch the data with git lfs pull"
    return "not a .npy, .npz, .pt, .mat (v5, v7, v7.3) or HDF5 file, or a truncated one; save it again"


def _torch_contents(path: Path) -> Contents:
    saved = InMemory(load_torch(path))
    return Contents(saved.members() if isinstance(saved.value, dict) else {path.stem: saved})


def _npz_contents(archive: zipfile.ZipFile) -> Contents:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return Contents(
        {member[:-4]: _NumpyArray(functools.partial(archive.open, member)) for member in members},
        repeated=repeats(member[:-4] for member in members),
    )


@dataclass(frozen=True)
class _NumpyArray(Node):
    """An array in NumPy's format, in a file of its own or in an archive."""

    open: Callable[[], IO[bytes]]

    def array(self, name: str) -> Variable:
        form = np.lib.format

        def load() -> np.ndarray:
            with self.open() as file:
                return form.read_array(file, allow_pickle=False)

        with self.open() as file:
            old = form.read_magic(file) == (1, 0)
            read_header = form.read_array_header_1_0 if old else form.read_array_header_2_0
            # A table of many columns has a longer header than NumPy allows by default.
            shape, _, dtype = read_header(file, max_header_size=2**20)
        return numpy_variable(name, shape, dtype, load)
