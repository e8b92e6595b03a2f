"""A panel whose states were measured or simulated over frequency."""

from __future__ import annotations

import csv
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.alphabet import MAX_BITS
from risbf_torch.core.panel import Panel
from risbf_torch.io import touchstone
from risbf_torch.io.alphabet import MeasuredState, doubts, table_states
from risbf_torch.io.disk import PathLike, existing
from risbf_torch.io.table import parse
from risbf_torch.io.text import read_text

FREQUENCY_SLACK = 2e-7  # of a frequency at the end of a sweep, which may have been through single precision


def read_panel(
    files: PathLike | Iterable[PathLike],
    frequencies: Tensor | ArrayLike | None = None,
    *,
    parameter: str | None = None,
    metal: PathLike | None = None,
    empty: PathLike | None = None,
    shape: tuple[int, int] | None = None,
    groups: str | Tensor | ArrayLike | None = None,
    stuck: Mapping[int, complex] | None = None,
    report: Callable[[str], object] | None = print,
) -> Panel:
    """Read a panel's states, interpolating their amplitude and phase onto `frequencies`.

    Args:
        files: One table of all the states; or a Touchstone file or table for each, in the states' order.
        frequencies: In hertz, not offsets from the carrier: one, or [n_subcarriers]. It may be left out
            if the files have only one.
        parameter: Which S-parameter of Touchstone files; "S11" by default. Files with another reference
            impedance than the first are converted to it, with a warning.
        metal, empty: The same measurement of a metal plate, and of nothing. Each state becomes
            (S - S_empty) / (S_metal - S_empty), with S_metal - S_empty = 1 if there is no plate.
        shape, groups, stuck: As in `Panel`.
        report: Called with the states in their order. With None, each doubt is a `UserWarning`.
    """
    if isinstance(files, set | frozenset | Mapping) or not isinstance(files, Iterable | os.PathLike):
        raise ValueError(f"files must be a path, or a list in the states' order, got {type(files).__name__}")
    paths = [existing(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)]
    notes: list[str] = []
    reader = _Reader(parameter, notes)
    states = reader.states(paths[0]) if len(paths) == 1 else [reader.one_state(path) for path in paths]
    if not 2 <= len(states) <= 2**MAX_BITS:
        raise ValueError(
            f"a panel needs 2 to {2**MAX_BITS} states, got {len(states)}; give one Touchstone file for each, "
            "or one table of them all"
        )
    given = {"metal": metal, "empty": empty}
    references = {key: reader.one_state(existing(path)) for key, path in given.items() if path is not None}
    hertz = _frequencies(frequencies, [*states, *references.values()])
    if frequencies is not None and all(state.hertz is None for state in states):
        notes.append("the states were given without a frequency, and are the same at all of them")
    numbers = [_number_in(path) for path in paths]
    if None not in numbers and paths == sorted(paths) and numbers != sorted(numbers, key=lambda n: n or 0):
        notes.append(
            "the files are sorted as text, not by the numbers in their names; check the states' order"
        )

    table = np.stack([_calibrated(state, references, hertz) for state in states], -1)
    notes += doubts(table)
    panel = Panel(states=table[:, None], shape=shape, groups=groups, stuck=stuck)
    if report is not None:
        report("\n  ".join(_describe(states, table, hertz) + notes))
    for note in notes if report is None else ():
        warnings.warn(note, stacklevel=2)
    return panel


class _Reader:
    """Reads files of states, with every Touchstone file relative to the reference impedance of the first."""

    def __init__(self, parameter: str | None, notes: list[str]) -> None:
        match = re.fullmatch(
            r"s?([1-9])([1-9])|s?\(?([1-9]\d*)[,_] ?([1-9]\d*)\)?", str(parameter or "s11").lower()
        )
        if not match:
            raise ValueError(
                f"parameter must be like 'S11' or 'S21', or 'S10,12' for many ports; got {parameter!r}"
            )
        self._ports = [int(port) for port in match.groups() if port]
        self._parameter, self._notes = parameter, notes
        self._first: tuple[Path, touchstone.Scattering] | None = None

    def states(self, path: Path) -> list[MeasuredState]:
        try:
            text = read_text(path)
            if touchstone.is_touchstone(path.name, text):
                found = [self._state(self._converted(path, touchstone.read_scattering(path.name, text)))]
            elif self._parameter is not None:
                raise ValueError(
                    f"parameter={self._parameter!r} is for Touchstone files, and this is a table"
                )
            else:
                table = parse(text)
                found, unclear = table_states(table)
                self._notes += [f"{path.name}: {doubt}" for doubt in unclear]
                self._notes += [
                    f"line {row.line} of {path.name} is a summary, and was left out" for row in table.left_out
                ]
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}") from error
        return [replace(state, label=f"{path.name}, {state.label}") for state in found]

    def one_state(self, path: Path) -> MeasuredState:
        found = self.states(path)
        if len(found) != 1:
            raise ValueError(f"{path}: holds {len(found)} states, where each of several files must hold one")
        return found[0]

    def _state(self, network: touchstone.Scattering) -> MeasuredState:
        (receiver, source), n_ports = self._ports, network.matrices.shape[1]
        if max(self._ports) > n_ports:
            raise ValueError(f"parameter needs port {max(self._ports)}, but the file has only {n_ports}")
        values = network.matrices[:, receiver - 1, source - 1]
        if not np.isfinite(values).all():
            raise ValueError(f"the value at {network.hertz[np.isfinite(values).argmin()]:g} Hz is not finite")
        return MeasuredState(f"S{receiver}{source}", network.hertz, values)

    def _converted(self, path: Path, network: touchstone.Scattering) -> touchstone.Scattering:
        """`network` relative to the first file's reference impedances, on the ports that both have."""
        self._state(network)  # refuses a missing port or value before anything is converted
        name, first = self._first = self._first or (path, network)
        if first.ohms is None and network.ohms is None:
            return network
        if first.ohms is not None and network.ohms is not None:
            ohms, order = network.ohms.copy(), np.argsort(first.hertz)
            for port in range(min(ohms.shape[1], first.ohms.shape[1])):
                ohms[:, port] = np.interp(network.hertz, first.hertz[order], first.ohms[order, port])
            if network.has_reference(ohms):
                return network
            converted, outcome = network.renormalised(ohms), "was converted to the latter"
        else:
            converted, outcome = network, "could not be converted; export both with one reference"
        self._notes.append(
            f"{path.name} is relative to {network.describe_reference()} and {name.name} to "
            f"{first.describe_reference()}; it {outcome}"
        )
        return converted


