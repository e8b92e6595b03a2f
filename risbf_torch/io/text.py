"""Text as spreadsheets, instruments and other systems save it."""

from __future__ import annotations

import codecs
import re
import unicodedata
from pathlib import Path

from risbf_torch.io.disk import outside_cause

_MAX_BYTES = 2**27
_PICKLE = re.compile(rb"\x80[\x02-\x05]|\(dp\d|\(lp\d|}q|c[\w.]+\n[\w.]+\n(p\d+\n|q.)?[(N]")


def read_text(path: Path, max_bytes: int = _MAX_BYTES) -> str:
    """The file's text, with plain signs, spaces and line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(256)
            if _PICKLE.match(raw):
                raise ValueError(
                    "this is a pickle, which could run code and is never loaded; export it as text"
                )
            if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise ValueError("this is a workbook; save the sheet as CSV")
            if path.stat().st_size > max_bytes:
                raise ValueError(f"too large for a text table, at over {max_bytes // 2**20} MiB")
            text = _decode(raw + file.read())
    except OSError as error:
        raise ValueError(outside_cause(error) or str(error)) from error
    text = text.replace("\u00ba", "°").replace("\u02da", "°").replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # the code page matters only for the degree sign
