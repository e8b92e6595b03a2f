"""Channel files as people really have them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.checks import check_memory
from risbf_torch.core.channels import Channels
from risbf_torch.io.containers import RefusedError, Variable, Variables, open_variables, parsing
from risbf_torch.io.disk import PathLike, existing
from risbf_torch.io.readings import ROLES, Axes, Reading, candidate_names, choose, readings


def read_channels(
    path: PathLike,
    wideband: bool = False,
    *,
    h_sr: str | None = None,
    h_rd: str | None = None,
    h_sd: str | None = None,
    layout: str | None = None,
    n_tx: int | None = None,
    n_rx: int | None = None,
    n_ris: int | None = None,
    report: Callable[[str], object] | None = None,
) -> Channels:
    """Read a .npz, .pt or .mat (v5, v7, v7.3) file, in its own precision.

    Roles and axes are confirmed by the shapes. Where two readings fit, the error names the
    argument that settles it.

    Args:
        path: The file.
        wideband: Whether the batch axis next to the matrices counts subcarriers.
        h_sr, h_rd, h_sd: The variables' names, if they are unusual. h_sd="none" drops the direct link.
        layout: "first" or "last": where the realisations are.
        n_tx, n_rx, n_ris: Sizes that the reading must have.
        report: Called with a description of what was understood; `print`, for example.
    """
    checks.one_of("layout", layout, ("first", "last", None))
    path = existing(path)
    demands = {"layout": layout, "n_tx": n_tx, "n_rx": n_rx, "n_ris": n_ris}
    demands = {key: value for key, value in demands.items() if value is not None}
    with open_variables(path) as (present, matlab):
        with parsing(path):
            reading, used = _understand(
                present, {"h_sr": h_sr, "h_rd": h_rd, "h_sd": h_sd}, demands, matlab, wideband
            )
        # Reading an array and putting its axes in order holds it twice.
        check_memory(str(path), 2 * sum(variable.n_bytes for variable in used))
        with parsing(path):
            data = [variable.load() for variable in used]
            if h_sd is None and _could_be_distances(reading.names, data):
                raise _perhaps_direct(reading.names[2])
    try:
        hops = [
            _arrange(checks.tensor(name, values), variable, axes, reading.layout, wideband)
            for name, values, variable, axes in zip(reading.names, data, used, reading.axes, strict=True)
        ]
        channels = Channels(hops[0], hops[1], hops[2] if len(hops) > 2 else None, wideband)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if report is not None:
        report(
            _describe(
                path.name, channels, reading, used, [name for name in present if name not in reading.names]
            )
        )
    return channels


def _perhaps_direct(name: str) -> RefusedError:
    return RefusedError(f"{name} could be the direct link; settle it with --h-sd {name} or --h-sd none")


def _could_be_distances(names: tuple[str, ...], data: list[Any]) -> bool:
    if names[2:] not in (("d",), ("D",)):
        return False
    *hops, direct = (checks.tensor(name, values) for name, values in zip(names, data, strict=True))
    out_of_place = names[2] == "d" or any(hop.is_complex() for hop in hops)
    return out_of_place and not direct.is_complex() and bool((direct > 0).all())


def _understand(
    present: Variables, chosen: dict[str, str | None], demands: dict, matlab: bool, wideband: bool
) -> tuple[Reading, list[Variable]]:
    variables: dict[str, Variable] = {}

    def fitting(names: tuple[str, ...]) -> list[Reading]:
        variables.update({name: present[name]() for name in names if name not in variables})
        # MATLAB's [] stands for "no direct link".
        names = names[:2] + tuple(name for name in names[2:] if 0 not in variables[name].shape)
        found = readings(names, [variables[name] for name in names], matlab, wideband)
        found = [r for r in found if not r.far_fetched(demands)]
        return [r for r in found if demands.items() <= ({"layout": r.layout} | r.sizes).items()]

    candidates = candidate_names(list(present), chosen)
    found = [reading for names in candidates for reading in fitting(names)]
    if chosen["h_sd"] is None:
        # A lone number called d is a distance or a spacing. With single antennas it could be either.
        lone = [n for n in candidates if n[2:] in (("d",), ("D",)) and variables[n[2]].n_bytes <= 16]
        for reading in found:
            if reading.names in lone and math.prod(reading.lead) > 1:
                raise _perhaps_direct(reading.names[2])
        found = found or [reading for names in lone for reading in fitting(names[:2])]
    if not found:
        shapes = ", ".join(f"{name} {variables[name]}" for name in candidates[0])
        asked = "".join(f", with {key}={value}" for key, value in demands.items())
        raise RefusedError(
            f"the shapes do not fit ({shapes}{asked}); wanted h_sr n_ris x n_tx, h_rd n_rx x n_ris and "
            "h_sd n_rx x n_tx, with the realisations first, last or in cells. Name the variables with "
            "--h-sr, --h-rd and --h-sd, drop the last with --h-sd none, or declare a squeezed axis with "
            "--n-tx 1, --n-rx 1 or --n-ris 1"
        )
    reading = choose(found, variables)

    if len(reading.names) == 2 and chosen["h_sd"] is None:
        for name in present.keys() - set(reading.names):
            fits = False
            with contextlib.suppress(RefusedError):
                fits = any(
                    r.axes[:2] == reading.axes and r.axes[2:] and r.axes[2].lead == reading.lead
                    for r in fitting((*reading.names, name))
                )
            if fits and name.lower().startswith(("h", "g", "dir")):
                raise _perhaps_direct(name)
    return reading, [variables[name] for name in reading.names]


def _arrange(values: Tensor, variable: Variable, axes: Axes, layout: str, wideband: bool) -> Tensor:
    """`values` as a contiguous complex [*lead, rows, columns]."""
    values = values.to(torch.complex64 if variable.itemsize == 8 else torch.complex128)
    if layout == "first":
        return values.reshape(*axes.lead, axes.rows, axes.columns).contiguous()
    start = len(variable.cells)
    values = values.reshape(*variable.cells, axes.rows, axes.columns, *axes.lead[start:])
    if wideband and len(axes.lead) > start:
        return values.movedim((start + 2, start, start + 1), (-3, -2, -1)).contiguous()
    return values.movedim((start, start + 1), (-2, -1)).contiguous()


def _describe(
    name: str, channels: Channels, reading: Reading, used: list[Variable], ignored: list[str]
) -> str:
    shape = channels.batch_shape
    count = " x ".join(map(str, shape)) or "1"
    place = (
        "" if math.prod(shape) == 1 else " in cells" if used[0].cells else f" ({reading.layout} in the file)"
    )
    band = f", {channels.n_subcarriers} subcarriers" if channels.wideband else ""
    lines = [
        f"{name}: {count} realisation{'s' * (math.prod(shape) > 1)}{place}{band}; {channels.n_tx} transmit "
        f"antennas, {channels.n_ris} RIS elements, {channels.n_rx} receive antennas"
    ]
    for role, source, variable, hop in zip(ROLES, reading.names, used, channels.hops, strict=False):
        lines.append(f"  {role} {list(hop.shape)} from {source} ({variable})")
    if channels.h_sd is None:
        lines.append("  no direct link")
    if ignored:
        lines.append(f"  not used: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")
    if len(shape) > 1 and not channels.wideband:
        lines.append(
            "  each realisation gets its own RIS setting; if an axis counts subcarriers, use --wideband"
        )
    return "\n".join(lines)
