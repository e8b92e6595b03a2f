"""Channel files as people really have them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.core.channels import Channels
from risbf_torch.io.containers import open_contents
from risbf_torch.io.disk import PathLike, RefusedError, existing, parsing
from risbf_torch.io.names import ROLES, leaf
from risbf_torch.io.readings import Reading, Request, other_way_round
from risbf_torch.io.workspace import Workspace, turning

_WEIGHTS = ("weight", "weights", "userweights", "omega")


def read_channels(
    path: PathLike,
    wideband: bool = False,
    *,
    multiuser: bool = False,
    h_sr: str | None = None,
    h_rd: str | None = None,
    h_sd: str | None = None,
    cascaded: str | None = None,
    conjugate_transpose: str | Sequence[str] | None = None,
    transpose: str | Sequence[str] | None = None,
    layout: str | None = None,
    n_tx: int | None = None,
    n_rx: int | None = None,
    n_ris: int | None = None,
    n_users: int | None = None,
    report: Callable[[str], object] | None = None,
) -> Channels:
    """Read a .npz, .pt, .mat (v5, v7, v7.3) or HDF5 file, in its own precision.

    Roles and axes are confirmed by the shapes. Where two readings fit, the error names the
    argument that settles it.

    Args:
        path: The file.
        wideband: Whether the batch axis next to the matrices counts subcarriers.
        multiuser: Whether it holds several users: as the rows of one matrix, on an axis or in cells.
        h_sr, h_rd, h_sd, cascaded: The variables' names, if they are unusual, as in "link.G" for a
            struct's field. h_sd="none" drops the direct link.
        conjugate_transpose, transpose: The roles ("h_sr", "h_rd", "h_sd", "cascaded") whose matrices
            enter the model as X^H, or as X^T, where X is what the file holds.
        layout: "first" or "last": where the realisations are.
        n_tx, n_rx, n_ris, n_users: Sizes that the reading must have.
        report: Called with a description of what was understood; `print`, for example. Without it,
            each doubt that could change the result is a `UserWarning`.
    """
    chosen = _chosen(h_sr=h_sr, h_rd=h_rd, h_sd=h_sd, cascaded=cascaded)
    conjugated, transposed = (
        _roles("conjugate_transpose", conjugate_transpose),
        _roles("transpose", transpose),
    )
    if both := conjugated & transposed:
        raise ValueError(f"{min(both)} is in both conjugate_transpose and transpose; give it to one")
    checks.one_of("layout", layout, ("first", "last", None))
    if n_users is not None and not multiuser:
        raise ValueError(f"n_users={n_users} needs multiuser=True (--multiuser)")
    sizes = {"n_tx": n_tx, "n_rx": n_rx, "n_ris": n_ris, "n_users": n_users}
    declared: dict[str, object] = {key: checks.whole(key, n) for key, n in sizes.items() if n is not None}
    declared |= {"layout": layout} if layout else {}

    path = existing(path)
    with open_contents(path) as contents:
        request = Request(contents.matlab, bool(wideband), bool(multiuser), declared, conjugated | transposed)
        try:
            workspace = Workspace(contents, chosen, request)
            reading, note = workspace.understand()
        except RefusedError as error:
            raise ValueError(f"{path}: {error}") from error
        if absent := request.turned - reading.cast.keys():
            raise ValueError(
                f"{path}: there is no {min(absent)} to transpose; it gave {', '.join(reading.cast)}"
            )
        used = workspace.used(reading.cast)
        # Reading an array and putting its axes in order holds it twice.
        check_memory(str(path), 2 * sum(variable.n_bytes for variable in used.values()))
        with parsing(path):
            try:
                parts = {
                    role: reading.axes[role].arrange(role, variable.tensor(reading.cast[role]))
                    for role, variable in used.items()
                }
                parts |= {role: parts[role].conj_physical() for role in conjugated}
                build = Channels.from_cascaded if "cascaded" in parts else Channels
                channels = build(**parts, wideband=request.wideband, multiuser=request.multiuser)
            except ValueError as error:
                raise RefusedError(str(error).removeprefix(f"{path}: ")) from error
        doubts = ([note] if note else []) + _doubts(workspace, reading, contents.repeated)
        if report is not None:
            lines = _describe(channels, workspace, reading, conjugated) + doubts + _hints(workspace, reading)
            report(f"{path.name}: " + "\n  ".join(lines))
    for doubt in doubts if report is None else ():
        warnings.warn(f"{path.name}: {doubt}", stacklevel=2)
    return channels


def _chosen(**names: str | None) -> dict[str, str]:
    chosen = {role: name for role, name in names.items() if name is not None}
    for role, name in chosen.items():
        if not isinstance(name, str):
            raise ValueError(f"{role} must be the name of a variable, got {type(name).__name__}")
    if "cascaded" in chosen and chosen.keys() & {"h_sr", "h_rd"}:
        raise ValueError("give either cascaded, or h_sr and h_rd, not both")
    return chosen


def _roles(argument: str, value: str | Sequence[str] | None) -> frozenset[str]:
    roles = [] if value is None else value if isinstance(value, Sequence | set | frozenset) else [value]
    roles = [roles] if isinstance(roles, str) else roles
    for role in roles:
        checks.one_of(argument, role, ROLES)
    return frozenset(roles)


def _describe(
    channels: Channels, workspace: Workspace, reading: Reading, conjugated: frozenset[str]
) -> list[str]:
    shape, used = channels.batch_shape, workspace.used(reading.cast)
    count = " x ".join(map(str, shape)) or "1"
    in_cells = any(0 in axes.labels[: axes.n_cells] for axes in reading.axes.values())
    place = "" if math.prod(shape) == 1 else " in cells" if in_cells else f" ({reading.layout} in the file)"
    band = f", {channels.n_subcarriers} subcarriers" if channels.wideband else ""
    receivers = f"{channels.n_rx} receive antennas"
    if channels.multiuser:
        receivers = (
            f"{channels.n_users} user{'s' * (channels.n_users > 1)} with "
            f"{channels.n_rx} antenna{'s' * (channels.n_rx > 1)}"
        )
    lines = [
        f"{count} realisation{'s' * (math.prod(shape) > 1)}{place}{band}; {channels.n_tx} transmit "
        f"antennas, {channels.n_ris} RIS elements, {receivers}"
    ]
    for role, part in channels.parts.items():
        change = f", {'conjugate-' * (role in conjugated)}transposed" * (role in workspace.request.turned)
        lines.append(f"{role} {list(part.shape)} from {reading.cast[role]} ({used[role]}){change}")
    if channels.h_sd is None:
        lines.append("no direct link")
    taken = reading.cast.values()
    ignored = [n for n in workspace.variables if not any(f"{name}.".startswith(f"{n}.") for name in taken)]
    if ignored:
        lines.append(f"not used: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")
    if len(shape) > 1 and not channels.wideband:
        lines.append(
            "each realisation gets its own RIS setting; if an axis counts subcarriers, use --wideband"
        )
    return lines


def _doubts(workspace: Workspace, reading: Reading, repeated: frozenset[str]) -> list[str]:
    """What could make the result wrong, though the file was read."""
    cast, request = reading.cast, workspace.request
    saved_twice = {name.partition(".")[0] for name in cast.values()} & repeated
    doubts = [f"{name} was saved more than once; the last one was read" for name in sorted(saved_twice)]
    roles = other_way_round(reading, workspace.used(cast), request)
    if roles:
        names = " and ".join(cast[role] for role in roles)
        doubts.append(f"{names}: saved the other way round, and read without conjugating; {turning(roles)}")
    elif "h_sd" in cast and "h_sd" not in request.turned and request.turned & {"h_rd", "cascaded"}:
        sizes = reading.sizes
        if sizes["n_tx"] in (1, sizes["n_rx"], sizes.get("n_users")) or reading.axes["h_sd"].adjusted:
            doubts.append(f"{cast['h_sd']} fits either way round, and was read as it is; {turning(['h_sd'])}")
    return doubts


def _hints(workspace: Workspace, reading: Reading) -> list[str]:
    """What the user may have meant, but did not say."""
    cast, sizes, request = reading.cast, reading.sizes, workspace.request
    role = "h_rd" if "h_rd" in cast else "cascaded"
    hints = []
    if request.multiuser:
        for name in workspace.variables:
            variable = workspace.look(name) if leaf(name) in _WEIGHTS else None
            if variable and variable.size == sizes["n_users"] and not variable.is_complex:
                values = " ".join(f"{value:.6g}" for value in variable.tensor(name).real.flatten().tolist())
                hints.append(f"{name} is not applied; if it weights the users, use --weights {values}")
        return hints
    if sizes["n_rx"] > 1:
        hints.append(
            f"the {sizes['n_rx']} rows of {cast[role]} were taken as one receiver's antennas; "
            "if they are users, use --multiuser" + ", and if realisations, --n-rx 1" * (not reading.lead)
        )
    elif reading.shared == ["h_sr"]:
        hints.append(
            f"{cast[role]} was taken as realisations of one receiver; if it holds users, use --multiuser"
        )
    axes = reading.axes[role]
    turned = request.turned or other_way_round(reading, workspace.used(cast), request)
    if role == "h_rd" and sizes["n_rx"] == 1 and axes.adjusted and not turned:
        hints.append(f"{cast[role]} has no axis for the antenna, and was read as it is; {turning([role])}")
    return hints
