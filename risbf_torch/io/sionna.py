"""To and from Sionna 2. Nothing here imports Sionna, whose import reseeds torch."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import widen
from risbf_torch.core.rates import check_channels, check_precoder, snr_tensor
from risbf_torch.core.solution import Solution

__all__ = ["from_ofdm", "from_paths", "precoded_channel"]
_LAYOUT = "[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]"


def from_ofdm(
    h_sr: Tensor | ArrayLike,
    h_rd: Tensor | ArrayLike,
    h_sd: Tensor | ArrayLike | None = None,
    *,
    resource_grid: Any = None,
    multiuser: bool = False,
    shape: tuple[int, int] | None = None,
) -> Channels:
    """Wideband channels with the batch shape [batch, rx, time]. Gradients pass through.

    Args:
        h_sr, h_rd, h_sd: Frequency responses [batch, rx, rx_ant, tx, tx_ant, time, subcarrier], with or
            without the batch axis; or the (real, imaginary) pairs of `Paths.cfr`. The RIS is the one
            receiver of `h_sr` and the one transmitter of `h_rd`. Each time step is a problem of its own.
        resource_grid: A `ResourceGrid`, whose guard and DC carriers are then left out. Without it,
            every carrier is optimised and counts in the rate.
        multiuser: Whether the receivers are users who are served at once; the batch shape is then
            [batch, time]. Otherwise each is a problem of its own.
        shape: The (rows, columns) of the RIS. Sionna numbers an array's elements column by column, and
            `Panel` row by row, so with `shape` they are renumbered. Without it they keep Sionna's order,
            and the solvers warn if a panel's rows and columns matter.
    """
    hops = {}
    for name, given in {"h_sr": h_sr, "h_rd": h_rd, "h_sd": h_sd}.items():
        if name == "h_sd" and given is None:
            continue
        hop = _response(name, given)
        if hop.shape[3] != 1 or (name == "h_sr" and hop.shape[1] != 1):
            raise ValueError(
                f"{name} must have one transmitter{' and one RIS' * (name == 'h_sr')}, "
                f"got {hop.shape[3]} tx and {hop.shape[1]} rx; slice the others away"
            )
        if resource_grid is not None:
            hop = _without_nulled(name, hop, resource_grid)
        hop = hop[:, :, :, 0].permute(0, 1, 4, 5, 2, 3)
        hops[name] = hop if not multiuser else hop[:, 0] if name == "h_sr" else hop.movedim(1, 3)
    channels = Channels(hops["h_sr"], hops["h_rd"], hops.get("h_sd"), wideband=True, multiuser=multiuser)
    if shape is None:
        return channels.with_element_order("columns")
    rows, columns = _check_shape(shape, channels.n_ris)
    order = torch.arange(channels.n_ris, device=channels.device).reshape(columns, rows).T.flatten()
    return channels.with_parts(h_sr=channels.h_sr[..., order, :], h_rd=channels.h_rd[..., order])


def from_paths(
    paths_sr: Any,
    paths_rd: Any,
    paths_sd: Any = None,
    *,
    frequencies: Tensor | ArrayLike | None = None,
    resource_grid: Any = None,
    multiuser: bool = False,
    shape: tuple[int, int] | None = None,
) -> Channels:
    """As `from_ofdm`, with one example and one time step, from each hop's ray-traced `Paths`.

    Trace the hops one by one, with the RIS as the same array in both. Delays and path loss are
    kept as traced: normalising either would put the hops out of step.

    Args:
        frequencies: [n_subcarriers], in Hz from the carrier, as `subcarrier_frequencies` gives them.
            By default, those of `resource_grid`. Frequencies that include the carrier are refused.
        resource_grid, multiuser, shape: As in `from_ofdm`. `shape` is checked against the traced array.
    """
    if frequencies is None:
        if resource_grid is None:
            raise ValueError("frequencies or resource_grid must be given, got neither")
        size = _carriers(resource_grid)[1]
        frequencies = (np.arange(size) - size // 2) * resource_grid.subcarrier_spacing
    offsets = _tensor("frequencies", frequencies)
    if offsets.ndim != 1 or not len(offsets) or offsets.is_complex():
        raise ValueError(
            f"frequencies must be real, of shape [n_subcarriers], got {offsets.dtype} {list(offsets.shape)}"
        )
    checks.finite("frequencies", offsets)
    hertz = offsets.numpy(force=True).astype(np.float32)

    def response(name: str, paths: Any) -> np.ndarray:
        if not hasattr(paths, "cfr"):
            raise ValueError(f"{name} must be the Paths of Sionna RT, got {type(paths).__name__}")
        _check_offsets(hertz, paths)
        return paths.cfr(hertz, normalize_delays=False, normalize=False, out_type="numpy")

    hops = response("paths_sr", paths_sr), response("paths_rd", paths_rd)
    direct = None if paths_sd is None else response("paths_sd", paths_sd)
    channels = from_ofdm(*hops, direct, resource_grid=resource_grid, multiuser=multiuser, shape=shape)
    if shape is not None:
        _check_array("paths_sr", getattr(paths_sr, "rx_array", None), shape)
        _check_array("paths_rd", getattr(paths_rd, "tx_array", None), shape)
    return channels


def precoded_channel(
    channels: Channels, solution: Solution, snr_db: Tensor | ArrayLike, *, resource_grid: Any = None
) -> Tensor:
    """The channel from each stream to each receive antenna, sqrt(snr / (n_users * n_streams)) H F.

    It is scaled for symbols of unit energy and noise of unit power (`no=1`). Every user receives the other
    users' streams too.

    Args:
        channels: From `from_ofdm` or `from_paths`, or with the batch shape [batch]. They may have
            more time steps than those that were solved, if only one was.
        solution: Its precoder and `phi` are applied.
        snr_db: Transmit power over noise power in dB. Like Sionna's `no`, it lines up with the first
            axes of the batch shape, so [batch] is one value for each example.
        resource_grid: The one that the channels were made with. Its guard and DC carriers come back as
            zeros, as `ApplyOFDMChannel` wants them.

    Returns:
        [batch, rx, rx_ant, 1, n_users * n_streams, time, subcarrier], in which each stream is a transmit
        antenna. User k's streams start at k * n_streams, as in `StreamManagement`.
    """
    check_channels(channels)
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, got {type(solution).__name__}")
    precoder = widen(check_precoder(solution.precoder, channels)).transpose(-3, -2).flatten(-2)
    solved = checks.broadcast(channels=channels.batch_shape, solution=precoder.shape[:-3])
    phi = channels.check_phi("solution.phi", solution.phi, precoder.shape[:-3])
    snr = _from_the_left(snr_tensor(snr_db, channels.device), solved, channels)
    shape = checks.broadcast(channels=solved, solution=phi.shape[:-2], snr_db=snr.shape)
    if len(shape) not in (0, 1, 2 if channels.multiuser else 3):
        axes = "batch, time" if channels.multiuser else "batch, rx, time"
        raise ValueError(f"the batch shape must be [{axes}] or [batch], got {list(shape)}")

    root_gain = 10 ** (snr / 20) / math.sqrt(precoder.shape[-1])
    effective = channels.received(phi.to(precoder.dtype), precoder) * root_gain[..., None, None, None]
    effective = effective.to(channels.dtype).expand(*shape, channels.n_subcarriers, -1, -1)
    batch, *_, time = shape if len(shape) > 1 else (math.prod(shape), 1)
    effective = effective.reshape(
        batch, -1, time, channels.n_subcarriers, channels.n_users, channels.n_rx, effective.shape[-1]
    )
    effective = effective.permute(0, 1, 4, 5, 6, 2, 3).flatten(1, 2).unsqueeze(3)
    return effective if resource_grid is None else _with_nulled(effective, resource_grid)


def _check_shape(shape: Any, n_ris: int) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    rows, columns = (
        checks.whole("the rows of shape", shape[0]),
        checks.whole("the columns of shape", shape[1]),
    )
    if rows * columns != n_ris:
        dual = "; dual polarisation doubles the elements, so give the RIS one polarisation"
        raise ValueError(
            f"shape must have the {n_ris} elements of the channels, got {rows} x {columns}"
            + dual * (n_ris == 2 * rows * columns)
        )
    return rows, columns


def _check_array(name: str, array: Any, shape: tuple[int, int]) -> None:
    """Refuse a `shape` other than that of the traced `PlanarArray`, whose rows lie along y."""
    if type(array).__name__ != "PlanarArray":
        return
    traced = tuple(len(np.unique(getattr(array.normalized_positions, axis).numpy())) for axis in "zy")
    if traced != tuple(shape) and math.prod(traced) == array.array_size:
        raise ValueError(f"shape must be the {traced} with which {name} traced the RIS, got {tuple(shape)}")


def _check_offsets(hertz: np.ndarray, paths: Any) -> None:
    """Refuse absolute frequencies, with which Sionna would turn each path's phase by the carrier twice."""
    if (known := getattr(paths, "_frequency", None)) is None:
        return
    carrier = float(_tensor("the carrier", known).flatten()[0])
    if hertz.mean() > carrier / 2:
        raise ValueError(
            f"frequencies must be offsets from the carrier of {carrier:g} Hz, but lie around "
            f"{hertz.mean():g} Hz; subtract the carrier"
        )


