"""The memory of one thread. The kernel allocates nothing itself.

Complex matrices are `Rows`. Where there is one for each subcarrier, they are stacked.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from risbf_torch.kernels.hops import CORNER
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.jit.simd import VECTOR_BYTES
from risbf_torch.kernels.jit.stored import StoredRecord
from risbf_torch.problem.relaxation import Relaxation
from risbf_torch.problem.water_filling import chirp

# What is kept of a packed first hop. Further subcarriers are packed anew for each pass over them.
_RESIDENT_BYTES = 2**26
# Factors are sought for a hop that holds a whole `CORNER` and this many entries. A smaller one is cheap.
_LEAST_ENTRIES = 2**12
_MOST_RANK = 24
# What factors may miss of a hop's norm, in units of the precision's rounding.
_MOST_MISSED = 16


class WorkspaceSizes(NamedTuple):
    """The dimensions that decide the size of a workspace."""

    n_subcarriers: int
    n_users: int
    n_streams: int
    n_in: int  # of each sender, as in `problem.paths`
    n_out: int
    n_paths: int
    n_controls: int
    n_basis: int
    per_subcarrier: bool  # whether the states vary with the subcarrier
    n_finalists: int


class HopFactors(NamedTuple):
    """A hop [antennas, paths] of low rank, as at_antennas.T @ at_paths."""

    n_antennas: int
    n_paths: int
    direct: int  # as in `LinkState`
    n_direct: int  # the columns from there on
    n_subcarriers: int  # how many subcarriers, from the first, may get factors
    max_rank: int
    tolerance: float  # the share of the hop's energy that the factors may miss
    ranks: ndarray  # [K]; 0 where there are no factors
    at_antennas: Rows  # [max_rank, antennas]
    by_antenna: Rows  # its transpose
    at_paths: Rows  # [max_rank, paths]
    direct_hop: Rows  # [n_direct, antennas], the transpose of the direct link's columns
    probes: Rows  # [2, antennas], fixed random phases
    whole: Rows  # [2, paths]: the probes times the hop
    residual: Rows  # the probes times what the factors miss
    thin: Rows  # [N, max_rank], scratch
    scratch: Rows  # [N, antennas or paths]


class LinkState(NamedTuple):
    """One channel, rescaled. A beam is a precoder, its field on the paths, and its direct signal."""

    n_subcarriers: int
    n_users: int
    n_streams: int
    n_rows: int  # all users' streams
    n_in: int
    n_out: int
    n_paths: int
    field: int  # the column of a beam at which the field begins
    direct: int  # the column of the field, and of `transmit`, at which the direct link begins
    n_columns: int  # the column at which both end
    per_subcarrier: int  # 1 if `phi` has a row for each subcarrier
    resident: int  # how many subcarriers `transmit` keeps
    packed: int  # the one in its spare place, after those
    first_hop: ndarray  # as it was given, [K * rows, 2 * columns]
    direct_hop: ndarray
    first_scale: float
    direct_scale: float
    transmit: Rows  # [U * n_in, paths + out], transposed
    receive: Rows  # [n_out, paths]
    transmit_factors: HopFactors
    receive_factors: HopFactors
    phi: Rows
    paths: Rows  # [N, paths + out], scratch
    signal: Rows  # [rank, out], scratch


class Beams(NamedTuple):
    """The precoder's variables."""

    now: Rows  # [N, in + paths + out]
    last: Rows
    direction: Rows  # for one subcarrier
    signals: Rows  # [N, out] for each subcarrier, and two more
    steps: ndarray  # [K]


class Surface(NamedTuple):
    """The RIS's variables. A mix is [n_basis, controls], so a vector holds one state's share in many."""

    mix: ndarray
    last: ndarray
    point: ndarray
    gradient: ndarray
    by_path: ndarray  # [n_basis, paths]: the mix, with zeros in the padding
    sums: ndarray  # like `by_path`, scratch
    states: ndarray  # [n_controls], once rounded
    slopes: Rows  # like `LinkState.phi`: the gradient in phi
    phases: Rows  # [2, controls]: a start's, and those that starts are made from
    cascade: Rows  # [K, n_controls + 1], for the spectral start
    gains: ndarray  # like the mix: what each state would gain


class RelaxationTables(NamedTuple):
    """`problem.relaxation` for the kernel. A table that all share is a vector wide, with `stride` 0."""

    n_basis: int
    n_controls: int
    continuous: bool
    is_planar: bool
    centre: float
    max_modulus: float
    stride: int
    basis: Rows  # [n_basis, paths]
    directions: Rows
    soft_directions: Rows  # [n_basis, controls]
    owner: ndarray
    bounds: ndarray  # [n_controls + 1], of each control's paths


class Modes(NamedTuple):
    """The scratch for singular vectors. `side` is the smaller of n_in and n_out."""

    matrix: Rows  # [side, the other side]
    conjugated: Rows
    gram: Rows  # [side, side]
    square: Rows
    vector: Rows  # [2, any size]
    chirp: Rows
    gains: ndarray  # [S]
    energy: float  # the sum of the last modes' gains
    n_live: int  # and how many of them were not dead


