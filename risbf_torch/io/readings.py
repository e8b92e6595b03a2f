"""Every way in which the shapes of some variables fit together as channels."""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from risbf_torch.io.names import Cast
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
    """What is known besides the shapes.

    Attributes:
        declared: The layout and the sizes that the user gave.
        turned: The roles whose matrices were saved transposed.
    """

    matlab: bool
    wideband: bool
    multiuser: bool
    declared: Mapping[str, object]
    turned: frozenset[str]


@dataclass(frozen=True)
class Axes:
    """What each axis of a variable counts, cells first, with singletons restored.

    Attributes:
        whole: Whether the file has every one of these axes.
        adjusted: Whether singleton axes had to be restored or moved.
        squeezed: Whether it is as `squeeze` leaves an array.
        unusual: Whether its users lie among the batch axes, away from the matrices.
    """

    labels: tuple[Label, ...]
    shape: tuple[int, ...]
    n_cells: int
    whole: bool
    adjusted: bool
    squeezed: bool
    unusual: bool

    @cached_property
    def sizes(self) -> dict[Label, int]:
        return dict(zip(self.labels, self.shape, strict=True))

    @cached_property
    def solid(self) -> tuple[Label, ...]:
        """The labels of the axes that are longer than 1."""
        return tuple(label for label, size in self.sizes.items() if size > 1)

    @cached_property
    def lead(self) -> tuple[int, ...]:
        return tuple(self.sizes[i] for i in range(len(self.labels)) if i in self.sizes)

    def arrange(self, role: str, values: Tensor) -> Tensor:
        """`values` with its axes as `Channels` takes them."""
        order = [*range(len(self.lead)), *["n_users"] * ("n_users" in self.labels), *MATRIX[role]]
        values = values.reshape(self.shape).permute([self.labels.index(i) for i in order if i in self.labels])
        return values.reshape([self.sizes.get(label, 1) for label in order]).contiguous()


@dataclass(frozen=True, eq=False)
class Reading:
    """One consistent way to read a file."""

    cast: Cast
    layout: str
    axes: dict[str, Axes]
    sizes: dict[str, int]
    lead: tuple[int, ...]

    @property
    def options(self) -> dict[str, object]:
        """The arguments of `read_channels` that describe it."""
        return {**self.cast, "layout": self.layout, **self.sizes}

    @property
    def key(self) -> object:
        """The same for readings that give the same channels."""
        return tuple((role, self.cast[role], axes.solid) for role, axes in self.axes.items())

    @property
    def adjusted(self) -> bool:
        return any(axes.adjusted for axes in self.axes.values())

    @property
    def shared(self) -> list[str]:
        """The roles whose variable serves several realisations."""
        return [role for role, axes in self.axes.items() if axes.lead != self.lead]

    @property
    def rowless(self) -> bool:
        """Whether the receiver's single antenna has no axis, as where users are the rows of a matrix."""
        return any("n_rx" not in axes.labels for role, axes in self.axes.items() if role != "h_sr")


def readings(cast: Cast, variables: Mapping[str, Variable], request: Request) -> list[Reading]:
    """The readings of `variables`, keyed by role, that agree with `request`."""
    ranks = [len(variable.cells) + len(variable.shape) for variable in variables.values()]
    if max(ranks) > _MAX_RANK:
        return []
    found = []
    rowless = request.multiuser or "cascaded" in cast
    # One of the axes counts the elements, unless there is only one.
    most = max(max(ranks) - (request.declared.get("n_ris") != 1), request.wideband)
    for layout, n_lead in itertools.product(("first", "last"), range(request.wideband, most + 1)):
        # Each variable's labellings, by the sizes that they give; only those that agree are combined.
        partial: list[tuple[dict[str, int], list[list[Axes]]]] = [({}, [])]
        for role, variable in variables.items():
            groups = defaultdict(list)
            named = (*MATRIX[role], *["n_users"] * (request.multiuser and role != "h_sr"))
            for axes in _axes(role, variable, layout, n_lead, rowless, request):
                groups[tuple((key, axes.sizes.get(key, 1)) for key in named)].append(axes)
            partial = [
                (sizes | dict(own), [*taken, group])
                for sizes, taken in partial
                for own, group in groups.items()
                if all(sizes.get(key, request.declared.get(key, size)) == size for key, size in own)
            ]
        for sizes, taken in partial if request.declared.get("layout", layout) == layout else ():
            ordered: dict[str, int] = {
                key: sizes[key] for key in ("n_users", "n_tx", "n_ris", "n_rx") if key in sizes
            }
            for lead, together in _broadcasting(taken):
                reading = Reading(cast, layout, dict(zip(variables, together, strict=True)), ordered, lead)
                # A batch axis that no variable has is an invention.
                real = 1 not in lead or n_lead == request.wideband or any(axes.whole for axes in together)
                if real and not _far_fetched(reading, request.declared):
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


