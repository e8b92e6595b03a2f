"""The customary layouts of channel files, with the realisations first, last or in cells.

A reading says which variable plays which role and what each of its axes counts. The set of customary layouts
is closed: any other is read by stating its axes.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from risbf_torch.io.axes import Arrays, LabelledArray, batch_label
from risbf_torch.io.names import RoleNames
from risbf_torch.io.variables import Variable

Label = str | int  # the name of a size, or the number of a batch axis
MATRIX = {
    "h_sr": ("n_ris", "n_tx"),
    "h_rd": ("n_rx", "n_ris"),
    "h_sd": ("n_rx", "n_tx"),
    "cascaded": ("n_ris", "n_rx", "n_tx"),
}
_MAX_RANK = 8


@dataclass(frozen=True)
class Request:
    """What is known about a file besides the shapes of its arrays.

    Attributes:
        matlab: Whether trailing axes of size 1 may have been dropped.
        sizes: Those of n_tx, n_rx, n_ris and n_users that the user gave.
        layout: "first" or "last", if the user said where the realisations are.
        transposed: The roles whose matrices were saved transposed.
    """

    matlab: bool
    wideband: bool
    multiuser: bool
    sizes: Mapping[str, int]
    layout: str | None
    transposed: frozenset[str]


@dataclass(frozen=True)
class Axes:
    """What each axis of a variable counts, cells first, with singletons restored.

    Attributes:
        complete: Whether the file has every one of these axes.
        adjusted: Whether singleton axes had to be restored or moved.
        squeezed: Whether it is as `squeeze` leaves an array.
        unusual: Whether its users lie among the batch axes, away from the matrices.
    """

    labels: tuple[Label, ...]
    shape: tuple[int, ...]
    n_cells: int
    complete: bool
    adjusted: bool
    squeezed: bool
    unusual: bool

    @cached_property
    def sizes(self) -> dict[Label, int]:
        return dict(zip(self.labels, self.shape, strict=True))

    @cached_property
    def long_axes(self) -> tuple[Label, ...]:
        """The labels of the axes that are longer than 1."""
        return tuple(label for label, size in self.sizes.items() if size > 1)

    @cached_property
    def lead(self) -> tuple[int, ...]:
        """The sizes of the batch axes, and then of the subcarriers."""
        return tuple(self.sizes[i] for i in range(len(self.labels)) if i in self.sizes)


@dataclass(frozen=True, eq=False)
class Reading:
    """One consistent way to read a file in a customary layout.

    Attributes:
        names, axes: The variable of each role, and what its axes count.
        layout: "first" or "last": where the realisations are.
        sizes: n_tx, n_ris, n_rx and perhaps n_users.
        lead: The batch shape, and then the number of subcarriers.
    """

    names: RoleNames
    layout: str
    axes: dict[str, Axes]
    sizes: dict[str, int]
    lead: tuple[int, ...]

    def labelled(self, variables: Mapping[str, Variable], wideband: bool) -> Arrays:
        """The same reading of `variables`, which are keyed by role, in the labels of stated axes."""

        def relabel(label: Label) -> str:
            if isinstance(label, str):
                return label
            return "n_subcarriers" if wideband and label == len(self.lead) - 1 else batch_label(label)

        return {
            role: LabelledArray(
                self.names[role], variables[role], tuple(map(relabel, axes.labels)), axes.shape
            )
            for role, axes in self.axes.items()
        }

    @property
    def options(self) -> dict[str, object]:
        """The arguments of `read_channels` that describe it."""
        return {**self.names, "layout": self.layout, **self.sizes}

    @property
    def key(self) -> object:
        """The same for readings that give the same channels."""
        return tuple((role, self.names[role], axes.long_axes) for role, axes in self.axes.items())

    @property
    def adjusted(self) -> bool:
        """Whether any axis of size 1 had to be restored or moved."""
        return any(axes.adjusted for axes in self.axes.values())

    @property
    def shared(self) -> list[str]:
        """The roles whose variable serves several realisations."""
        return [role for role, axes in self.axes.items() if axes.lead != self.lead]

    @property
    def without_rx(self) -> bool:
        """Whether the receiver's single antenna has no axis, as where users are the rows of a matrix."""
        return any("n_rx" not in axes.labels for role, axes in self.axes.items() if role != "h_sr")


