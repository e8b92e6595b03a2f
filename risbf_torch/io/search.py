"""Find the channels among everything else that the files hold, and say what remains in doubt."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from risbf_torch.io import alternatives
from risbf_torch.io.alternatives import all_readings, is_transposed, listing, shared_roles, signature, size
from risbf_torch.io.axes import PARTS, Arrays, LabelledArray, is_batch
from risbf_torch.io.catalogue import Catalogue
from risbf_torch.io.choice import Choice, choose, irregularity
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.names import RoleNames, direct_links, leaf, perhaps_direct, reflections
from risbf_torch.io.readings import MATRIX, Reading, Request, customary_readings, other_way_round
from risbf_torch.io.unused import possible_roles
from risbf_torch.io.variables import Variable

_SMALL_PANEL = 16  # elements; fewer than this may well be the number of realisations
_OR_CHOOSE = ". Or choose one of these, which conjugate nothing:"
_STATE_AXES = "state the axes, as in --h-rd 'Hr: realisation user element subcarrier'"


@dataclass(frozen=True)
class Found:
    """The arrays of the channels.

    Attributes:
        doubts: What could make the result wrong, though the file was read.
        hints: What the user may have meant, but did not say.
    """

    arrays: Arrays
    doubts: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


class ChannelSearch:
    """Works out whatever the user did not say about a file: the variables' roles, and their axes.

    Args:
        catalogue: The open files.
        chosen: The variable of each role that the user named.
        stated: Those among them whose axes the user stated too.
        request: The rest of what the user said.
        drop_direct: Whether to leave out the direct link.
    """

    def __init__(
        self, catalogue: Catalogue, chosen: RoleNames, stated: Arrays, request: Request, drop_direct: bool
    ) -> None:
        self._catalogue, self._chosen, self._stated, self._request = catalogue, chosen, stated, request
        self._drop_direct = drop_direct
        self._joined_hops = False
        self._tried: list[RoleNames] = []
        self._faults: list[ValueError] = []

    def run(self) -> Found:
        """Look for the hops at the top level, then within structs, then among real and imaginary parts."""
        attempt = self._complete_statements if self._stated else self._guess
        catalogue = self._catalogue
        catalogue.join_parts()
        found = attempt()
        if not found and catalogue.open_structs():
            catalogue.join_parts()
            found = attempt()
        if not found and catalogue.pairs:
            self._joined_hops = True
            found = attempt()
        if not (found := found or self._settled_by_sizes() or self._one_real_element()):
            raise self._faults[0] if self._faults and not self._tried else RefusedError(self._why_not())
        return found

    def _variables(self, names: RoleNames) -> dict[str, Variable]:
        return {role: self._catalogue[name] for role, name in names.items()}

    def _candidates(self) -> list[list[RoleNames]]:
        """The numeric variables that may hold the path through the RIS, in groups from the likeliest down."""
        self._tried, self._faults = [], []
        groups = []
        present = [
            n for n in self._catalogue.own_names if self._joined_hops or n not in self._catalogue.pairs
        ]
        for group in reflections(present, self._chosen):
            distinct: dict[object, RoleNames] = {}
            for names in group:
                try:
                    key = tuple(each.identity or names[role] for role, each in self._variables(names).items())
                    distinct.setdefault(key, names)
                except ValueError as error:
                    self._note_fault(error)
            groups.append(list(distinct.values()))
        return groups

    def _note_fault(self, error: ValueError) -> None:
        """Text or a struct under a channel's name only rules that name out; damage is an error."""
        if not isinstance(error.__cause__ or error, RefusedError):
            raise error
        self._faults.append(error)

    def _direct_links(self, names: RoleNames) -> tuple[list[str], list[str]]:
        """The variables that are named like a direct link: those that must be one, and possible distances."""
        if "h_sd" in self._chosen:
            return [self._chosen["h_sd"]], []
        links = [] if self._drop_direct else direct_links(self._catalogue.own_names, names, self._chosen)
        distances = [name for name in links if self._may_be_distance(name, names)]
        return [name for name in links if name not in distances], distances

    def _may_be_distance(self, name: str, names: RoleNames) -> bool:
        if leaf(name) != "d":
            return False
        variable = self._catalogue.get(name)
        return variable is None or variable.size == 1 or self._is_oddly_real(name, names)

    def _is_oddly_real(self, name: str, names: RoleNames) -> bool:
        """Whether a variable d or D is real, though it is a small d or the hops are complex."""
        hops_complex = any(each.is_complex for role, each in self._variables(names).items() if role != "h_sd")
        return not self._catalogue[name].is_complex and (name.endswith("d") or hops_complex)

    def _any_order(self, names: RoleNames) -> list[Arrays]:
        """The readings of these variables in any order of axes. MATLAB's [] stands for no direct link."""
        free = {
            role: (names[role], variable)
            for role, variable in self._variables(names).items()
            if role not in self._stated and (variable.size or role != "h_sd")
        }
        return all_readings(free, self._stated, self._request)

    # With stated axes

    def _complete_statements(self) -> Found | None:
        """The reading in which the variables without stated axes agree with those that have them."""
        for group in self._candidates():
            found = []
            for names in group:
                for each in [names | {"h_sd": link} for link in self._direct_links(names)[0]] or [names]:
                    found += self._any_order(each)
                    self._tried.append(each)
            if found:
                return self._most_customary(found)
        return None

    def _most_customary(self, found: list[Arrays]) -> Found:
        def oddity(arrays: Arrays) -> tuple[int, int]:
            return alternatives.oddity(arrays, self._request)

        best, *rivals = sorted(found, key=oddity)
        rivals = [rival for rival in rivals if _is_plausible(rival, best) or oddity(rival) == oddity(best)]
        if rivals and oddity(rivals[0]) == oddity(best):
            raise RefusedError(f"more than one reading fits; choose one of these:{listing([best, *rivals])}")
        doubts = [_not_the_only_one([best, *rivals])] if rivals else []
        roles = [role for role in best if role not in self._stated and role not in self._request.transposed]
        if roles := [role for role in roles if is_transposed(role, best[role])]:
            doubts.append(_read_unconjugated({role: best[role].name for role in roles}))
        return Found(best, doubts)

    def _settled_by_sizes(self) -> Found | None:
        """A layout that is not customary, if the sizes that the user gave leave no other."""
        if self._stated or "n_ris" not in self._request.sizes:
            return None
        found = [arrays for names in self._tried for arrays in self._any_order(names)]
        if len(found) != 1 or any(
            is_transposed(role, array) and role not in self._request.transposed
            for role, array in found[0].items()
        ):
            return None
        return Found(found[0])

    def _one_real_element(self) -> Found | None:
        """Real vectors under a hop's usual name, as a panel of one element, which they may not be."""
        found = [
            reading
            for names in self._tried * (not self._stated)
            for reading in customary_readings(names, self._variables(names), self._request)
            if not irregularity(reading, self._request)
            and any(axes.long_axes for axes in reading.axes.values())
        ]
        if not found or not (choice := choose(found, self._request)).settled:
            return None
        shapes = self._shapes(choice.best.names)
        doubt = f"{shapes} were read as a panel of one element; confirm that with --n-ris 1, or name the hops"
        return Found(self._labelled(choice.best), [doubt])

    # Without them

    def _guess(self) -> Found | None:
        """The plainest customary reading, with a doubt if the shapes allow any other."""
        if not (found := self._customary()):
            return None
        choice = choose(found, self._request)
        reading, arrays = choice.best, self._labelled(choice.best)
        rivals = [*map(self._labelled, choice.rivals), *self._rivals(reading, arrays, bool(choice.rivals))]
        flags = self._short_flags(choice, rivals)
        if not choice.settled:
            short = f"settle it with {' or '.join(flags[0])} {flags[1]}, or " if flags else ""
            raise RefusedError(
                f"more than one reading fits ({self._shapes(reading.names)}); {short}choose one of these:"
                f"{listing([arrays, *rivals])}"
            )
        if "h_sd" not in self._chosen and not self._drop_direct:
            self._confirm_direct(reading)
        columns = other_way_round(reading, self._variables(reading.names), self._request)
        if self._request.multiuser and set(columns) - {"h_sr"}:
            raise RefusedError(
                f"the users are columns ({self._shapes(reading.names)}); {_how_to_transpose(columns)}"
                f"{_OR_CHOOSE}{listing([arrays, *rivals])}"
            )
        doubts = [_not_the_only_one([arrays, *rivals])] if rivals else []
        return Found(arrays, doubts + self._doubts(reading, columns), self._hints(reading, columns))

    def _labelled(self, reading: Reading) -> Arrays:
        return reading.labelled(self._variables(reading.names), self._request.wideband)

    def _customary(self) -> list[Reading]:
        for group in self._candidates():
            found: list[Reading] = []
            for names in group:
                try:
                    found += self._with_direct(names)
                except ValueError as error:
                    self._note_fault(error)
            if found:
                # A variable D that fits only one way round decides between H and G.
                costs = [irregularity(each, self._request) for each in found if "h_sd" in each.names]
                least = min(costs, default=math.inf)
                return [r for r in found if "h_sd" in r.names or irregularity(r, self._request) < least]
        return []

    def _fit(self, names: RoleNames, request: Request | None = None) -> list[Reading]:
        request, variables = request or self._request, self._variables(names)
        if "h_sd" in variables and not variables["h_sd"].size:  # MATLAB's [] stands for "no direct link"
            return self._fit(_without_direct(names), request)
        # A height H and a gain G would pass for the hops of a single element.
        guessed = [role for role in names if role not in self._chosen and leaf(names[role]) != leaf(role)]
        doubtful = "n_ris" not in request.sizes and any(
            not variables[role].is_complex for role in guessed if role != "h_sd"
        )
        found = customary_readings(names, variables, request)
        return [each for each in found if each.sizes["n_ris"] > 1 or not doubtful]

    def _with_direct(self, names: RoleNames) -> list[Reading]:
        links, distances = self._direct_links(names)
        candidates = [names | {"h_sd": name} for name in links] or [names]
        found = [reading for each in candidates for reading in self._fit(each)]
        self._tried += candidates
        if links or not found:
            return found
        # What may be a distance can join a reading, but never make one.
        least = min(irregularity(reading, self._request) for reading in found)
        best = [reading for reading in found if irregularity(reading, self._request) == least]
        return [
            each for name in distances for reading in best for each in self._joined(reading, name)
        ] or found

    def _joined(self, reading: Reading, name: str) -> list[Reading]:
        """`reading` with `name` as its direct link, if that fits."""
        if self._catalogue.get(name) is None:
            return []
        return [
            each
            for each in self._fit(reading.names | {"h_sd": name})
            if "h_sd" in each.names and all(each.axes[role] == axes for role, axes in reading.axes.items())
        ]

    def _confirm_direct(self, reading: Reading) -> None:
        """Ask, if a distance may have been taken for the direct link, or the direct link overlooked."""
        if name := reading.names.get("h_sd"):
            variable = self._catalogue[name]
            if leaf(name) == "d" and (
                (variable.size == 1 and "h_sd" in reading.shared)
                or (self._is_oddly_real(name, reading.names) and (variable.tensor(name).real > 0).all())
            ):
                raise _ask_about_direct(name)
            return
        for name in self._catalogue.unused(list(reading.names.values())):
            if name in self._catalogue.own_names and perhaps_direct(name, reading.names):
                joined = self._joined(reading, name)
                if any(each.axes["h_sd"].lead == reading.lead for each in joined):
                    raise _ask_about_direct(name)

    def _rivals(self, reading: Reading, arrays: Arrays, doubted: bool) -> list[Arrays]:
        """The other orders of axes that fit. A documented layout is taken at its word, unless `doubted`."""
        as_taken = all(_as_channels_takes(role, array, self._request) for role, array in arrays.items())
        real = not all(array.variable.is_complex for array in arrays.values())
        if as_taken and not (real or doubted):
            return []
        found = [
            each
            for each in self._any_order(reading.names)
            if signature(each) != signature(arrays) and _is_plausible(each, arrays)
        ]
        if doubted or not (as_taken or _has_one_batch_axis(reading)):
            return found
        n_ris = reading.sizes["n_ris"]
        suspect = any(PARTS in array.labels for each in found for array in each.values()) or (
            not as_taken and n_ris < _SMALL_PANEL and any(size(each, "n_ris") > n_ris for each in found)
        )
        return found if suspect else []

    def _short_flags(self, choice: Choice, rivals: list[Arrays]) -> tuple[list[str], str] | None:
        """Flags such as --layout that settle the choice, unless the sizes that they offer leave some out."""
        readings = [choice.best, *choice.rivals]
        same_panel = [each for each in rivals if size(each, "n_ris") == choice.best.sizes["n_ris"]]
        for key in set(choice.arguments) & choice.best.sizes.keys():
            if {size(each, key) for each in same_panel} - {each.sizes[key] for each in readings}:
                return None
        python = f"(in Python: {', '.join(f'{key}=' for key in choice.arguments)})"
        return (choice.flags(), python) if choice.arguments else None

    def _doubts(self, reading: Reading, columns: list[str]) -> list[str]:
        """Whether a matrix may have been saved transposed. `columns` are the roles that evidently were."""
        names, request, doubts = reading.names, self._request, []
        # With a shared hop beside a squeezed one, a transposed matrix passes for a batch of vectors.
        if reading.adjusted and reading.shared:
            _, other = self._remedy([names], {request.multiuser}) or ({}, request)
            if other.transposed - request.transposed - set(columns):
                doubts.append(f"read as a batch beside a shared hop, though {self._advice(names, other)}")
        if columns:
            doubts.append(_read_unconjugated({role: names[role] for role in columns}))
        elif "h_sd" in names.keys() - request.transposed and request.transposed & {"h_rd", "cascaded"}:
            sizes = reading.sizes
            if sizes["n_tx"] in (1, sizes["n_rx"], sizes.get("n_users")) or reading.axes["h_sd"].adjusted:
                cure = _how_to_transpose(["h_sd"])
                doubts.append(f"{names['h_sd']} fits either way round, and was read as it is; {cure}")
        return doubts

    def _hints(self, reading: Reading, columns: list[str]) -> list[str]:
        if self._request.multiuser:
            return []
        role = "h_rd" if "h_rd" in reading.names else "cascaded"
        name, n_rx = reading.names[role], reading.sizes["n_rx"]
        if n_rx > 1:
            return [
                f"the {n_rx} rows of {name} were taken as one receiver's antennas; "
                "if they are users, use --multiuser" + ", and if realisations, --n-rx 1" * (not reading.lead)
            ]
        hints = []
        if reading.shared == ["h_sr"]:
            hints.append(
                f"{name} was taken as realisations of one receiver; if it holds users, use --multiuser"
            )
        if role == "h_rd" and reading.axes[role].adjusted and not (self._request.transposed or columns):
            hints.append(
                f"{name} has no axis for the antenna, and was read as it is; {_how_to_transpose([role])}"
            )
        return hints

    # When nothing fits

    def _shapes(self, names: RoleNames) -> str:
        return ", ".join(f"{name} {self._catalogue[name]}" for name in names.values())

    def _why_not(self) -> str:
        request = self._request
        if not self._tried:
            return (
                f"found no pair of hops, and no cascaded channels, among its variables "
                f"{self._catalogue.listing()}; name them with --h-sr and --h-rd, or --cascaded, as NAME or "
                "FILE:NAME (in Python: h_sr=, h_rd=, cascaded=)"
            )
        asked = "".join(f", with {key}={value}" for key, value in request.sizes.items())
        asked += f", with layout={request.layout}" * bool(request.layout)
        asked += "".join(f", with {role} transposed" for role in sorted(request.transposed))
        asked += "".join(f", with {array.statement!r}" for array in self._stated.values())
        readings = listing(arrays for names in self._tried for arrays in self._any_order(names))
        ending = _OR_CHOOSE + readings if readings else ""
        if not self._stated and (remedy := self._remedy(self._tried, {request.multiuser, True})):
            squeezed = "; or declare a squeezed axis with --n-tx 1 or --n-rx 1" * (not remedy[1].multiuser)
            advice = f"{self._advice(*remedy)}{squeezed}{self._other_direct_links(remedy[0])}"
            return f"the shapes do not fit ({self._shapes(remedy[0])}{asked}); {advice}{ending}"
        names = max(self._tried, key=lambda names: min(each.size for each in self._variables(names).values()))
        rows = "n_users x " * request.multiuser + "n_rx"
        wanted = f"h_sr n_ris x n_tx, h_rd {rows} x n_ris"
        if "cascaded" in names:
            wanted = f"cascaded {'n_users x ' * request.multiuser}n_ris x n_rx x n_tx"
        return (
            f"the shapes do not fit ({self._shapes(names)}{asked}); wanted {wanted} and h_sd {rows} x n_tx, "
            f"with the realisations first, last or in cells{self._other_direct_links(names)}. Name the "
            "variables with --h-sr, --h-rd, --cascaded and --h-sd, drop the last with --h-sd none, declare a "
            f"squeezed axis with --n-tx 1, --n-rx 1 or --n-ris 1, or {_STATE_AXES}. Its arrays are "
            f"{self._catalogue.listing()}{ending}"
        )

    def _other_direct_links(self, names: RoleNames) -> str:
        """If only the direct link does not fit, the advice to take another variable or none."""
        hops = _without_direct(names)
        if hops == names or not (found := self._any_order(hops)):
            return ""
        others = [
            name
            for name in self._catalogue.unused(list(names.values()))
            if "h_sd" in possible_roles(self._catalogue.get(name), found[0])
        ]
        flags = " or ".join(f"--h-sd {name}" for name in [*others[:3], "none"])
        return f"; if {names['h_sd']} is not the direct link, use {flags}"

    def _remedy(self, candidates: list[RoleNames], modes: set[bool]) -> tuple[RoleNames, Request] | None:
        """The smallest change to `multiuser` and the transposed roles under which the shapes fit plainly."""
        request, options = self._request, []
        for names, multiuser in itertools.product(candidates, modes):
            for flips in itertools.product((False, True), repeat=len(names)):
                roles = set(itertools.compress(names, flips))
                other = dataclasses.replace(
                    request, multiuser=multiuser, transposed=request.transposed ^ roles
                )
                change = len(roles) + 2 * (multiuser != request.multiuser)
                # Where G and H could swap, the transmitter is likelier to have the more antennas.
                options += [
                    ((cost, change, each.sizes["n_tx"] < each.sizes["n_rx"]), names, other)
                    for each in self._fit(names, other)
                    if (cost := irregularity(each, other)) < 2
                ]
        return min(options, key=lambda option: option[0])[1:] if options else None

    def _advice(self, names: RoleNames, other: Request) -> str:
        request = self._request
        advice = ["they would as several users, with --multiuser"] * (other.multiuser != request.multiuser)
        if roles := [role for role in names if role in other.transposed - request.transposed]:
            which = " and ".join(names[role] for role in roles)
            advice.append(f"{which} would fit transposed: {_how_to_transpose(roles)}")
        if roles := [role for role in names if role in request.transposed - other.transposed]:
            advice.append(f"{' and '.join(roles)} would fit without being transposed")
        return "; ".join(advice)


