"""What a channel file may hold beside the hops: a coupling matrix, `behind`, and an estimate's `error`."""

from __future__ import annotations

from collections.abc import Mapping

from risbf_torch.io.alternatives import size
from risbf_torch.io.axes import ROLE_AXES, Arrays, Groups, LabelledArray, check_sizes, is_batch, label_all
from risbf_torch.io.catalogue import Catalogue
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.names import leaf, struct_of
from risbf_torch.io.readings import Request

EXTRAS = ("coupling", "behind", "error")
_EXAMPLES = {"coupling": "subcarrier element element", "behind": "user", "error": "realisation user"}


def find_extras(
    catalogue: Catalogue,
    statements: Mapping[str, tuple[str, Groups | None]],
    arrays: Arrays,
    request: Request,
) -> tuple[Arrays, list[str]]:
    """The extras that go with the channels `arrays`, and the doubts about them.

    Variables called coupling or behind are read without being asked for. Too many things are called error.

    Args:
        statements: The variable, or "none", and any stated axes of each role that the user named.
    """
    found, doubts = {}, []
    structs = {"", *(struct_of(array.name) for array in arrays.values())}
    for role in EXTRAS:
        flag = f"--{role}"
        if role in statements:
            text, axes = statements[role]
            if text.lower() != "none":
                found[role] = _named(catalogue, role, catalogue.resolve(role, text), axes, arrays, request)
            continue
        for name in (n for n in catalogue.own_names if leaf(n) == role and struct_of(n) in structs):
            fits = _labellings(catalogue, role, name, arrays)
            if len(fits) == 1 and role != "error" and (role != "behind" or request.multiuser):
                found[role] = fits[0]
            elif fits or (role == "coupling" and (each := catalogue.get(name)) and each.size > 1):
                doubts.append(
                    f"{name} ({catalogue[name]}) was not used; read it with {flag} {name}, stating its "
                    f"axes if need be, or confirm with {flag} none (in Python: {role}=)"
                )
    return found, doubts


def _named(
    catalogue: Catalogue, role: str, name: str, axes: Groups | None, arrays: Arrays, request: Request
) -> LabelledArray:
    if axes is not None:
        array = label_all({role: (name, catalogue[name], axes)}, request.sizes, catalogue.matlab)[role]
        check_sizes(arrays | {role: array}, {} if request.wideband else {"n_subcarriers": 1})
        return array
    if len(fits := _labellings(catalogue, role, name, arrays)) == 1:
        return fits[0]
    if fits:
        options = " or ".join(f"--{role} {each.statement!r}" for each in fits)
        raise RefusedError(f"{name} ({catalogue[name]}) fits in more than one way; settle it with {options}")
    sizes = f"{size(arrays, 'n_ris')} elements" if role == "coupling" else f"{size(arrays, 'n_users')} users"
    raise RefusedError(
        f"{name} ({catalogue[name]}) does not fit as {role}, for channels with {sizes}; if its axes are in "
        f"another order, state them, as in --{role} '{name}: {_EXAMPLES[role]}'"
    )


def _labellings(catalogue: Catalogue, role: str, name: str, arrays: Arrays) -> list[LabelledArray]:
    """The ways to read `name` with its batch and subcarrier axes where the hops have them, or shared."""
    if (variable := catalogue.get(name)) is None:
        return []
    main = max(arrays.values(), key=lambda array: len(array.long_axes))
    sizes = {
        label: size(arrays, label.replace("n_ris2", "n_ris")) for label in (*main.labels, *ROLE_AXES[role])
    }
    own = [label for label in ROLE_AXES[role] if label != "n_subcarriers" and sizes[label] > 1]
    batch = [label for label in main.long_axes if is_batch(label)]
    band = ["n_subcarriers"] * ("n_subcarriers" in ROLE_AXES[role] and sizes["n_subcarriers"] > 1)
    lead = [label for label in main.long_axes if label in batch + band] or band
    cells = main.long_axes[: len(main.variable.cells)] if variable.cells else ()
    last = bool(lead) and main.long_axes[-1] in lead
    orders = [
        (*[x for x in outer if x in cells], *own, *[x for x in outer if x not in cells])
        if last
        else (*outer, *own)
        for outer in (lead, band, batch, [])
    ]
    orders += [()] * (role == "error")
    return [
        LabelledArray(name, variable, labels, variable.squeezed_shape)
        for labels in dict.fromkeys(orders)
        if tuple(sizes[label] for label in labels) == variable.squeezed_shape
    ]
