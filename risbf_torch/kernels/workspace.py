"""The memory of one thread. The kernels allocate nothing themselves."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from risbf_torch.core.precoding import probe
from risbf_torch.kernels.simd import VECTOR_BYTES


class Sizes(NamedTuple):
    n_subcarriers: int
    n_streams: int
    n_tx: int
    n_rx: int
    n_ris: int
    n_paths: int  # the elements, and n_rx more for a direct link, as in `Link`
    n_basis: int


class Link(NamedTuple):
    """One channel, rescaled and packed both ways round, and the scratch for its rate."""

    n_tx: int
    n_rx: int
    n_ris: int
    n_paths: int
    field: int  # the column of a beam at which the precoder ends and its field on the paths begins
    transmit_t: ndarray  # [K, packed], transposed
    transmit_c: ndarray  # [K, packed], conjugated
    receive_t: ndarray
    receive_c: ndarray
    root_gain: ndarray  # [1]
    phi: ndarray  # [1, paths]
    paths: ndarray  # [S, paths]
    slope: ndarray  # [S, rx]
    factor: ndarray  # [S, n_rx + S], the orthonormal rows of `MimoRate`


class Modes(NamedTuple):
    """The scratch for singular vectors."""

    weighted: ndarray  # [n_rx, paths]
    matrix: ndarray  # [n_rx, tx]
    conjugated: ndarray  # [side, the other side], the left factor of the Gram matrix
    matrix_c: ndarray  # packed
    matrix_t: ndarray  # packed
    gram: ndarray  # [side, side], for the smaller side of the matrix
    square: ndarray
    gram_packed: ndarray
    left: ndarray  # [1, rx]
    right: ndarray  # [1, tx]
    gains: ndarray  # [S]
    probe: ndarray  # [1, any size]


class Iterate(NamedTuple):
    """The variables of the loop."""

    beams: ndarray  # [K, S, tx + paths]
    last_beams: ndarray
    direction: ndarray  # [S, tx + paths]
    signals: ndarray  # [3, S, rx]
    precoder_steps: ndarray  # [K]
    weights: ndarray  # [n_basis, paths]
    last_weights: ndarray
    extrapolated: ndarray
    gradient: ndarray
    phases: ndarray  # [1, paths]
    cascade: ndarray  # [K, n_ris + 1], for the spectral start
    sums: ndarray  # [K], likewise
    final_beams: ndarray


class Workspace(NamedTuple):
    link: Link
    modes: Modes
    at: Iterate


def aligned(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """Zeros that begin on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def allocate(sizes: Sizes, dtype: np.dtype) -> Workspace:
    real = np.finfo(dtype).dtype
    width = VECTOR_BYTES // real.itemsize
    k, s, n_tx, n_rx, n_ris, n_paths, n_basis = sizes
    n_side = min(n_tx, n_rx)
    tx, rx, paths, side = (-(-n // width) * width for n in (n_tx, n_rx, n_paths, n_side))

    def new(*shape: int) -> ndarray:
        return aligned(shape, dtype)

    def packed(rows: int, columns: int, *lead: int) -> ndarray:
        return new(*lead, columns // width, rows, width)

    chirp = new(1, max(tx, rx, k))
    chirp[0] = probe(chirp.shape[1], torch.from_numpy(chirp)).numpy()
    weights, last_weights, extrapolated, gradient = aligned((4, n_basis, paths), real)
    beams, last_beams, final_beams = new(3, k, s, tx + paths)
    link = Link(
        n_tx, n_rx, n_ris, n_paths, tx,
        packed(tx, paths, k), packed(paths, tx, k), packed(paths, rx, k), packed(rx, paths, k),
        np.zeros(1), new(1, paths), new(s, paths), new(s, rx), np.zeros((s, n_rx + s), np.complex128),
    )  # fmt: skip
    modes = Modes(
        new(n_rx, paths), new(n_rx, tx), new(n_side, max(tx, rx)), packed(rx, tx), packed(tx, rx),
        new(n_side, side), new(n_side, side), packed(side, side), new(1, rx), new(1, tx), np.zeros(s), chirp,
    )  # fmt: skip
    at = Iterate(
        beams, last_beams, new(s, tx + paths), new(3, s, rx), np.zeros(k),
        weights, last_weights, extrapolated, gradient, new(1, paths), new(k, n_ris + 1), new(k), final_beams,
    )  # fmt: skip
    return Workspace(link, modes, at)
