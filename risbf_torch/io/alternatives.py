"""Every order of axes under which some arrays fit together as channels, whether or not it is customary.

These readings show whether a guess was the only one, and are printed for the user to choose from.
"""

from __future__ import annotations

import itertools
import math
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from risbf_torch.io.axes import PARTS, ROLE_AXES, Arrays, LabelledArray, batch_label, batch_labels, is_batch
from risbf_torch.io.readings import Request
from risbf_torch.io.variables import Variable

_MAX_AXES = 7  # longer than 1, in one array
_MAX_READINGS = 200
_LISTED = 12
_BATCH = "realisation"
_MATRIX = ("n_ris", "n_rx", "n_tx")

_Labels = tuple[str, ...]  # of the axes that are longer than 1


def all_readings(free: Mapping[str, tuple[str, Variable]], stated: Arrays, request: Request) -> list[Arrays]:
    """The readings that agree with `stated` and `request`, the most customary first.

    Args:
        free: The name and the variable of each role whose axes were not stated.
    """
    if any(len(variable.squeezed_shape) > _MAX_AXES or not variable.size for _, variable in free.values()):
        return []
    known = dict(request.sizes)
    for role, array in stated.items():
        known |= _fixed_sizes(role, array.sizes)
    variables = [(role, variable) for role, (_, variable) in free.items()]
    found: dict[tuple[_Labels, ...], Arrays] = {}
    # Equal sizes can allow countless readings. Those that share little come first, so they are never cut off.
    for most_batch_axes in (1, _MAX_AXES, None):
        new = (each for each in _agreeing(variables, known, request, most_batch_axes) if each not in found)
        readings = ((labels, _assemble(free, labels, stated)) for labels in new)
        whole = (pair for pair in readings if _is_whole(pair[1], free, request))
        found |= dict(itertools.islice(whole, _MAX_READINGS - len(found)))
    return sorted(found.values(), key=lambda each: (oddity(each, request), -size(each, "n_ris")))


def size(arrays: Arrays, label: str) -> int:
    return max(array.sizes.get(label, 1) for array in arrays.values())


def is_transposed(role: str, array: LabelledArray) -> bool | None:
    """Whether the matrices were saved with their columns first; None if they are vectors."""
    axes = array.long_axes
    receiver = "n_rx" if "n_rx" in axes else "n_users"
    rows, columns = {"h_sr": ("n_ris", "n_tx"), "h_rd": (receiver, "n_ris")}.get(role, (receiver, "n_tx"))
    return axes.index(rows) > axes.index(columns) if rows in axes and columns in axes else None


def has_layout(array: LabelledArray, layout: str | None) -> bool:
    """Whether the batch axes come "first" or "last", as `layout` says. Cells may hold them in either case."""
    own = array.long_axes[len(array.variable.cells) :]
    batch = [is_batch(label) for label in own if is_batch(label) or label in _MATRIX]
    return layout is None or batch == sorted(batch, reverse=layout == "first")


def shared_roles(arrays: Arrays) -> set[str]:
    """The roles whose array serves several realisations or subcarriers."""
    leads = {role: set(filter(_is_lead, array.long_axes)) for role, array in arrays.items()}
    return {role for role, lead in leads.items() if lead != set().union(*leads.values())}


def n_batch_axes(arrays: Arrays) -> int:
    """How many batch axes are longer than 1."""
    return len({label for array in arrays.values() for label in array.long_axes if is_batch(label)})


def oddity(arrays: Arrays, request: Request) -> tuple[int, int]:
    """How far a reading is from custom: 0 and 0 for the layouts that the documentation shows."""
    shared = shared_roles(arrays)
    transposed = [role for role, array in arrays.items() if is_transposed(role, array)]
    scattered = not any(all(has_layout(a, layout) for a in arrays.values()) for layout in ("first", "last"))
    extra_batch = max(n_batch_axes(arrays) - 1, 0)
    oddities = len(set(transposed) - request.transposed) + scattered + extra_batch + ("h_sr" in shared)
    return len(shared - {"h_sr"}), oddities


def signature(arrays: Arrays) -> object:
    """The same for readings that give the same channels, whatever they call their batch axes."""
    return frozenset(
        (role, array.name, tuple(_BATCH if is_batch(label) else label for label in array.long_axes))
        for role, array in arrays.items()
    )


def listing(readings: Iterable[Arrays]) -> str:
    """One line for each distinct reading, with its sizes and the arguments that ask for it."""
    distinct: dict[object, Arrays] = {}
    for arrays in readings:
        distinct.setdefault(signature(arrays), arrays)
    lines = [_line(arrays) for arrays in itertools.islice(distinct.values(), _LISTED)]
    if len(distinct) > _LISTED:
        lines.append("and more; sizes such as --n-ris and --n-tx (in Python: n_ris=, n_tx=) shorten the list")
    if any(PARTS in array.labels for arrays in distinct.values() for array in arrays.values()):
        lines.append("where re/im is an axis of real and imaginary parts")
    return "".join(f"\n    {line}" for line in lines)


