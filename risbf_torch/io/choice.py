"""Choose among the customary readings of a file."""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import NamedTuple

from risbf_torch.io.names import ROLES, leaf
from risbf_torch.io.readings import MATRIX, Reading, Request

_LAST_RESORT = 4  # the irregularity of an axis that no variable has


class Choice(NamedTuple):
    """The plainest reading, and the others that are too likely to pass over in silence.

    Attributes:
        settled: Whether a convention decides for `best`, so that a warning will do in place of an error.
        arguments: The fewest arguments of `read_channels` that tell `best` and `rivals` apart; none if
            only stated axes can.
    """

    best: Reading
    rivals: list[Reading]
    settled: bool
    arguments: list[str]

    def flags(self) -> list[str]:
        """The flags that ask for `best`, and then those for each rival."""
        return list(
            dict.fromkeys(
                " ".join(f"{_flag(key)} {each.options.get(key, 'none')}" for key in self.arguments)
                for each in (self.best, *self.rivals)
            )
        )


def _flag(argument: str) -> str:
    return "--users" if argument == "n_users" else f"--{argument.replace('_', '-')}"


def irregularity(reading: Reading, request: Request) -> int:
    """0 for a plain reading, and more for each kind of restored, shared or misplaced axis that it needs."""
    # Studies do hold the hop to the RIS fixed. The receiver is what moves, so if its hops
    # seem shared, it is far likelier that a single antenna's axis was squeezed away.
    shared = 2 if set(reading.shared) - {"h_sr"} else len(reading.shared)
    unusual = any(axes.unusual for axes in reading.axes.values())
    deep = reading.without_rx and len(reading.lead) > 1 + request.wideband
    # Whoever asks for users or subcarriers has more than one, unless the file has an axis for the one.
    main = reading.axes.get("h_rd") or reading.axes["cascaded"]
    lone = reading.sizes.get("n_users") == 1 and "n_users" not in request.sizes
    lone |= request.wideband and "cascaded" in reading.names and reading.lead[-1] == 1
    invented = lone and (main.adjusted or not main.complete)
    invented |= "cascaded" in reading.names and _padded(reading)
    return reading.adjusted + shared + unusual + deep + _LAST_RESORT * invented


def _padded(reading: Reading) -> bool:
    """Whether it is a batch of one, by an axis that only some of the variables have."""
    return set(reading.lead) == {1} and not all(axes.complete for axes in reading.axes.values())


def _same_hops(one: Reading, other: Reading) -> bool:
    roles = one.names.keys() - {"h_sd"}
    return one.names == other.names and all(
        one.axes[role].long_axes == other.axes[role].long_axes for role in roles
    )


def _is_common(rival: Reading, best: Reading, request: Request) -> bool:
    """Whether people save files as `rival` has it so often that a plainer reading does not rule it out."""
    if (
        rival.names != best.names
        or len(rival.lead) > 1 + request.wideband
        or rival.sizes.get("n_users") == 1
        or any(axes.unusual or (axes.adjusted and not axes.squeezed) for axes in rival.axes.values())
    ):
        return False
    if not rival.shared:
        return irregularity(rival, request) <= 1 and (
            not rival.adjusted or all(axes.squeezed for axes in rival.axes.values())
        )
    # `best` has to explain away singletons that the file really has.
    forced = _padded(best) or any(axes.adjusted and not axes.squeezed for axes in best.axes.values())
    return rival.shared == ["h_sr"] and (forced or (request.multiuser and rival.adjusted <= best.adjusted))


def is_documented(reading: Reading) -> bool:
    """Whether its names and axes are those that `Channels` takes."""
    return not (reading.adjusted or reading.without_rx) and all(
        (role == "h_sd" or leaf(reading.names[role]) == leaf(role))
        and axes.labels
        == (*range(len(reading.lead)), *["n_users"] * ("n_users" in axes.labels), *MATRIX[role])
        and axes.complete
        and not axes.n_cells
        for role, axes in reading.axes.items()
    )


def _elements_last(reading: Reading) -> bool:
    labels = reading.axes["cascaded"].labels
    return labels.index("n_ris") > labels.index("n_tx")


def _settled_by_convention(reading: Reading, rival: Reading, request: Request) -> bool:
    """Whether a convention decides between the two, so that a note will do in place of a question."""
    if rival.names != reading.names:
        return False
    sizes, plainer = reading.sizes, irregularity(reading, request) < irregularity(rival, request)
    main = reading.axes.get("h_rd") or reading.axes["cascaded"]
    if "n_users" in main.labels[: main.n_cells]:
        return plainer
    if "cascaded" not in reading.names:
        return plainer and (is_documented(reading) or not request.multiuser)
    if is_documented(reading):
        confirmed = "h_sd" in reading.names and bool(reading.lead)
        rare = rival.without_rx or rival.adjusted or _elements_last(rival)
        return sizes["n_ris"] > max(sizes["n_tx"], sizes["n_rx"]) or (confirmed and rare)
    # One matrix of elements by antennas is a downlink to a single antenna.
    return (
        reading.without_rx and sizes["n_tx"] > 1 and rival.sizes == sizes | {"n_tx": 1, "n_rx": sizes["n_tx"]}
    )


def choose(found: list[Reading], request: Request) -> Choice:
    """The plainest of the readings `found`, with its rivals."""

    def rank(reading: Reading) -> tuple[int, bool, int]:
        restored = sum(axes.adjusted + (not axes.complete) for axes in reading.axes.values())
        return irregularity(reading, request), not is_documented(reading), restored

    found = sorted(found, key=rank)
    # Among equally plain readings, whoever asks for subcarriers means one that has several.
    plainest = [each for each in found if rank(each)[0] == rank(found[0])[0]]
    if request.wideband and any(each.lead[-1] > 1 for each in plainest):
        found = [each for each in found if each.lead[-1] > 1 or rank(each)[0] != rank(found[0])[0]]
    best = found[0]
    distinct: dict[object, Reading] = {}
    for reading in found:
        if _same_hops(reading, best) and rank(reading) > rank(best):
            continue  # a square direct link, transposed for no reason
        tied = irregularity(reading, request) == irregularity(best, request)
        if tied or (_is_common(reading, best, request) and _distinguishing([best, reading], found)):
            distinct.setdefault(reading.key, reading)
    rivals = list(distinct.values())[1:]
    unsettled = [rival for rival in rivals if not _settled_by_convention(best, rival, request)]
    rivals = unsettled or rivals
    return Choice(best, rivals, not unsettled, _distinguishing([best, *rivals], found))


def _distinguishing(listed: list[Reading], found: list[Reading]) -> list[str]:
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
