"""Find the channels among everything else that a file holds."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping

from risbf_torch.io import names
from risbf_torch.io.choice import choose, strain
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.names import Cast, leaf
from risbf_torch.io.readings import Reading, Request, other_way_round, readings
from risbf_torch.io.variables import Contents, Variable

_LISTED = 12


def turning(roles: list[str]) -> str:
    """How to say that `roles` were saved the other way round."""
    hops = " ".join(roles)
    more = "" if "h_sd" in roles or "h_rd" not in roles else " (add h_sd if the same goes for a direct link)"
    return (
        f"if your model has the conjugate transpose, as in h_r^H, use --conjugate-transpose {hops}{more}; "
        f"if not, --transpose {hops} (in Python: conjugate_transpose= or transpose=)"
    )


class Workspace:
    """A file's variables, and the reading of them that the user's arguments allow.

    Args:
        contents: The open file.
        chosen: The user's name for each role that was given one; "none" drops h_sd.
        request: The rest of what the user said.
    """

    def __init__(self, contents: Contents, chosen: Mapping[str, str], request: Request) -> None:
        self.variables = dict(contents.variables)
        self.request = request
        self._structs = dict(contents.structs)
        self._drop_direct = chosen.get("h_sd", "").lower() == "none"
        self._chosen = {
            role: self._resolve(role, name)
            for role, name in chosen.items()
            if role != "h_sd" or not self._drop_direct
        }
        self._tried: list[Cast] = []
        self._faults: list[ValueError] = []

    def look(self, name: str) -> Variable | None:
        """A variable that nobody asked for by name; None if it is no array, or cannot be read."""
        with contextlib.suppress(ValueError):
            return self.variables[name]()
        return None

    def used(self, cast: Cast) -> dict[str, Variable]:
        return {role: self.variables[name]() for role, name in cast.items()}

    def understand(self) -> tuple[Reading, str | None]:
        """The reading, and a note if another came close."""
        found = self._search()
        if not found and self._open_structs():
            found = self._search()
        if not found:
            raise self._faults[0] if self._faults and not self._tried else RefusedError(self._why_not())
        seen = {name: self.variables[name]() for reading in found for name in reading.cast.values()}
        reading, note = choose(found, seen, self.request)
        if "h_sd" not in self._chosen and not self._drop_direct:
            self._confirm_direct(reading)
        turned = other_way_round(reading, self.used(reading.cast), self.request)
        if self.request.multiuser and set(turned) - {"h_sr"}:
            raise RefusedError(f"the users are columns ({self._shapes(reading.cast)}); {turning(turned)}")
        # With a shared hop beside a squeezed one, a transposed matrix passes for a batch of vectors.
        if note is None and reading.adjusted and reading.shared:
            cast, other = self._remedy([reading.cast], {self.request.multiuser}) or ({}, self.request)
            if other.turned - self.request.turned - set(turned):
                note = f"read as a batch beside a shared hop, though {self._advice(cast, other)}"
        return reading, note

    def _resolve(self, role: str, name: str) -> str:
        found = names.resolve(self.variables, role, name)
        if (not found or not self.look(found)) and self._open_structs():
            found = names.resolve(self.variables, role, name)
        if not found:
            raise RefusedError(f"no variable {name!r} for {role}; it has {self._listing()}")
        return found

    def _open_structs(self) -> bool:
        """Add the fields of every struct to the variables. Returns whether there were any."""
        count = len(self.variables)
        while self._structs:
            with contextlib.suppress(ValueError):
                self.variables |= self._structs.pop(next(iter(self._structs)))()
        return len(self.variables) > count

    def _search(self) -> list[Reading]:
        self._tried, self._faults = [], []
        for casts in names.reflections(list(self.variables), self._chosen):
            found: list[Reading] = []
            for cast in casts:
                try:
                    found += self._with_direct(cast)
                except ValueError as error:
                    # A string or a struct under a channel's name only rules that name out.
                    if not isinstance(error.__cause__, RefusedError):
                        raise
                    self._faults.append(error)
            if found:
                return found
        return []

    def _fit(self, cast: Cast, request: Request | None = None) -> list[Reading]:
        request, used = request or self.request, self.used(cast)
        if "h_sd" in used and not used["h_sd"].size:  # MATLAB's [] stands for "no direct link"
            return self._fit({role: name for role, name in cast.items() if role != "h_sd"}, request)
        # A height H and a gain G would pass for the hops of a single element.
        guessed = [role for role in cast if role not in self._chosen and leaf(cast[role]) != leaf(role)]
        doubtful = "n_ris" not in request.declared and any(
            not used[role].is_complex for role in guessed if role != "h_sd"
        )
        return [each for each in readings(cast, used, request) if each.sizes["n_ris"] > 1 or not doubtful]

    def _with_direct(self, cast: Cast) -> list[Reading]:
        self.used(cast)
        if "h_sd" in self._chosen:
            links = [self._chosen["h_sd"]]
        else:
            links = [] if self._drop_direct else names.direct_links(list(self.variables), cast)
        sure = [name for name in links if "h_sd" in self._chosen or not self._maybe_distance(name, cast)]
        casts = [cast | {"h_sd": name} for name in sure] or [cast]
        found = [reading for each in casts for reading in self._fit(each)]
        self._tried += casts
        if sure or not found:
            return found
        # What may be a distance can join a reading, but never make one.
        least = min(strain(reading, self.request) for reading in found)
        best = [reading for reading in found if strain(reading, self.request) == least]
        return [each for name in links for reading in best for each in self._joined(reading, name)] or found

    def _joined(self, reading: Reading, name: str) -> list[Reading]:
        """`reading` with `name` as its direct link, if that fits."""
        if self.look(name) is None:
            return []
        return [
            each
            for each in self._fit(reading.cast | {"h_sd": name})
            if "h_sd" in each.cast and all(each.axes[role] == axes for role, axes in reading.axes.items())
        ]

    def _maybe_distance(self, name: str, cast: Cast) -> bool:
        if leaf(name) != "d":
            return False
        variable = self.look(name)
        return variable is None or variable.size == 1 or self._out_of_place(name, cast)

    def _out_of_place(self, name: str, cast: Cast) -> bool:
        hops_complex = any(each.is_complex for role, each in self.used(cast).items() if role != "h_sd")
        return not self.variables[name]().is_complex and (name.endswith("d") or hops_complex)

    def _confirm_direct(self, reading: Reading) -> None:
        """Ask, if a distance may have been taken for the direct link, or the direct link overlooked."""
        if name := reading.cast.get("h_sd"):
            variable = self.variables[name]()
            if leaf(name) == "d" and (
                (variable.size == 1 and "h_sd" in reading.shared)
                or (self._out_of_place(name, reading.cast) and (variable.tensor(name).real > 0).all())
            ):
                raise _perhaps_direct(name)
            return
        for name in self.variables:
            if name not in reading.cast.values() and names.perhaps_direct(name, reading.cast):
                fits = [
                    each for each in self._joined(reading, name) if each.axes["h_sd"].lead == reading.lead
                ]
                if fits:
                    raise _perhaps_direct(name)

    def _shapes(self, cast: Cast) -> str:
        return ", ".join(f"{name} {self.variables[name]()}" for name in cast.values())

    def _listing(self) -> str:
        """The variables, with the likeliest channels first, and the shapes of those."""
        arrays = {name: each for name in self.variables if (each := self.look(name)) and each.size > 1}
        likely = sorted(arrays, key=lambda name: (not arrays[name].is_complex, -arrays[name].size))[:_LISTED]
        shown = likely or list(self.variables)[:_LISTED]
        rest = f" and {len(self.variables) - len(shown)} more" * (len(self.variables) > len(shown))
        shapes = ", ".join(
            f"{name} is {arrays[name]}{' complex' * arrays[name].is_complex}" for name in likely
        )
        return f"({', '.join(shown) or 'none'}){rest}{': ' * bool(likely)}{shapes}"

    def _why_not(self) -> str:
        if not self._tried:
            return (
                f"found no pair of hops, and no cascaded channels, among its variables {self._listing()}; "
                "name them with --h-sr and --h-rd, or --cascaded (in Python: h_sr=, h_rd=, cascaded=)"
            )
        asked = "".join(f", with {key}={value}" for key, value in self.request.declared.items())
        asked += "".join(f", with {role} transposed" for role in sorted(self.request.turned))
        if remedy := self._remedy(self._tried, {self.request.multiuser, True}):
            squeezed = "; or declare a squeezed axis with --n-tx 1 or --n-rx 1" * (not remedy[1].multiuser)
            return (
                f"the shapes do not fit ({self._shapes(remedy[0])}{asked}); {self._advice(*remedy)}{squeezed}"
            )
        cast = max(self._tried, key=lambda cast: min(each.size for each in self.used(cast).values()))
        rows = "n_users x " * self.request.multiuser + "n_rx"
        wanted = f"h_sr n_ris x n_tx, h_rd {rows} x n_ris"
        if "cascaded" in cast:
            wanted = f"cascaded {'n_users x ' * self.request.multiuser}n_ris x n_rx x n_tx"
        return (
            f"the shapes do not fit ({self._shapes(cast)}{asked}); wanted {wanted} and h_sd {rows} x n_tx, "
            "with the realisations first, last or in cells. Name the variables with --h-sr, --h-rd, "
            "--cascaded and --h-sd, drop the last with --h-sd none, or declare a squeezed axis with "
            f"--n-tx 1, --n-rx 1 or --n-ris 1. Its arrays are {self._listing()}"
        )

    def _remedy(self, casts: list[Cast], modes: set[bool]) -> tuple[Cast, Request] | None:
        """The smallest change to the arguments under which the shapes would fit plainly."""
        request, options = self.request, []
        for cast, multiuser in itertools.product(casts, modes):
            for flips in itertools.product((False, True), repeat=len(cast)):
                roles = set(itertools.compress(cast, flips))
                other = dataclasses.replace(request, multiuser=multiuser, turned=request.turned ^ roles)
                change = len(roles) + 2 * (multiuser != request.multiuser)
                # Where G and H could swap, the transmitter is likelier to have the more antennas.
                options += [
                    ((cost, change, each.sizes["n_tx"] < each.sizes["n_rx"]), cast, other)
                    for each in self._fit(cast, other)
                    if (cost := strain(each, other)) < 2
                ]
        return min(options, key=lambda option: option[0])[1:] if options else None

    def _advice(self, cast: Cast, other: Request) -> str:
        request = self.request
        advice = ["they would as several users, with --multiuser"] * (other.multiuser != request.multiuser)
        if roles := [role for role in cast if role in other.turned - request.turned]:
            advice.append(
                f"{' and '.join(cast[role] for role in roles)} would fit transposed: {turning(roles)}"
            )
        if roles := [role for role in cast if role in request.turned - other.turned]:
            advice.append(f"{' and '.join(roles)} would fit without being transposed")
        return "; ".join(advice)


def _perhaps_direct(name: str) -> RefusedError:
    return RefusedError(f"{name} could be the direct link; settle it with --h-sd {name} or --h-sd none")
