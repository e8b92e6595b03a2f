"""Channels of a few rays use a few directions of their arrays, and are far cheaper to solve within those.

The algebra here is NumPy's, since torch's idle threads would then spin on the cores that the kernel needs.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray

from risbf_torch import checks
from risbf_torch.core.rates import without_autocast
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import GOLDEN_ANGLE, MOST_DIRECTIONS

# The directions are found from this many of the paths, which is enough for a few rays.
_SAMPLED_PATHS = 32
# On fewer paths, the products with the hops are too small a part of an iteration.
_LEAST_PATHS = 128
# One user keeps this many directions for each stream, but for at least two.
_DIRECTIONS_PER_STREAM = 4
# The share of the power outside the strongest directions that those may miss.
_MOST_MISSED = 0.3
_CHUNK_BYTES, _PRODUCT_SIZE = 2**27, 2**15 - 1

Method = Callable[[Batch], Outcome]


def within_row_space(batch: Batch, method: Method) -> Outcome:
    """`method` for several users, with fewer antennas where the base station's rays span few directions.

    Power outside those directions reaches nobody, so the problem is the same, and only smaller.
    """
    if not (
        batch.n_users > 1 and _is_worth_reducing(batch) and batch.hops[0].shape[-1] >= 2 * MOST_DIRECTIONS
    ):
        return method(batch)

    def solve(part: Batch) -> Outcome:
        h_sr, h_rd, *h_sd = _arrays(part)
        sample = _sample(h_sr, h_sd, 1 / _norm(h_sr), [1 / _norm(hop) for hop in h_sd])
        basis = np.linalg.qr(_adjoint(_mixing(MOST_DIRECTIONS, sample) @ sample))[0]
        missed = _norm(sample - sample @ basis @ _adjoint(basis))
        spanned = (missed < 30 * np.finfo(sample.dtype).eps * _norm(sample)).all(1)
        if not spanned.any():
            return method(part)
        reduced = [_projected(h_sr, basis), h_rd, *(hop @ basis for hop in h_sd)]
        # A path that was not sampled may point elsewhere.
        spanned &= (_norm(reduced[0]) >= (1 - 1e-5) * _norm(h_sr)).all(1)

        def solve_reduced(rows: ndarray) -> Outcome:
            found = method(_with_hops(part, reduced).only(rows))
            with without_autocast(part.device):
                return found._replace(precoder=torch.from_numpy(basis[rows][:, :, None]) @ found.precoder)

        return _either(spanned, solve_reduced, lambda rows: method(part.only(rows)))

    return _in_chunks(batch, solve)


def with_strongest_directions(batch: Batch, method: Callable[[Batch, Batch], Outcome]) -> Outcome:
    """`method(true, reduced)` for one user, where `reduced` has only the strongest directions at each end.

    The reduced channels are slightly weaker than the true ones, but have nearly the same good settings.
    Where the strongest directions miss too much, `reduced` is `true`.
    """
    count = _DIRECTIONS_PER_STREAM * max(batch.n_streams, 2)
    if not (batch.n_users == 1 and _is_worth_reducing(batch)):
        return method(batch, batch)
    if max(batch.channels.n_tx, batch.channels.n_rx) < 2 * count:
        return method(batch, batch)

    def solve(part: Batch) -> Outcome:
        h_sr, h_rd, *h_sd = _arrays(part)
        # Through the best setting, each hop is about as strong as the product of the two norms.
        first, second = 1 / _norm(h_sr), 1 / _norm(h_rd)
        direct = [first * second] * len(h_sd)
        ends = (
            _sample(h_sr, h_sd, first, direct),
            _sample(h_rd.swapaxes(2, 3), [h.swapaxes(2, 3) for h in h_sd], second, direct),
        )
        (transmit, few), (receive, also_few) = (_strongest(end, count, batch.n_streams) for end in ends)
        if not (few & also_few).any():
            return method(part, part)
        if transmit is not None:
            h_sr, h_sd = _projected(h_sr, transmit), [hop @ transmit for hop in h_sd]
        if receive is not None:
            h_rd = np.ascontiguousarray(_projected(h_rd.swapaxes(2, 3), receive).swapaxes(2, 3))
            h_sd = [receive.swapaxes(2, 3) @ hop for hop in h_sd]
        reduced = _with_hops(part, [h_sr, h_rd, *h_sd])

        def solve_true(rows: ndarray) -> Outcome:
            true = part.only(rows)
            return method(true, true)

        return _either(few & also_few, lambda rows: method(part.only(rows), reduced.only(rows)), solve_true)

    return _in_chunks(batch, solve)


def _is_worth_reducing(batch: Batch) -> bool:
    tracked = torch.is_grad_enabled() and any(hop.requires_grad for hop in batch.hops)
    plain = batch.link_kind.IS_LINEAR and batch.device.type == "cpu" and not checks.is_transformed()
    return plain and not tracked and batch.wiring.n_paths >= _LEAST_PATHS


def _arrays(batch: Batch) -> list[ndarray]:
    """The hops [batch, K, rows, columns] of the channels in hand."""
    return [np.ascontiguousarray(batch.rows(hop, 3).numpy(force=True)) for hop in batch.hops]


def _projected(hop: ndarray, basis: ndarray) -> ndarray:
    """hop @ basis, in pieces so small that BLAS starts no threads of its own, which would spin too."""
    step = max(1, _PRODUCT_SIZE // (basis.shape[-2] * basis.shape[-1]))
    return np.concatenate(
        [hop[:, :, first : first + step] @ basis for first in range(0, hop.shape[2], step)], 2
    )


def _adjoint(matrices: ndarray) -> ndarray:
    return matrices.conj().swapaxes(-2, -1)


def _norm(hop: ndarray) -> ndarray:
    """The Frobenius norm [batch, K], in double precision. It is never quite 0, so that it can divide."""
    parts = np.ascontiguousarray(hop).view(hop.real.dtype).reshape(*hop.shape[:2], -1)
    with np.errstate(over="ignore"):
        return np.sqrt(np.einsum("bkn,bkn->bk", parts, parts).astype(float) + 1e-300)


def _sample(hop: ndarray, direct: list[ndarray], scale: ndarray, direct_scale: list[ndarray]) -> ndarray:
    """Scattered rows of `hop` [batch, K, paths, n], with the power of all, above those of any direct link.

    Each part is multiplied by its scale [batch, K]. Where that cannot be done, it is left as zeros.
    """
    n_paths = hop.shape[-2]
    rows = np.floor(n_paths * (np.arange(_SAMPLED_PATHS) * GOLDEN_ANGLE / (2 * np.pi) % 1)).astype(int)
    scales = [scale * (n_paths / len(rows)) ** 0.5, *direct_scale]
    factors = [np.where(each < 1e30, each, 0).astype(hop.real.dtype)[..., None, None] for each in scales]
    parts = [part * factor for part, factor in zip([hop[:, :, rows], *direct], factors, strict=True)]
    return np.nan_to_num(np.concatenate(parts, -2), copy=False, posinf=0, neginf=0)


def _mixing(count: int, sample: ndarray) -> ndarray:
    """Fixed random factors [count, rows] for the rows of `sample`."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((count, sample.shape[-2]))).astype(
        sample.dtype
    )