def _tensor(name: str, given: Any) -> Tensor:
    """Dr.Jit's arrays reach the host through their own `numpy`."""
    foreign = not isinstance(given, Tensor) and hasattr(given, "numpy")
    return checks.tensor(name, given.numpy() if foreign else given)


def _response(name: str, given: Any) -> Tensor:
    """One hop, with all seven axes."""
    if isinstance(given, tuple | list) and len(given) == 2:
        first, second = (_tensor(name, part) for part in given)
        if first.shape != second.shape:
            raise ValueError(
                f"{name} must be a frequency response {_LAYOUT}, got two shapes, {list(first.shape)} and "
                f"{list(second.shape)}; turn path gains and delays into one with cir_to_ofdm_channel"
            )
        joined = first.ndim > 5 and not (first.is_complex() or second.is_complex())
        hop = first + 1j * second if joined else torch.stack([first, second])
    else:
        hop = _tensor(name, given)
    if hop.ndim not in (6, 7):
        raise ValueError(f"{name} must have shape {_LAYOUT}, got {list(hop.shape)}")
    if hop.ndim == 7 and len(hop) == 2 and not hop.is_complex():
        raise ValueError(
            f"{name} is real with a first axis of 2, which may be a batch or (real, imaginary); "
            "give a complex array, or the pair as a tuple"
        )
    return hop if hop.ndim == 7 else hop[None]


