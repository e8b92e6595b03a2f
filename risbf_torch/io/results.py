"""Result files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risbf_torch.checks import check_memory
from risbf_torch.core.solution import Solution
from risbf_torch.io.containers import open_contents
from risbf_torch.io.disk import PathLike, RefusedError, atomic, existing, parsing

FORMAT_VERSION = 2
_SUFFIXES = (".npz", ".mat", ".csv")
# In the order of a .mat file's `ranks`. Format 1 ends before `user_rates`.
_NAMES = ("precoder", "states", "phi", "relaxed", "rate", "iterations", "history", "user_rates")


def check_target(path: PathLike, suffixes: tuple[str, ...] = _SUFFIXES) -> Path:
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


def write_solution(path: PathLike, solution: Solution, **settings: Any) -> None:
    """Write .npz or .mat (everything), or .csv (the states), atomically.

    Args:
        path: The file, whose suffix picks the format.
        solution: What to write.
        settings: Numbers, arrays or strings to store beside it, such as `snr_db`. None is stored as an
            empty array. A .csv omits them.
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, got {type(solution).__name__}")
    path = check_target(path)
    arrays = {
        name: value.numpy(force=True) for name in _NAMES if (value := getattr(solution, name)) is not None
    }
    extras = {key: np.asarray([] if value is None else value) for key, value in settings.items()}
    for key, value in extras.items():
        if key in (*_NAMES, "format_version", "ranks", "file", "allow_pickle") or value.dtype.hasobject:
            raise ValueError(f"the setting {key} must have a name of its own and hold numbers or text")
    contents: dict[str, Any] = (
        {"states": np.zeros(0, np.int64)} | arrays | extras | {"format_version": FORMAT_VERSION}
    )
    with atomic(path) as file:
        if path.suffix.lower() == ".csv":
            _write_csv(file, arrays)
        elif path.suffix.lower() == ".npz":
            np.savez(file, **contents)
        else:
            import scipy.io

            # MATLAB pads and drops singleton axes, so the true number of axes goes along.
            ranks = [arrays[name].ndim if name in arrays else -1 for name in _NAMES]
            scipy.io.savemat(file, contents | {"ranks": ranks})


def _write_csv(file: Any, arrays: dict[str, np.ndarray]) -> None:
    discrete = "states" in arrays
    if not discrete and not arrays["phi"].any():
        raise ValueError("a solution without a RIS has no states for a .csv; write .npz or .mat")
    rows = (arrays["states"] if discrete else np.angle(arrays["phi"])).reshape(-1, arrays["phi"].shape[-1])
    names = [f"{'state' if discrete else 'phase_rad'}_{n}" for n in range(rows.shape[1])]
    # One line that is a comment to numpy.loadtxt and a header to everything else.
    names[0] += f" (risbf format {FORMAT_VERSION})"
    np.savetxt(file, rows, "%d" if discrete else "%.9g", ",", header=",".join(names))


def read_solution(path: PathLike) -> Solution:
    """Read a .npz or .mat file that `write_solution` or `risbf solve --out` wrote."""
    path = existing(path)
    with open_contents(path) as contents, parsing(path):
        present = contents.variables
        if not {"format_version", "precoder", "phi", "relaxed", "rate", "iterations"} <= present.keys():
            raise RefusedError("not a risbf result file")
        version = int(np.real(present["format_version"]().load()).item())
        if version > FORMAT_VERSION:
            raise RefusedError(
                f"format version {version} is newer than this release reads; upgrade risbf-torch"
            )
        names = _NAMES[:-1] if version == 1 else _NAMES
        variables = {name: present[name]() for name in names if name in present}
        check_memory(str(path), sum(variable.n_bytes for variable in variables.values()))
        arrays = {name: variable.load() for name, variable in variables.items() if 0 not in variable.shape}
        if contents.matlab:
            ranks = dict(zip(names, np.ravel(present["ranks"]().load()).astype(int), strict=True))
            arrays = {name: _with_rank(array, ranks[name]) for name, array in arrays.items()}
        values: dict[str, Any] = {"states": None} | {
            name: torch.tensor(array) for name, array in arrays.items()
        }
        return Solution(**values)


def _with_rank(array: np.ndarray, rank: int) -> np.ndarray:
    if rank < 2:
        return array.reshape((-1,) * rank)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))