def _number_in(path: Path) -> float | None:
    """The last number in a file's name, such as a bias voltage."""
    numbers = re.findall(r"\d+(?:\.\d+)?", path.stem)
    return float(numbers[-1]) if numbers else None


def _frequencies(frequencies: Tensor | ArrayLike | None, known: list[MeasuredState]) -> np.ndarray:
    """The frequencies to read, [n]; none if no file has any, so that the states do not vary."""
    points = np.unique(np.concatenate([[], *(each.hertz for each in known if each.hertz is not None)]))
    if frequencies is None:
        if len(points) and points[-1] - points[0] > FREQUENCY_SLACK * points[-1]:
            raise ValueError(
                f"the states are known from {format_hertz(points[0])} to {format_hertz(points[-1])}; "
                "give frequencies in hertz: the carrier, or each subcarrier (--frequencies)"
            )
        return points[:1]
    hertz = checks.tensor("frequencies", frequencies).numpy(force=True)
    if hertz.ndim > 1 or not hertz.size or hertz.dtype.kind not in "iuf" or not np.isfinite(hertz).all():
        raise ValueError(
            f"frequencies must be finite and real, one or [n_subcarriers]; got {hertz.dtype} "
            f"{list(hertz.shape)}"
        )
    return hertz.astype(float).ravel() if len(points) else points


def _calibrated(state: MeasuredState, references: dict[str, MeasuredState], hertz: np.ndarray) -> np.ndarray:
    """The state at `hertz`, relative to the references."""
    # The path's delay turns raw data quickly, so it is divided out first where the sweeps allow.
    first = all(np.array_equal(each.hertz, state.hertz) for each in references.values())  # type: ignore[arg-type]
    # Phases that a file unwraps need no such help.
    first = first and any(each.radians is None for each in (state, *references.values()))
    values = {
        key: each.values if first else _at(each, hertz) for key, each in (references | {"": state}).items()
    }
    empty = values.get("empty", 0)
    with np.errstate(all="ignore"):
        relative = (values[""] - empty) / (values["metal"] - empty if "metal" in values else 1)
        result = _at(replace(state, values=relative, radians=None), hertz) if first else relative
    if not np.isfinite(result).all():
        raise ValueError("metal must differ from empty, and from 0, at every frequency that is read")
    return result


def _at(state: MeasuredState, hertz: np.ndarray) -> np.ndarray:
    """The state at `hertz`, with its amplitude and its unwrapped phase interpolated linearly."""
    if state.hertz is None:
        return state.values.repeat(max(len(hertz), 1))
    order = np.argsort(state.hertz, kind="stable")
    known, values = state.hertz[order], state.values[order]
    outside = hertz[(hertz < known[0] * (1 - FREQUENCY_SLACK)) | (hertz > known[-1] * (1 + FREQUENCY_SLACK))]
    if len(outside):
        raise ValueError(
            f"frequencies must lie within the {format_hertz(known[0])} to {format_hertz(known[-1])} of "
            f"{state.label}, got {format_hertz(outside[0])}, outside that range; give them in hertz, with "
            "the carrier added"
        )
    # Between coarse points, a straight line in the complex plane would lose amplitude that is there.
    has_phase = (values != 0) & np.isfinite(values)
    if not has_phase.any():
        return values[:1].repeat(len(hertz))
    radians = (
        np.unwrap(np.angle(values[has_phase])) if state.radians is None else state.radians[order][has_phase]
    )
    phase = np.interp(hertz, known[has_phase], radians)
    return np.interp(hertz, known, abs(values)) * np.exp(1j * phase)


def format_hertz(hertz: float) -> str:
    scale, unit = (1e9, "GHz") if abs(hertz) >= 1e9 else (1e6, "MHz") if abs(hertz) >= 1e6 else (1, "Hz")
    return f"{hertz / scale:.9g} {unit}"


def _describe(states: list[MeasuredState], table: np.ndarray, hertz: np.ndarray) -> list[str]:
    middle = len(table) // 2
    where = f" at {format_hertz(hertz[middle])}" if len(hertz) else ""
    if len(hertz) > 1:
        span = f"{format_hertz(hertz.min())} to {format_hertz(hertz.max())}"
        where = f" at {len(hertz)} frequencies from {span}, shown{where}"
    return [f"{len(states)} states{where}"] + [
        f"state {index}: amplitude {abs(value):.3f}, phase {math.degrees(np.angle(value)):.1f} degrees "
        f"({state.label})"
        for index, (state, value) in enumerate(zip(states, table[middle], strict=True))
    ]