def _line(arrays: Arrays) -> str:
    ordered = {role: arrays[role].statement for role in sorted(arrays, key=lambda role: role == "h_sd")}
    flags = " ".join(f"--{role.replace('_', '-')} {shlex.quote(text)}" for role, text in ordered.items())
    keywords = ", ".join(f"{role}={text!r}" for role, text in ordered.items())
    counts = {"realisations": math.prod(size(arrays, label) for label in batch_labels(arrays.values()))}
    nouns = {"n_subcarriers": "subcarriers", "n_users": "users", "n_ris": "elements"}
    counts |= {noun: size(arrays, label) for label, noun in nouns.items()}
    sizes = [f"{count} {noun}" for noun, count in counts.items() if count > 1]
    sizes += [f"{size(arrays, 'n_tx')} tx", f"{size(arrays, 'n_rx')} rx"]
    return f"{', '.join(sizes)}: {flags}  (in Python: {keywords})"


def _is_lead(label: str) -> bool:
    return is_batch(label) or label == "n_subcarriers"


def _fixed_sizes(role: str, sizes: Mapping[str, int]) -> dict[str, int]:
    """The sizes that an array demands of the others. Without a subcarrier axis, it suits any band."""
    fixed = {label: sizes.get(label, 1) for label in ROLE_AXES[role]}
    return {label: size for label, size in fixed.items() if size > 1 or label != "n_subcarriers"}


def _labellings(
    role: str, variable: Variable, known: Mapping[str, int], request: Request
) -> Iterator[_Labels]:
    """Each way to label the axes of one variable that agrees with the `known` sizes."""
    shape, n_cells = variable.squeezed_shape, len(variable.cells)
    absent = {"n_subcarriers": not request.wideband, "n_users": not request.multiuser}
    labels = [label for label in ROLE_AXES[role] if not absent.get(label)]
    labels += [PARTS] * (not variable.is_complex)

    def places(label: str) -> list[int | None]:
        """Where the label may stand; None if it has no axis. A cell holds a whole matrix."""
        wanted = 2 if label == PARTS else known.get(label)
        first = n_cells if label in _MATRIX and (role, label) != ("cascaded", "n_ris") else 0
        optional = label in (PARTS, "n_subcarriers") or wanted == 1 or (not wanted and label != "n_ris")
        return [*(at for at in range(first, len(shape)) if wanted in (None, shape[at])), *[None] * optional]

    for chosen in itertools.product(*map(places, labels)):
        by_place = {at: label for at, label in zip(chosen, labels, strict=True) if at is not None}
        if len(by_place) + chosen.count(None) == len(labels):
            yield tuple(by_place.get(at, _BATCH) for at in range(len(shape)))


def _agreeing(
    variables: list[tuple[str, Variable]],
    known: dict[str, int],
    request: Request,
    most_batch_axes: int | None,
    earlier_lead: Counter[tuple[str, int]] | None = None,
) -> Iterator[tuple[_Labels, ...]]:
    """Each choice of labels for all the variables whose sizes agree with each other and with `known`.

    Args:
        most_batch_axes: If given, no variable has more, nor lacks one of `earlier_lead`.
        earlier_lead: The batch and subcarrier axes of the variable before, with their sizes.
    """
    if not variables:
        yield ()
        return
    (role, variable), *others = variables
    for labels in _labellings(role, variable, known, request):
        lead = Counter(
            axis for axis in zip(labels, variable.squeezed_shape, strict=True) if _is_lead(axis[0])
        )
        if most_batch_axes and (labels.count(_BATCH) > most_batch_axes or (earlier_lead or lead) - lead):
            continue
        array = LabelledArray("", variable, labels, variable.squeezed_shape)
        contradicted = role in request.transposed and is_transposed(role, array) is False
        if has_layout(array, request.layout) and not contradicted:
            sizes = known | _fixed_sizes(role, array.sizes)
            yield from ((labels, *rest) for rest in _agreeing(others, sizes, request, most_batch_axes, lead))


def _assemble(
    free: Mapping[str, tuple[str, Variable]], labels: tuple[_Labels, ...], stated: Arrays
) -> Arrays:
    """The reading, with the batch axes of different arrays matched by their sizes."""
    taken = batch_labels(stated.values())
    by_size: dict[int, list[str]] = defaultdict(list)
    for label in taken:
        by_size[size(stated, label)].append(label)
    unused = (label for label in map(batch_label, itertools.count()) if label not in taken)
    arrays = dict(stated)
    # The array with the most batch axes gives them their order.
    for (role, (name, variable)), own in sorted(
        zip(free.items(), labels, strict=True), key=lambda pair: -pair[1].count(_BATCH)
    ):
        named, counts = [], Counter[int]()
        for label, length in zip(own, variable.squeezed_shape, strict=True):
            if label == _BATCH:
                if counts[length] == len(by_size[length]):
                    by_size[length].append(next(unused))
                label = by_size[length][counts[length]]
                counts[length] += 1
            named.append(label)
        arrays[role] = LabelledArray(name, variable, tuple(named), variable.squeezed_shape)
    return {role: arrays[role] for role in ROLE_AXES if role in arrays}


def _is_whole(arrays: Arrays, free: Mapping[str, object], request: Request) -> bool:
    """Whether it has the users and subcarriers that were asked for, and some array has all batch axes."""
    named = {label for array in arrays.values() for label in array.labels}
    if request.wideband and "n_subcarriers" not in named:
        return False
    if request.multiuser and "n_users" not in named and request.sizes.get("n_users") != 1:
        return False
    real = [arrays[role] for role in free if not arrays[role].variable.is_complex]
    if len({PARTS in array.labels for array in real if 2 in array.shape}) > 1:
        return False
    batch = {label for array in arrays.values() for label in array.long_axes if is_batch(label)}
    complete = [array for role, array in arrays.items() if role != "h_sd" and batch <= set(array.long_axes)]
    return bool(complete) or not free
