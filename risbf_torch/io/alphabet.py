"""The values in a table of states, and their order."""

from __future__ import annotations

import csv
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.alphabet import MAX_BITS
from risbf_torch.io.disk import PathLike, existing
from risbf_torch.io.table import HERTZ, LOSS, NUMBER, STATE, UNITS, Row, Table, parse, words
from risbf_torch.io.text import read_text

_OTHER_SCALE = {"pi", "power", "squared", "efficiency", "reflectance", "percent"}
_MAX_NAME_COLUMNS = 10  # 256 states need eight columns of bits
_LOSS_INITIALS = {"il", "rl"}  # insertion and return loss, which are written with either sign
_IMPEDANCE = {"z", "y", "zin", "ohm", "ohms", "impedance", "admittance"}


@dataclass(frozen=True)
class MeasuredState:
    """One state over frequency.

    Attributes:
        label: What its file calls it.
        hertz: [n_points]; None if the file gives no frequency, and then one value.
        values: [n_points], complex.
        radians: [n_points], their phases, if the file gives them unwrapped.
    """

    label: str
    hertz: np.ndarray | None
    values: np.ndarray
    radians: np.ndarray | None = None


def read_alphabet(path: PathLike) -> Tensor:
    """The complex states [n_states] of a CSV with amplitudes and phases, or real and imaginary parts.

    The header gives the units: dB or linear, and degrees or radians. State 0 is the first row,
    unless a column called "state" numbers the rows in another order.
    """
    path = existing(path)
    try:
        table = parse(read_text(path))
        for i in table.frequency_columns:
            if len({_plain_number(row.cell(i)) for row in table.rows} - {""}) > 1:
                raise ValueError(
                    f"the column {table.header[i]!r} has several frequencies; keep the rows of one only, "
                    "or read it with read_panel (--states)"
                )
        states = _values(table)
        if not 2 <= len(states) <= 2**MAX_BITS:
            raise ValueError(f"an alphabet needs 2 to {2**MAX_BITS} states, got {len(states)}")
        states = states[_order(table, table.rows)]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error
    for note in doubts(states):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return torch.from_numpy(states)


def doubts(states: np.ndarray) -> list[str]:
    """A warning if the states amplify, which suggests that a loss was taken for a gain."""
    peak = abs(states).max()
    return [f"the amplitude reaches {peak:.3g}, more than a passive element reflects"] if peak > 1.05 else []


def table_states(table: Table) -> tuple[list[MeasuredState], list[str]]:
    """Each state of a table, in order, and the doubts about which rows belong together."""
    values, hertz = _values(table), _hertz(table)
    points = (np.zeros(len(values)) if hertz is None else hertz).tolist()
    groups, columns = _by_state(table, points)
    firsts = [table.rows[group[0]] for group in groups]
    found = []
    for number in _order(table, firsts):
        row, group = firsts[number], groups[number]
        label = ", ".join(f"{table.header[i]} {row.cell(i)}".strip() for i in columns) or f"line {row.line}"
        radians = _unwrapped(table, [table.rows[i] for i in group])
        found.append(MeasuredState(label, None if hertz is None else hertz[group], values[group], radians))
    return found, [] if columns else _unmatched_names(table, groups, points)


def _unwrapped(table: Table, rows: list[Row]) -> np.ndarray | None:
    """The phases of `rows` in radians, if their title or their span shows that they count whole turns."""
    if (column := table.values.get("phase")) is None:
        return None
    title = table.header[column]
    unit = _unit(title, "phase")
    radians = np.array([_number(row, column, title, unit) for row in rows])
    radians = np.radians(radians) if unit == "degrees" else radians
    return radians if "unwrap" in title.lower() or np.ptp(radians) > 2.01 * math.pi else None


