"""Touchstone files, versions 1 and 2, through scikit-rf's parser."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_SUFFIX = re.compile(r"\.([syzgh]\d+p|ts)$", re.IGNORECASE)
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # the default first
_OPTION_LINE = re.compile(
    r"^\s*#\s*[kmg]?hz\s+s\s+(ma|db|ri)\b|^\s*\[version\]", re.IGNORECASE | re.MULTILINE
)
_PORT_IMPEDANCES = re.compile(
    r"^\s*!\s*port impedance(.*(?:\n\s*![ \t\d.e+-]+$)*)", re.IGNORECASE | re.MULTILINE
)
_PORT_NAME = re.compile(r"^\s*!\s*port\s*\[?(\d+)\]?\s*[=:]\s*(\S.*?)\s*$", re.IGNORECASE | re.MULTILINE)
_REFERENCE = re.compile(r"\br\b((?:\s+[\d.e+(][\d.e+\-j()]*)*)")
_SAME_OHMS = 1e-3  # the relative difference below which two reference impedances count as one


@dataclass(frozen=True)
class Scattering:
    """The S-parameters of a Touchstone file.

    Attributes:
        hertz: [n_points].
        matrices: [n_points, n_ports, n_ports].
        ohms: [n_points, n_ports], the ports' reference impedances; None if the file gives none.
        waves: scikit-rf's name for the definition of the waves, which matters only for complex `ohms`.
        port_names: Those that the file's comments give, by the port's number from 1.
    """

    hertz: np.ndarray
    matrices: np.ndarray
    ohms: np.ndarray | None
    waves: str
    port_names: dict[int, str]

    def has_reference(self, ohms: np.ndarray | float) -> bool:
        return self.ohms is not None and np.allclose(self.ohms, ohms, rtol=_SAME_OHMS, atol=0)

    def renormalised(self, ohms: np.ndarray | float) -> Scattering:
        """The same network, with its S-parameters relative to `ohms`."""
        from skrf.network import renormalize_s

        if self.ohms is None:
            raise ValueError("it gives no reference impedance, so it cannot be converted to another")
        wanted = np.broadcast_to(ohms, self.ohms.shape).astype(complex)
        matrices = renormalize_s(self.matrices, self.ohms.copy(), wanted, self.waves)
        return replace(self, matrices=matrices, ohms=wanted)

    def describe_reference(self) -> str:
        if self.ohms is None:
            return "an unknown impedance"
        values = np.unique(self.ohms)
        if len(values) == 1 and not values.imag.any():
            return f"{values[0].real:g} ohms"
        return f"{abs(values).min():.4g} to {abs(values).max():.4g} ohms"


def is_touchstone(name: str, text: str) -> bool:
    return bool(_SUFFIX.search(name) or _OPTION_LINE.search(text))


def read_scattering(name: str, text: str) -> Scattering:
    """Parse `text`, the contents of the Touchstone file `name`. Y, Z, G and H parameters become S."""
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
    waves = re.search(r"uses the (power|pseudo|traveling) definition", text)
    ohms = _references(text, parsed)
    names = {int(number): port for number, port in _PORT_NAME.findall(text)}
    return Scattering(hertz, matrices, ohms, waves[1] if waves else "traveling", names)


def _references(text: str, parsed: Any) -> np.ndarray | None:
    """The reference impedances [n_points, n_ports]: HFSS's comments, or else what the header says."""
    shape = (len(parsed.f), parsed.rank)
    with contextlib.suppress(ValueError):
        blocks = [block.replace("!", " ").split() for block in _PORT_IMPEDANCES.findall(text)]
        listed = np.array(blocks, float).view(complex)
        # A terminal solution lists a whole matrix, whose diagonal belongs to the ports.
        listed = listed[:, :: parsed.rank + 1] if listed.shape == (shape[0], parsed.rank**2) else listed
        if listed.shape == shape and (listed.real > 0).all():
            return listed
    with contextlib.suppress(ValueError):
        ohms = parsed.z0
        if parsed.version == "1.0":  # `_options` hid the number from the parser
            line = next(line for line in _without_comments(text) if line.startswith("#"))
            ohms = np.broadcast_to([complex(word) for word in _reference_words(line)], shape)
        if (ohms.real > 0).all():  # some solvers write R 0 for ports that they did not renormalise
            return np.asarray(ohms, complex)
    return None


def _without_comments(text: str) -> list[str]:
    return [line.partition("!")[0].strip().lower() for line in text.split("\n")]


def _reference_words(line: str) -> list[str]:
    """The numbers after the R of an option line. With no R, or a bare one, it is 50 ohms."""
    match = _REFERENCE.search(re.sub(r"(?<=\d),(?=\d)", ".", line))
    return (match[1].split() if match else []) or ["50"]


def _tidy(text: str) -> str:
    """The same data without the freedoms of the format that scikit-rf does not follow."""
    text = re.sub(
        r"(?is)\[begin information\].*?\[end information\]", lambda m: "\n" * m[0].count("\n"), text
    )
    lines = _without_comments(text)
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
    given = _REFERENCE.sub(" ", re.sub(r"(?<=\d),(?=\d)", ".", line[1:])).split()
    if unknown := set(given).difference(*_OPTIONS):
        raise ValueError(f"its option line has {min(unknown)!r}; wanted one such as '# GHz S RI R 50'")
    options = [next((word for word in given if word in choices), choices[0]) for choices in _OPTIONS]
    # Version 1 holds Y and Z already divided by the reference, so S does not depend on it.
    return f"# {' '.join(options)} r {' '.join(_reference_words(line)) if version_2 else 1}"