def _as_channels_takes(role: str, array: LabelledArray, request: Request) -> bool:
    """Whether `Channels` would take the array as it was saved, and mean the same by it."""
    matrix = MATRIX[role][:: -1 if role in request.transposed and role != "cascaded" else 1]
    own = (
        ("n_subcarriers",) * request.wideband + ("n_users",) * (request.multiuser and role != "h_sr") + matrix
    )
    saved = array.variable.cells + array.variable.shape
    extra = len(array.shape) - len(saved)
    if len(saved) < len(own) or extra < 0:
        return False
    # The batch axes that a shared array lacks stand before its own axes or after them.
    for start in (extra, 0):
        labels, shape = array.labels[start:][: len(saved)], array.shape[start:][: len(saved)]
        batch = [label for label in array.labels if is_batch(label)]
        if shape == saved and labels == (*batch, *own)[-len(saved) :]:
            return True
    return False


def _is_plausible(rival: Arrays, arrays: Arrays) -> bool:
    """Whether `rival` is more than `arrays` with antennas taken for realisations, which any shapes allow."""
    n_rival, n_own = map(alternatives.n_batch_axes, (rival, arrays))
    if shared_roles(rival) <= {"h_sr"}:
        return n_rival <= max(n_own, 1)
    # The receiver is what moves, so its hops are shared only in a file that shares some hop anyway.
    return bool(shared_roles(arrays)) and n_rival <= n_own


