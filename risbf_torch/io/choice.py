"""Choose among the readings of a file, or ask."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from risbf_torch.io.disk import RefusedError
from risbf_torch.io.names import ROLES, leaf
from risbf_torch.io.readings import MATRIX, Reading, Request
from risbf_torch.io.variables import Variable

_LAST_RESORT = 4


def _flag(argument: str) -> str:
    return "--users" if argument == "n_users" else f"--{argument.replace('_', '-')}"


def strain(reading: Reading, request: Request) -> int:
    """0 for a plain reading; more for each kind of allowance that it needs."""
    # Studies do hold the hop to the RIS fixed. The receiver is what moves, so if its hops
    # seem shared, it is far likelier that a single antenna's axis was squeezed away.
    shared = 2 if set(reading.shared) - {"h_sr"} else len(reading.shared)
    unusual = any(axes.unusual for axes in reading.axes.values())
    deep = reading.rowless and len(reading.lead) > 1 + request.wideband
    # Whoever asks for users or subcarriers has more than one, unless the file has an axis for the one.
    main = reading.axes.get("h_rd") or reading.axes["cascaded"]
    lone = reading.sizes.get("n_users") == 1 and "n_users" not in request.declared
    lone |= request.wideband and "cascaded" in reading.cast and reading.lead[-1] == 1
    invented = lone and (main.adjusted or not main.whole)
    invented |= "cascaded" in reading.cast and _padded(reading)
    return reading.adjusted + shared + unusual + deep + _LAST_RESORT * invented


def _padded(reading: Reading) -> bool:
    """Whether it is a batch of one, by an axis that only some of the variables have."""
    return set(reading.lead) == {1} and not all(axes.whole for axes in reading.axes.values())


def _same_hops(one: Reading, other: Reading) -> bool:
    roles = one.cast.keys() - {"h_sd"}
    return one.cast == other.cast and all(one.axes[role].solid == other.axes[role].solid for role in roles)


def _close(rival: Reading, best: Reading, request: Request) -> bool:
    """Whether people save files as `rival` has it so often that a plainer reading does not rule it out."""
    if (
        rival.cast != best.cast
        or len(rival.lead) > 1 + request.wideband
        or rival.sizes.get("n_users") == 1
        or any(axes.unusual or (axes.adjusted and not axes.squeezed) for axes in rival.axes.values())
    ):
        return False
    if not rival.shared:
        return strain(rival, request) <= 1 and (
            not rival.adjusted or all(axes.squeezed for axes in rival.axes.values())
        )
    # `best` has to explain away singletons that the file really has.
    forced = _padded(best) or any(axes.adjusted and not axes.squeezed for axes in best.axes.values())
    return rival.shared == ["h_sr"] and (forced or (request.multiuser and rival.adjusted <= best.adjusted))


def _documented(reading: Reading) -> bool:
    """Whether its names and axes are those that `Channels` takes."""
    return not (reading.adjusted or reading.rowless) and all(
        (role == "h_sd" or leaf(reading.cast[role]) == leaf(role))
        and axes.labels
        == (*range(len(reading.lead)), *["n_users"] * ("n_users" in axes.labels), *MATRIX[role])
        and axes.whole
        and not axes.n_cells
        for role, axes in reading.axes.items()
    )


def _overrules(reading: Reading, rival: Reading, request: Request) -> bool:
    """Whether a convention decides between the two, so that a note will do in place of a question."""
    if rival.cast != reading.cast:
        return False
    sizes, plainer = reading.sizes, strain(reading, request) < strain(rival, request)
    main = reading.axes.get("h_rd") or reading.axes["cascaded"]
    if "n_users" in main.labels[: main.n_cells]:
        return plainer
    if "cascaded" not in reading.cast:
        return request.multiuser and plainer and _documented(reading)
    if _documented(reading):
        return sizes["n_ris"] > max(sizes["n_tx"], sizes["n_rx"])
    # One matrix of elements by antennas is a downlink to a single antenna.
    return reading.rowless and sizes["n_tx"] > 1 and rival.sizes == sizes | {"n_tx": 1, "n_rx": sizes["n_tx"]}


def choose(
    found: list[Reading], variables: Mapping[str, Variable], request: Request
) -> tuple[Reading, str | None]:
    """The one plainest reading, and a note if another came close. If several are as good, ask."""

    def rank(reading: Reading) -> tuple[int, bool, int]:
        restored = sum(axes.adjusted + (not axes.whole) for axes in reading.axes.values())
        return strain(reading, request), not _documented(reading), restored

    found = sorted(found, key=rank)
    best = found[0]
    distinct: dict[object, Reading] = {}
    for reading in found:
        if _same_hops(reading, best) and rank(reading) > rank(best):
            continue  # a square direct link, turned for no reason
        if strain(reading, request) == strain(best, request) or _close(reading, best, request):
            distinct.setdefault(reading.key, reading)
    first, *rivals = distinct.values()
    if not rivals:
        return first, None

    open_ones = [rival for rival in rivals if not _overrules(first, rival, request)]
    keys = _telling(first, (open_ones or rivals)[0], found)
    shapes = ", ".join(f"{name} {variables[name]}" for name in first.cast.values())
    if not keys:
        raise RefusedError(
            f"its batch axes fit in more than one way ({shapes}); save every array with the same batch axes"
        )
    options = _unique(
        " ".join(f"{_flag(key)} {each.options.get(key, 'none')}" for key in keys)
        for each in (first, *(open_ones or rivals))
    )[:4]
    in_python = f"(in Python: {', '.join(f'{key}=' for key in keys)})"
    if open_ones:
        raise RefusedError(
            f"more than one reading fits ({shapes}); settle it with {' or '.join(options)} {in_python}"
        )
    return first, f"read as with {options[0]}, though {' or '.join(options[1:])} would fit too {in_python}"


def _telling(first: Reading, second: Reading, found: list[Reading]) -> list[str]:
    """The arguments that tell two readings apart."""

    def values(reading: Reading, key: str) -> set[object]:
        return {each.options.get(key) for each in found if each.key == reading.key}

    keys = [key for key in (*ROLES, "layout", *first.sizes) if not values(first, key) & values(second, key)]
    return [key for key in keys if key in (*ROLES, "layout")] or keys[:1]


def _unique(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))