def _carriers(grid: Any) -> tuple[list[int], int]:
    """The indices of the carriers in use, and the number of all."""
    if not hasattr(grid, "effective_subcarrier_ind"):
        raise ValueError(f"resource_grid must be Sionna's ResourceGrid, got {type(grid).__name__}")
    return [int(index) for index in grid.effective_subcarrier_ind], int(grid.fft_size)


def _without_nulled(name: str, hop: Tensor, grid: Any) -> Tensor:
    """`hop` without the guard and DC carriers of `grid`."""
    used, size = _carriers(grid)
    if hop.shape[-1] not in (1, len(used), size):
        raise ValueError(
            f"{name} must have the {size} subcarriers of resource_grid, or the {len(used)} in use; "
            f"got {hop.shape[-1]}"
        )
    return hop[..., used] if hop.shape[-1] == size else hop.expand(*hop.shape[:-1], len(used))


def _with_nulled(effective: Tensor, grid: Any) -> Tensor:
    """The channel with zeros on the guard and DC carriers of `grid`."""
    used, size = _carriers(grid)
    if effective.shape[-1] != len(used):
        raise ValueError(
            f"resource_grid uses {len(used)} subcarriers, but the channels have {effective.shape[-1]}; "
            "make them with the same grid"
        )
    whole = effective.new_zeros(*effective.shape[:-1], size)
    whole[..., used] = effective
    return whole


def _from_the_left(snr: Tensor, shape: tuple[int, ...], channels: Channels) -> Tensor:
    """Line `snr` up with the first axes of the batch shape."""
    missing = len(shape) - snr.ndim
    if missing <= 0 or snr.numel() == 1:
        return snr
    if any(size not in (1, wanted) for size, wanted in zip(snr.shape, shape, strict=False)):
        raise ValueError(
            f"snr_db must match the first axes of the batch shape {list(shape)}, got {list(snr.shape)}"
        )
    padded = snr.reshape(*snr.shape, *(1,) * missing)
    if channels.batch_shape[-1:] == (1,) and shape[-1] == snr.shape[-1] > 1:
        raise ValueError(
            f"the solution has {shape[-1]} time steps and the channels one, as if snr_db {list(snr.shape)} "
            f"had landed on the time axis; give snr_db the shape {list(padded.shape)}, in solve too"
        )
    return padded
