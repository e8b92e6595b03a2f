"""The spectral start: the kernel's counterpart of `models.starts`."""

from __future__ import annotations

import math

from numpy import ndarray

from risbf_torch.core.settings import POWER_ITERATIONS
from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.matrices import combine, inner_product, product
from risbf_torch.kernels.modes import unit
from risbf_torch.kernels.workspace import Iterate, Link, Modes


@routine
def _normalise(vector: ndarray, size: int) -> None:
    """Scale the first `size` entries of [1, ...] to unit length, and zero the rest."""
    for i in range(size, vector.shape[1]):
        vector[0, i] = 0
    squares = inner_product(vector, vector, size)
    combine(vector, 1 / math.sqrt(squares) if squares > 1e-36 else 0.0, vector, 0.0, vector)


@routine
def _dominant_field(
    link: Link, modes: Modes, forth: ndarray, back: ndarray, vector: ndarray, size: int, field: ndarray
) -> None:
    """Power iteration on one hop, leaving in `field` what its dominant mode puts on each path."""
    for i in range(size):
        vector[0, i] = modes.probe[0, i]
    for _ in range(POWER_ITERATIONS):
        product(field, 0, vector, forth, size, link.n_ris)
        _normalise(field, link.n_ris)
        product(vector, 0, field, back, link.n_ris, size)
        _normalise(vector, size)
    product(field, 0, vector, forth, size, link.n_paths)


@routine
def spectral_phases(link: Link, modes: Modes, at: Iterate) -> None:
    """Set `at.phases` to align the hops' dominant modes."""
    n_ris, cascade, phases = link.n_ris, at.cascade, at.phases
    for k in range(cascade.shape[0]):
        arrival = link.paths[:1]
        _dominant_field(link, modes, link.transmit_t[k], link.transmit_c[k], modes.right, link.n_tx, phases)
        # The second hop is packed conjugated, so the same iteration yields the conjugate field.
        _dominant_field(link, modes, link.receive_c[k], link.receive_t[k], modes.left, link.n_rx, arrival)
        cascade[k, n_ris] = 0
        for n in range(link.n_paths):
            path = phases[0, n] * arrival[0, n].conjugate()
            cascade[k, min(n, n_ris)] = path if n < n_ris else cascade[k, n_ris] + path

    last = 1 + 0j
    for turn in range(POWER_ITERATIONS + 1 if cascade.shape[0] > 1 else 1):
        for k in range(cascade.shape[0]):
            at.sums[k] = modes.probe[0, k]
            if turn:
                at.sums[k] = cascade[k, n_ris] * last
                for n in range(n_ris):
                    at.sums[k] += cascade[k, n] * phases[0, n]
        for n in range(n_ris + 1):
            vote = 0j
            for k in range(cascade.shape[0]):
                vote += at.sums[k] * cascade[k, n].conjugate()
            last = unit(vote)
            if n < n_ris:
                phases[0, n] = last
    for n in range(n_ris):
        phases[0, n] *= last.conjugate()