class Finalists(NamedTuple):
    """The best last iterates of several starts."""

    scores: ndarray  # [n_finalists]
    states: ndarray
    mixes: ndarray  # [n_finalists * n_basis, controls]
    precoders: Rows
    survivors: ndarray  # the best values at the layer where starts are pruned


class RateState(NamedTuple):
    """One user's objective. Each subcarrier has a slot, and trials have the last."""

    n_rows: int
    n_out: int
    gain: float  # `root_gain`
    sharpness: float
    offset: int  # where L^-1 begins in `factors`
    weights: ndarray  # [U], of the users who are served
    factors: Rows  # [N, out + N] in each slot, from `orthonormalise`
    excesses: ndarray
    rates: ndarray  # [slots, U], in nats
    totals: ndarray  # [2, U]: their means, and scratch
    sum: Rows  # [1, out]
    slope: Rows  # [N, out], conjugated


class UplinkState(NamedTuple):
    """Several users' objective. It begins like `RateState`."""

    n_rows: int
    n_out: int
    gain: float
    sharpness: float
    offset: int
    weights: ndarray
    factors: Rows
    excesses: ndarray
    rates: ndarray
    totals: ndarray
    sum: Rows
    slope: Rows
    n_users: int
    utility: int  # its place in `UTILITIES`
    utility_gradient: ndarray  # [U], the utility's derivatives
    bases: Rows  # [N, N] in each slot, as in `problem.uplink`
    filters: Rows  # [2 * N, out]
    balance: ndarray  # [N, N + 1], the system for the downlink's powers
    heard: Rows  # [n_in, N]
    whitening: Rows  # [n_in, N + n_in]
    by_antennas: ndarray  # [slots]: whether `many_users` measured each
    transposed: Rows  # [out, N], the signal
    inverse_offset: int  # where L^-1 then begins in `factors`
    best: Rows  # [N, in] for each subcarrier: the final precoder so far
    ascent: Rows  # likewise: its scaled gradient
    outward: Rows  # [N, in], scratch
    floors: ndarray  # [K, U], as in `climb_precoder`
    progress: ndarray  # [K, 4]: its value, the slope along `ascent`, the step, and the successes in a row


class Workspace(NamedTuple):
    objective: RateState | UplinkState
    link: LinkState
    beams: Beams
    fixed_ris: LinkState  # the channel at one setting, all of it direct
    closing: Beams  # the precoder on that
    surface: Surface
    modes: Modes
    finalists: Finalists


