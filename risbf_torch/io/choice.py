"""Choose among the readings of a file, or ask."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping

from risbf_torch.io.disk import RefusedError
from risbf_torch.io.names import ROLES, leaf
from risbf_torch.io.readings import MATRIX, Reading, Request
from risbf_torch.io.variables import Variable

_LAST_RESORT = 4  # strain
_LISTED = 3  # rivals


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


def _elements_last(reading: Reading) -> bool:
    labels = reading.axes["cascaded"].labels
    return labels.index("n_ris") > labels.index("n_tx")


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
        confirmed = "h_sd" in reading.cast and bool(reading.lead)
        rare = rival.rowless or rival.adjusted or _elements_last(rival)
        return sizes["n_ris"] > max(sizes["n_tx"], sizes["n_rx"]) or (confirmed and rare)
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
        tied = strain(reading, request) == strain(best, request)
        if tied or (_close(reading, best, request) and _telling([best, reading], found)):
            distinct.setdefault(reading.key, reading)
    rivals = list(distinct.values())[1:]
    if not rivals:
        return best, None

    unsettled = [rival for rival in rivals if not _overrules(best, rival, request)]
    listed = [best, *(unsettled or rivals)]
    keys = _telling(listed, found)
    shapes = ", ".join(f"{name} {variables[name]}" for name in best.cast.values())
    if not keys:
        raise RefusedError(
            f"its axes fit in more than one way ({shapes}); save every array with the same batch axes, "
            "and the users on an axis of their own"
        )
    every = (" ".join(f"{_flag(key)} {each.options.get(key, 'none')}" for key in keys) for each in listed)
    first, *others = dict.fromkeys(every)
    others[_LISTED:] = ["the like"] * (len(others) > _LISTED)
    ending = f"(in Python: {', '.join(f'{key}=' for key in keys)})"
    if unsettled:
        options = " or ".join([first, *others])
        raise RefusedError(f"more than one reading fits ({shapes}); settle it with {options} {ending}")
    return best, f"read as with {first}, though {' or '.join(others)} would fit too {ending}"


def _telling(listed: list[Reading], found: list[Reading]) -> list[str]:
    """The fewest arguments that tell the readings apart, as far as any can."""
    values: dict[tuple[object, str], set[object]] = defaultdict(set)
    arguments = (*ROLES, "layout", *listed[0].sizes)
    for reading, key in itertools.product(found, arguments):
        values[reading.key, key].add(reading.options.get(key))
    keys: list[str] = []
    for one, other in itertools.combinations(listed, 2):
        differing = [key for key in arguments if not values[one.key, key] & values[other.key, key]]
        if not set(differing) & set(keys):
            keys += [key for key in differing if key in (*ROLES, "layout")] or differing[:1]
    return sorted(keys, key=arguments.index)