def _far_fetched(reading: Reading, declared: Mapping[str, object]) -> bool:
    """Whether it needs allowances under which nearly anything would fit, and no size backs them."""
    if reading.adjusted and len(reading.shared) == len(reading.axes):
        return True
    if reading.sizes["n_ris"] == 1 and "n_ris" not in declared:
        return reading.adjusted or bool(reading.shared) or reading.rowless or "cascaded" in reading.cast
    if 1 in (declared.get(size) for size in ("n_tx", "n_rx", "n_ris")):
        return False
    return reading.adjusted and any(len(reading.axes[role].solid) > 1 for role in reading.shared)


def _axes(
    role: str, variable: Variable, layout: str, n_lead: int, rowless: bool, request: Request
) -> Iterator[Axes]:
    """Each way to label `variable`, adding or moving singletons."""
    shape = variable.shape
    solid = [size for size in shape if size != 1]
    squeezed = 1 not in shape or (request.matlab and len(shape) == 2)
    for cells, own, unusual in _orders(role, len(variable.cells), layout, n_lead, rowless, request):
        # MATLAB has no vectors, so one of a vector's two axes may mean nothing.
        if len(own) < (1 if request.matlab and len(shape) == 2 else len(shape)):
            continue
        plain, ones = shape, (1,) * (len(own) - len(shape))
        # An array without the batch axes is shared by the realisations, as in broadcasting.
        lacking = own[len(shape) :] if layout == "last" else own[: len(ones)]
        if all(isinstance(label, int) for label in lacking) or (request.matlab and layout == "last"):
            plain = shape + ones if layout == "last" else ones + shape
        matrix = [label for label in own if label in MATRIX[role]]
        for places in itertools.combinations(range(len(own)), len(solid)):
            full = tuple(solid[places.index(i)] if i in places else 1 for i in range(len(own)))
            # Once squeezed, a cascade with its elements last could not be told from a transposed one.
            if full != plain and (matrix[2:] == ["n_ris"] or _unlikely(own, full, variable, request)):
                continue
            yield Axes(
                cells + own, variable.cells + full, len(cells), not ones, full != plain, squeezed, unusual
            )


def _unlikely(own: tuple[Label, ...], full: tuple[int, ...], variable: Variable, request: Request) -> bool:
    """Whether restored singletons leave a panel of one element, or several batch axes of size 1."""
    ones = [label for label, size in zip(own, full, strict=True) if size == 1]
    if "n_ris" in ones and "n_ris" not in request.declared:
        return True
    return sum(isinstance(label, int) for label in ones) > 1 + request.wideband + variable.shape.count(1)


def _orders(
    role: str, n_cells: int, layout: str, n_lead: int, rowless: bool, request: Request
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
        for matrix in _matrices(role, role in request.turned, rowless):
            own = lead + matrix if layout == "first" else matrix + lead
            if not has_users or place is not None:
                yield tuple(cells), tuple(own), False
                continue
            start = own.index(matrix[0])
            end = start + len(matrix)
            usual = {start, end} if layout == "last" or not lead else {start}
            places = {*range(start + 1), *range(end, len(own) + 1)}
            if len(matrix) == 1:  # users are rows, or columns once transposed
                usual = {end if role in request.turned else start}
                places = {at for at in places if (at >= end) == (role in request.turned)}
            for at in sorted(places):
                yield tuple(cells), (*own[:at], "n_users", *own[at:]), at not in usual


def _matrices(role: str, turned: bool, rowless: bool) -> Iterator[list[Label]]:
    form: list[Label] = [*MATRIX[role][:: -1 if turned else 1]]
    if role == "cascaded":
        antennas = [label for label in form if label != "n_ris"]
        yield ["n_ris", *antennas]
        yield [*antennas, "n_ris"]
    else:
        yield form
    if rowless and role != "h_sr":
        yield [label for label in form if label != "n_rx"]


def other_way_round(reading: Reading, variables: Mapping[str, Variable], request: Request) -> list[str]:
    """The roles whose vectors were saved as columns where the model has rows, or the reverse."""

    def plain_if_turned(role: str, axes: Axes) -> bool:
        turned = dataclasses.replace(request, turned=frozenset({role}))
        options = _axes(role, variables[role], reading.layout, len(reading.lead), request.multiuser, turned)
        return any(not each.adjusted and each.solid == axes.solid for each in options)

    # Between two single antennas, only a hop has a direction.
    roles = ("h_sr", "h_rd") if reading.sizes["n_tx"] == reading.sizes["n_rx"] == 1 else MATRIX
    return [
        role
        for role, axes in reading.axes.items()
        if axes.adjusted and role in roles and role not in request.turned and plain_if_turned(role, axes)
    ]
