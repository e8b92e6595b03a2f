"""The CSV and JSON files of comparisons and figures."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import risbf_torch
from risbf_torch.io.disk import atomic

FORMAT_VERSION = 1


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file in which text stays text, whatever a spreadsheet would make of its first character."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*header, "format_version"])
    writer.writerows([*map(_cell, row), FORMAT_VERSION] for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value
    return "" if math.isnan(value) else f"{value:.8g}"


def write_json(path: Path, contents: dict[str, Any]) -> None:
    """Write `contents`, with the versions of the format and of the package."""
    stamp = {"format_version": FORMAT_VERSION, "risbf_version": risbf_torch.__version__}
    with atomic(path) as file:
        file.write(json.dumps(stamp | contents, indent=1, default=str).encode())
