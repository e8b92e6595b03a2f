"""Open .npz, .pt, .mat and HDF5 files, telling them apart by their contents."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from risbf_torch.io import mat5
from risbf_torch.io.disk import RefusedError, load_torch, parsing
from risbf_torch.io.variables import Contents, Variable, Variables, array, fields, in_memory, repeats

_TORCH_LEGACY = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, 512, 1024, 2048, 4096)


@contextlib.contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """The variables of a file. Whatever fails in reading them is a ValueError that names the file."""
    with contextlib.ExitStack() as stack:
        with parsing(path):
            contents = _open(path, stack)

        def inspect(look: Callable[[], Variable]) -> Variable:
            variable = look()
            return dataclasses.replace(variable, load=parsing(path)(variable.load))

        def guarded(variables: Variables) -> Variables:
            return {
                name: functools.cache(parsing(path)(functools.partial(inspect, look)))
                for name, look in variables.items()
            }

        yield dataclasses.replace(
            contents,
            variables=guarded(contents.variables),
            structs={
                name: parsing(path)(functools.partial(lambda listed: guarded(listed()), listed))
                for name, listed in contents.structs.items()
            },
        )


def _open(path: Path, stack: contextlib.ExitStack) -> Contents:
    with path.open("rb") as file:
        head = file.read(_HDF5_STARTS[-1] + len(_HDF5))
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
        return _torch_contents(path) if is_torch else _npz_contents(archive)
    if head.startswith(b"\x80") and _TORCH_LEGACY in head[:32]:
        return _torch_contents(path)
    if head.startswith(b"MATLAB 7.3") or any(head.startswith(_HDF5, start) for start in _HDF5_STARTS):
        import h5py

        from risbf_torch.io import hdf5

        return hdf5.contents(stack.enter_context(h5py.File(path, "r")), head)
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return mat5.contents(path)
    raise RefusedError(_diagnose(head))


def _diagnose(head: bytes) -> str:
    cure = "save it again with save('-v7', FILE, ...)"
    if not head:
        return "the file is empty; save or copy it again"
    if head.startswith((b"# Created by Octave", b"# name:")):
        return f"this is Octave's text format; {cure}"
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        return f"this is Octave's own binary format, or gzipped; unpack it, or {cure}"
    if head.startswith(b"\x93NUMPY"):
        return "a .npy file holds one unnamed array; use numpy.savez(FILE, h_sr=..., h_rd=...)"
    if head.startswith((b"\x80", b"(dp", b"(lp", b"}q", b"ccopy_reg", b"cnumpy")):
        return "this is a pickle, which could run code and is never loaded; save the arrays with numpy.savez"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer; fetch the data with git lfs pull"
    return (
        "not a .npz, .pt, .mat (v5, v7, v7.3) or HDF5 file, or a truncated one; save it again as one of these"
    )


def _torch_contents(path: Path) -> Contents:
    saved = load_torch(path)
    if not isinstance(saved, dict):
        kind = type(saved).__name__
        raise RefusedError(f"it holds an unnamed {kind}; use torch.save({{'h_sr': ..., 'h_rd': ...}}, FILE)")
    return Contents(
        {str(name): functools.partial(in_memory, name, value) for name, value in saved.items()},
        {str(name): functools.partial(fields, name, value) for name, value in saved.items()},
    )


def _npz_contents(archive: zipfile.ZipFile) -> Contents:
    form = np.lib.format

    def inspect(member: str) -> Variable:
        def load() -> np.ndarray:
            with archive.open(member) as file:
                return form.read_array(file, allow_pickle=False)

        with archive.open(member) as file:
            old = form.read_magic(file) == (1, 0)
            read_header = form.read_array_header_1_0 if old else form.read_array_header_2_0
            # A table of many columns has a longer header than NumPy allows by default.
            shape, _, dtype = read_header(file, max_header_size=2**20)
        return array(member[:-4], shape, dtype, load)

    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return Contents(
        {member[:-4]: functools.partial(inspect, member) for member in members},
        repeated=repeats(member[:-4] for member in members),
    )
