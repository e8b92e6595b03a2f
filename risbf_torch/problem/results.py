"""From a method's `Outcome` for a flat batch to the `Solution` that the caller gets."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.numerics import peak
from risbf_torch.core.rates import error_as_noise, scored
from risbf_torch.core.solution import Solution
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome, in_groups, joined
from risbf_torch.problem.precision import with_enough_precision

# In bit/s/Hz. If no channel of a call reaches this, its `snr_db` may be a misunderstanding.
NEGLIGIBLE_RATE = 1e-3
_PROGRESS_STEPS = 50
# With no entry of its coupling above this (-60 dB), a channel takes the layers of an uncoupled one.
_FAINT_COUPLING = 1e-3


def solve_batch(batch: Batch, method: Callable[[Batch], Outcome], progress: bool = False) -> Solution:
    """The solution that `method` finds for `batch`, in the caller's shapes."""
    if batch.channels.error is not None:
        return _solve_estimate(batch, method, progress)

    def solve(part: Batch) -> Outcome:
        return with_enough_precision(part, partial(_by_coupling, method))

    outcome = _with_progress_bar(batch, solve) if progress else solve(batch)
    _warn_of_path_loss(batch, outcome)
    return _solution(batch, outcome)


def _by_coupling(method: Callable[[Batch], Outcome], batch: Batch) -> Outcome:
    """Run `method` separately on channels whose coupling vanishes, so that they get the uncoupled result."""
    if not batch.may_resonate or not checks.has_values(batch.hops[-1]):
        return method(batch)
    is_faint = batch.rows(peak(batch.hops[-1], 3) <= _FAINT_COUPLING, 0).cpu().numpy()
    if not is_faint.any():
        return method(batch)

    def as_uncoupled(rows: np.ndarray) -> Outcome:
        faint = batch.only(rows)
        faint.may_resonate = False
        return method(faint)

    return in_groups(is_faint, as_uncoupled, lambda rows: method(batch.only(rows)))


def _solve_estimate(batch: Batch, method: Callable[[Batch], Outcome], progress: bool) -> Solution:
    """Count the error of an estimate as noise.

    At full power, it adds snr * e to the noise, where e is `error_as_noise`. That is the same as a known
    channel whose amplitude is divided by sqrt(1 + snr * e).
    """
    estimate = batch.channels
    gains = (1 + 10 ** (batch.snr_db[..., None] / 10) * error_as_noise(estimate)).rsqrt()
    solution = solve_batch(batch.with_channels(estimate.with_gains(gains)), method, progress)
    weights = batch.weights if estimate.multiuser else None
    return replace(scored(solution, estimate, batch.snr_db, weights), expected_rate=solution.rate)


def _with_progress_bar(batch: Batch, solve: Callable[[Batch], Outcome]) -> Outcome:
    from tqdm.auto import tqdm

    # The kernel gives each thread whole channels.
    count = min(_PROGRESS_STEPS, math.ceil(batch.size / torch.get_num_threads()))
    parts = []
    with tqdm(total=batch.size, unit="channel") as bar:
        for rows in np.array_split(np.arange(batch.size), count):
            parts.append(solve(batch.only(rows)))
            bar.update(len(rows))
    return joined(parts)


def _solution(batch: Batch, outcome: Outcome) -> Solution:
    channels, wiring, precoder, rates = batch.channels, batch.wiring, outcome.precoder, outcome.user_rates
    rate = rates[:, 0]
    if channels.multiuser:
        weights = batch.rows(batch.weights, 1)
        if channels.n_users == 1:  # solved as one user, whose weight may be 0
            precoder, rates = precoder * (weights > 0)[..., None, None, None], rates * (weights > 0)
        rate = (rates * weights).sum(-1).to(rates.dtype)
    precoder = precoder if channels.multiuser else precoder.squeeze(2)
    states = batch.relaxation.element_states(outcome.setting)
    phi, relaxed = (wiring.element_phi(x).squeeze(1) for x in (outcome.phi, outcome.relaxed))
    if batch.panel is None and channels.behind is not None:  # no RIS sends nothing to either side
        phi, relaxed = torch.cat([phi, phi], -1), torch.cat([relaxed, relaxed], -1)
    fields = {
        "precoder": precoder if channels.wideband else precoder.squeeze(1),
        "states": states,
        "phi": phi,
        "relaxed": relaxed,
        "rate": rate,
        "iterations": outcome.iterations,
        "history": outcome.history if outcome.history.shape[1] else None,
        "user_rates": rates if channels.multiuser else None,
        "transmission": _transmission(batch, states, phi),
    }
    shaped: dict[str, Any] = {
        name: None if value is None else value.reshape((*batch.shape, *value.shape[1:]))
        for name, value in fields.items()
    }
    return Solution(**shaped)


def _transmission(batch: Batch, states: Tensor | None, phi: Tensor) -> Tensor | None:
    """What a STAR panel passes to its back, whether or not the channels have a user there."""
    table, n_ris = None if batch.panel is None else batch.panel.transmission, batch.channels.n_ris
    if phi.shape[-1] > n_ris:
        return phi[..., n_ris:]
    if table is None or states is None:
        return None
    table = table.to(phi).expand(-1, n_ris, -1)
    return table[:, torch.arange(n_ris, device=phi.device), states].transpose(0, 1).squeeze(1)


def _warn_of_path_loss(batch: Batch, outcome: Outcome) -> None:
    """Many papers give the SNR at the receiver. Taken as ours, that leaves nothing after the path loss."""
    if batch.panel is None or not checks.has_values(outcome.user_rates):
        return
    best = outcome.user_rates.max().item()
    if not 0 < best < NEGLIGIBLE_RATE:
        return
    gain = (outcome.snr_bound / 10 ** (batch.rows(batch.snr_db, 0).detach() / 10)).max().item()
    if 0 < gain < 1e-3:
        warnings.warn(
            f"no rate is above {best:.1g} bit/s/Hz. snr_db is the transmit power over the noise power, "
            f"before the path loss, which on these channels is at least {-10 * math.log10(gain):.0f} dB; "
            "for 30 dBm over a noise of -85 dBm, give snr_db=115",
            stacklevel=5,
        )
