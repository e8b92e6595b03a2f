"""The ways in which a log of power readings spells a pattern: hex, digits, or a column for each state."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from risbf_torch.core.panel import Panel
from risbf_torch.io.controller import element_states, hex_lengths, line_states, pack_states, unpack_states
from risbf_torch.io.table import Row, words

PATTERN_WORDS = {
    "pattern",
    "patterns",
    "hex",
    "config",
    "configuration",
    "codeword",
    "code",
    "bits",
    "bitmap",
}
PATTERN_WORDS |= {"mask", "state", "states"}
_STATE = re.compile(r"[+-]?\d{1,3}([.,]0*)?(e\+0+)?|true|false", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)((?:\d+\D*)?)")


@dataclass(frozen=True)
class Notation:
    """How a log spells a pattern.

    Attributes:
        kind: "hex"; "digits", one for each state in one cell; "columns" of states; or columns of "signs".
        per, order, bit_order: As in `pack_states`.
        prefix: "0x", if the hex has it.
        n_digits: The length of the hex; by default, whole bytes.
        padded: Whether a pattern keeps its leading zeros.
    """

    kind: str = "hex"
    per: str = "element"
    order: str = "rows"
    bit_order: str = "msb"
    prefix: str = "0x"
    n_digits: int | None = None
    padded: bool = True

    def hex(self, states: ndarray, panel: Panel) -> str:
        """The states [n_ris] as bare hex."""
        return pack_states(states, panel, per=self.per, order=self.order, bit_order=self.bit_order).hex()

    def cells(self, states: ndarray, panel: Panel) -> list[str]:
        """The states [n_ris] as the log's cells."""
        if self.kind == "hex":
            return [self.prefix + self._trimmed(self.hex(states, panel)[: self.n_digits])]
        if self.per == "line":
            states = line_states(states, panel)
        elif self.order == "columns":
            states = states.reshape(panel.shape or -1).T.ravel()
        cells = [str(state) for state in (1 - 2 * states if self.kind == "signs" else states)]
        return [self._trimmed("".join(cells))] if self.kind == "digits" else cells

    def _trimmed(self, digits: str) -> str:
        return digits if self.padded else digits.lstrip("0") or "0"


def numbered_columns(header: list[str]) -> list[list[int]]:
    """The sets of columns whose titles differ only in a number, such as e0, e1, ..., in its order."""
    families: dict[tuple[str, str], list[tuple[tuple[int, ...], int]]] = {}
    for i, title in enumerate(header):
        if found := _NUMBERED.fullmatch(title.lower()):
            numbers = tuple(map(int, re.findall(r"\d+", title)))
            families.setdefault((found[1], found[3]), []).append((numbers, i))
    return [[i for _, i in sorted(family)] for family in families.values() if len(family) > 1]


def is_packed(cell: str) -> bool:
    """Whether the cell holds only hex or decimal digits."""
    return bool(re.fullmatch(r"[0-9a-f]+", _digits(cell)))


def _digits(cell: str) -> str:
    """A pattern's digits, without the marks that programs put around and between them."""
    return re.sub(r"^!|\b0x|[\s_\[\]]|(?<=\b\d),(?=\s*\d\b)", "", cell.lower())


