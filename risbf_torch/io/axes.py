"""What each axis of a saved array counts, as users state it: 'Hr: realisation user element'.

Each axis gets a label. That is the name of a size of `Channels`, such as "n_ris"; "re/im"; or, for a batch
axis, a name such as "realisation".
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from risbf_torch.io.disk import RefusedError
from risbf_torch.io.variables import Variable

PARTS = "re/im"
# The axes of each role after the batch axes, in the order that `Channels` takes.
ROLE_AXES = {
    "h_sr": ("n_subcarriers", "n_ris", "n_tx"),
    "h_rd": ("n_subcarriers", "n_users", "n_rx", "n_ris"),
    "h_sd": ("n_subcarriers", "n_users", "n_rx", "n_tx"),
    "cascaded": ("n_subcarriers", "n_users", "n_ris", "n_rx", "n_tx"),
    "coupling": ("n_subcarriers", "n_ris", "n_ris2"),
    "behind": ("n_users",),
    "error": ("n_users",),
}
# The first word for each label is the one that we print.
_WORDS = {
    "n_subcarriers": ("subcarrier", "frequency", "frequencies", "carrier"),
    "n_users": ("user", "ue"),
    "n_rx": ("rx", "rx_antenna", "rx_ant", "receive", "receive_antenna"),
    "n_tx": ("tx", "tx_antenna", "tx_ant", "transmit", "transmit_antenna"),
    "n_ris": ("element", "ris", "irs", "ris_element"),
    "row": ("row",),
    "column": ("column", "col"),
    "antenna": ("antenna",),
    PARTS: (PARTS, "reim", "re_im", "real/imag", "real_imag", "real/imaginary", "complex"),
    "1": ("1", "()"),
    "...": ("...",),
    "time": ("time",),
}
_LABELS = {word: label for label, words in _WORDS.items() for word in (label, *words)}
_BATCH = re.compile(r"(?:reali[sz]ation|batch|sample)s?(\d*)")
_TOKEN = re.compile(r"\(\s*\)|\([^()]*\)|[^\s,()]+|[()]")
_VOCABULARY = "realisation, realisation2, ..., subcarrier, user, rx, tx, element, row, column, re/im and 1"

Groups = tuple[tuple[str, ...], ...]  # the labels of each axis: several where it is in parentheses


@dataclass(frozen=True)
class LabelledArray:
    """A variable, and what its axes count.

    Attributes:
        name: The variable's name, as a user would write it.
        labels, shape: The data is read in this shape, which differs from the saved one only by axes of size 1
            and by the split of an axis that was stated in parentheses.
    """

    name: str
    variable: Variable
    labels: tuple[str, ...]
    shape: tuple[int, ...]

    @cached_property
    def sizes(self) -> dict[str, int]:
        sizes = dict(zip(self.labels, self.shape, strict=True))
        if "row" in sizes or "column" in sizes:
            sizes["n_ris"] = sizes.pop("row", 1) * sizes.pop("column", 1)
        return sizes

    @cached_property
    def long_axes(self) -> tuple[str, ...]:
        """The labels of the axes that are longer than 1."""
        return tuple(label for label, size in zip(self.labels, self.shape, strict=True) if size != 1)

    @property
    def statement(self) -> str:
        """The name and the axes, in the form that `split_statement` and `label` read."""
        saved = self.variable.cells + self.variable.shape
        if len(self.long_axes) != len(self.variable.squeezed_shape):  # an axis in parentheses
            return f"{self.name}: {self._words_in_groups(saved)}"
        rest = iter(self.long_axes)
        labels = self.labels if saved == self.shape else [next(rest) if n != 1 else "1" for n in saved]
        return f"{self.name}: {' '.join(map(word, labels)) or 1}"

    def _words_in_groups(self, saved: tuple[int, ...]) -> str:
        rest, words = iter(self.long_axes), []
        sizes = dict(zip(self.labels, self.shape, strict=True))
        for size in saved:
            group: list[str] = []
            while math.prod(sizes[each] for each in group) < size:
                group.append(next(rest))
            text = " ".join(map(word, group)) or "1"
            words.append(f"({text})" if len(group) > 1 else text)
        return " ".join(words)

    def arrange(self, order: Iterable[str]) -> Tensor:
        """Read the data, with its axes in `order`. An axis that it lacks gets size 1."""
        order, labels = list(order), list(self.labels)
        values = self.variable.tensor(self.name).reshape(self.shape)
        if PARTS in labels:
            values = torch.complex(*values.real.unbind(labels.index(PARTS)))
            labels.remove(PARTS)
        wanted = [part for each in order for part in (each, *("row", "column") * (each == "n_ris"))]
        ranked = sorted(
            range(len(labels)), key=lambda i: wanted.index(labels[i]) if labels[i] in wanted else -1
        )
        return values.permute(ranked).reshape([self.sizes.get(each, 1) for each in order]).contiguous()


Arrays = dict[str, LabelledArray]  # by role


def word(label: str) -> str:
    """The word by which users state a label."""
    return _WORDS.get(label.removesuffix("2"), (label,))[0]


def batch_label(number: int) -> str:
    """The label of a batch axis, counted from 0."""
    return f"realisation{number + 1 if number else ''}"


def is_batch(label: str) -> bool:
    return label.startswith(("realisation", "time", "..."))


def batch_labels(arrays: Iterable[LabelledArray]) -> list[str]:
    """The batch axes of all the arrays: those of '...', then realisation, realisation2, ..., then time."""

    def place(label: str) -> tuple[bool, int]:
        return label == "time", int(re.sub(r"[a-z.]", "", label) or 1)

    return sorted({label for array in arrays for label in array.labels if is_batch(label)}, key=place)


def split_statement(role: str, text: str) -> tuple[str, Groups | None]:
    """The variable's name in `text`, which may be FILE:NAME, and the labels of the axes if it states any."""
    name, colon, rest = text.rpartition(":")
    tokens = _TOKEN.findall(rest)
    groups = [token.strip("()").replace(",", " ").split() or [token.replace(" ", "")] for token in tokens]
    unknown = [each for group in groups for each in group if not _label(each)]
    if tokens and not unknown and (colon or len(tokens) > 1):
        labels = tuple(tuple(map(_label, group)) for group in groups)
        return name.strip() or role, _checked(role, text, labels)
    # A name after FILE: has no spaces, or at least no axis among its words.
    if (
        colon
        and len(rest.split()) > 1
        and (rest[0] == " " or any(map(_label, rest.split())))
        and "+" not in rest
    ):
        raise ValueError(f"{role}={text!r} has the unknown axis {unknown[0]!r}; the axes are {_VOCABULARY}")
    return text, None


