"""A measured table of states, from a CSV as spreadsheets and instruments save it."""

from __future__ import annotations

import codecs
import csv
import itertools
import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from risbf_torch.core.alphabet import MAX_BITS
from risbf_torch.io.disk import PathLike, existing

_MAX_BYTES = 2**20
_AMPLITUDE = {"amplitude", "amplitudes", "amp", "ampl", "magnitude", "mag", "abs", "modulus", "gain", "beta"}
_LOSS = {"loss", "attenuation"}
_PHASE = {"phase", "phases", "angle", "ang", "arg", "theta"}
_STATE = ({"state", "states"}, {"code", "codes"}, {"index"})  # the first that numbers the rows counts
_FREQUENCY = {"frequency", "freq", "hz", "khz", "mhz", "ghz"}
_OTHER_SCALE = {"pi", "power", "squared", "efficiency", "reflectance", "percent"}
_UNITS = {
    "amplitude": {"db": "dB", "decibel": "dB", "decibels": "dB", "linear": "linear", "lin": "linear"},
    "phase": dict.fromkeys(("deg", "degs", "degree", "degrees"), "degrees")
    | dict.fromkeys(("rad", "radian", "radians"), "radians"),
}
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(db|°|deg|rad)?", re.IGNORECASE)

Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True)
class _Column:
    index: int
    title: str
    unit: str


def read_alphabet(path: PathLike) -> Tensor:
    """The complex states [n_states] of a CSV with an amplitude and a phase column.

    The header gives the units: dB or linear, and degrees or radians. State 0 is the first row,
    unless a column called "state" numbers the rows in another order.
    """
    path = existing(path)
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError(f"too large for a table of at most {2**MAX_BITS} states")
        return torch.from_numpy(_states(_decode(path.read_bytes())))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook; save the sheet as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", "replace")  # the code page matters only for the degree sign
    text = text.replace("\u00ba", "°").replace("\u02da", "°").replace("\u2212", "-").replace("\u2013", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))


def _words(title: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?=dB)", " ", title.replace("°", " deg "))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def _columns(header: list[str]) -> tuple[list[int], list[int]]:
    """The indices of the amplitude columns and of the phase columns."""
    words = [_words(title) for title in header]
    phase = [i for i, each in enumerate(words) if each & _PHASE or each & _UNITS["phase"].keys()]
    amplitude = [
        i for i, each in enumerate(words) if each & (_AMPLITUDE | _LOSS) or each & _UNITS["amplitude"].keys()
    ]
    return [i for i in amplitude if i not in phase], [i for i in phase if not words[i] & _AMPLITUDE]


def _table(text: str) -> tuple[list[str], list[Row]]:
    """The header, with any row of units merged in, and the rows below it."""
    lines = text.splitlines()
    for delimiter in ";\t,| ":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
        # A title may mention amplitude and phase too: the header is the one with numbers below it.
        named = [i for i, (_, row) in enumerate(rows) if all(_columns(row))]
        for i in named:
            header, below = (
                rows[i][1],
                [row for row in rows[i + 1 :] if not row[1][0].startswith(("#", "!", "%"))],
            )
            known = _UNITS["amplitude"].keys() | _UNITS["phase"].keys()
            if (
                below
                and _words(" ".join(below[0][1])) <= known
                and not re.search(r"\d", "".join(below[0][1]))
            ):
                units = below.pop(0)[1] + [""] * len(header)
                header = [f"{title} {unit}".strip() for title, unit in zip(header, units, strict=False)]
            if below and any(_NUMBER.fullmatch(cell) for cell in below[0][1]):
                return header, below[:-1] if below[-1][1][0].upper() == "END" else below
    raise ValueError(
        "found no header with an amplitude and a phase column above rows of numbers; "
        "begin the table with, for example: amplitude (dB),phase (deg)"
    )


def _column(header: list[str], indices: list[int], kind: str) -> _Column:
    if len(indices) > 1:
        raise ValueError(
            f"more than one {kind} column ({', '.join(repr(header[i]) for i in indices)}); keep one"
        )
    title = header[indices[0]]
    units = {unit for word, unit in _UNITS[kind].items() if word in _words(title)}
    if len(units) != 1 or _words(title) & _OTHER_SCALE or re.search(r"[π%^]|\|2|\*\*", title):
        choices = (
            "'amplitude (dB)' or 'amplitude (linear)'"
            if kind == "amplitude"
            else "'phase (deg)' or 'phase (rad)'"
        )
        raise ValueError(f"the unit of the column {title!r} is unclear; call it {choices}")
    return _Column(indices[0], title, units.pop())


