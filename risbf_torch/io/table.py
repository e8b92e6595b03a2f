"""Find the header and the rows of a table of states, among titles, comments and summaries."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(db|°|deg|rad|[kmg]?hz)?", re.IGNORECASE)
DELIMITERS = ";\t,| "
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
UNITS = {
    "amplitude": {"db": "dB", "decibel": "dB", "decibels": "dB", "linear": "linear", "lin": "linear"},
    "phase": dict.fromkeys(("deg", "degs", "degree", "degrees"), "degrees")
    | dict.fromkeys(("rad", "radian", "radians"), "radians"),
}
LOSS = {"loss", "attenuation"}
STATE = ({"state", "states"}, {"code", "codes"}, {"index"})  # the first that numbers the rows counts
_AMPLITUDE = {"amplitude", "amplitudes", "amp", "ampl", "magnitude", "mag", "abs", "modulus", "gain", "beta"}
_PHASE = {"phase", "phases", "angle", "ang", "arg", "theta"}
_PARTS = {"real": {"re", "real"}, "imaginary": {"im", "imag", "imaginary"}}
_FREQUENCY = {"frequency", "frequencies", "freq", *HERTZ}
_REMARK = re.compile(r"^$|note|comment|remark|descr|label|name|spare|extra|info|status|other", re.IGNORECASE)
SUMMARY = re.compile(
    r"(grand |sub-?)?(mean|average|avg|totals?|sum|median|rms|std?\.? ?(dev\w*)?|standard deviation|variance"
    r"|count|mittelwert|summe|gesamt|moyenne|somme|media|promedio|suma|totale)\b( values?)?[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max)(imum)?[.:]?|range", re.IGNORECASE)
# What spreadsheets show for a cell without a value, in any language: #N/A, #DIV/0!, #NV, ####.
NO_VALUE = re.compile(r"#(\w/\w\.?|NV|NA|[^\s\d]\S*[!?]|#{2,})", re.IGNORECASE)
_COMMENT = ("#", "!", "%", "```")
_UNIT_WORDS = {*UNITS["amplitude"], *UNITS["phase"], *HERTZ, "v", "mv", "ma", "pf"}
_HEADER_WITHIN = 1000  # rows


class Row(NamedTuple):
    """The cells of one line, and its number from 1."""

    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index].lstrip("'") if index < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """One row for each state, or for each state and frequency.

    Attributes:
        values: The column of the amplitude and of the phase, or of the real and the imaginary part.
        left_out: The rows that sum up the others.
    """

    header: list[str]
    rows: list[Row]
    values: dict[str, int]
    left_out: list[Row]

    @property
    def others(self) -> list[int]:
        return [i for i in range(len(self.header)) if i not in self.values.values()]

    def titled(self, names: set[str]) -> list[int]:
        """The columns, besides the values, with one of `names` in their title."""
        return [i for i in self.others if words(self.header[i]) & names]

    @property
    def frequency_columns(self) -> list[int]:
        return self.titled(_FREQUENCY)


def words(title: str) -> set[str]:
    """The words of a column's title, in lower case, with units and camel case split off."""
    title = re.sub(r"(?i)(?<![a-z])d b(?![a-z])", "dB", title.replace("°", " deg "))
    title = re.sub(r"(?i)[kmgt]?hz", lambda unit: f" {unit[0].lower()} ", title)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?=dB)|(?<=Re|Im)(?=S)", " ", title)
    return set(re.findall(r"[a-z]+", spaced.lower()))


def parse(text: str) -> Table:
    """The table in `text`, whatever separates its cells."""
    lines = text.splitlines()
    for delimiter in DELIMITERS:
        if not (found := _find(lines, delimiter)):
            continue
        header, rows = found
        values = {}
        for kind, columns in _value_columns(header).items():
            if len(columns) > 1:
                titles = ", ".join(repr(header[i]) for i in columns)
                raise ValueError(f"more than one {kind} column ({titles}); keep one")
            values[kind] = columns[0]
        table = _without_summaries(Table(header, rows, values, []))
        _check_widths(table, delimiter)
        return table
    raise ValueError(
        "found no header with an amplitude and a phase column, or a real and an imaginary one, above rows "
        "of numbers; begin the table with, for example: amplitude (dB),phase (deg)"
    )


def _value_columns(header: list[str]) -> dict[str, list[int]]:
    def having(names: set[str]) -> list[int]:
        return [i for i, title in enumerate(header) if words(title) & names]

    phase = having(_PHASE | UNITS["phase"].keys())
    polar = {
        "amplitude": [i for i in having(_AMPLITUDE | LOSS | UNITS["amplitude"].keys()) if i not in phase],
        "phase": [i for i in phase if i not in having(_AMPLITUDE)],
    }
    real, imaginary = map(having, _PARTS.values())
    parts = {"real": real, "imaginary": [i for i in imaginary if i not in real]}
    return next((columns for columns in (polar, parts) if all(columns.values())), {})


