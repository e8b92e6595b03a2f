"""Result files: a solution, and the settings that gave it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch

from risbf_torch.core.solution import Solution
from risbf_torch.io.containers import read_arrays
from risbf_torch.io.disk import PathLike, atomic, check_folder, check_target, existing, parsing, save_arrays

__all__ = ["check_folder", "check_target", "read_solution", "write_solution"]

FORMAT_VERSION = 3
# The name in the file of each field of `Solution`, in the order of the file's `ranks`. A file's snr_db is the
# setting at which it was solved, so what `least_power` found has another name.
_STORED = {
    name: name
    for name in ("precoder", "states", "phi", "relaxed", "rate", "iterations", "history", "user_rates")
} | {"expected_rate": "expected_rate", "snr_db": "least_snr_db", "transmission": "transmission"}
_N_FIELDS = {1: 7, 2: 8, 3: 11}  # how many of those each format has
_ALWAYS = {"format_version", "precoder", "phi", "relaxed", "rate", "iterations"}


def write_solution(path: PathLike, solution: Solution, **settings: Any) -> None:
    """Write .npz or .mat (everything), or .csv (one row of states for each channel), atomically.

    Args:
        path: The file, whose suffix picks the format.
        solution: What to write.
        settings: Numbers, arrays or strings to store beside it, such as `snr_db`. None is stored as an
            empty array. A .csv omits them.
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, got {type(solution).__name__}")
    path = check_target(path)
    arrays = {_STORED[name]: x.numpy(force=True) for name, x in vars(solution).items() if x is not None}
    extras = {key: np.asarray([] if value is None else value) for key, value in settings.items()}
    # The names that format 3 added stay free for settings, unless the solution has those fields.
    reserved = {*arrays, *list(_STORED)[: _N_FIELDS[2]], "format_version", "ranks", "file", "allow_pickle"}
    for key, value in extras.items():
        if key in reserved or value.dtype.hasobject:
            raise ValueError(f"the setting {key} must have a name of its own and hold numbers or text")
    if path.suffix.lower() == ".csv":
        _write_csv(path, arrays)
        return
    if "least_snr_db" in arrays:
        extras.setdefault("snr_db", arrays["least_snr_db"])
    # MATLAB pads and drops axes of size 1, so the number of axes goes along; -1 marks an absent field.
    ranks = [arrays[name].ndim if name in arrays else -1 for name in _STORED.values()]
    described = {"format_version": FORMAT_VERSION, "ranks": ranks}
    save_arrays(path, {"states": np.zeros(0, np.int64)} | arrays | extras | described)


def _write_csv(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """The states or the phases, and then the expected rate, the least SNR and the transmission, if any."""
    discrete = "states" in arrays
    n_ris = arrays["states" if discrete else "phi"].shape[-1]
    if not discrete and not arrays["phi"].any():
        raise ValueError("a solution without a RIS has no states for a .csv; write .npz or .mat")
    rows = (arrays["states"] if discrete else np.angle(arrays["phi"])).reshape(-1, n_ris)
    columns = {f"{'state' if discrete else 'phase_rad'}_{n}": rows[:, n] for n in range(n_ris)}
    for name in ("expected_rate", "least_snr_db"):
        if name in arrays:
            columns[name] = arrays[name].ravel().repeat(len(rows) // arrays[name].size)
    if "transmission" in arrays:
        # Where it varies with frequency, the subcarriers follow each other.
        for n, values in enumerate(arrays["transmission"].reshape(len(rows), -1).T):
            columns |= {f"transmission_real_{n}": values.real, f"transmission_imag_{n}": values.imag}
    # One line that is a comment to numpy.loadtxt and a header to everything else.
    first, *others = columns
    header = ",".join([f"{first} (risbf format {FORMAT_VERSION})", *others])
    with atomic(path) as file:
        np.savetxt(file, np.column_stack(list(columns.values())), "%.9g", ",", header=header)


def read_solution(path: PathLike) -> Solution:
    """Read a .npz or .mat file that `write_solution` or `risbf solve --out` wrote, in any release."""
    path = existing(path)
    described, matlab = read_arrays(path, ["format_version", "ranks"])
    if "format_version" not in described:
        raise ValueError(f"{path}: not a risbf result file")
    with parsing(path):
        version = int(np.real(described["format_version"]).item())
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path}: format version {version} is newer than this release reads; upgrade risbf-torch"
        )
    with parsing(path):
        names = list(_STORED.values())[: _N_FIELDS[version]]
        # Before format 3, only a .mat file had ranks.
        has_ranks = matlab or version > 2
        ranks = dict(zip(names, described["ranks"].ravel().astype(int), strict=True)) if has_ranks else {}
    arrays, _ = read_arrays(path, [name for name in names if ranks.get(name, 0) >= 0])
    if not {*arrays, *described} >= _ALWAYS:
        raise ValueError(f"{path}: not a risbf result file")
    with parsing(path):
        values: dict[str, Any] = {"states": None} | {
            field: torch.tensor(_with_rank(arrays[name], ranks[name]) if matlab else arrays[name])
            for field, name in _STORED.items()
            if name in arrays and arrays[name].size
        }
        return Solution(**values)


def _with_rank(array: np.ndarray, rank: int) -> np.ndarray:
    """An array from MATLAB, with the `rank` axes that it had."""
    if rank < 2:
        return array.reshape((-1,) * rank)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))