class PatternReader:
    """Finds the pattern's columns, and turns their cells into the elements' states."""

    def __init__(self, panel: Panel, n_ris: int | None, per: str | None, order: str, bit_order: str) -> None:
        self.panel, self.n_ris, self.per, self.order, self.bit_order = panel, n_ris, per, order, bit_order
        # How many states a pattern may have, and what each is for; empty if the panel has no size.
        self.counts: dict[int, str] = {}
        if n_ris is not None:
            self.counts |= {int(panel.labels(n_ris).max()) + 1: "line"} if per != "element" else {}
            self.counts |= {n_ris: "element"} if per != "line" else {}

    def _wanted(self) -> str:
        sizes = [
            f"{max(hex_lengths(count, self.panel))} hex digits or {count} states for its {per}s"
            for count, per in reversed(self.counts.items())
        ]
        return f"the panel needs {', or '.join(sizes)}" if sizes else "give the panel's shape"

    def columns(self, header: list[str], sample: list[Row]) -> list[int]:
        """The pattern's one column, or its column for each state, judged by the first rows of readings."""
        width = max([len(header), *(len(row.cells) for row in sample)])

        def mostly(test: Callable[[str], bool], i: int) -> bool:
            return 2 * sum(bool(test(row.cell(i))) for row in sample) > len(sample) or not sample

        def is_state(cell: str) -> bool:
            return bool(_STATE.fullmatch(cell)) and -1 <= _state(cell) <= self.panel.n_states

        numbered = [family for family in numbered_columns(header) if all(mostly(is_state, i) for i in family)]
        titled = [i for i, title in enumerate(header) if words(title) & PATTERN_WORDS]
        fitting = [i for i in range(width) if sample and mostly(self._fits, i)]
        marked = [i for i in range(width) if sample and mostly(lambda cell: "0x" in cell[:3].lower(), i)]
        lettered = [i for i in fitting if any(re.search("(?i)[a-f]", row.cell(i)) for row in sample)]
        families = [family for family in numbered if len(family) in self.counts or not self.counts]
        if families:
            return max(families, key=len)
        for found in (marked, [i for i in titled if i in fitting], lettered):
            if len(found) == 1:
                return found
        runs: list[list[int]] = [[]]
        for i in range(width if sample else 0):
            if mostly(is_state, i):
                runs[-1].append(i)
            elif runs[-1]:
                runs.append([])
        longest = max([*numbered, *runs], key=len)
        if len(longest) in self.counts or (len(longest) > 3 and not self.counts):
            return longest
        if len(longest) > 3:
            raise ValueError(
                f"found {len(longest)} columns of states, but {self._wanted()}; check the panel, or give the "
                "states' columns numbered titles, such as e0, e1, ..."
            )
        for found in (titled, fitting):
            if len(found) == 1:
                return found
        raise ValueError(
            f"cannot tell which column is the pattern; give it the title pattern. {self._wanted()}"
        )

    def _fits(self, cell: str) -> bool:
        digits = _digits(cell)
        lengths = {n for count in self.counts for n in (count, *hex_lengths(count, self.panel))}
        return is_packed(cell) and (len(digits) in lengths or not lengths)

    def read(self, rows: list[Row], columns: list[int]) -> tuple[ndarray, Notation]:
        """The states [n, n_ris], and how they were spelled."""
        if not rows:
            if self.n_ris is None:
                raise ValueError("there are no readings to tell the panel's size; give its shape")
            per = self.counts.get(len(columns), "element") if len(columns) > 1 else self.per or "element"
            return np.zeros((0, self.n_ris), np.int64), self._notation(
                "columns" if columns[1:] else "hex", per
            )
        states, notation = (
            self._read_columns(rows, columns) if columns[1:] else self._read_cells(rows, columns[0])
        )
        for row, pattern in zip(rows, states if notation.per == "element" else (), strict=False):
            try:
                line_states(pattern, self.panel)
            except ValueError as error:
                raise ValueError(
                    f"line {row.line}: the pattern has different states on one control line; "
                    "check the panel's groups, and the order of the elements"
                ) from error
        return states, notation

    def _notation(self, kind: str, per: str, prefix: str = "0x") -> Notation:
        if per == "line" and self.order != "rows":
            raise ValueError(f"order={self.order!r} is for elements, but the log has a state for each line")
        return Notation(kind, per, self.order, self.bit_order, prefix)

    def _read_columns(self, rows: list[Row], columns: list[int]) -> tuple[ndarray, Notation]:
        cells = [[row.cell(i) for i in columns] for row in rows]
        known = {cell: _state(cell) for cell in set().union(*cells) if _STATE.fullmatch(cell)}
        values = np.array([[known.get(cell, -2) for cell in own] for own in cells])
        signs = self.panel.n_states == 2 and -1 in known.values() and 0 not in known.values()
        wrong = abs(values) != 1 if signs else (values < 0) | (values >= self.panel.n_states)
        if wrong.any():
            row, place = np.argwhere(wrong)[0]
            raise ValueError(
                f"line {rows[row].line}: a state must be from 0 to {self.panel.n_states - 1}, got "
                f"{cells[row][place]!r}; check the panel's bits, and count states from 0"
            )
        return self._spread((1 - values) // 2 if signs else values, "signs" if signs else "columns")

    def _spread(self, values: ndarray, kind: str) -> tuple[ndarray, Notation]:
        """The elements' states, from `values` [n, count] in the log's order."""
        notation = self._notation(kind, self.counts.get(values.shape[1], "element"))
        if notation.per == "line" and self.n_ris is not None:
            values = element_states(values, self.panel, self.n_ris)
        elif self.order == "columns":
            if self.panel.shape is None:
                raise ValueError("order='columns' needs a panel with shape=(rows, columns)")
            values = values.reshape(len(values), *self.panel.shape[::-1]).swapaxes(1, 2).reshape(values.shape)
        return values, notation

    def _read_cells(self, rows: list[Row], column: int) -> tuple[ndarray, Notation]:
        texts = [_digits(row.cell(column)) for row in rows]
        for row, text in zip(rows, texts, strict=True):
            if not is_packed(text):
                raise ValueError(
                    f"line {row.line}: the pattern must be hex, got {row.cell(column)[:80]!r}; a spreadsheet "
                    "turns hex without 0x into numbers, unless the column is imported as text"
                )
        prefix = "0x" * any("0x" in row.cell(column).lower() for row in rows)
        length = Counter(map(len, texts)).most_common(1)[0][0]
        # Python's hex() and a spreadsheet drop leading zeros. If other rows keep them, digits were lost.
        padded = len(set(map(len, texts))) == 1 or any(text.startswith("0") for text in texts if text != "0")
        if not padded:
            length = max(map(len, texts))
            texts = [text.zfill(length) for text in texts]
        for row, text in zip(rows, texts, strict=True):
            if len(text) != length:
                raise ValueError(
                    f"line {row.line}: the pattern has {len(text)} digits, and others have {length}"
                )
        only_states = not prefix and set("".join(texts)) <= set("0123456789"[: self.panel.n_states])
        if only_states and (length in self.counts or not self.counts):
            values, notation = self._spread(np.array([list(map(int, text)) for text in texts]), "digits")
            return values, replace(notation, padded=padded)
        pers = [per for count, per in self.counts.items() if length in hex_lengths(count, self.panel)]
        if self.counts and not pers:
            raise ValueError(
                f"line {rows[0].line}: the pattern has {length} hex digits, but {self._wanted()}"
            )
        notation = self._notation("hex", pers[-1] if pers else "element", prefix)
        states = unpack_states(
            texts, self.panel, n_ris=self.n_ris, per=notation.per, order=self.order, bit_order=self.bit_order
        )
        return states.numpy(), replace(notation, n_digits=length, padded=padded)


def _state(cell: str) -> int:
    """The whole number in a cell that matches `_STATE`."""
    return int(cell.lower() == "true") if cell.isalpha() else int(float(cell.replace(",", ".")))