def _aligned(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """Zeros that begin on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _padded(count: int, real: Any) -> int:
    width = VECTOR_BYTES // np.dtype(real).itemsize
    return -(-count // width) * width


def _rows(count: int, columns: int, real: Any = np.float64) -> Rows:
    columns = _padded(columns, real)
    # Rows a power of two apart would evict each other from the cache.
    return _aligned((count, 2, columns + (_padded(1, real) if columns % 64 == 0 else 0)), real)


def _filled(table: ndarray, real: Any) -> Rows:
    """`table` [..., rows, 1 or columns]. One column fills a vector."""
    flat = table.reshape(-1, table.shape[-1])
    rows = _rows(len(flat), flat.shape[1], real)
    columns = slice(flat.shape[1] if flat.shape[1] > 1 else None)
    rows[:, 0, columns], rows[:, 1, columns] = flat.real, flat.imag
    return rows


@functools.lru_cache(maxsize=16)
def tables_of(relaxation: Relaxation, real: Any) -> StoredRecord:
    """The `RelaxationTables` of `relaxation`, in the kernel's layout and the precision `real`."""
    wiring, tables = relaxation.wiring, (relaxation.basis, relaxation.directions, relaxation.soft_directions)
    basis, directions, soft_directions = (_filled(table, real) for table in tables)
    return StoredRecord(RelaxationTables(
        relaxation.n_basis, relaxation.n_controls, not relaxation.IS_DISCRETE, relaxation.is_planar,
        relaxation.centre, relaxation.max_modulus, int(relaxation.basis.shape[2] > 1), basis, directions,
        soft_directions, wiring.owner.astype(np.int64),
        np.append(wiring.first_paths, wiring.n_paths).astype(np.int64),
    ))  # fmt: skip


def _factors(sizes: WorkspaceSizes, n_antennas: int, n_factorised: int, real: Any) -> HopFactors:
    """Room for the factors of a hop's first `n_factorised` subcarriers, if it is large enough to need any."""
    n_paths, n_direct = sizes.n_paths, sizes.n_out
    large = min(n_antennas, n_paths) >= CORNER and n_antennas * n_paths >= _LEAST_ENTRIES
    count, max_rank = n_factorised * large, min(_MOST_RANK, n_antennas // 2, n_paths // 2)
    n_rows = max(sizes.n_users * sizes.n_streams, 2) if count else 0
    return HopFactors(
        n_antennas=n_antennas,
        n_paths=n_paths,
        direct=_padded(n_paths, real),
        n_direct=n_direct,
        n_subcarriers=count,
        max_rank=max_rank,
        tolerance=float(_MOST_MISSED * np.finfo(real).eps) ** 2,
        ranks=np.zeros(sizes.n_subcarriers, np.int64),
        at_antennas=_rows(count * max_rank, n_antennas, real),
        by_antenna=_rows(count * n_antennas, max_rank, real),
        at_paths=_rows(count * max_rank, n_paths, real),
        direct_hop=_rows(count * n_direct if sizes.n_users == 1 else 0, n_antennas, real),
        probes=_filled(np.exp(2j * np.pi * np.random.default_rng(0).random((2, n_antennas))), real),
        whole=_rows(min(n_rows, 2), n_paths, real),
        residual=_rows(min(n_rows, 2), n_paths, real),
        thin=_rows(n_rows, max_rank, real),
        scratch=_rows(n_rows, max(n_antennas, n_paths), real),
    )


def allocate(sizes: WorkspaceSizes, real: Any) -> StoredRecord:
    """The `Workspace` that one thread needs for channels of these `sizes`, in the precision `real`."""
    k, n_users, n_streams, n_in, n_out, n_paths, n_controls, n_basis, per_subcarrier, n_finalists = sizes
    n, side, other = n_users * n_streams, min(n_in, n_out), max(n_in, n_out)
    field, out, controls = (_padded(count, real) for count in (n_in, n_out, n_controls))
    n_phi = k if per_subcarrier else 1

    def rows(count: int, columns: int) -> Rows:
        return _rows(count, columns, real)

    def link_and_beams(n_paths: int) -> tuple[LinkState, Beams]:
        direct, nothing = _padded(n_paths, real), np.zeros((0, 0), real)
        n_columns, own = direct + out, sizes._replace(n_paths=n_paths)
        fitting = max(1, _RESIDENT_BYTES // (2 * n_users * n_in * n_columns * nothing.itemsize))
        resident = min(k, fitting) if n_paths else k
        link = LinkState(
            k, n_users, n_streams, n, n_in, n_out, n_paths, field, direct, n_columns, int(per_subcarrier),
            resident, -1, nothing, nothing, 1.0, 1.0, rows(min(k, resident + 1) * n_users * n_in, n_columns),
            rows(k * n_out if n_paths else 0, direct),
            _factors(own, n_in, resident if n_users == 1 else 0, real), _factors(own, n_out, k, real),
            rows(n_phi, direct), rows(max(n, 2), n_columns), rows(_MOST_RANK, out),
        )  # fmt: skip
        now, last, direction = (rows(count * n, field + n_columns) for count in (k, k, 1))
        return link, Beams(now, last, direction, rows((k + 2) * n, out), np.zeros(k))

    offset = _padded(n_out, np.float64)
    objective: Any = RateState(
        n, n_out, 1.0, 1.0, offset, np.ones(n_users), _rows((k + 1) * n, offset + n), np.zeros(max(n, n_in)),
        np.zeros((k + 1, n_users)), np.zeros((2, n_users)), _rows(1, n_out), rows(n, out),
    )  # fmt: skip
    if n_users > 1:
        objective = UplinkState._make((
            *objective, n_users, 0, np.zeros(n_users), _rows((k + 1) * n, n), _rows(2 * n, n_out),
            _aligned((n, _padded(n + 1, np.float64)), np.float64), rows(n_in, n),
            _rows(n_in, _padded(n, np.float64) + n_in), np.zeros(k + 1, bool), rows(n_out, n), 0,
            rows(k * n, n_in), rows(k * n, n_in), rows(n, n_in), np.zeros((k, n_users)), np.zeros((k, 4)),
        ))  # fmt: skip
    mix, last, point, gradient, gains = _aligned((5, n_basis, controls), real)
    by_path, sums = _aligned((2, n_basis, _padded(n_paths, real)), real)
    surface = Surface(
        mix, last, point, gradient, by_path, sums,
        np.zeros(n_controls, np.int64), rows(n_phi, n_paths), rows(2, n_controls + 1),
        rows(k, n_controls + 1), gains,
    )  # fmt: skip
    pins = chirp(max(other, k, n_controls, 2), torch.from_numpy(np.zeros(0, complex))).numpy()
    modes = Modes(
        rows(side, other), rows(side, other), rows(side + 1, side), rows(side, side),
        rows(2, max(other, k)), _filled(pins[None], real), np.zeros(n_streams), 0.0, 0,
    )  # fmt: skip
    finalists = Finalists(
        np.zeros(n_finalists), np.zeros((n_finalists, n_controls), np.int64),
        _aligned((n_finalists * n_basis, controls), real), rows(n_finalists * k * n, n_in), np.zeros(64),
    )  # fmt: skip
    (link, beams), (fixed_ris, closing) = link_and_beams(n_paths), link_and_beams(0)
    return StoredRecord(Workspace(objective, link, beams, fixed_ris, closing, surface, modes, finalists))
