"""Work out, from names and shapes alone, which array is which hop and which axis is which."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from risbf_torch.io.containers import RefusedError, Variable

ROLES = ("h_sr", "h_rd", "h_sd")
# Pairs of names for (h_sr, h_rd), in lower case and without underscores. SimRIS calls the hop to
# the RIS H and many others call it G, so there only the shapes can tell.
_HOP_NAMES = (("hsr", "hrd"), ("h1t", "h2t"), ("h1", "h2"), ("h", "g"), ("g", "h"))
_DIRECT_NAMES = (("hsd",), ("hdirt", "hdir", "d", "hd", "hdirect"))


class Axes(NamedTuple):
    """A variable read as [*lead, rows, columns]."""

    lead: tuple[int, ...]
    rows: int
    columns: int
    adjusted: bool  # whether singleton axes had to be restored or moved


@dataclass(frozen=True)
class Reading:
    """One consistent way to read a file."""

    names: tuple[str, ...]
    layout: str
    axes: tuple[Axes, ...]

    @property
    def lead(self) -> tuple[int, ...]:
        return tuple(map(max, zip(*(axes.lead for axes in self.axes), strict=True)))

    @property
    def sizes(self) -> dict[str, int]:
        return {"n_tx": self.axes[0].columns, "n_ris": self.axes[0].rows, "n_rx": self.axes[1].rows}

    @property
    def strain(self) -> int:
        """0 for a plain reading; more for each kind of allowance that it needs."""
        # Studies do hold the hop to the RIS fixed. The receiver is what moves, so if its hops
        # seem shared, it is far likelier that a single antenna's axis was squeezed away.
        to_ris, *to_receiver = (axes.lead != self.lead for axes in self.axes)
        return self.adjusted + (2 if any(to_receiver) else to_ris)

    @property
    def adjusted(self) -> bool:
        return any(axes.adjusted for axes in self.axes)

    def far_fetched(self, declared: Mapping[str, object]) -> bool:
        """Whether it needs allowances under which a transposed hop would fit, and no size backs them."""
        if self.sizes["n_ris"] == 1 and "n_ris" not in declared:
            return self.strain > 0
        if 1 in declared.values():
            return False
        shared = [axes for axes in self.axes if axes.lead != self.lead]
        return self.adjusted and any(sum(n > 1 for n in (*a.lead, a.rows, a.columns)) > 1 for a in shared)


def candidate_names(present: list[str], chosen: Mapping[str, str | None]) -> list[tuple[str, ...]]:
    """Each way to give the roles to variables. `chosen` holds the user's word; "none" drops h_sd."""

    def matching(*wanted: str) -> list[str]:
        return [name for name in present if name.lower().replace("_", "") in wanted]

    fixed: dict[str, list[str]] = {}
    for role, name in chosen.items():
        if name is not None and (role, name.lower()) != ("h_sd", "none"):
            fixed[role] = [name] if name in present else [n for n in present if n.lower() == name.lower()]
            if not fixed[role]:
                raise RefusedError(f"no variable {name!r} for {role}; it has {', '.join(present)}")
    pairs = [
        pair
        for names in _HOP_NAMES
        for pair in itertools.product(
            *(fixed.get(role) or matching(n) for role, n in zip(ROLES, names, strict=False))
        )
        if pair[0] != pair[1]
    ]
    ours = [pair for pair in pairs if set(pair) & set(matching(*_HOP_NAMES[0])) - set(chosen.values())]
    if not pairs:
        raise RefusedError(
            f"found no pair of hops among its variables ({', '.join(present[:12]) or 'none'}); name them "
            "with --h-sr and --h-rd, or save them at the top level as h_sr and h_rd"
        )
    direct = fixed.get("h_sd", [])
    if chosen["h_sd"] is None:
        direct = matching(*_DIRECT_NAMES[0]) or matching(*_DIRECT_NAMES[1])
    return [
        (*pair, *rest)
        for pair in dict.fromkeys(ours or pairs)
        for rest in [[name] for name in direct] or [[]]
    ]