def _by_state(table: Table, points: list[float]) -> tuple[list[list[int]], tuple[int, ...]]:
    """The rows of each state, and the columns that name the states. `points` are the rows' frequencies.

    Without such columns, the first row at each frequency is the first state, and so on.
    """
    named = [i for names in STATE for i in table.titled(names)]
    candidates = list(dict.fromkeys([*named, *(i for i in table.others if i not in table.frequency_columns)]))
    labels = {i: [_plain_number(row.cell(i)) for row in table.rows] for i in candidates}
    candidates = [i for i in candidates if all(labels[i])]
    several, required = len(set(points)) > 1, table.titled(STATE[0] | STATE[1])
    # A running number, or another measured quantity, names no state over several frequencies.
    repeating = [i for i in candidates if min(Counter(labels[i]).values()) > 1][:_MAX_NAME_COLUMNS]
    singles = [(i,) for i in candidates if not several or i in repeating or i in required]
    joint = (itertools.combinations(repeating, count) for count in range(2, len(repeating) + 1))
    for columns in itertools.chain(singles, *joint):
        names = list(zip(*(labels[i] for i in columns), strict=True))
        if len(set(zip(names, points, strict=True))) < len(points):
            continue
        groups = _grouped(names)
        if not several or (set(columns) <= set(required) if required else min(map(len, groups)) > 1):
            return groups, columns
    if several and required:
        raise ValueError(
            f"the column {table.header[required[0]]!r} must name each state once at each frequency"
        )
    by_point = _grouped(points)
    if len({len(group) for group in by_point}) > 1:
        raise ValueError("the frequencies have unequal numbers of rows; add a column called state")
    return [list(group) for group in zip(*by_point, strict=True)], ()


def _unmatched_names(table: Table, groups: list[list[int]], points: list[float]) -> list[str]:
    """A doubt, if rows that were matched by position differ in a column that looks like a state's name."""
    for i in (i for i in table.others if i not in table.frequency_columns):
        labels = [_plain_number(row.cell(i)) for row in table.rows]
        like_a_name = all(labels) and len(set(labels)) <= len(groups)
        within_a_frequency = any(len({labels[row] for row in rows}) > 1 for rows in _grouped(points))
        if (
            like_a_name
            and within_a_frequency
            and any(len({labels[row] for row in rows}) > 1 for rows in groups)
        ):
            return [
                f"the rows were matched across frequencies by position, though they differ in "
                f"{table.header[i]!r}; add a column called state"
            ]
    return []


