"""Read channel files as people really have them, and write files that explain themselves."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.core.channels import Channels
from risbf_torch.io.alternatives import has_layout, is_transposed
from risbf_torch.io.axes import (
    ROLE_AXES,
    Arrays,
    Groups,
    batch_label,
    batch_labels,
    is_batch,
    label_all,
    split_statement,
)
from risbf_torch.io.catalogue import Catalogue
from risbf_torch.io.disk import PathLike, RefusedError, check_target, existing, save_arrays
from risbf_torch.io.extras import EXTRAS, find_extras
from risbf_torch.io.names import ROLES, leaf
from risbf_torch.io.ports import Ports, read_link
from risbf_torch.io.readings import Request
from risbf_torch.io.search import ChannelSearch, Found
from risbf_torch.io.unused import USER_WEIGHTS, unused_doubts

FORMAT_VERSION = 1
# What `write_channels` saves beside the arrays: the version, then wideband and multiuser, then whether the
# elements are in Sionna's order, and then the number of batch axes of each of ROLE_AXES, or -1 if absent.
_LAYOUT = "risbf_layout"

Statements = dict[str, tuple[str, Groups | None]]  # each named role's variable, and its axes if stated


def read_channels(
    path: PathLike | None = None,
    wideband: bool = False,
    *,
    multiuser: bool = False,
    h_sr: PathLike | None = None,
    h_rd: PathLike | None = None,
    h_sd: PathLike | None = None,
    cascaded: PathLike | None = None,
    coupling: PathLike | None = None,
    behind: PathLike | None = None,
    error: PathLike | None = None,
    conjugate_transpose: str | Sequence[str] | None = None,
    transpose: str | Sequence[str] | None = None,
    layout: str | None = None,
    n_tx: int | None = None,
    n_rx: int | None = None,
    n_ris: int | None = None,
    n_users: int | None = None,
    tx_ports: Ports | None = None,
    ris_ports: Ports | None = None,
    rx_ports: Ports | None = None,
    frequencies: Tensor | ArrayLike | None = None,
    reference_ohms: float | None = None,
    report: Callable[[str], object] | None = None,
) -> Channels:
    """Read channels from .npz, .npy, .pt, .mat (v5, v7, v7.3), HDF5 or Touchstone files, in their precision.

    Any layout can be read by stating its axes, as in ``h_rd="Hr: realisation user element subcarrier"``.
    What is not stated is worked out from the names and the shapes. Where more than one reading fits, the
    error or the warning gives each of them in that form.

    Args:
        path: The file. It may be left out if each hop names its own.
        wideband: Whether the batch axis next to the matrices counts subcarriers. A stated subcarrier axis
            implies it.
        multiuser: Whether there are several users: as the rows of one matrix, on an axis or in cells.
            A stated user axis implies it.
        h_sr, h_rd, h_sd, cascaded: "NAME" or "NAME: axes". The name may be that of a field ("link.G"), a
            cell ("data{2}.H"), two real variables ("Gr+1j*Gi"), a variable in another file ("a.mat:G") or a
            file of one array ("G.npy"). The axes are realisation, realisation2, ..., subcarrier, user, rx,
            tx, element (or row and column), re/im and 1. h_sd="none" drops the direct link.
        coupling, behind, error: Likewise, the variables for those attributes of `Channels`, or "none".
            Variables that are called coupling or behind are read without being named.
        conjugate_transpose, transpose: The roles ("h_sr", "h_rd", "h_sd", "cascaded") whose matrices
            enter the model as X^H, or as X^T, where X is what the file holds. Stated axes already give
            the order, so with them `conjugate_transpose` only conjugates.
        layout: "first" or "last": where the realisations are.
        n_tx, n_rx, n_ris, n_users: Sizes that the reading must have.
        tx_ports, ris_ports, rx_ports: For a Touchstone file of the whole link, the ports of the transmit
            antennas, the elements and the receive antennas: numbers from 1, as a list or as "1-4,7", or the
            names that the file gives them. A list of lists of `rx_ports` gives each user's; with `multiuser`
            and a plain list, each port is a user, or `n_rx` ports are.
        frequencies: In hertz, at which to read that file: one, or [n_subcarriers]. Without them, the file
            must have just one, or with `wideband` all of its own are the subcarriers.
        reference_ohms: The impedance to which the panel's states are relative, if it is not that file's.
        report: Called with a description of what was understood; `print`, for example. Without it,
            each doubt that could change the result is a `UserWarning`.
    """
    statements = _statements(
        h_sr=h_sr, h_rd=h_rd, h_sd=h_sd, cascaded=cascaded, coupling=coupling, behind=behind, error=error
    )
    conjugated, transposed = (
        _roles("conjugate_transpose", conjugate_transpose),
        _roles("transpose", transpose),
    )
    if both := conjugated & transposed:
        raise ValueError(f"{min(both)} is in both conjugate_transpose and transpose; give it to one")
    checks.one_of("layout", layout, ("first", "last", None))
    given = {"n_tx": n_tx, "n_rx": n_rx, "n_ris": n_ris, "n_users": n_users}
    sizes = {key: checks.whole(key, n) for key, n in given.items() if n is not None}
    request = Request(False, bool(wideband), bool(multiuser), sizes, layout, conjugated | transposed)
    if path is None and not ("cascaded" in statements or statements.keys() >= {"h_sr", "h_rd"}):
        raise ValueError("path must be given, unless h_sr and h_rd, or cascaded, name their own files")

    file = None if path is None else existing(path)
    ports = {"tx_ports": tx_ports, "ris_ports": ris_ports, "rx_ports": rx_ports}
    is_network = any(value is not None for value in ports.values())
    for_arrays = {
        **statements,
        "transpose": transpose,
        "conjugate_transpose": conjugate_transpose,
        "layout": layout,
    }
    for_network = {"frequencies": frequencies, "reference_ohms": reference_ohms}
    for name, value in (for_arrays if is_network else for_network).items():
        if value is not None and not (name in ("h_sd", "coupling") and statements[name][0].lower() == "none"):
            raise ValueError(
                f"{name} {'cannot go with' if is_network else 'needs'} the ports of a Touchstone file"
            )
    try:
        if file and is_network:
            parts, request, lines, doubts = read_link(file, ports, frequencies, reference_ohms, request)
            channels = _build({role: x for role, x in parts.items() if role not in statements}, request)
        else:
            channels, lines, doubts = _read(file, statements, request, conjugated)
    except RefusedError as fault:
        raise ValueError(f"{file}: {fault}" if file else str(fault)) from fault
    title = f"{file.name}: " if file else ""
    if report is not None:
        report(title + "\n  ".join([_summary(channels), *lines, *doubts]))
    for doubt in doubts if report is None else ():
        warnings.warn(title + doubt, stacklevel=2)
    return channels


def write_channels(path: PathLike, channels: Channels) -> None:
    """Write .npz or .mat, atomically, so that `read_channels(path)` alone gives the same channels back.

    The file holds each part, and any coupling, `behind` and `error`, under its own name and in the layout of
    `Channels`. It records which axes count users and subcarriers.
    """
    if not isinstance(channels, Channels):
        raise ValueError(f"channels must be Channels, got {type(channels).__name__}")
    path = check_target(path, (".npz", ".mat"))
    parts = channels.parts | {name: x for name in EXTRAS if (x := getattr(channels, name)) is not None}
    flags = [channels.wideband, channels.multiuser, channels.element_order == "columns"]
    n_batch = [
        parts[role].ndim - len(_own_axes(role, channels.wideband, channels.multiuser))
        if role in parts
        else -1
        for role in ROLE_AXES
    ]
    arrays = {role: part.numpy(force=True) for role, part in parts.items()}
    save_arrays(path, arrays | {_LAYOUT: np.array([FORMAT_VERSION, *flags, *n_batch])})


def named_files(*texts: PathLike | None) -> list[Path]:
    """The existing files that arguments such as "a.mat:G: element tx" name."""
    pieces = [piece for text in texts if text is not None for piece in os.fspath(text).split("*")]
    heads = [piece[:end] for piece in pieces for end, at in enumerate(f"{piece}:") if at in ":+"]
    return [Path(head.strip()) for head in heads if os.path.isfile(os.path.expanduser(head.strip()))]


def _statements(**given: PathLike | None) -> Statements:
    statements = {}
    for role, text in given.items():
        if not isinstance(text, str | os.PathLike | None):
            raise ValueError(f"{role} must be the name of a variable or a file, got {type(text).__name__}")
        if text is not None:
            statements[role] = split_statement(role, os.fspath(text))
    if "cascaded" in statements and statements.keys() & {"h_sr", "h_rd"}:
        raise ValueError("give either cascaded, or h_sr and h_rd, not both")
    return statements


def _roles(argument: str, value: str | Sequence[str] | None) -> frozenset[str]:
    roles = [] if value is None else value if isinstance(value, Sequence | set | frozenset) else [value]
    roles = [roles] if isinstance(roles, str) else roles
    for role in roles:
        checks.one_of(argument, role, ROLES)
    return frozenset(roles)


def _own_axes(role: str, wideband: bool, multiuser: bool) -> list[str]:
    """The axes of a part of `Channels` that follow its batch axes."""
    absent = {"n_subcarriers": not wideband, "n_users": not multiuser}
    return [label for label in ROLE_AXES[role] if not absent.get(label)]


def _read(
    file: Path | None, statements: Statements, asked: Request, conjugated: frozenset[str]
) -> tuple[Channels, list[str], list[str]]:
    """The channels, the lines that describe how they were read, and the doubts."""
    with contextlib.ExitStack() as stack:
        catalogue = Catalogue(file, stack)
        recorded, sionna_order = _recorded(catalogue, statements, asked)
        statements = recorded | statements
        found, request = _find_hops(catalogue, statements, asked, conjugated)
        extras, extra_doubts = find_extras(catalogue, statements, found.arrays, request)
        arrays = found.arrays | extras

        # Reading an array and putting its axes in order holds it twice.
        check_memory(str(file or "the channels"), 2 * sum(each.variable.n_bytes for each in arrays.values()))
        parts = _arrange(arrays, request)
        parts |= {role: parts[role].conj_physical() for role in conjugated}
        channels = _build(parts, request).with_element_order("columns" if sionna_order else "rows")

        used = [array.name for array in arrays.values()]
        twice = {name.partition(".")[0] for name in used}.union(used) & catalogue.repeated
        used += [_LAYOUT] * (_LAYOUT in catalogue.own_names)
        lines = _origins(arrays, parts, request, conjugated) + _left_out(channels, catalogue, used)
        doubts = [f"{name} was saved more than once; the last one was read" for name in sorted(twice)]
        doubts += found.doubts + extra_doubts + unused_doubts(catalogue, found.arrays, used, statements)
    return channels, lines + found.hints, doubts


def _find_hops(
    catalogue: Catalogue, statements: Statements, asked: Request, conjugated: frozenset[str]
) -> tuple[Found, Request]:
    """The hops and the direct link, and the request as the stated axes complete it."""
    names = {role: statements[role][0] for role in ROLES if role in statements}
    drop_direct = names.get("h_sd", "").lower() == "none"
    chosen = {
        role: catalogue.resolve(role, n) for role, n in names.items() if not (drop_direct and role == "h_sd")
    }
    given = {r: (n, catalogue[n], axes) for r, n in chosen.items() if (axes := statements[r][1]) is not None}
    stated = label_all(given, asked.sizes, catalogue.matlab)
    request = _with_stated(asked, stated, catalogue.matlab, conjugated)
    found = ChannelSearch(catalogue, chosen, stated, request, drop_direct).run()
    if absent := request.transposed - found.arrays.keys():
        raise RefusedError(f"there is no {min(absent)} to transpose; it gave {', '.join(found.arrays)}")
    return found, request


def _recorded(catalogue: Catalogue, statements: Statements, asked: Request) -> tuple[Statements, bool]:
    """The axes that `write_channels` recorded, unless overruled; and whether the order is Sionna's."""
    if (variable := catalogue.get(_LAYOUT)) is None:
        return {}, False
    numbers = [int(number) for number in variable.tensor(_LAYOUT).real.flatten()]
    if numbers and numbers[0] > FORMAT_VERSION:
        raise RefusedError(
            f"format version {numbers[0]} is newer than this release reads; upgrade risbf-torch"
        )
    if len(numbers) != 4 + len(ROLE_AXES):
        raise RefusedError(f"its {_LAYOUT} is not as write_channels wrote it; delete that variable")
    wideband, multiuser, sionna_order = map(bool, numbers[1:4])
    if (
        statements.keys() & {"h_sr", "h_rd", "cascaded"}
        or asked.wideband > wideband
        or asked.multiuser > multiuser
    ):
        return {}, sionna_order
    most = max(numbers[4:])
    recorded: Statements = {}
    for role, n_batch in zip(ROLE_AXES, numbers[4:], strict=True):
        if n_batch >= 0 and role in catalogue.own_names:
            labels = (*map(batch_label, range(most - n_batch, most)), *_own_axes(role, wideband, multiuser))
            recorded[role] = role, tuple((label,) for label in labels)
    return recorded, sionna_order