def _axes(variable: Variable, layout: str, n_lead: int, matlab: bool) -> Iterator[Axes]:
    """Each way to see `variable` with `n_lead` leading axes by adding or moving singletons."""
    shape, rank = variable.shape, n_lead - len(variable.cells) + 2
    if rank < 2:
        return
    plain = shape + (1,) * (rank - len(shape)) if matlab and layout == "last" else shape
    if len(plain) < rank and len(plain) >= 2:
        # An array without the batch axes is shared by the realisations, as in broadcasting.
        ones = (1,) * (rank - len(plain))
        plain = ones + plain if layout == "first" else plain + ones
    solid = [size for size in shape if size != 1]
    for places in itertools.combinations(range(rank), len(solid)):
        full = tuple(solid[places.index(i)] if i in places else 1 for i in range(rank))
        lead, matrix = (full[:-2], full[-2:]) if layout == "first" else (full[2:], full[:2])
        yield Axes(variable.cells + lead, matrix[0], matrix[1], full != plain)


def readings(
    names: tuple[str, ...], variables: list[Variable], matlab: bool, wideband: bool
) -> list[Reading]:
    """Every way in which the shapes of `variables`, as h_sr, h_rd and perhaps h_sd, fit together."""
    ranks = [len(variable.cells) + len(variable.shape) for variable in variables]
    if max(ranks) > 8:
        return []
    found = []
    for layout, n_lead in itertools.product(
        ("first", "last"), range(max(*(r - 2 for r in ranks), wideband), max(ranks) + 1)
    ):
        for axes in itertools.product(*(_axes(variable, layout, n_lead, matlab) for variable in variables)):
            first, second, *direct = axes
            reading = Reading(names, layout, axes)
            if (
                first.rows == second.columns
                and all((d.rows, d.columns) == (second.rows, first.columns) for d in direct)
                and all(a in (1, b) for each in axes for a, b in zip(each.lead, reading.lead, strict=True))
                # An axis that no variable has is an invention.
                and (1 not in reading.lead or n_lead == max(*(r - 2 for r in ranks), wideband))
                # Made-up singletons would let any two shapes broadcast.
                and (not reading.adjusted or any(each.lead == reading.lead for each in axes))
            ):
                found.append(reading)
    return found


def choose(found: list[Reading], variables: Mapping[str, Variable]) -> Reading:
    """The one plainest reading. If there are several, refuse and say which flag tells them apart."""
    least = min(reading.strain for reading in found)
    distinct: dict[object, Reading] = {}
    for reading in found:
        if reading.strain == least:
            # First and last are the same where only the cells, or nothing, count realisations.
            own = [
                math.prod(variables[n].shape) > a.rows * a.columns > 1
                for n, a in zip(reading.names, reading.axes, strict=True)
            ]
            key = (reading.names, any(own) and reading.layout, tuple(axes[:3] for axes in reading.axes))
            distinct.setdefault(key, reading)
    first, *others = distinct.values()
    if not others:
        return first

    def flags(reading: Reading) -> dict[str, object]:
        return {**dict(zip(ROLES, reading.names, strict=False)), "layout": reading.layout, **reading.sizes}

    keys = [key for key, value in flags(first).items() if flags(others[0]).get(key) != value]
    keys = [key for key in keys if key in (*ROLES, "layout")] or keys[:1]
    if not keys:
        raise RefusedError("its batch axes fit in more than one way; save every hop with the same batch axes")
    options = (
        " ".join(f"--{key.replace('_', '-')} {flags(r)[key]}" for key in keys) for r in (first, others[0])
    )
    shapes = ", ".join(f"{name} {variables[name]}" for name in first.names)
    raise RefusedError(
        f"more than one reading fits ({shapes}); settle it with {' or '.join(options)} "
        f"(in Python: {', '.join(f'{key}=' for key in keys)})"
    )