def _strongest(sample: ndarray, count: int, n_streams: int) -> tuple[ndarray | None, ndarray]:
    """The strongest right singular vectors [batch, K, n, count], roughly, and whether they suffice [batch].

    The weakest stream lives on what the stronger ones leave, so that is what they must mostly keep.
    An array that is small already gets None.
    """
    if sample.shape[-1] < 2 * count:
        return None, np.ones(len(sample), bool)
    # One step of power iteration, from random mixtures of the rows.
    basis = np.linalg.qr(_adjoint(_mixing(count, sample) @ sample @ _adjoint(sample) @ sample))[0]
    powers, total = (abs(sample @ basis) ** 2).sum(-2), _norm(sample) ** 2
    rest = total - powers[..., : max(n_streams - 1, 1)].sum(-1)
    return basis, ((total - powers.sum(-1) <= _MOST_MISSED * rest + 1e-6 * total) & (total > 1e-6)).all(1)


def _with_hops(batch: Batch, hops: list[ndarray]) -> Batch:
    """The channels in hand of `batch`, with `hops` [batch, K, rows, columns] in place of their own."""
    part = copy.copy(batch)
    part.snr_db, part.weights = batch.rows(batch.snr_db, 0), batch.rows(batch.weights, 1)
    part.given = {name: batch.rows(value, 2) for name, value in batch.given.items()}
    part.hops, part.shape, part.index = [torch.from_numpy(hop) for hop in hops], (batch.size,), None
    return part


def _in_chunks(batch: Batch, solve: Method) -> Outcome:
    """`solve` on few enough channels at once that memory does not grow with the batch."""
    count = min(-(-batch.size * batch.channel_bytes // _CHUNK_BYTES), batch.size)
    if count == 1:
        return solve(batch)
    parts = [solve(batch.only(rows)) for rows in np.array_split(np.arange(batch.size), count)]
    return Outcome(*map(torch.cat, zip(*parts, strict=True)))


def _either(
    chosen: ndarray, first: Callable[[ndarray], Outcome], second: Callable[[ndarray], Outcome]
) -> Outcome:
    """The outcome of `first` for the `chosen` [batch] channels, and of `second` for the others."""
    groups = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    parts = [solve(rows) for solve, rows in zip((first, second), groups, strict=True) if len(rows)]
    if len(parts) == 1:
        return parts[0]
    order = torch.from_numpy(np.argsort(np.concatenate(groups)))
    return Outcome(*(torch.cat(fields).index_select(0, order) for fields in zip(*parts, strict=True)))