def _with_stated(asked: Request, stated: Arrays, matlab: bool, conjugated: frozenset[str]) -> Request:
    """What the user asked for, with what the stated axes imply. The two must not contradict each other."""
    labels = {label for array in stated.values() for label in array.labels}
    wideband, multiuser = asked.wideband or "n_subcarriers" in labels, asked.multiuser or "n_users" in labels
    if "n_users" in asked.sizes and not multiuser:
        raise ValueError(f"n_users={asked.sizes['n_users']} needs multiuser=True (--multiuser)")
    for role, array in stated.items():
        if not has_layout(array, asked.layout):
            raise RefusedError(f"layout={asked.layout!r} contradicts {array.statement!r}; leave it out")
        if role in asked.transposed - conjugated and is_transposed(role, array) is False:
            raise RefusedError(f"{array.statement!r} gives the order of {role} already; do not transpose it")
    if stated.keys() >= {"h_sr", "h_rd"} or "cascaded" in stated:
        long_axes = {label for array in stated.values() for label in array.long_axes}
        batched = any(map(is_batch, long_axes))
        if wideband and "n_subcarriers" not in labels and batched:
            raise RefusedError("wideband was asked for, but no stated axis is 'subcarrier'")
        if multiuser and "n_users" not in {*labels, *asked.sizes} and (batched or "n_rx" in long_axes):
            raise RefusedError("multiuser was asked for, but no stated axis is 'user'")
    return Request(matlab, wideband, multiuser, asked.sizes, asked.layout, asked.transposed)


