"""Touchstone files, versions 1 and 2, through scikit-rf's parser."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np

from risbf_torch.io.alphabet import Sweep

_SUFFIX = re.compile(r"\.([syzgh]\d+p|ts)$", re.IGNORECASE)
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # the default first
_OPTION_LINE = re.compile(
    r"^\s*#\s*[kmg]?hz\s+s\s+(ma|db|ri)\b|^\s*\[version\]", re.IGNORECASE | re.MULTILINE
)


def is_touchstone(name: str, text: str) -> bool:
    return bool(_SUFFIX.search(name) or _OPTION_LINE.search(text))


def read_sweep(name: str, text: str, ports: tuple[int, int]) -> Sweep:
    """The S-parameter between `ports`, counted from 1, of the file `name`."""
    try:
        # Never skrf.Network, which unpickles a file before it tries to parse it.
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise ValueError('Touchstone files need scikit-rf: pip install "risbf-torch[touchstone]"') from error

    file = io.StringIO(_tidy(text))
    # The parser takes the number of ports from the suffix; in version 2, from the text.
    file.name = name if _SUFFIX.search(name) else "state.ts" if "[" in file.getvalue() else "state.s1p"
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = Touchstone(file)
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise ValueError(
            f"its numbers do not fill the rows of a Touchstone file ({str(error).strip()[:80]}); it may be "
            "truncated, or have the suffix of another number of ports"
        ) from error
    hertz, matrices = parsed.get_sparameter_arrays()
    if not len(hertz) or parsed.frequency_nb not in (None, len(hertz)):
        raise ValueError(f"truncated: it has {len(hertz)} of {parsed.frequency_nb or 'its'} frequencies")
    if (np.diff(hertz) < 0).any() and (np.diff(hertz) > 0).any():
        raise ValueError("its frequencies are not in order; is the suffix that of its number of ports?")
    if max(ports) > matrices.shape[1]:
        raise ValueError(f"parameter needs port {max(ports)}, but the file has only {matrices.shape[1]}")
    values = matrices[:, ports[0] - 1, ports[1] - 1]
    if not np.isfinite(values).all():
        raise ValueError(f"the value at {hertz[np.isfinite(values).argmin()]:g} Hz is not finite")
    return Sweep(f"S{ports[0]}{ports[1]}", hertz, values)


def _tidy(text: str) -> str:
    """The same data without the freedoms of the format that scikit-rf does not follow."""
    text = re.sub(
        r"(?is)\[begin information\].*?\[end information\]", lambda m: "\n" * m[0].count("\n"), text
    )
    lines = [line.partition("!")[0].strip().lower() for line in text.split("\n")]
    version_2 = any(line.startswith("[version]") for line in lines)
    if not any(line.startswith("#") for line in lines):
        raise ValueError("not a Touchstone file: it has no option line, such as '# GHz S RI R 50'")
    # Half a symmetric matrix has no order, and scikit-rf would transpose the missing half into its place.
    half = any(re.match(r"\[matrix format\]\s*(lower|upper)", line) for line in lines)
    tidy = []
    for number, line in enumerate(lines, 1):
        if line.startswith("#"):
            line = _options(line, version_2)
        elif line.startswith("["):
            line = line.replace("]", "] ").replace("21_12", "12_21" if half else "21_12")
        else:
            line = re.sub(r"(?<!\S)([+-]?\d+),(\d+(?:e[+-]?\d+)?)(?!\S)", r"\1.\2", line)
            try:
                [float(word) for word in line.split()]
            except ValueError:
                raise ValueError(
                    f"line {number} must be numbers between spaces, or a comment after '!'; got {line[:60]!r}"
                ) from None
        tidy.append(line)
    return "\n".join(tidy)


def _options(line: str, version_2: bool) -> str:
    """The option line, complete and in the usual order."""
    line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    reference = re.search(r"\br((?:\s+[\d.e+(][\d.e+\-j()]*)+)", line)
    given = line[1:].replace(reference[0] if reference else "#", " ").split()
    if unknown := set(given).difference(*_OPTIONS):
        raise ValueError(f"its option line has {min(unknown)!r}; wanted one such as '# GHz S RI R 50'")
    options = [next((word for word in given if word in choices), choices[0]) for choices in _OPTIONS]
    # Version 1 holds Y and Z already divided by the reference, so S does not depend on it.
    return f"# {' '.join(options)} r {(reference[1] if reference else 50) if version_2 else 1}"