def _grouped(keys: Sequence[Hashable]) -> list[list[int]]:
    """The indices of each distinct key, in the order of first appearance."""
    groups: dict[object, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _hertz(table: Table) -> np.ndarray | None:
    """The frequency of each row, if the table has a column for it."""
    columns = [i for i in table.frequency_columns if any(row.cell(i) for row in table.rows)]
    columns = [i for i in columns if len({row.cell(i) for row in table.rows}) > 1] or columns
    if not columns:
        return None
    title, hertz = table.header[columns[0]], []
    stated = words(title) & HERTZ.keys()
    for row in table.rows:
        if not (match := NUMBER.fullmatch(row.cell(columns[0]))):
            raise ValueError(f"line {row.line}: {title!r} must be a number, got {row.cell(columns[0])!r}")
        units = stated | ({match[2].lower()} if match[2] else set())
        if len(units) != 1 or not units <= HERTZ.keys():
            raise ValueError(f"the unit of the column {title!r} is unclear; call it 'frequency (GHz)', say")
        hertz.append(float(match[1].replace(",", ".")) * HERTZ[units.pop()])
    return np.array(hertz)


def _unit(title: str, kind: str) -> str:
    """The unit that a column's title gives: dB or linear for an amplitude, degrees or radians for a phase."""
    own = words(title)
    scaled = own & _OTHER_SCALE or re.search(r"[π%^]|\|2|\*\*", title)
    if kind not in UNITS:
        if scaled or own & (_IMPEDANCE | {"db"}) or "\u03a9" in title:
            raise ValueError(f"the column {title!r} must hold the {kind} part of the reflection coefficient")
        return "linear"
    units = {unit for word, unit in UNITS[kind].items() if word in own}
    if len(units) != 1 or scaled:
        choices = ("dB", "linear") if kind == "amplitude" else ("deg", "rad")
        wanted = " or ".join(f"'{kind} ({choice})'" for choice in choices)
        raise ValueError(f"the unit of the column {title!r} is unclear; call it {wanted}")
    return units.pop()


def _number(row: Row, column: int, title: str, unit: str) -> float:
    cell = row.cell(column)
    if unit == "dB" and cell.lower() in ("-inf", "-infinity"):
        return -math.inf
    match = NUMBER.fullmatch(cell)
    suffix = match and match[2] and match[2].lower().replace("°", "deg")
    if not match or (suffix and not unit.lower().startswith(suffix)):
        raise ValueError(f"line {row.line}: {title!r} must be a number, got {cell!r}")
    return float(match[1].replace(",", "."))


def _values(table: Table) -> np.ndarray:
    """The complex value of each row."""
    titles = [table.header[i] for i in table.values.values()]
    units = [_unit(title, kind) for title, kind in zip(titles, table.values, strict=True)]
    columns = list(zip(table.values.values(), titles, units, strict=True))
    first, second = (
        np.array([[_number(row, *each) for each in columns] for row in table.rows]).reshape(-1, 2).T
    )
    with np.errstate(all="ignore"):
        values = first + 1j * second if "real" in table.values else _polar(first, second, titles, units)
    if not np.isfinite(values).all():
        raise ValueError(
            f"line {table.rows[int(np.isfinite(values).argmin())].line}: the state is not finite"
        )
    return values


def _polar(sizes: np.ndarray, angles: np.ndarray, titles: list[str], units: list[str]) -> np.ndarray:
    """Complex values from the amplitudes or losses `sizes` and the phases `angles`."""
    if words(titles[0]) & LOSS or (
        words(titles[0]) & _LOSS_INITIALS and units[0] == "dB" and sizes.sum() > 0
    ):
        if units[0] != "dB" or (sizes < 0).any():
            raise ValueError(
                f"the sign of {titles[0]!r} is unclear; give a loss in positive dB, or 'amplitude (dB)'"
            )
        sizes = -sizes
    if units[0] == "linear" and (sizes < 0).any():
        raise ValueError(f"{titles[0]!r} has the negative value {sizes.min():g}; is it in dB?")
    if units[1] == "radians" and (abs(angles) > 4 * math.pi + 0.1).any():
        raise ValueError(f"{titles[1]!r} reaches {abs(angles).max():g}, over two turns; is it in degrees?")
    sizes = 10 ** (sizes / 20) if units[0] == "dB" else sizes
    return sizes * np.exp(1j * (np.radians(angles) if units[1] == "degrees" else angles))


def _plain_number(cell: str) -> str:
    """A number without the spare decimals or the exponent that an export gave it."""
    if cell.isdecimal() or not (match := NUMBER.fullmatch(cell)):
        return cell
    value = float(match[1].replace(",", "."))
    return str(int(value)) if value.is_integer() else str(value)


def _order(table: Table, rows: list[Row]) -> list[int]:
    """The rows in the order of their state numbers, where those count from 0 or 1; else as they stand."""
    for i in itertools.chain.from_iterable(map(table.titled, STATE)):
        title, labels = table.header[i], [_plain_number(row.cell(i)) for row in rows]
        if not all(label.isdecimal() for label in labels):
            continue
        for base in (10, 2) if set("".join(labels)) <= {"0", "1"} else (10,):
            numbers = [int(label, base) for label in labels]
            if len(set(numbers)) < len(numbers):
                if _named_jointly(table, rows):
                    break
                raise ValueError(f"the column {title!r} repeats a state; keep the rows of one frequency only")
            if min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1:
                return sorted(range(len(rows)), key=numbers.__getitem__)
    return list(range(len(rows)))


def _named_jointly(table: Table, rows: list[Row]) -> bool:
    """Whether several columns that are each called a state, as for two diodes, tell `rows` apart."""
    columns = table.titled(STATE[0] | STATE[1])
    names = {tuple(_plain_number(row.cell(i)) for i in columns) for row in rows}
    return len(columns) > 1 and len(names) == len(rows)
