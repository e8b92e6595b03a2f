"""A base station whose signals leave along a few rays can be replaced by one with fewer antennas.

The algebra here is NumPy's, since torch's idle threads would then spin on the cores that the kernel needs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray

from risbf_torch import checks
from risbf_torch.core.rates import without_autocast
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, in_groups, joined
from risbf_torch.problem.schedule import GOLDEN_ANGLE, MOST_DIRECTIONS

# The directions are found from this many of the paths, which is enough for a few rays.
_SAMPLED_PATHS = 32
# On fewer paths, the products with the hops are too small a part of an iteration.
_LEAST_PATHS = 128
_CHUNK_BYTES, _PRODUCT_SIZE = 2**27, 2**15 - 1

Method = Callable[[Batch], Outcome]


def within_row_space(batch: Batch, method: Method) -> Outcome:
    """Run `method`. Several users get fewer antennas, where the base station's rays span few directions.

    Power outside those directions reaches nobody, so the problem is the same, and only smaller.
    """
    if not _is_worth_reducing(batch):
        return method(batch)
    # Few enough channels at once that memory does not grow with the batch.
    count = min(-(-batch.size * batch.channel_bytes // _CHUNK_BYTES), batch.size)
    if count == 1:
        return _solve_reduced(batch, method)
    chunks = np.array_split(np.arange(batch.size), count)
    return joined([_solve_reduced(batch.only(rows), method) for rows in chunks])


def _is_worth_reducing(batch: Batch) -> bool:
    tracked = torch.is_grad_enabled() and any(hop.requires_grad for hop in batch.hops)
    plain = batch.link_kind.IS_LINEAR and batch.device.type == "cpu" and not checks.is_transformed()
    large = batch.wiring.n_paths >= _LEAST_PATHS and batch.hops[0].shape[-1] >= 2 * MOST_DIRECTIONS
    return batch.n_users > 1 and large and plain and not tracked


def _solve_reduced(batch: Batch, method: Method) -> Outcome:
    """`method` within `MOST_DIRECTIONS` directions where those span the channel, and in full elsewhere."""
    h_sr, h_rd, *h_sd = (np.ascontiguousarray(batch.rows(hop, 3).numpy(force=True)) for hop in batch.hops)
    sample = _sample(h_sr, h_sd)
    mixing = np.exp(2j * np.pi * np.random.default_rng(0).random((MOST_DIRECTIONS, sample.shape[-2])))
    basis = np.linalg.qr(_adjoint(mixing.astype(sample.dtype) @ sample))[0]
    missed = _norm(sample - sample @ basis @ _adjoint(basis))
    spanned = (missed < 30 * np.finfo(sample.dtype).eps * _norm(sample)).all(1)
    if not spanned.any():
        return method(batch)
    hops = [_projected(h_sr, basis), h_rd, *(hop @ basis for hop in h_sd)]
    # A path that was not sampled may point elsewhere.
    spanned &= (_norm(hops[0]) >= (1 - 1e-5) * _norm(h_sr)).all(1)
    reduced = batch.with_hops([torch.from_numpy(hop) for hop in hops])

    def within_basis(rows: ndarray) -> Outcome:
        found = method(reduced.only(rows))
        with without_autocast(batch.device):
            return found._replace(precoder=torch.from_numpy(basis[rows][:, :, None]) @ found.precoder)

    return in_groups(spanned, within_basis, lambda rows: method(batch.only(rows)))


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


def _sample(hop: ndarray, direct: list[ndarray]) -> ndarray:
    """Scattered rows of `hop` [batch, K, paths, n_tx], above the rows of any direct link.

    Each of the two parts has a norm of about 1. One that is too weak to be scaled is left as zeros.
    """
    n_paths = hop.shape[-2]
    rows = np.floor(n_paths * (np.arange(_SAMPLED_PATHS) * GOLDEN_ANGLE / (2 * np.pi) % 1)).astype(int)
    scales = [(n_paths / len(rows)) ** 0.5 / _norm(hop), *(1 / _norm(each) for each in direct)]
    factors = [np.where(each < 1e30, each, 0).astype(hop.real.dtype)[..., None, None] for each in scales]
    parts = [part * factor for part, factor in zip([hop[:, :, rows], *direct], factors, strict=True)]
    return np.nan_to_num(np.concatenate(parts, -2), copy=False, posinf=0, neginf=0)
