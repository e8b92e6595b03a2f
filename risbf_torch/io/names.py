"""The names under which people save channels, and the roles that they may have."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping

ROLES = ("h_sr", "h_rd", "h_sd", "cascaded")
RoleNames = dict[str, str]  # the name of each role's variable

# All in lower case and without underscores.
_TO_RIS = ("g", "h", "h1", "ht", "hbr", "hbi", "hai", "hbsris", "hbsirs", "htxris", "gbr")
_FROM_RIS = ("hr", "hru", "hiu", "hrisue", "hirsue", "hrisuser", "hirsuser", "hrisrx", "gru")
# SimRIS calls the hop to the RIS H and many others call it G, so there only the shapes can tell.
_HOPS = (
    *(("hsr", "hrd"), ("h1t", "h2t"), ("h1", "h2"), ("h", "g"), ("g", "h"), ("hit", "hri")),
    *itertools.product(_TO_RIS, _FROM_RIS),
)
_DIRECT = ("hdirt", "hdir", "d", "hd", "hdirect", "direct", "hbu", "hau", "hrt", "hbsue", "hbsuser", "htxrx")
_CASCADED = (
    *(start + word for start in ("", "h", "g") for word in ("cascaded", "cascade", "casc", "cas")),
    *("hc", "cascadedchannel", "cascadedchannels"),
)


def leaf(name: str) -> str:
    """A name without its file or struct, capitals and underscores."""
    return re.split(r"[.:]", name)[-1].lower().replace("_", "")


def struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def reflections(present: list[str], chosen: Mapping[str, str]) -> list[list[RoleNames]]:
    """The variables that may hold the path through the RIS, in groups from the likeliest down.

    Hops come before cascaded channels, and plain names before those with the suffix "all", under which
    MATLAB scripts collect their realisations. `chosen` holds the names that the user gave.
    """
    return _reflections(present, chosen, "") or _reflections(present, chosen, "all")


def _reflections(present: list[str], chosen: Mapping[str, str], suffix: str) -> list[list[RoleNames]]:
    def matching(role: str, *wanted: str) -> list[str]:
        if role in chosen:
            return [chosen[role]]
        return [name for name in present if leaf(name).removesuffix(suffix) in wanted]

    cascades = [{"cascaded": name} for name in matching("cascaded", *_CASCADED)]
    if "cascaded" in chosen:
        return [cascades]
    pairs = [
        pair
        for to_ris, from_ris in _HOPS
        for pair in itertools.product(matching("h_sr", to_ris), matching("h_rd", from_ris))
        if pair[0] != pair[1]
    ]
    pairs = [pair for pair in pairs if struct_of(pair[0]) == struct_of(pair[1])] or pairs
    ours = [pair for pair in pairs if any(leaf(n) in _HOPS[0] and n not in chosen.values() for n in pair)]
    hops = [{"h_sr": to_ris, "h_rd": from_ris} for to_ris, from_ris in dict.fromkeys(ours or pairs)]
    named = bool(ours) or bool(chosen.keys() & {"h_sr", "h_rd"})
    return [group for group in (hops, [] if named else cascades) if group]


def direct_links(present: list[str], names: RoleNames, chosen: Mapping[str, str]) -> list[str]:
    """The variables beside those of `names` that are named like a direct link."""
    suffix = "all" * any(leaf(name).endswith("all") for role, name in names.items() if role not in chosen)
    beside = [name for name in present if _beside(name, names) and name not in names.values()]
    stems = {name: leaf(name).removesuffix(suffix) for name in beside if leaf(name).endswith(suffix)}
    return [n for n in stems if stems[n] == "hsd"] or [n for n in stems if stems[n] in _DIRECT]


def perhaps_direct(name: str, names: RoleNames) -> bool:
    """Whether an array under this name, if it has the right shape, is likely enough a direct link to ask."""
    if _beside(name, names):
        return leaf(name).startswith(("h", "g", "dir"))
    return leaf(name) in {"hsd", *_DIRECT} - {"d"}


def _beside(name: str, names: RoleNames) -> bool:
    return struct_of(name) in {"", *map(struct_of, names.values())}