def _arrange(arrays: Arrays, request: Request) -> dict[str, Tensor]:
    """Each array as `Channels` takes it. One that is shared has no batch axes before its own first."""
    batch, parts = batch_labels(arrays.values()), {}
    for role, array in arrays.items():
        first = min((batch.index(label) for label in array.labels if is_batch(label)), default=len(batch))
        parts[role] = array.arrange([*batch[first:], *_own_axes(role, request.wideband, request.multiuser)])
    if "coupling" in parts and math.prod(parts["coupling"].shape[:-2]) == 1:
        parts["coupling"] = parts["coupling"].reshape(parts["coupling"].shape[-2:])
    return parts


def _build(arranged: Mapping[str, Tensor], request: Request) -> Channels:
    parts: dict[str, Any] = dict(arranged)
    for role in parts.keys() & {"behind", "error"}:
        if parts[role].imag.any() or (
            role == "behind" and not set(parts[role].real.flatten().tolist()) <= {0, 1}
        ):
            raise RefusedError(f"{role} must hold {'only 0 and 1' if role == 'behind' else 'real numbers'}")
        parts[role] = parts[role].real.bool() if role == "behind" else parts[role].real
    if "cascaded" in parts and "coupling" in parts:
        raise RefusedError("a coupling matrix needs the two hops, not cascaded channels; use --coupling none")
    error = parts.pop("error", None)
    build = Channels.from_cascaded if "cascaded" in parts else Channels
    try:
        return build(**parts, wideband=request.wideband, multiuser=request.multiuser).with_error(error)
    except ValueError as fault:
        raise RefusedError(str(fault)) from fault


