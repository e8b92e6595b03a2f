"""What every reader and writer of files needs."""

from __future__ import annotations

import contextlib
import os
import pickle
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

from risbf_torch.checks import check_memory

PathLike = str | os.PathLike[str]


class MissingFileError(FileNotFoundError, ValueError):
    """Both kinds of error that a caller might expect for a wrong path."""


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise MissingFileError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
    return path


def bundled(name: str) -> Path:
    """The folder `conf` or `checkpoints`: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Write a file that replaces `path` only once it is whole and on disk."""
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb+") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load_torch(path: Path) -> Any:
    """Read a `torch.save` file of tensors and plain types. Nothing in it is ever run."""
    check_memory(str(path), path.stat().st_size)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_memory(str(path), sum(member.file_size for member in archive.infolist()))
                # torch writes checksums, unless told not to, but never reads them.
                if any(member.CRC for member in archive.infolist()[:1]) and archive.testzip():
                    raise zipfile.BadZipFile
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged or truncated; save or copy it again") from error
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
        raise ValueError(
            f"{path}: damaged, truncated or not a PyTorch file; save or copy it again"
        ) from error
