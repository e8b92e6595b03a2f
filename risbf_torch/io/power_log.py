"""Read a log of patterns and power readings, as a testbed or a spreadsheet saved it, and add to it."""

from __future__ import annotations

import csv
import math
import os
import re
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.io import table
from risbf_torch.io.controller import check_has_states, panel_size
from risbf_torch.io.disk import PathLike, existing
from risbf_torch.io.power_patterns import PATTERN_WORDS, Notation, PatternReader, is_packed, numbered_columns
from risbf_torch.io.table import Row, words
from risbf_torch.io.text import read_text

HEADER = ("pattern", "power_db", "time")  # of the logs that `tune` begins

_POWER = {
    "dbm",
    "db",
    "dbfs",
    "dbw",
    "power",
    "pwr",
    "rss",
    "rssi",
    "rsrp",
    "level",
    "reading",
    "snr",
    "sinr",
}
_NOT_RECEIVED = {"tx", "transmit", "transmitted", "generator", "noise", "std", "stdev", "deviation", "ref"}
_NOT_RECEIVED |= {"reference", "attenuation", "predicted", "time", "timestamp", "id", "number", "no"}
_LINEAR = {"w", "mw", "uw", "nw", "watt", "watts", "linear", "lin", "v", "mv", "volt", "volts"}
_UNITS = {"db", "dbm", "dbfs", "dbw", "hex", "s", "ms", "hz", *_LINEAR}
_READING = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(?:db(?:m|fs|w)?)?", re.IGNORECASE)
_MISSED = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|none|null|-+|\?|err(or)?|timeout", re.IGNORECASE)
_HEADER_WITHIN = 1000  # rows
_SYNC_SECONDS = 0.25
MAX_DB = 1000  # instruments report a missed reading as a huge number, such as 9.91e37


@dataclass(frozen=True)
class Layout:
    """Where a log's rows hold the pattern and the readings, by the numbers of their columns."""

    header: tuple[str, ...] = HEADER
    delimiter: str = ","
    pattern: tuple[int, ...] = (0,)
    power: tuple[int, ...] = (1,)
    notation: Notation = field(default_factory=Notation)


class PowerLog(NamedTuple):
    """The readings of a log, in its order.

    Attributes:
        states: [n, n_ris], the index of each element's state.
        power_db: [n], NaN where a reading was missed.
        unit: "dBm" if the log says so, and otherwise "dB".
        layout: How the file was understood.
    """

    states: Tensor
    power_db: Tensor
    unit: str
    layout: Layout


def read_power_log(
    path: PathLike,
    panel: Panel,
    *,
    n_ris: int | None = None,
    per: str | None = None,
    order: str = "rows",
    bit_order: str = "msb",
    power_column: str | None = None,
) -> PowerLog:
    """Read a text table with a pattern and its power reading, in dB or dBm, on each row.

    A pattern is hex, a string of digits, or a column for each element or control line. Other columns, title
    rows and comments are ignored. An empty reading or NaN is a missed one.

    Args:
        path: The log.
        panel: The panel that was measured.
        n_ris: The number of elements, if the panel does not tell it; by default, as many as the log holds.
        per: Whether a pattern has a state for each "element" or "line"; by default, its length decides.
        order, bit_order: As in `pack_states`.
        power_column: The title of the readings' column, or its number from 1, if several could be it.
    """
    check_has_states(panel)
    checks.one_of("per", per, (None, "element", "line"))
    checks.one_of("order", order, ("rows", "columns"))
    checks.one_of("bit_order", bit_order, ("msb", "lsb"))
    path, reader = existing(path), PatternReader(panel, panel_size(panel, n_ris), per, order, bit_order)
    try:
        text = read_text(path)
        if cut := _cut_short(text):
            text = text.removesuffix(cut)
            warnings.warn(f"{path}: the last line was cut short, and is left out", stacklevel=2)
        return _parse(text.split("\n"), reader, power_column)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error