def _label(word: str) -> str:
    """The label that `word` stands for; "" if none."""
    word = word.lower().replace("-", "_")
    if match := _BATCH.fullmatch(word):
        return batch_label(max(int(match[1] or 1) - 1, 0))
    return _LABELS.get(word) or _LABELS.get(word.removesuffix("s"), "")


def _checked(role: str, text: str, groups: Groups) -> Groups:
    """`groups` with 'antenna' and a coupling matrix's second 'element' resolved, if they suit `role`."""
    stated, allowed = [label for group in groups for label in group], ROLE_AXES[role]
    antenna = next((each for each in ("n_tx", "n_rx") if each in allowed and each not in stated), "antenna")
    seen: list[str] = []
    for label in stated:
        label = antenna if label == "antenna" else label
        label = "n_ris2" if label == "n_ris" and label in seen and role == "coupling" else label
        grid = label in ("row", "column") and "n_ris" in allowed and "n_ris" not in stated
        if label in seen and label != "1":
            raise ValueError(
                f"{role}={text!r} names the axis {word(label)!r} twice; a second batch axis is realisation2"
            )
        if not (label in (*allowed, "1", PARTS) or is_batch(label) or grid):
            own = ", ".join(map(word, allowed))
            raise ValueError(f"{role}={text!r} has the axis {word(label)!r}, but {role} has only {own}")
        seen.append(label)
    if any("..." in group and len(group) > 1 for group in groups):
        raise ValueError(f"{role}={text!r} has '...' in parentheses; name those axes")
    rest = iter(seen)
    return tuple(tuple(next(rest) for _ in group) for group in groups)


