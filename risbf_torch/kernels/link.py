"""One channel's linear maps: the kernel's counterpart of `problem.paths`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from risbf_torch.kernels.hops import factorise, to_antennas, to_paths
from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows, beyond
from risbf_torch.kernels.jit.simd import lanes, largest, load, magnitude, maximum, store, total, zeros
from risbf_torch.kernels.matrices import combine, conjugated, dots, matmul, pack, scaled, weighted

# Numba's own finfo would make every process that loads the kernel import SciPy.
_SINGLE_TINY, _DOUBLE_TINY = (float(np.finfo(real).tiny) for real in (np.float32, np.float64))


@routine
def is_single(link: Any) -> bool:
    """Whether the link is in single precision."""
    return link.first_hop.itemsize == 4


@routine
def _peak_and_norm(hop: ndarray) -> tuple[float, float]:
    """The largest magnitude in a contiguous real matrix, NaN if any is; and its norm over that."""
    step, size = 2 * lanes(hop), hop.size
    # Squares overflow and underflow long before their roots do. If they have, sum them again, scaled.
    scale, peak, energy = 1.0, 0.0, 0.0
    for _ in range(2):
        top, other, squares, more, peak, energy = zeros(hop), zeros(hop), zeros(hop), zeros(hop), 0.0, 0.0
        for i in range(0, size - step + 1, step):
            a, b = load(hop, 0, i), load(hop, 0, i + step // 2)
            top, other, a, b = maximum(top, magnitude(a)), maximum(other, magnitude(b)), a * scale, b * scale
            squares, more = squares + a * a, more + b * b
        for i in range(size - size % step, size):
            peak, energy = max(peak, abs(hop[0, i])), energy + (hop[0, i] * scale) * (hop[0, i] * scale)
        peak, energy = max(largest(maximum(top, other)), peak), energy + total(squares + more)
        if not energy >= 0 or peak == math.inf:
            return math.nan, 0.0
        if peak == 0 or 1e-14 < peak * scale < 1e14:
            break
        scale = 1 / max(peak, _SINGLE_TINY if hop.itemsize == 4 else _DOUBLE_TINY)
    return peak, math.sqrt(energy) / (peak * scale) if peak else 0.0


@routine
def _pack_transmit_hop(link: Any, k: int, out: Rows) -> None:
    # One user's link is the downlink as it was given. Several users' is its transpose.
    down = link.n_users == 1
    rows = len(link.first_hop) // link.n_subcarriers
    pack(out, link.first_hop, k * rows, rows, link.first_scale, down)
    if link.n_columns > link.direct:
        rows = len(link.direct_hop) // link.n_subcarriers
        pack(beyond(out, link.direct), link.direct_hop, k * rows, rows, link.direct_scale, down)


@routine
def transmit_hop(link: Any, k: int) -> Rows:
    """Subcarrier k of `link.transmit`."""
    out = link.transmit + min(k, link.resident) * link.n_users * link.n_in
    if k >= link.resident and link.packed != k:
        _pack_transmit_hop(link, k, out)
        link.packed = k
    return out


@routine
def load_channel(
    link: Any, first_hop: ndarray, second_hop: ndarray, direct_hop: ndarray
) -> tuple[float, float]:
    """Rescale and pack the hops. Returns `scale`, NaN if they are not finite, and `gain_bound`."""
    (first, sent), (second, heard), (direct, passed) = (
        _peak_and_norm(first_hop),
        _peak_and_norm(second_hop),
        _peak_and_norm(direct_hop),
    )
    if math.isnan(first + second + direct):
        return math.nan, 0.0
    tiny = _SINGLE_TINY if is_single(link) else _DOUBLE_TINY
    scale = max(first * second, direct)
    if scale == 0:
        scale = 1.0
    amplitude = (first * second * sent * heard / math.sqrt(link.n_subcarriers) + direct * passed) / scale
    if first == 0:
        first = scale / second if second > 0 else scale
    link.first_hop, link.first_scale = first_hop, 1 / max(first, tiny)
    link.direct_hop, link.direct_scale = direct_hop, 1 / max(scale, tiny)
    link.n_columns, link.packed = link.direct + (link.n_out if direct > 0 else 0), -1
    rows = len(second_hop) // link.n_subcarriers
    for k in range(link.n_subcarriers):
        if k < link.resident:
            _pack_transmit_hop(link, k, transmit_hop(link, k))
        pack(
            link.receive + k * link.n_out,
            second_hop,
            k * rows,
            rows,
            1 / max(scale / first, tiny),
            link.n_users > 1,
        )
        factorise(link.transmit_factors, k, link.transmit + k * link.n_in, link.n_columns)
        factorise(link.receive_factors, k, link.receive + k * link.n_out, link.n_paths)
    return scale, amplitude * amplitude / link.n_subcarriers


@routine
def has_few_rays(link: Any) -> bool:
    """Whether a hop of the loaded channel has factors, on its first subcarrier."""
    return link.transmit_factors.ranks[0] + link.receive_factors.ranks[0] > 0


@routine
def set_field(link: Any, k: int, beam: Rows) -> None:
    """Fill in the field of the precoder that `beam` begins with."""
    transmit = transmit_hop(link, k)
    for user in range(link.n_users):
        own, hop = beam + user * link.n_streams, transmit + user * link.n_in
        to_paths(link.transmit_factors, k, hop, beyond(own, link.field), own, link.n_streams, link.n_columns)


@routine
def _reflect(link: Any, k: int, field: Rows, rows: int, signal: Rows) -> None:
    """The part of `_field_to_signal` that comes through the RIS."""
    hop, phi = link.receive + k * link.n_out, link.phi + k * link.per_subcarrier
    for row in range(0, rows, 2):
        count = min(2, rows - row)
        weighted(link.paths, field + row, phi, count, link.n_paths)
        to_antennas(link.receive_factors, k, hop, signal + row, link.paths, count, link.n_paths)


@routine
def _slope_on_paths(link: Any, k: int, slope: Rows) -> None:
    """Carry `slope` back over the second hop, into `link.paths`."""
    hop = link.receive + k * link.n_out
    to_paths(link.receive_factors, k, hop, link.paths, slope, link.n_rows, link.n_paths)


@routine
def _field_to_signal(link: Any, k: int, field: Rows, rows: int, signal: Rows) -> None:
    """The signal that `field` [rows, paths + out] makes at `link.phi`."""
    direct = beyond(field, link.direct)
    if not link.n_paths:
        scaled(signal, 1.0, direct, rows, link.n_out)
        return
    _reflect(link, k, field, rows, signal)
    combine(signal, 1.0, signal, 1.0, direct, rows, link.n_columns - link.direct)


@routine
def receive(link: Any, k: int, beam: Rows, signal: Rows) -> None:
    """signal = H F."""
    _field_to_signal(link, k, beyond(beam, link.field), link.n_rows, signal)


@routine
def fix_ris(link: Any, fixed_ris: Any) -> None:
    """Make `fixed_ris` the link whose direct channel is H at `link.phi`."""
    senders, factors = link.n_users * link.n_in, link.transmit_factors
    for k in range(link.n_subcarriers):
        transmit, out, rank = transmit_hop(link, k), transmit_hop(fixed_ris, k), factors.ranks[k]
        # The coefficients multiply whatever has the fewest rows.
        if rank:
            _reflect(link, k, factors.at_paths + k * factors.max_rank, rank, link.signal)
            matmul(out, factors.by_antenna + k * senders, link.signal, senders, rank, link.n_out)
        elif senders <= link.n_out:
            _reflect(link, k, transmit, senders, out)
        else:
            for column in range(0, link.n_out, 2):
                count, arriving = min(2, link.n_out - column), link.receive + k * link.n_out + column
                weighted(link.paths, arriving, link.phi + k * link.per_subcarrier, count, link.n_paths)
                dots(beyond(out, column), transmit, link.paths, senders, count, link.n_paths)
        combine(out, 1.0, out, 1.0, beyond(transmit, link.direct), senders, link.n_columns - link.direct)


@routine
def precoder_gradient(link: Any, k: int, slope: Rows, beam: Rows) -> None:
    """Equation (10) as a beam, from the conjugated `slope`."""
    paths, transmit = link.paths, transmit_hop(link, k)
    _slope_on_paths(link, k, slope)
    weighted(paths, paths, link.phi + k * link.per_subcarrier, link.n_rows, link.n_paths)
    scaled(beyond(paths, link.direct), 1.0, slope, link.n_rows, link.n_columns - link.direct)
    for user in range(link.n_users):
        row, hop = user * link.n_streams, transmit + user * link.n_in
        to_antennas(link.transmit_factors, k, hop, beam + row, paths + row, link.n_streams, link.n_columns)
    conjugated(beam, beam, link.n_rows, link.n_in)
    set_field(link, k, beam)


@routine
def add_phi_gradient(link: Any, k: int, slope: Rows, beam: Rows, slopes: Rows) -> None:
    """Add the conjugate of equation (12) to `slopes`, from the conjugated `slope`."""
    paths, field, out = link.paths, beyond(beam, link.field), slopes + k * link.per_subcarrier
    _slope_on_paths(link, k, slope)
    for row in range(link.n_rows):
        for n in range(0, link.n_paths, lanes(paths)):
            store(out, 0, n, load(out, 0, n) + load(paths, row, n) * load(field, row, n))
