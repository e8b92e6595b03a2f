"""What every reader and writer of files needs."""

from __future__ import annotations

import contextlib
import contextvars
import errno
import os
import pickle
import re
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from risbf_torch.checks import check_memory

PathLike = str | os.PathLike[str]
_drafts: contextvars.ContextVar[dict[Path, Path] | None] = contextvars.ContextVar("drafts", default=None)


class MissingFileError(FileNotFoundError, ValueError):
    """Both kinds of error that a caller might expect for a wrong path."""


class RefusedError(ValueError):
    """A fault in a file that we can explain, as opposed to a parser's own error."""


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
        cause = outside_cause(error) or f"damaged or truncated ({detail}); save or copy it again"
        raise ValueError(f"{path}: {cause}") from error


def outside_cause(error: Exception) -> str | None:
    """Why a sound file could not be read, if `error` tells."""
    text, code = str(error).lower(), getattr(error, "errno", None)
    if (
        isinstance(error, MemoryError)
        or code == errno.ENOMEM
        or re.search(
            r"(can't|cannot|could not|unable to) allocate|allocation failed|(of|enough) memory", text
        )
    ):
        return "there is not enough free memory to read it; free some, or split the file into smaller parts"
    if re.search(r"unable to lock|already open|used by another process", text):
        return "locked by a program that has it open for writing; close it there, or read a copy"
    if re.search(r"is encrypted|compression method|filter.*not registered|plugin|can't open directory", text):
        return "encrypted, or compressed by a method that is not installed; save it again without that"
    # A damaged zip file can ask for a place before its own start, which is EINVAL.
    if isinstance(error, OSError) and code and code != errno.EINVAL:
        return f"cannot be read ({os.strerror(code)})"
    return None


def existing(path: PathLike) -> Path:
    """`path` with ~ expanded. It must be a file."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise MissingFileError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
    return path


def check_target(path: PathLike, suffixes: tuple[str, ...] = (".npz", ".mat", ".csv")) -> Path:
    """Refuse a path that could not be written, before the work that would fill it."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in {', '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"{path}: a folder, not a file")
    check_folder(path.parent)
    return path


def check_folder(folder: Path) -> None:
    """Refuse a folder that could be neither written nor made."""
    nearest = next(each for each in (folder.resolve(), *folder.resolve().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"cannot write in {folder}: {nearest} is not a writable folder")


def bundled(name: str) -> Path:
    """The folder `conf` or `checkpoints`: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


@contextlib.contextmanager
def together() -> Iterator[dict[Path, Path]]:
    """Hold back every `atomic` write in the block, so that a failure in it replaces none of the files.

    Yields each finished draft with the file that it will replace.
    """
    if (outer := _drafts.get()) is not None:
        yield outer
        return
    drafts: dict[Path, Path] = {}
    token = _drafts.set(drafts)
    try:
        yield drafts
        for path in drafts.values():
            if path.is_dir():
                raise ValueError(f"{path}: a folder, not a file")
        for draft, path in drafts.items():
            draft.replace(path)
    finally:
        _drafts.reset(token)
        for draft in drafts:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Write a file that replaces `path` only once it is whole and on disk."""
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    with together() as drafts:
        try:
            with draft.open("xb+") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            drafts[draft] = path
        except BaseException:
            draft.unlink(missing_ok=True)
            raise


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write named arrays to a .npz or a .mat file, atomically."""
    with atomic(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
            return
        import scipy.io

        # The format counts a variable's bytes in 32 bits, and MATLAB reads half of that range.
        if large := [name for name, array in arrays.items() if np.asarray(array).nbytes >= 2**31]:
            raise ValueError(f"{path}: {large[0]} is over the 2 GiB that a .mat file allows; write .npz")
        scipy.io.savemat(file, arrays)


def load_torch(path: Path) -> Any:
    """Read a `torch.save` file of tensors and plain types. Nothing in it is ever run."""
    check_memory(str(path), path.stat().st_size)
    with parsing(path):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_memory(str(path), sum(member.file_size for member in archive.infolist()))
                # torch writes checksums, unless told not to, but never reads them.
                if any(member.CRC for member in archive.infolist()[:1]) and archive.testzip():
                    raise RefusedError("damaged or truncated; save or copy it again")
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # of pickle protocols, in files about to be refused
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path}: not a PyTorch file of tensors and plain types, and pickled objects are never "
            "loaded; save only tensors (torch.from_numpy converts arrays)"
        ) from error
    except Exception as error:  # torch raises half a dozen kinds
        cause = outside_cause(error) or "damaged, truncated or not a PyTorch file; save or copy it again"
        raise ValueError(f"{path}: {cause}") from error