def customary_readings(
    names: RoleNames, variables: Mapping[str, Variable], request: Request
) -> list[Reading]:
    """The readings of `variables`, keyed by role, that agree with `request`."""
    ranks = [len(variable.cells) + len(variable.shape) for variable in variables.values()]
    if max(ranks) > _MAX_RANK:
        return []
    found = []
    without_rx = request.multiuser or "cascaded" in names
    # One of the axes counts the elements, unless there is only one.
    most = max(max(ranks) - (request.sizes.get("n_ris") != 1), request.wideband)
    for layout, n_lead in itertools.product(("first", "last"), range(request.wideband, most + 1)):
        # Each variable's labellings, by the sizes that they give; only those that agree are combined.
        partial: list[tuple[dict[str, int], list[list[Axes]]]] = [({}, [])]
        for role, variable in variables.items():
            groups = defaultdict(list)
            named = (*MATRIX[role], *["n_users"] * (request.multiuser and role != "h_sr"))
            for axes in _axes(role, variable, layout, n_lead, without_rx, request):
                groups[tuple((key, axes.sizes.get(key, 1)) for key in named)].append(axes)
            partial = [
                (sizes | dict(own), [*taken, group])
                for sizes, taken in partial
                for own, group in groups.items()
                if all(sizes.get(key, request.sizes.get(key, size)) == size for key, size in own)
            ]
        for sizes, taken in partial if request.layout in (None, layout) else ():
            ordered: dict[str, int] = {
                key: sizes[key] for key in ("n_users", "n_tx", "n_ris", "n_rx") if key in sizes
            }
            for lead, together in _broadcasting(taken):
                reading = Reading(names, layout, dict(zip(variables, together, strict=True)), ordered, lead)
                # A batch axis of size 1 must be in the file.
                real = 1 not in lead or n_lead == request.wideband or any(axes.complete for axes in together)
                if real and not _far_fetched(reading, request.sizes):
                    found.append(reading)
    return found


def _broadcasting(groups: list[list[Axes]]) -> list[tuple[tuple[int, ...], list[Axes]]]:
    """Each choice of one from every group whose batch axes broadcast, with their common shape."""
    found = [(axes.lead, [axes]) for axes in groups[0]]
    for group in groups[1:]:
        found = [
            (tuple(map(max, lead, axes.lead)), [*taken, axes])
            for lead, taken in found
            for axes in group
            if all(a == b or 1 in (a, b) for a, b in zip(lead, axes.lead, strict=True))
        ]
    return found


def _far_fetched(reading: Reading, declared: Mapping[str, int]) -> bool:
    """Whether it needs so many restored or shared axes that, with no size given, anything fits."""
    if reading.adjusted and len(reading.shared) == len(reading.axes):
        return True
    if reading.sizes["n_ris"] == 1 and "n_ris" not in declared:
        return reading.adjusted or bool(reading.shared) or reading.without_rx or "cascaded" in reading.names
    if 1 in (declared.get(size) for size in ("n_tx", "n_rx", "n_ris")):
        return False
    return reading.adjusted and any(len(reading.axes[role].long_axes) > 1 for role in reading.shared)


def _axes(
    role: str, variable: Variable, layout: str, n_lead: int, without_rx: bool, request: Request
) -> Iterator[Axes]:
    """Each customary way to label `variable`, adding or moving singletons."""
    shape = variable.shape
    long_axes = [size for size in shape if size != 1]
    squeezed = 1 not in shape or (request.matlab and len(shape) == 2)
    for cells, own, unusual in _orders(role, len(variable.cells), layout, n_lead, without_rx, request):
        # MATLAB has no vectors, so one of a vector's two axes may mean nothing.
        if len(own) < (1 if request.matlab and len(shape) == 2 else len(shape)):
            continue
        plain, ones = shape, (1,) * (len(own) - len(shape))
        # An array without the batch axes is shared by the realisations, as in broadcasting.
        lacking = own[len(shape) :] if layout == "last" else own[: len(ones)]
        if all(isinstance(label, int) for label in lacking) or (request.matlab and layout == "last"):
            plain = shape + ones if layout == "last" else ones + shape
        matrix = [label for label in own if label in MATRIX[role]]
        for places in itertools.combinations(range(len(own)), len(long_axes)):
            full = tuple(long_axes[places.index(i)] if i in places else 1 for i in range(len(own)))
            # Once squeezed, a cascade with its elements last could not be told from a transposed one.
            if full != plain and (matrix[2:] == ["n_ris"] or _unlikely(own, full, variable, request)):
                continue
            yield Axes(
                cells + own, variable.cells + full, len(cells), not ones, full != plain, squeezed, unusual
            )


