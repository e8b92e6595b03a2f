"""Tables as plain text, LaTeX and HTML. Users name the methods, so every cell is escaped."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read these two as its options
    "*": "{*}",
    "±": r"$\pm$",
}
_NUMBER = re.compile(r"[-+]?\d[\d.]*( ± \d[\d.]*)?")


class Column(NamedTuple):
    """A column's title and cells, and whether they are words, which stand on the left."""

    title: str
    cells: Sequence[str]
    words: bool = False


def counted(count: int, noun: str) -> str:
    """For example "1 bit" or "2 bits"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def value_text(key: str, value: Any) -> str:
    """The value of a swept setting as people write it."""
    if value is None:
        return "continuous" if key == "bits" else "none"
    if isinstance(value, tuple):
        return ("x" if key.startswith("n_") else ", ").join(value_text(key, part) for part in value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def mean_text(mean: float, interval: float = math.nan, sign: str = "") -> str:
    """A mean with the half-width of its interval; whichever is NaN is left out."""
    if math.isnan(mean):
        return ""
    return f"{mean:{sign}.3f}" + ("" if math.isnan(interval) else f" ± {interval:.3f}")


def plain(columns: Sequence[Column]) -> str:
    """Aligned columns, for a terminal."""
    padded = []
    for column in columns:
        cells = [_one_line(cell) for cell in (column.title, *column.cells)]
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if column.words else cell.rjust(width) for cell in cells])
    return "\n".join("  " + "  ".join(line).rstrip() for line in zip(*padded, strict=True))


def latex(columns: Sequence[Column]) -> str:
    """A `tabular` that needs no package."""

    def cell(text: str, words: bool) -> str:
        if not words and _NUMBER.fullmatch(text):
            return "$" + text.replace("±", r"\pm") + "$"
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in _one_line(text)))

    header = [cell(column.title, True) for column in columns]
    body = zip(*([cell(text, column.words) for text in column.cells] for column in columns), strict=True)
    first, *rest = (" & ".join(line) + r" \\" for line in (header, *body))
    alignment = "".join("l" if column.words else "r" for column in columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", first, r"\hline", *rest, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def web(columns: Sequence[Column], caption: str) -> str:
    """An HTML table, for a notebook."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if column.words else "right" for column in columns)
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "".join(f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in pairs)

    body = "".join(f"<tr>{line('td', cells)}</tr>" for cells in zip(*(c.cells for c in columns), strict=True))
    # Without these classes, a notebook typesets whatever stands between two dollar signs.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(caption)}</caption>'
        f"<thead><tr>{line('th', [column.title for column in columns])}</tr></thead>"
        f"<tbody>{body}</tbody></table>"
    )


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