def empty_log(n_ris: int, per: str | None = None, order: str = "rows", bit_order: str = "msb") -> PowerLog:
    """A log without readings, whose patterns are to be hex."""
    layout = Layout(notation=Notation("hex", per or "element", order, bit_order))
    return PowerLog(
        torch.from_numpy(np.zeros((0, n_ris), np.int64)), torch.from_numpy(np.zeros(0)), "dB", layout
    )


class LogWriter:
    """Add readings to a new log, or to an old one in its own layout.

    A reading is in the file when `add` returns, so it outlives the process. Forcing it onto the disk as well,
    against a power cut, takes milliseconds, so that is done at most four times a second.
    """

    def __init__(self, path: Path, panel: Panel, layout: Layout) -> None:
        self._panel, self._layout, self._synced = panel, layout, -math.inf
        path.parent.mkdir(parents=True, exist_ok=True)
        raw = path.read_bytes() if path.exists() else b""
        if raw.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in raw[:2]:
            raise ValueError(f"{path}: readings cannot be added to UTF-16 or UTF-32 text; save it as UTF-8")
        self._end = "\r\n" if b"\r\n" in raw else "\n"
        self._file: IO[bytes] = path.open("ab", buffering=0)
        if cut := _cut_short(raw.decode("latin-1").replace("\r\n", "\n")):
            raw = raw[: -len(cut)]
            self._file.truncate(len(raw))
        if not raw.removeprefix(b"\xef\xbb\xbf").strip():
            self._write(HEADER)
        elif not raw.endswith((b"\n", b"\r")):
            self._write(())

    def add(self, states: ndarray, power_db: float) -> None:
        layout = self._layout
        cells = dict(zip(layout.pattern, layout.notation.cells(states, self._panel), strict=True))
        cells[layout.power[0]] = repr(power_db)
        if layout.header == HEADER:
            cells[2] = datetime.now().astimezone().isoformat(timespec="milliseconds")
        empty = "-" if layout.delimiter == " " else ""
        self._write([cells.get(i, empty) for i in range(max(len(layout.header), max(cells) + 1))])

    def _write(self, cells: Sequence[str]) -> None:
        # One unbuffered write for each row, so that a killed process leaves only whole rows.
        line = (self._layout.delimiter.join(cells) + self._end).encode()
        if self._file.write(line) != len(line):
            raise OSError(f"{self._file.name}: only a part of a reading could be written; is the disk full?")
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())


def _cut_short(text: str) -> str:
    """The unfinished last line that a crash left in a log of ours. A reading before a comma is whole."""
    header, last = ",".join(HEADER), text.rpartition("\n")[2]
    if text.startswith(header + "\n") and last.count(",") < 2:
        return last
    return text if header.startswith(text) else ""


def _parse(lines: list[str], reader: PatternReader, power_column: str | None) -> PowerLog:
    delimiter, header, rows = _find_table(lines, power_column)
    pattern = reader.columns(header, [row for row in rows[:200] if _is_reading(row)])
    power = _power_columns(header, rows, pattern, power_column)
    if delimiter == "," and header:
        _check_commas(header, rows, power[-1])
    # A note below the table has neither a pattern nor a reading.
    rows = [
        row
        for row in rows
        if any(_READING.fullmatch(row.cell(i)) for i in power) or is_packed(row.cell(pattern[0]))
    ]
    states, notation = reader.read(rows, pattern)
    readings = np.array([[_reading(row, i) for i in power] for row in rows]).reshape(len(rows), len(power))
    # Of several columns of repeats, the empty ones are no missed readings.
    kept = np.array([[i == power[0] or bool(row.cell(i)) for i in power] for row in rows], bool).ravel()
    said = [*header[power[0] : power[0] + 1], *(row.cell(power[0]) for row in rows[:1])]
    return PowerLog(
        torch.from_numpy(states.repeat(len(power), 0)[kept]),
        torch.from_numpy(readings.ravel()[kept]),
        "dBm" if "dbm" in "".join(said).lower() else "dB",
        Layout(tuple(header), delimiter, tuple(pattern), tuple(power), notation),
    )


