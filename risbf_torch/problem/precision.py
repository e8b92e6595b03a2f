"""At a very high SNR, rounding noise passes for a stream. Such channels are solved in double precision."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from risbf_torch import checks
from risbf_torch.core.rates import score
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import MOST_DOUBLE_SNR, MOST_SINGLE_SNR


def with_enough_precision(batch: Batch, method: Callable[[Batch], Outcome]) -> Outcome:
    """The outcome of `method`, with each channel that is too strong for single precision solved again."""
    outcome = method(batch)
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


def _in_double(batch: Batch, method: Callable[[Batch], Outcome]) -> Outcome:
    """Solve in double precision, and score what is left of the solution in single precision."""
    twin = batch.flattened(torch.complex128)
    found = method(twin)
    precoder, phi = found.precoder.to(batch.dtype), twin.wiring.element_phi(found.phi).to(batch.dtype)
    rates = score(twin.channels, precoder, phi, twin.snr_db).float()
    rate = (rates * twin.weights).sum(-1, keepdim=True)
    history = torch.where(found.history == found.history[:, -1:], rate, found.history)
    # A cascaded channel may have another rank in double precision, and so other paths.
    phi, relaxed = (batch.wiring.path_phi(twin.wiring.element_phi(x)) for x in (found.phi, found.relaxed))
    return found._replace(phi=phi, relaxed=relaxed, user_rates=rates, history=history)
