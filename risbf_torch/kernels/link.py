"""One channel's linear maps and rate: the kernel's counterpart of `Link` and `MimoRate`."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from risbf_torch.kernels.compiler import routine
from risbf_torch.kernels.matrices import adjoint, pack_conjugate, product
from risbf_torch.kernels.simd import (
    conjugate,
    lanes,
    largest,
    load,
    magnitude,
    maximum,
    store,
    times,
    total,
    zeros,
)
from risbf_torch.kernels.workspace import Link

# Numba's own finfo would make every process that loads the kernel import SciPy.
_SINGLE_TINY, _DOUBLE_TINY = (float(np.finfo(real).tiny) for real in (np.float32, np.float64))


@routine
def _peak(hop: ndarray) -> float:
    """The largest real or imaginary part of [K, rows, columns]; NaN if any is not finite."""
    step, columns = lanes(hop) // 2, hop.shape[2]
    top, poison, rest, rest_poison = zeros(hop), zeros(hop), 0.0, 0.0
    for k in range(hop.shape[0]):
        matrix = hop[k]
        for row in range(matrix.shape[0]):
            for column in range(0, columns - step + 1, step):
                value = load(matrix, row, column)
                top, poison = maximum(top, magnitude(value)), poison + value * 0.0
            for column in range(columns - columns % step, columns):
                entry = matrix[row, column]
                rest = max(rest, max(abs(entry.real), abs(entry.imag)))
                rest_poison += entry.real * 0.0 + entry.imag * 0.0
    return max(largest(top), rest) + total(poison) + rest_poison


@routine
def load_channel(link: Link, h_sr: ndarray, h_rd: ndarray, h_sd: ndarray, snr_db: float) -> bool:
    """Rescale and pack hops [K, rows, columns]. False if they are not finite."""
    first, second, direct = _peak(h_sr), _peak(h_rd), _peak(h_sd)
    if math.isnan(first + second + direct):
        return False
    tiny = _SINGLE_TINY if link.phi.itemsize == 8 else _DOUBLE_TINY
    scale = max(first * second, direct)
    if scale == 0:
        scale = 1.0
    if first == 0:
        first = scale / second if second > 0 else scale
    link.root_gain[0] = 10 ** (snr_db / 20) * scale / math.sqrt(link.slope.shape[0])
    width = lanes(h_sr)
    for k in range(h_sr.shape[0]):
        pack_conjugate(link.transmit_c[k], 0, h_sr[k], 1 / max(first, tiny))
        pack_conjugate(link.transmit_c[k], link.n_ris, h_sd[k], 1 / max(scale, tiny))
        pack_conjugate(link.receive_c[k], 0, h_rd[k], 1 / max(scale / first, tiny))
        for path in range(link.n_ris, link.n_paths):
            link.receive_c[k, path // width, path - link.n_ris, path % width] = 1
        adjoint(link.transmit_t[k], link.transmit_c[k], link.n_paths, link.n_tx)
        adjoint(link.receive_t[k], link.receive_c[k], link.n_rx, link.n_paths)
    return True


@routine
def radiate(link: Link, k: int, beam: ndarray) -> None:
    """Fill in the field of the precoder that `beam` begins with."""
    product(beam, link.field, beam, link.transmit_t[k], link.n_tx, link.n_paths)


@routine
def receive(link: Link, k: int, beam: ndarray, signal: ndarray) -> None:
    """signal = H F at `link.phi`."""
    for s in range(beam.shape[0]):
        for n in range(0, link.n_paths, lanes(beam) // 2):
            store(link.paths, s, n, times(load(beam, s, link.field + n), load(link.phi, 0, n)))
    product(signal, 0, link.paths, link.receive_t[k], link.n_paths, link.n_rx)


@routine
def value(link: Link, signal: ndarray) -> float:
    """The rate of one subcarrier in nats. Leaves `link.factor` for `back_propagate`."""
    q, n_rx, nats = link.factor, link.n_rx, 0.0
    for s in range(q.shape[0]):
        for r in range(n_rx):
            q[s, r] = signal[s, r] * link.root_gain[0]
        for r in range(q.shape[0]):
            q[s, n_rx + r] = 1.0 if r == s else 0.0
        for earlier in range(s):
            overlap = 0j
            for r in range(n_rx + earlier + 1):
                overlap += q[s, r] * q[earlier, r].conjugate()
            for r in range(n_rx + earlier + 1):
                q[s, r] -= overlap * q[earlier, r]
        excess = 0.0
        for r in range(n_rx + s):
            excess += q[s, r].real * q[s, r].real + q[s, r].imag * q[s, r].imag
        nats += math.log1p(excess)
        shrink = 1 / math.sqrt(1 + excess)
        for r in range(n_rx + s + 1):
            q[s, r] = complex(q[s, r].real * shrink, q[s, r].imag * shrink)
    return nats


@routine
def mean_value(link: Link, beams: ndarray, signal: ndarray) -> float:
    """The mean rate of `beams` [K, S, ...] at `link.phi`, in nats."""
    nats = 0.0
    for k in range(beams.shape[0]):
        receive(link, k, beams[k], signal)
        nats += value(link, signal)
    return nats / beams.shape[0]


@routine
def back_propagate(link: Link, k: int) -> None:
    """Carry the slope of the last `value` back through the second hop, into `link.paths`."""
    q, n_rx = link.factor, link.n_rx
    for s in range(q.shape[0]):
        for r in range(n_rx):
            entry = 0j
            for later in range(s, q.shape[0]):
                entry += q[later, n_rx + s].conjugate() * q[later, r]
            link.slope[s, r] = entry * link.root_gain[0]
    product(link.paths, 0, link.slope, link.receive_c[k], n_rx, link.n_paths)


@routine
def precoder_gradient(link: Link, k: int, beam: ndarray) -> None:
    """Equation (10) at the last `value`, as a beam."""
    back_propagate(link, k)
    for s in range(beam.shape[0]):
        for n in range(0, link.n_paths, lanes(beam) // 2):
            store(link.paths, s, n, times(load(link.paths, s, n), conjugate(load(link.phi, 0, n))))
    product(beam, 0, link.paths, link.transmit_c[k], link.n_paths, link.n_tx)
    radiate(link, k, beam)


@routine
def add_phi_gradient(link: Link, k: int, beam: ndarray, gradient: ndarray) -> None:
    """Add equation (12) at the last `value` to `gradient` [1, paths]."""
    back_propagate(link, k)
    for s in range(beam.shape[0]):
        for n in range(0, link.n_paths, lanes(beam) // 2):
            term = times(load(link.paths, s, n), conjugate(load(beam, s, link.field + n)))
            store(gradient, 0, n, load(gradient, 0, n) + term)
