"""At a very high SNR, rounding noise passes for a stream. Such channels are solved in double precision."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.rates import score
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import MOST_DOUBLE_SNR, MOST_SINGLE_SNR


def with_enough_precision(batch: Batch, method: Callable[[Batch], Outcome]) -> Outcome:
    """The outcome of `method`, with each channel that is too strong for single precision solved again."""
    outcome = method(batch)
    if not batch.link_kind.IS_LINEAR:
        outcome = _rescored(batch, outcome)
    strongest = outcome.snr_bound.max().item() if checks.has_values(outcome.snr_bound) else 0
    if strongest > MOST_DOUBLE_SNR and batch.n_users * batch.n_streams > 1:
        raise ValueError(
            f"snr_db gives up to {10 * math.log10(strongest):.0f} dB at the receiver, where even "
            "the precision of complex128 cannot tell streams from rounding noise; check the units"
        )
    if strongest <= MOST_SINGLE_SNR or batch.dtype != torch.complex64:
        return outcome
    rows = (outcome.snr_bound > MOST_SINGLE_SNR).nonzero()[:, 0]
    again = _in_double(batch.only(rows.cpu().numpy()), method)
    pairs = zip(outcome, again, strict=True)
    return Outcome(*(old.index_copy(0, rows, new.to(old.dtype)) for old, new in pairs))


def _rescored(batch: Batch, outcome: Outcome) -> Outcome:
    """`outcome` with its rates worked out again from the channels, in double precision.

    A resonant loop between coupled elements magnifies rounding, and a singular one must be refused.
    """
    parts = []
    for chunk in batch.chunks():
        phi, snr_db = batch.wiring.element_phi(outcome.phi[chunk]), batch.rows(batch.snr_db, 0, chunk)
        parts.append(score(batch.flat_channels(chunk), outcome.precoder[chunk], phi, snr_db))
    return _with_rates(outcome, torch.cat(parts).to(outcome.user_rates.dtype), batch.rows(batch.weights, 1))


def _with_rates(outcome: Outcome, rates: Tensor, weights: Tensor) -> Outcome:
    """`outcome` with other `rates`, at which its history ends too."""
    rate, history = (rates * weights).sum(-1, keepdim=True).to(outcome.history.dtype), outcome.history
    return outcome._replace(user_rates=rates, history=torch.where(history == history[:, -1:], rate, history))


def _in_double(batch: Batch, method: Callable[[Batch], Outcome]) -> Outcome:
    """Solve in double precision, and score what is left of the solution in single precision."""
    twin = batch.flattened(torch.complex128)
    found = method(twin)
    precoder, phi = found.precoder.to(batch.dtype), twin.wiring.element_phi(found.phi).to(batch.dtype)
    rates = score(twin.channels, precoder, phi, twin.snr_db).float()
    # A cascaded channel may have another rank in double precision, and so other paths.
    phi, relaxed = (batch.wiring.path_phi(twin.wiring.element_phi(x)) for x in (found.phi, found.relaxed))
    return _with_rates(found._replace(phi=phi, relaxed=relaxed), rates, twin.weights)