def _has_one_batch_axis(reading: Reading) -> bool:
    """Whether it is the other documented layout: whole matrices, along one last axis or in cells."""
    users_as_rows = "n_users" not in reading.sizes or reading.without_rx
    regular = not (reading.adjusted or reading.shared or any(axes.unusual for axes in reading.axes.values()))
    return regular and users_as_rows and len(reading.lead) <= 1 and "cascaded" not in reading.names


def _without_direct(names: RoleNames) -> RoleNames:
    return {role: name for role, name in names.items() if role != "h_sd"}


def _not_the_only_one(readings: list[Arrays]) -> str:
    return f"it was read as the first of these, but the others would fit too; choose one:{listing(readings)}"


def _how_to_transpose(roles: list[str]) -> str:
    """How to say that `roles` were saved the other way round."""
    hops = " ".join(roles)
    more = "" if "h_sd" in roles or "h_rd" not in roles else " (add h_sd if the same goes for a direct link)"
    return (
        f"if your model has the conjugate transpose, as in h_r^H, use --conjugate-transpose {hops}{more}; "
        f"if not, --transpose {hops} (in Python: conjugate_transpose= or transpose=)"
    )


def _read_unconjugated(names: Mapping[str, str]) -> str:
    which = " and ".join(names.values())
    return (
        f"{which}: saved the other way round, and read without conjugating; {_how_to_transpose(list(names))}"
    )


def _ask_about_direct(name: str) -> RefusedError:
    return RefusedError(f"{name} could be the direct link; settle it with --h-sd {name} or --h-sd none")