def _find_table(lines: list[str], power_column: str | None) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header (which is empty if there is none), and the rows below it."""
    if not any(map(str.strip, lines)):
        return ",", list(HEADER), []
    found: list[tuple[int, bool, int, str, list[str], int]] = []
    for delimiter in table.DELIMITERS:
        top = list(table.split_rows(lines[:_HEADER_WITHIN], delimiter))
        if place := _titled(top, power_column) or _untitled(top):
            header, first = place
            # With the wrong delimiter, a title or a line of settings may pass, but most rows will not.
            count = sum(_is_reading(row) for row in top if row.line >= first)
            found.append((count, _is_header(header, power_column), -len(found), delimiter, header, first))
    if not found:
        raise ValueError(
            "found no rows with a pattern and a power reading; begin the log with, for example: "
            "pattern,power_dbm"
        )
    delimiter, header, first = max(found)[3:]
    rows = [
        row
        for row in table.split_rows(lines, delimiter)
        if row.line >= first and not _is_comment(row) and row.cells != header and not _is_summary(row)
    ]
    return delimiter, header, rows


def _titled(rows: list[Row], power_column: str | None) -> tuple[list[str], int] | None:
    """The last row of known titles above the readings, with any row of units; and the line after them."""
    header: list[str] = []
    first, commented = 0, True
    for row in rows:
        if _is_header(row.cells, power_column):
            if commented or not _is_comment(row):
                header, first, commented = _uncommented(row), row.line + 1, _is_comment(row)
        elif header and not _is_comment(row):
            if _is_reading(row):
                break
            if (units := words(" ".join(row.cells))) and units <= _UNITS:
                header = [f"{title} {row.cell(i)}".strip() for i, title in enumerate(header)]
                first = row.line + 1
    return (header, first) if header else None


def _untitled(rows: list[Row]) -> tuple[list[str], int] | None:
    """Without known titles, the table begins at the first reading that is as wide as most of them."""
    readings = [row for row in rows if _is_reading(row) and not _is_comment(row)]
    if not readings:
        return None
    width = Counter(len(row.cells) for row in readings).most_common(1)[0][0]
    first = next(row for row in readings if len(row.cells) >= width)
    above = rows[: rows.index(first)][-1:]
    header = _uncommented(above[0]) if above and not _is_reading(above[0]) else []
    return header if len(header) == width else [], first.line


def _uncommented(row: Row) -> list[str]:
    """NumPy and MATLAB write a header as a comment."""
    return [row.cells[0].lstrip("#%! "), *row.cells[1:]]


def _is_header(cells: list[str], power_column: str | None) -> bool:
    titles = [title for title in cells if not _READING.fullmatch(title)]
    power = [title for title in titles if words(title) & (_POWER | _LINEAR) or title == power_column]
    pattern = [title for title in titles if words(title) & PATTERN_WORDS and title not in power]
    return bool(power) and bool(pattern or numbered_columns(cells))


def _is_reading(row: Row) -> bool:
    """Whether it has a number, and another cell that may be a pattern or a part of one."""
    numbers = [i for i in range(len(row.cells)) if _READING.fullmatch(row.cell(i))]
    return len(numbers) > 1 or any(
        is_packed(row.cell(i)) for i in range(len(row.cells)) if numbers and i not in numbers
    )


def _is_comment(row: Row) -> bool:
    """Some controllers take "!0x..." as their command, and it is logged as it was sent."""
    return table.is_comment(row) and not row.cells[0].startswith("!0x")


def _is_summary(row: Row) -> bool:
    label = next(filter(None, row.cells))
    return bool(table.SUMMARY.fullmatch(label) or re.fullmatch(r"(?i)((min|max)(imum)?|end)[.:]?", label))


def _check_commas(header: list[str], rows: list[Row], power: int) -> None:
    """Refuse rows whose cells have moved right, as a decimal comma between commas makes them."""
    cure = "with decimal commas, separate by semicolons"
    width = max(i for i, title in enumerate(header) if title) + 1
    remarks = power + 1 < width and re.search(r"(?i)^$|note|comment|remark|descr|info", header[power + 1])
    for row in filter(_is_reading, rows):
        if any(row.cells[width:]):
            raise ValueError(f"line {row.line} has more cells than the header; {cure}")
        shifted = remarks or len(row.cells) > len(header)
        if shifted and re.fullmatch(r"[+-]?\d+,\d+", joined := f"{row.cell(power)},{row.cell(power + 1)}"):
            raise ValueError(f"line {row.line}: {joined!r} may be one reading with a decimal comma; {cure}")


def _power_columns(header: list[str], rows: list[Row], pattern: list[int], chosen: str | None) -> list[int]:
    """The column of the readings, or several that hold repeats of them."""
    width = max([len(header), *(len(row.cells) for row in rows)])
    titles = {i: header[i] if i < len(header) else "" for i in sorted(set(range(width)) - set(pattern))}
    names = {i: repr(title) if title else str(i + 1) for i, title in titles.items()}
    values = {i: [found[1] for row in rows if (found := _READING.fullmatch(row.cell(i)))] for i in titles}
    if chosen is not None:
        columns = [i for i, title in titles.items() if str(chosen).lower() in (title.lower(), str(i + 1))]
        if len(columns) != 1:
            raise ValueError(f"power_column must be one of {', '.join(names.values())}; got {chosen!r}")
    else:
        columns = _likely_power_columns(header, titles, values)
        if len(columns) != 1 and not _are_repeats(header, columns):
            which = (
                f"columns {', '.join(names[i] for i in columns[:6])} could all" if columns else "nothing can"
            )
            raise ValueError(
                f"{which} be the power reading; give it the title power_dbm, or choose it with power_column "
                "(--power-column); with decimal commas, separate by semicolons"
            )
    unit = words(titles[columns[0]])
    if unit & _LINEAR and not re.search("(?i)db", titles[columns[0]]):
        raise ValueError(f"the column {names[columns[0]]} is linear; convert it to dB or dBm")
    return columns


def _likely_power_columns(
    header: list[str], titles: dict[int, str], values: dict[int, list[str]]
) -> list[int]:
    """The columns that could be the received power, by their titles or else by their numbers."""
    possible = [i for i in titles if not words(titles[i]) & _NOT_RECEIVED and not _counts_rows(values[i])]
    titled = [i for i in possible if words(titles[i]) & (_POWER | _LINEAR)]
    columns = titled or [i for i in possible if values[i]]
    if _are_repeats(header, columns) or (not titled and _split_by_commas(columns, values)):
        return columns
    for preferred in (
        [i for i in columns if not words(titles[i]) & _LINEAR],
        [i for i in columns if len(set(values[i])) > 1],
        [i for i in columns if not words(titles[i]) & {"snr", "sinr", "gain"}],
        [i for i in columns if "db" in titles[i].lower()],
        [i for i in columns if not titled and any(value.startswith("-") for value in values[i])],
    ):
        columns = [i for i in columns if i in preferred] or columns
    return columns


def _counts_rows(values: list[str]) -> bool:
    return len(values) > 2 and any(values == [str(i + first) for i in range(len(values))] for first in (0, 1))


def _are_repeats(header: list[str], columns: list[int]) -> bool:
    """Whether the titles are like power_1, power_2. Those like rx1_dbm may be different receivers."""
    numbered = any(set(family) == set(columns) for family in numbered_columns(header))
    return numbered and bool(
        re.search(r"(?i)(rep\w*?|power|reading|trial|run|dbm?)[ _#]*\d", header[columns[0]])
    )


def _split_by_commas(columns: list[int], values: dict[int, list[str]]) -> bool:
    """Whether two neighbouring columns may be the halves of numbers with a decimal comma."""
    return any(
        i + 1 in columns
        and re.fullmatch(r"(-\d+)+", "".join(values[i]))
        and "".join(values[i + 1]).isdecimal()
        for i in columns
    )


def _reading(row: Row, column: int) -> float:
    cell = row.cell(column)
    if found := _READING.fullmatch(cell):
        value = float(found[1].replace(",", "."))
        return value if abs(value) < MAX_DB else math.nan
    if _MISSED.fullmatch(cell) or table.NO_VALUE.fullmatch(cell):
        return math.nan
    raise ValueError(f"line {row.line}: the reading must be a number in dB or dBm, or NaN; got {cell!r}")