def _value(row: Row, column: _Column) -> float:
    line, cells = row
    cell = cells[column.index].lstrip("'") if column.index < len(cells) else ""
    if column.unit == "dB" and cell.lower() in ("-inf", "-infinity"):
        return -math.inf
    match = _NUMBER.fullmatch(cell)
    suffix = match and match[2] and _words(match[2]).pop()
    if not match or (suffix and not column.unit.lower().startswith(suffix)):
        raise ValueError(f"line {line}: {column.title!r} must be a number, got {cell!r}")
    return float(match[1].replace(",", "."))


def _states(text: str) -> np.ndarray:
    header, rows = _table(text)
    amplitude, phase = (_column(header, at, kind) for at, kind in zip(_columns(header), _UNITS, strict=True))
    width = max(i for i, title in enumerate(header) if title) + 1
    for line, cells in rows:
        if any(cells[width:]):
            raise ValueError(
                f"line {line} has more cells than the header; with decimal commas, separate by semicolons"
            )
    for i, title in enumerate(header):
        varies = len({cells[i] for _, cells in rows if cells[i:] and cells[i]}) > 1
        if varies and i not in (amplitude.index, phase.index) and _words(title) & _FREQUENCY:
            raise ValueError(f"the column {title!r} has several frequencies; keep the rows of one only")
    sizes, angles = (np.array([_value(row, column) for row in rows]) for column in (amplitude, phase))
    if not 2 <= len(rows) <= 2**MAX_BITS:
        raise ValueError(f"an alphabet needs 2 to {2**MAX_BITS} states, got {len(rows)}")

    if _words(amplitude.title) & _LOSS:
        if amplitude.unit != "dB" or (sizes < 0).any():
            raise ValueError(
                f"the sign of {amplitude.title!r} is unclear; give a loss in positive dB, or 'amplitude (dB)'"
            )
        sizes = -sizes
    if amplitude.unit == "linear" and (sizes < 0).any():
        raise ValueError(f"{amplitude.title!r} has the negative value {sizes.min():g}; is it in dB?")
    if phase.unit == "radians" and abs(angles).max() > 4 * math.pi + 0.1:
        raise ValueError(f"{phase.title!r} reaches {abs(angles).max():g}, over two turns; is it in degrees?")
    with np.errstate(all="ignore"):
        sizes = 10 ** (sizes / 20) if amplitude.unit == "dB" else sizes
        states = sizes * np.exp(1j * (np.radians(angles) if phase.unit == "degrees" else angles))
    if not np.isfinite(states).all():
        raise ValueError(f"line {rows[int(np.isfinite(states).argmin())][0]}: the state is not finite")
    return states[_order(header, rows, (amplitude.index, phase.index))]


def _whole(cell: str) -> str:
    """A whole number without the decimals or the exponent that an export gave it."""
    if cell.isdecimal() or not (match := _NUMBER.fullmatch(cell)):
        return cell
    value = float(match[1].replace(",", "."))
    return str(int(value)) if value.is_integer() else cell


def _order(header: list[str], rows: list[Row], taken: tuple[int, int]) -> list[int]:
    """The rows in the order of their state numbers, where those count from 0 or 1; else as they stand."""
    for names, (i, title) in itertools.product(_STATE, enumerate(header)):
        labels = [_whole(cells[i]) if i < len(cells) else "" for _, cells in rows]
        if i in taken or not _words(title) & names or not all(label.isdecimal() for label in labels):
            continue
        for base in (10, 2) if set("".join(labels)) <= {"0", "1"} else (10,):
            numbers = [int(label, base) for label in labels]
            if len(set(numbers)) < len(numbers):
                raise ValueError(f"the column {title!r} repeats a state; keep the rows of one frequency only")
            if min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1:
                return sorted(range(len(rows)), key=numbers.__getitem__)
    return list(range(len(rows)))