def _summary(channels: Channels) -> str:
    shape = channels.batch_shape
    band = f", {channels.n_subcarriers} subcarriers" if channels.wideband else ""
    receivers = f"{channels.n_rx} receive antennas"
    if channels.multiuser:
        receivers = (
            f"{channels.n_users} user{'s' * (channels.n_users > 1)} with "
            f"{channels.n_rx} antenna{'s' * (channels.n_rx > 1)}"
        )
    return (
        f"{' x '.join(map(str, shape)) or 1} realisation{'s' * (math.prod(shape) > 1)}{band}; "
        f"{channels.n_tx} transmit antennas, {channels.n_ris} RIS elements, {receivers}"
    )


def _origins(
    arrays: Arrays, parts: Mapping[str, Tensor], request: Request, conjugated: frozenset[str]
) -> list[str]:
    """A line on where each part came from."""
    lines = []
    for role, array in arrays.items():
        change = f", {'conjugate-' * (role in conjugated)}transposed" * (role in request.transposed)
        axes = array.statement.removeprefix(f"{array.name}: ")
        source = f"{array.name} ({array.variable}){change}"
        lines.append(f"{role} {list(parts[role].shape)} from {source}, with the axes: {axes}")
    return lines


def _left_out(channels: Channels, catalogue: Catalogue, used: list[str]) -> list[str]:
    """Lines on what was not read, and on what the user may have meant."""
    lines = ["no direct link"] * (channels.h_sd is None)
    if ignored := catalogue.unused(used):
        lines.append(f"not used: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")
    if len(channels.batch_shape) > 1 and not channels.wideband:
        lines.append(
            "each realisation gets its own RIS setting; if an axis counts subcarriers, use --wideband"
        )
    for name in ignored if channels.multiuser else ():
        variable = catalogue.get(name) if leaf(name) in USER_WEIGHTS else None
        if variable and variable.size == channels.n_users and not variable.is_complex:
            values = " ".join(f"{value:.6g}" for value in variable.tensor(name).real.flatten().tolist())
            lines.append(f"{name} is not applied; if it weights the users, use --weights {values}")
    return lines