def _unlikely(own: tuple[Label, ...], full: tuple[int, ...], variable: Variable, request: Request) -> bool:
    """Whether restored singletons leave a panel of one element, or several batch axes of size 1."""
    ones = [label for label, size in zip(own, full, strict=True) if size == 1]
    if "n_ris" in ones and "n_ris" not in request.sizes:
        return True
    return sum(isinstance(label, int) for label in ones) > 1 + request.wideband + variable.shape.count(1)


def _orders(
    role: str, n_cells: int, layout: str, n_lead: int, without_rx: bool, request: Request
) -> Iterator[tuple[tuple[Label, ...], tuple[Label, ...], bool]]:
    """Each order that people use: the labels of the cells and of the own axes, and whether it is rare."""
    has_users = request.multiuser and role != "h_sr"
    for place in (None, *range(n_cells)) if has_users else (None,):
        n_outer = n_cells - (place is not None)
        if n_outer > n_lead:
            continue
        cells: list[Label] = list(range(n_outer))
        lead: list[Label] = list(range(n_outer, n_lead))
        if place is not None:
            cells.insert(place, "n_users")
        if layout == "last" and request.wideband:
            lead = lead[-1:] + lead[:-1]  # the subcarriers lie next to the matrices
        for matrix in _matrices(role, role in request.transposed, without_rx):
            own = lead + matrix if layout == "first" else matrix + lead
            if not has_users or place is not None:
                yield tuple(cells), tuple(own), False
                continue
            start = own.index(matrix[0])
            end = start + len(matrix)
            usual = {start, end} if layout == "last" or not lead else {start}
            places = {*range(start + 1), *range(end, len(own) + 1)}
            if len(matrix) == 1:  # users are rows, or columns once transposed
                usual = {end if role in request.transposed else start}
                places = {at for at in places if (at >= end) == (role in request.transposed)}
            for at in sorted(places):
                yield tuple(cells), (*own[:at], "n_users", *own[at:]), at not in usual


def _matrices(role: str, transposed: bool, without_rx: bool) -> Iterator[list[Label]]:
    """Each customary order of the axes of one realisation, apart from the users."""
    form: list[Label] = [*MATRIX[role][:: -1 if transposed else 1]]
    if role == "cascaded":
        antennas = [label for label in form if label != "n_ris"]
        yield ["n_ris", *antennas]
        yield [*antennas, "n_ris"]
    else:
        yield form
    if without_rx and role != "h_sr":
        yield [label for label in form if label != "n_rx"]


def other_way_round(reading: Reading, variables: Mapping[str, Variable], request: Request) -> list[str]:
    """The roles whose vectors were saved as columns where the model has rows, or the reverse."""

    def plain_if_transposed(role: str, axes: Axes) -> bool:
        transposed = dataclasses.replace(request, transposed=frozenset({role}))
        options = _axes(
            role, variables[role], reading.layout, len(reading.lead), request.multiuser, transposed
        )
        return any(not each.adjusted and each.long_axes == axes.long_axes for each in options)

    # Between two single antennas, only a hop has a direction.
    roles = ("h_sr", "h_rd") if reading.sizes["n_tx"] == reading.sizes["n_rx"] == 1 else MATRIX
    return [
        role
        for role, axes in reading.axes.items()
        if axes.adjusted
        and role in roles
        and role not in request.transposed
        and plain_if_transposed(role, axes)
    ]
