"""The MMSE receiver of `uplink` where streams far outnumber the antennas, at a cost linear in the streams.

It factorises the antennas' covariance C = I + sum of x x^H = L L^H, where x is a stream's received signal,
in place of the streams' Gram matrix. With w = L^-1 x, a user's error matrix is I - W^H W. That difference
loses digits at a very high SNR, where `uplink` therefore keeps to its own form.

A slot's `factors` hold [w of every stream, L^-1], and its `bases` each stream's whitened filter v.
"""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows, beyond
from risbf_torch.kernels.matrices import accumulate, clear, inner_product, orthonormalise, overlap, scaled

_STREAMS_PER_ANTENNA, _MOST_SNR = 4, 1e9


@routine
def has_many_streams(objective: Any, signal: Rows) -> bool:
    """Whether this form is both faster and accurate for `signal`."""
    count, n_out = objective.n_rows, objective.n_out
    if count <= _STREAMS_PER_ANTENNA * n_out:
        return False
    return overlap(signal, signal, count, n_out) * objective.gain * objective.gain < _MOST_SNR


@routine
def _whitened(objective: Any, q: Rows, stream: int, out: Rows) -> None:
    """Copy a stream's w into the row `out`."""
    clear(out, 1, objective.n_out)
    for m in range(objective.n_out):
        out[0, m] = q[m, stream]


@routine
def measure_by_antennas(objective: Any, slot: int, signal: Rows) -> None:
    """As `measure`."""
    count, n_out, n_streams = objective.n_rows, objective.n_out, objective.n_rows // objective.n_users
    q, filters, w = objective.factors + slot * count, objective.bases + slot * count, objective.sum
    for j in range(count):
        for m in range(n_out):
            objective.transposed[m, j] = signal[j, m]
    objective.inverse_offset = orthonormalise(
        q, objective.excesses, objective.transposed, objective.gain, n_out, count
    )
    for user in range(objective.n_users):
        nats = 0.0
        for j in range(user * n_streams, (user + 1) * n_streams):
            _whitened(objective, q, j, w)
            scaled(filters + j, 1.0, w, 1, n_out)
            explained = overlap(w, w, 1, n_out)
            for earlier in range(user * n_streams, j):
                shared = inner_product(w, filters + earlier, 1, n_out)
                accumulate(filters + j, shared, filters + earlier, n_out)
                explained += shared.real * shared.real + shared.imag * shared.imag
            nats -= math.log1p(-explained)
            scaled(filters + j, 1 / math.sqrt(1 - explained), filters + j, 1, n_out)
        objective.rates[slot, user] = nats


@routine
def _unwhiten(objective: Any, q: Rows, row: Rows, out: Rows) -> None:
    """out = conj(L^-H row)."""
    inverse = beyond(q, objective.inverse_offset)
    clear(out, 1, objective.n_out)
    for m in range(objective.n_out):
        accumulate(out, row[0, m].conjugate(), inverse + m, objective.n_out)


@routine
def filters_by_antennas(objective: Any, k: int) -> Rows:
    """As `receive_filters`."""
    count, filters = objective.n_rows, objective.filters
    for j in range(count):
        _unwhiten(objective, objective.factors + k * count, objective.bases + (k * count + j), filters + j)
        for m in range(objective.n_out):
            filters[j, m] = filters[j, m].conjugate()
    return filters


@routine
def slope_by_antennas(objective: Any, k: int) -> Rows:
    """As `slope`. A stream gains by its own user's rate, and loses by what all users' filters hear of it."""
    count, n_out, n_streams = objective.n_rows, objective.n_out, objective.n_rows // objective.n_users
    q, filters, w = objective.factors + k * count, objective.bases + k * count, objective.sum
    # Row m of `heard` is column m of the sum of v v^H, each times its user's derivative of the utility.
    heard, gradient, out = objective.filters, objective.filters + n_out, objective.filters + (n_out + 1)
    clear(heard, n_out, n_out)
    for j in range(count):
        derivative = objective.utility_gradient[j // n_streams]
        for m in range(n_out):
            accumulate(heard + m, filters[j, m].conjugate() * derivative, filters + j, n_out)
    for j in range(count):
        derivative, first = objective.utility_gradient[j // n_streams], j - j % n_streams
        _whitened(objective, q, j, w)
        scaled(gradient, derivative, w, 1, n_out)
        for own in range(first, first + n_streams):
            accumulate(gradient, inner_product(w, filters + own, 1, n_out) * derivative, filters + own, n_out)
        for m in range(n_out):
            accumulate(gradient, -w[0, m], heard + m, n_out)
        _unwhiten(objective, q, gradient, out)
        for m in range(n_out):
            objective.slope[j, m] = out[0, m] * objective.gain
    return objective.slope
