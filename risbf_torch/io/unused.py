"""Arrays that were not read, though their sizes would let them be a hop or the direct link."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Collection

from risbf_torch.io.alternatives import size
from risbf_torch.io.axes import ROLE_AXES, Arrays, batch_labels
from risbf_torch.io.catalogue import Catalogue
from risbf_torch.io.names import leaf, struct_of
from risbf_torch.io.variables import Variable

USER_WEIGHTS = ("weight", "weights", "userweights", "omega")
_MEANINGS = {"h_sr": "the hop to the RIS", "h_rd": "the hop from the RIS", "h_sd": "the direct link"}
_LISTED = 8


def possible_roles(variable: Variable | None, arrays: Arrays) -> list[str]:
    """The roles whose sizes `variable` has, in any order, beside the channels `arrays`."""
    if variable is None or not variable.size:
        return []
    own = Counter(variable.squeezed_shape)
    lead = Counter(size(arrays, label) for label in (*batch_labels(arrays.values()), "n_subcarriers"))
    lead[2] += not variable.is_complex  # real and imaginary parts
    real_channels = not any(array.variable.is_complex for array in arrays.values())
    roles = []
    for role in ("cascaded", "h_sd") if "cascaded" in arrays else _MEANINGS:
        matrix = Counter(n for label in ROLE_AXES[role][1:] if (n := size(arrays, label)) > 1)
        # Between single antennas, any real number would have the sizes of a direct link.
        telling = variable.is_complex or matrix or (real_channels and own) or 2 in own
        any_batch = variable.is_complex and matrix.total() > 1
        if telling and matrix <= own and (any_batch or own - matrix <= lead):
            roles.append(role)
    return roles


def unused_doubts(catalogue: Catalogue, arrays: Arrays, used: list[str], named: Collection[str]) -> list[str]:
    """A warning for each array outside `used` that could play a role which is not among those `named`."""
    if "h_sd" not in arrays and "h_sd" not in named:
        catalogue.open_structs()
    catalogue.join_parts()
    # Naming one field of a struct picks that struct, so the roles that it fills are settled.
    picked = {struct_of(arrays[role].name) for role in named if role in arrays} - {""}
    filled = {role for role, array in arrays.items() if struct_of(array.name) in picked}
    doubts = []
    for name in catalogue.unused(used):
        variable = catalogue.get(name)
        settled = {*named, *(() if struct_of(name) in picked else filled)}
        roles = [role for role in possible_roles(variable, arrays) if role not in settled]
        if not roles or leaf(name) in USER_WEIGHTS:
            continue
        role = "h_sd" if "h_sd" in roles and "h_sd" not in arrays else roles[0]
        flag, taken = f"--{role.replace('_', '-')}", arrays[role].name if role in arrays else "none"
        doubts.append(
            f"{name} ({variable}) was not used, but could be {_MEANINGS.get(role, 'the cascaded channels')}; "
            f"settle it with {flag} {shlex.quote(name)} or {flag} {shlex.quote(taken)} (in Python: {role}=)"
        )
    rest = len(doubts) - _LISTED
    return doubts[:_LISTED] + [f"so could {rest} more unused arrays"] * (rest > 0)