def label_all(
    stated: Mapping[str, tuple[str, Variable, Groups]], declared: Mapping[str, int], matlab: bool
) -> Arrays:
    """Apply each role's statement to its variable, and check that the sizes agree.

    Args:
        stated: The name, the variable and the stated labels of each role.
        declared: The sizes that the user gave, which can split an axis in parentheses.
        matlab: Whether trailing axes of size 1 may be missing from the variables.
    """
    paired = {role: _pair(role, *given, matlab) for role, given in stated.items()}
    known = {PARTS: 2, "1": 1, **declared}
    for pairs in paired.values():
        known |= {group[0]: size for group, size in pairs if len(group) == 1 and size > 1} | known
    for _ in paired:  # a size that one variable reveals may split the axis of another
        for group, size in (pair for pairs in paired.values() for pair in pairs):
            if len(unknown := [label for label in group if label not in known]) == 1 and len(group) > 1:
                known[unknown[0]] = size // math.prod(known.get(label, 1) for label in group)
    arrays = {}
    for role, (name, variable, _) in stated.items():
        sizes = [each for group, size in paired[role] for each in _split(name, group, size, known)]
        kept = [(label, size) for label, size in sizes if label != "1"]
        arrays[role] = LabelledArray(name, variable, tuple(a for a, _ in kept), tuple(b for _, b in kept))
        if PARTS in arrays[role].labels and variable.is_complex:
            raise RefusedError(f"{name} is complex already, so it has no re/im axis")
    check_sizes(arrays, declared)
    return arrays


def _pair(
    role: str, name: str, variable: Variable, groups: Groups, matlab: bool
) -> list[tuple[tuple[str, ...], int]]:
    """Each stated axis with its size. The axes of size 1 may all be left out of a statement."""
    shape = variable.cells + variable.shape
    if ("...",) in groups:
        at, count = groups.index(("...",)), max(len(shape) - len(groups) + 1, 0)
        groups = (*groups[:at], *((f"...{number}",) for number in range(-count, 0)), *groups[at + 1 :])
    if matlab and set(shape[len(groups) :]) <= {1}:
        shape = (shape + (1,) * len(groups))[: len(groups)]
    if len(groups) == len(shape):
        return list(zip(groups, shape, strict=True))
    if len(named := [group for group in groups if group != ("1",)]) == len(variable.squeezed_shape):
        return list(zip(named, variable.squeezed_shape, strict=True))
    raise RefusedError(
        f"{len(groups)} axes were stated for {role}, but {name} is {variable}; name each axis in order, "
        "the cells' first, with 1 for an axis of size 1"
    )


def _split(name: str, group: tuple[str, ...], size: int, known: Mapping[str, int]) -> list[tuple[str, int]]:
    """The labels and sizes within one saved axis; the last label varies fastest."""
    if len(group) == 1 and group[0] not in ("1", PARTS):
        return [(group[0], size)]
    text = " ".join(map(word, group))
    if group == ("row", "column"):
        return [("n_ris", size)]
    if any(label not in known for label in group):
        raise RefusedError(
            f"the axis ({text}) of {name} cannot be split without more sizes; give --users, --n-rx, "
            "--n-tx or --n-ris (in Python: n_users=, n_rx=, n_tx=, n_ris=)"
        )
    if math.prod(known[label] for label in group) != size:
        wanted = " x ".join(str(known[label]) for label in group)
        raise RefusedError(f"the axis {text!r} of {name} must have size {wanted}, got {size}")
    return [(label, known[label]) for label in group]


def check_sizes(arrays: Arrays, declared: Mapping[str, int]) -> None:
    """Refuse arrays that disagree on a size. One that lacks a batch or subcarrier axis is shared."""
    seen = {label: (size, f"{label}={size} was given") for label, size in declared.items()}
    for role, array in arrays.items():
        sizes = dict.fromkeys(ROLE_AXES[role], 1) | array.sizes
        for label, size in sizes.items():
            if size == 1 and (is_batch(label) or label == "n_subcarriers" or role == "error"):
                continue
            here = f"{array.statement!r} ({array.variable}) has {size}"
            wanted, source = seen.setdefault("n_ris" if label == "n_ris2" else label, (size, here))
            if size != wanted:
                raise RefusedError(f"the stated axes disagree on {word(label)!r}: {source}, but {here}")
