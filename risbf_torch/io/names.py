"""The names under which people save channels, and the roles that they may have."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

from risbf_torch.io.disk import RefusedError

ROLES = ("h_sr", "h_rd", "h_sd", "cascaded")
Cast = dict[str, str]  # each role's variable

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
    """A name without its struct, capitals and underscores."""
    return name.rpartition(".")[2].lower().replace("_", "")


def struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def resolve(present: Iterable[str], role: str, name: str) -> str:
    """The variable that the user means by `name`, or "" if there is none."""
    present, dotted = list(present), name.strip("/").replace("/", ".")
    for exact in (name, dotted):
        if exact in present:
            return exact
    alike = [each for each in present if each.lower() == dotted.lower()]
    if len(alike) > 1:
        raise RefusedError(f"{name!r} for {role} could be {' or '.join(alike)}; write it exactly")
    return alike[0] if alike else ""


def reflections(present: list[str], chosen: Mapping[str, str]) -> list[list[Cast]]:
    """Each way to find the path through the RIS: as hops, and failing those as cascaded channels."""

    def matching(role: str, *wanted: str) -> list[str]:
        return [chosen[role]] if role in chosen else [name for name in present if leaf(name) in wanted]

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
    return [casts for casts in (hops, [] if named else cascades) if casts]


def direct_links(present: list[str], cast: Cast) -> list[str]:
    """The variables beside those of `cast` that are named like a direct link."""
    beside = [name for name in present if _beside(name, cast) and name not in cast.values()]
    return [n for n in beside if leaf(n) == "hsd"] or [n for n in beside if leaf(n) in _DIRECT]


def perhaps_direct(name: str, cast: Cast) -> bool:
    """Whether an array of the right shape under this name is worth a question."""
    if _beside(name, cast):
        return leaf(name).startswith(("h", "g", "dir"))
    return leaf(name) in {"hsd", *_DIRECT} - {"d"}


def _beside(name: str, cast: Cast) -> bool:
    return struct_of(name) in {"", *map(struct_of, cast.values())}
