"""Look up variables by the names that users write: fields, cells, pairs of parts and other files."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from risbf_torch.io.containers import open_contents
from risbf_torch.io.disk import RefusedError, existing, parsing
from risbf_torch.io.names import leaf
from risbf_torch.io.variables import Contents, Node, Variable, as_variable, complex_variable, fields, leaves

_LISTED = 12
_INDEX = re.compile(r"([{(\[]\s*\d+(?:\s*,\s*\d+)*\s*[})\]])")
_SUM_OF_PARTS = re.compile(r"(.+?)\s*\+\s*1?[ij]\s*\*\s*(.+)")
_REAL_PART = re.compile(r"(.+?)[_.]?(real|re)|((?:.+[.:])?)(real|re)_?([^.:]+)", re.IGNORECASE)


class Catalogue:
    """The variables of the open files, by name. Each is inspected only when it is first wanted.

    Args:
        path: The file whose variables go by their own names, or None. Those of others are FILE:NAME.
        stack: Keeps the files open.

    Attributes:
        own_names: The variables of `path` that are known so far; see `join_parts` and `open_structs`.
        pairs: The names of the real and the imaginary part of each variable that was joined from two.
        matlab: Whether any of the files is MATLAB's.
        repeated: The names that were saved more than once.
    """

    def __init__(self, path: Path | None, stack: contextlib.ExitStack) -> None:
        self.own_names: list[str] = []
        self.matlab = False
        self.repeated: set[str] = set()
        self._stack = stack
        self._inspect: dict[str, Callable[[], Variable]] = {}
        self._files: dict[str, tuple[Path, Contents]] = {}  # by the prefix of their names
        self._searched: set[str] = set()
        self.pairs: dict[str, tuple[str, str]] = {}
        if path is not None:
            self._open("", path)

    @property
    def names(self) -> list[str]:
        return list(self._inspect)

    def __getitem__(self, name: str) -> Variable:
        return self._inspect[name]()

    def get(self, name: str) -> Variable | None:
        """The variable, or None if it is no numeric array or cannot be read."""
        with contextlib.suppress(KeyError, ValueError):
            return self[name]
        return None

    def unused(self, used: list[str]) -> list[str]:
        """The names that are neither in `used`, nor a container or an alias of one, nor half of a pair."""
        taken = {*used, *(part for pair in self.pairs.values() for part in pair)}
        taken |= {_INDEX.sub("", name) for name in taken}
        identities = {self[name].identity for name in used} - {None}
        return [
            name
            for name in self._inspect
            if not any(f"{each}.".startswith(f"{name}.") for each in taken)
            and not (identities and (variable := self.get(name)) and variable.identity in identities)
        ]

    def open_structs(self) -> bool:
        """Add the fields of every struct and group, which can be slow. Returns whether there were any."""
        count = len(self._inspect)
        for prefix, (path, contents) in self._files.items():
            for name, node in contents.nodes.items() if prefix not in self._searched else ():
                with contextlib.suppress(ValueError), parsing(path):
                    for dotted, member in leaves(name, node).items():
                        self._add(prefix, dotted, member)
            self._searched.add(prefix)
        return len(self._inspect) > count

    def join_parts(self) -> None:
        """Add the variable X for each pair of real arrays such as X_re and X_im, or real_X and imag_X."""
        by_lower_case = {name.lower(): name for name in self._inspect}
        for real in self.names:
            if not (match := _REAL_PART.fullmatch(real)):
                continue
            word = 2 if match[1] else 4
            name = match[1] or match[3] + match[5]
            other = {"re": "im", "real": "imag"}[match[word].lower()]
            imaginary = by_lower_case.get(
                f"{real[: match.start(word)]}{other}{real[match.end(word) :]}".lower()
            )
            if imaginary and not self.get(name) and self._are_parts(real, imaginary):
                self._add_pair(name, real, imaginary)
                self.own_names += [name] * (real in self.own_names and name not in self.own_names)

    def resolve(self, role: str, text: str) -> str:
        """The name under which the variable that the user wrote as `text` can be looked up."""
        if self.get(text):
            return text
        if match := _SUM_OF_PARTS.fullmatch(text):
            file, colon, _ = match[1].rpartition(":")
            second = match[2] if ":" in match[2] or not _is_file(file) else file + colon + match[2]
            self._add_pair(text, self.resolve(role, match[1]), self.resolve(role, second))
            return text
        if found := self._find(role, "", text):
            return found
        if _is_file(text):
            return self._only_array(role, text)
        file, _, name = text.rpartition(":")
        if file or "" not in self._files or Path(text).suffix in (".npy", ".npz", ".mat", ".pt", ".h5"):
            self._open(f"{file or text}:", existing(file or text))
            if found := self._find(role, f"{file}:", name.strip()):
                return found
        raise RefusedError(f"no variable {text!r} for {role}; it has {self.listing()}")

    def listing(self) -> str:
        """The variables for a message, with the likeliest channels first, and the shapes of those."""
        for name in self.names:
            self._add_first_cells(name)
        arrays = {name: each for name in self._inspect if (each := self.get(name)) and each.size > 1}
        likely = sorted(arrays, key=lambda name: (not arrays[name].is_complex, -arrays[name].size))[:_LISTED]
        shown = likely or self.names[:_LISTED]
        rest = f" and {len(self._inspect) - len(shown)} more" * (len(self._inspect) > len(shown))
        shapes = ", ".join(
            f"{name} is {arrays[name]}{' complex' * arrays[name].is_complex}" for name in likely
        )
        return f"({', '.join(shown) or 'none'}){rest}{': ' * bool(likely)}{shapes}"

    def _open(self, prefix: str, path: Path) -> None:
        if prefix in self._files:
            return
        contents = self._stack.enter_context(open_contents(path))
        self._files[prefix] = path, contents
        self.matlab |= contents.matlab
        self.repeated |= {prefix + name for name in contents.repeated}
        for name, node in contents.nodes.items():
            self._add(prefix, name, node)

    def _add(self, prefix: str, name: str, node: Node, guessable: bool = True) -> None:
        path = self._files[prefix][0]

        @functools.cache
        def inspect() -> Variable:
            with parsing(path):
                variable = as_variable(name, node)
            return dataclasses.replace(variable, load=parsing(path)(variable.load))

        self.own_names += [name] * (guessable and not prefix and name not in self._inspect)
        self._inspect[prefix + name] = inspect

    def _are_parts(self, *names: str) -> bool:
        real, imaginary = map(self.get, names)
        return bool(
            real
            and imaginary
            and str(real) == str(imaginary)
            and not (real.is_complex or imaginary.is_complex)
        )

    def _add_pair(self, name: str, real: str, imaginary: str) -> None:
        self.pairs[name] = real, imaginary
        self._inspect[name] = lambda: complex_variable(name, self[real], self[imaginary])

    def _find(self, role: str, prefix: str, name: str) -> str:
        """The variable `name` of one open file, in any case; "" if there is none."""
        if prefix not in self._files:
            return ""
        dotted = name.strip("/").replace("/", ".")
        if _INDEX.search(name) and prefix + name not in self._inspect:
            with parsing(self._files[prefix][0]):
                node = _walk(self._files[prefix][1].nodes, dotted)
            if node is not None:
                self._add(prefix, name, node, guessable=False)
        found = self._match(role, prefix + name, prefix + dotted)
        if not self.get(found):
            self.open_structs()
            self.join_parts()
        return self._match(role, prefix + name, prefix + dotted)

    def _match(self, role: str, *spellings: str) -> str:
        exact = [name for name in spellings if name in self._inspect][:1]
        alike = exact or [name for name in self._inspect if name.lower() == spellings[-1].lower()]
        if len(alike) > 1:
            raise RefusedError(f"{spellings[0]!r} for {role} could be {' or '.join(alike)}; write it exactly")
        return alike[0] if alike else ""

    def _only_array(self, role: str, file: str) -> str:
        """The variable of a file that was given without a name: its one array, or the one named `role`."""
        self._open(f"{file}:", existing(file))
        self.open_structs()
        self.join_parts()
        parts = {part for pair in self.pairs.values() for part in pair}
        inside = [name for name in self._inspect if name.startswith(f"{file}:") and name not in parts]
        arrays = [name for name in inside if (each := self.get(name)) and each.size > 1]
        for candidates in (inside, arrays, [name for name in inside if leaf(name) == leaf(role)]):
            if len(candidates) == 1:
                return candidates[0]
        raise RefusedError(f"{file} does not hold just one array; give {role} as one of {self.listing()}")

    def _add_first_cells(self, name: str) -> None:
        """Where the cells of `name` differ in shape, list the first few of them under indexed names."""
        prefix = max((each for each in self._files if name.startswith(each)), key=len, default=None)
        if prefix is None or self.get(name) or _INDEX.search(name):
            return
        (path, contents), parts = self._files[prefix], name.removeprefix(prefix).split(".")
        with contextlib.suppress(ValueError), parsing(path):
            for end in range(1, len(parts) + 1):
                node = _walk(contents.nodes, ".".join(parts[:end]))
                cells = None if node is None else node.cells()
                if cells is None or len(cells.items) < 2:
                    continue
                for number in range(min(len(cells.items), 3)):
                    index = f"{{{number + 1}}}" if contents.matlab else f"[{number}]"
                    indexed = ".".join([".".join(parts[:end]) + index, *parts[end:]])
                    if (item := _walk(contents.nodes, indexed)) is not None:
                        self._add(prefix, indexed, item, guessable=False)
                return


def _is_file(text: str) -> bool:
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        return Path(text).expanduser().is_file()
    return False


def _walk(top: dict[str, Node], name: str) -> Node | None:
    """The node that a name such as data{2}.user.channel leads to, or None if a field is missing."""
    node = None
    for step in name.split("."):
        key, *indices = _INDEX.split(step)
        node = (top if node is None else fields(node)).get(key)
        if node is None or any(indices[1::2]):
            return None
        for index in indices[::2]:
            node = _cell(key, node, index)
    return node


def _cell(name: str, node: Node, index: str) -> Node:
    """One cell: {i} and (i) count from 1 and down the columns, as in MATLAB, and [i] counts from 0."""
    python = index.startswith("[")
    place = [int(number) - (not python) for number in index[1:-1].split(",")]
    if (cells := node.cells()) is None:
        if node.members() and not any(place):  # a struct array of one
            return node
        raise RefusedError(f"{name}{index} picks a cell, but {name} is no cell array, struct array or list")
    shape = (math.prod(cells.shape),) if len(place) == 1 else cells.shape
    if len(place) != len(shape) or not all(0 <= at < size for at, size in zip(place, shape, strict=True)):
        raise RefusedError(
            f"{name}{index} is not among its {'x'.join(map(str, cells.shape))} cells; "
            "braces count from 1, and square brackets from 0"
        )
    numbers = np.arange(len(cells.items)).reshape(cells.shape).reshape(shape, order="C" if python else "F")
    return cells.items[numbers[tuple(place)]]