def split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The lines that are not empty, split into cells."""
    for line, text in enumerate(lines, 1):
        cells = [
            cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
        if any(cells):
            yield Row(line, cells)


def is_comment(row: Row) -> bool:
    """Whether the row begins with a comment mark, which a spreadsheet's #N/A is not."""
    first = row.cells[0]
    if NO_VALUE.fullmatch(first) and (first.strip("#") or any(row.cells[1:])):
        return False
    return first.startswith(_COMMENT)


def _find(lines: list[str], delimiter: str) -> tuple[list[str], list[Row]] | None:
    """The header, with any row of units merged in, and the rows below it."""
    header: list[str] = []
    below: list[Row] = []
    rows = split_rows(lines, delimiter)
    for row in itertools.islice(rows, _HEADER_WITHIN):
        if header and is_comment(row) and not header[0].startswith(_COMMENT):
            continue
        text = " ".join(row.cells)
        if header and not below and words(text) <= _UNIT_WORDS and not re.search(r"[\d#]", text):
            units = row.cells + [""] * len(header)
            header = [f"{title} {unit}".strip() for title, unit in zip(header, units, strict=False)]
        # A title may mention amplitude and phase too: the header is the last such row above the numbers.
        elif _is_header(row):
            header, below = row.cells, []
        elif header and not is_comment(row):
            below.append(row)
            if sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells) > 1:
                below += [row for row in rows if not is_comment(row)]
                break
    if not any(NUMBER.fullmatch(cell) for row in below for cell in row.cells):
        return None
    return header, below[:-1] if below[-1].cells[0].upper() == "END" else below


def _is_header(row: Row) -> bool:
    columns = [i for each in _value_columns(row.cells).values() for i in each]
    return bool(columns) and not any(NUMBER.fullmatch(row.cells[i]) for i in columns)


def _without_summaries(table: Table) -> Table:
    """Leave out a row called Mean or Total, and refuse one that may be of that kind."""
    summaries = [row for row in table.rows if SUMMARY.fullmatch(next(filter(None, row.cells)))]
    rows = [row for row in table.rows if row not in summaries]
    naming = [i for i in table.others if i < min(table.values.values())][:1] + table.titled(STATE[0])
    for i in table.others if len(rows) > 2 else ():
        labels = [row.cell(i).lower() for row in rows]
        if i not in naming:
            doubtful = [bool(SUMMARY.fullmatch(label)) for label in labels]
        elif all(map(NUMBER.fullmatch, labels[:2])):
            doubtful = [not NUMBER.fullmatch(label) and label not in ("on", "off") for label in labels]
        else:
            doubtful = [bool(SUMMARY.match(label) or _EXTREME.fullmatch(label)) for label in labels]
        if any(doubtful) and not any(doubtful[:2]):
            row = rows[doubtful.index(True)]
            raise ValueError(
                f"line {row.line}, with {row.cell(i)!r} under {table.header[i]!r}, may sum up the rows "
                "above; delete it, or label it like them if it is a state"
            )
    return Table(table.header, rows, table.values, summaries)


def _check_widths(table: Table, delimiter: str) -> None:
    """Refuse rows whose cells have moved right, as a decimal comma between commas makes them."""
    cure = "with decimal commas, separate by semicolons"
    width = max(i for i, title in enumerate(table.header) if title) + 1
    for row in table.rows:
        if any(row.cells[width:]):
            raise ValueError(f"line {row.line} has more cells than the header; {cure}")
    if delimiter != ",":
        return
    spare = [i for i in table.others if min(table.values.values()) < i < width]
    # A column that holds a number in every row, under a title that suits one, is taken at its word.
    loose = [
        i
        for i in spare
        if _REMARK.search(table.header[i]) or not all(NUMBER.fullmatch(row.cell(i)) for row in table.rows)
    ]
    linear = table.values.get("amplitude")
    linear = None if linear is None or "db" in words(table.header[linear]) else linear
    for row, i in itertools.product(table.rows if spare else (), range(max(table.values.values()) + 1)):
        joined = f"{row.cell(i)},{row.cell(i + 1)}"
        if not re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", joined):
            continue
        # Nobody writes -0 or 05, and a state that reflects nothing has no phase.
        odd = re.match(r"-0,|.*,0\d", joined) or (i == linear and re.match(r"0,[1-9]", joined))
        shifted = len(row.cells) > len(table.header) or (odd and i in table.values.values())
        for j in spare if shifted else loose:
            if NUMBER.fullmatch(row.cell(j)):
                raise ValueError(
                    f"line {row.line}: {joined!r} may be one number whose decimal comma pushed a cell into "
                    f"the column {table.header[j]!r}; {cure}, and otherwise delete that column"
                )
