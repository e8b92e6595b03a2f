"""The final precoder for a rounded RIS, and its rates, as `Objective` and `descent.closing` give them.

The precoder comes and goes in `closing.now`.
"""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.core.utility import LEAST_RATE
from risbf_torch.kernels.jit.compiler import routine, variant
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.layer import precoder_step, reset_history
from risbf_torch.kernels.link import fix_ris, receive, set_field, transmit_hop
from risbf_torch.kernels.matrices import dots, overlap, scaled
from risbf_torch.kernels.objective import log_determinant, measure, utility_of_means, value
from risbf_torch.kernels.starts import set_fields
from risbf_torch.kernels.uplink import MIN, receive_filters
from risbf_torch.kernels.water_filling import strongest_modes
from risbf_torch.kernels.workspace import UplinkState
from risbf_torch.problem.schedule import BACKTRACKING, LEVELLING_ROUNDS


@routine
def final_precoder(
    objective: Any, link: Any, fixed_ris: Any, closing: Any, modes: Any, schedule: Any
) -> None:
    """Fit the precoder to `link.phi`."""
    if schedule.water_fill:
        fix_ris(link, fixed_ris)
        strongest_modes(objective, fixed_ris, modes, closing.now, True)


@routine
def to_downlink(
    objective: Any, link: Any, beams: Any, fixed_ris: Any, closing: Any, schedule: Any, gain: float
) -> Rows:
    """The downlink precoder for a final one. Its rates at the true `gain` go to `objective.totals`."""
    objective.gain, rows, through = gain, link.n_rows, fixed_ris if schedule.water_fill else link
    for k in range(link.n_subcarriers):
        # The field is made anew, since many linear combinations have gathered their rounding.
        scaled(beams.direction, 1.0, closing.now + k * rows, rows, link.n_in)
        set_field(through, k, beams.direction)
        receive(through, k, beams.direction, closing.signals)
        measure(objective, k, closing.signals)
    utility_of_means(objective, link.n_subcarriers)
    return closing.now


@variant(final_precoder, UplinkState)
def _climb(objective: Any, link: Any, fixed_ris: Any, closing: Any, modes: Any, schedule: Any) -> None:
    """As `climb_precoder`."""
    fix_ris(link, fixed_ris)
    set_fields(fixed_ris, closing)
    reset_history(fixed_ris, closing)
    for q in range(schedule.closing_steps):
        precoder_step(objective, fixed_ris, closing, BACKTRACKING, 0.0, q / (q + 3))


@routine
def _level(objective: Any, fixed_ris: Any, closing: Any) -> None:
    """One round of `Uplink._levelling`, from the last `value`."""
    weights, nats, ratios, n_streams = (
        objective.weights,
        objective.totals[0],
        objective.totals[1],
        fixed_ris.n_streams,
    )
    rate, weight = 0.0, 1e-300
    for user in range(fixed_ris.n_users):
        rate += max(nats[user], LEAST_RATE) if weights[user] > 0 else 0.0
        weight += weights[user]
    for user in range(fixed_ris.n_users):
        ratio = math.expm1(weights[user] * rate / weight / n_streams) / max(
            math.expm1(nats[user] / n_streams), LEAST_RATE
        )
        ratios[user] = min(max(ratio, 1e-4), 1e4)
    for k in range(fixed_ris.n_subcarriers):
        beam, power = closing.now + k * fixed_ris.n_rows, 1e-100
        for row in range(fixed_ris.n_rows):
            power += (
                ratios[row // n_streams]
                * overlap(beam + row, beam + row, 1, fixed_ris.n_in)
                / fixed_ris.n_rows
            )
        for row in range(fixed_ris.n_rows):
            factor = math.sqrt(ratios[row // n_streams] / power) if power > 1e-30 else 0.0
            scaled(beam + row, factor, beam + row, 1, fixed_ris.field + fixed_ris.n_columns)


@routine
def _dual_precoder(objective: Any, fixed_ris: Any, sent: Rows, signal: Rows, k: int) -> None:
    """As `Uplink._dual_precoder`. The precoder replaces the signal."""
    count, n_out, balance, filters = (
        fixed_ris.n_rows,
        fixed_ris.n_out,
        objective.balance,
        receive_filters(objective, k),
    )
    live = objective.excesses
    for j in range(count):
        size = overlap(filters + j, filters + j, 1, n_out)
        live[j] = size > 1e-180 and overlap(sent + j, sent + j, 1, fixed_ris.n_in) > 0
        scaled(filters + j, 1 / math.sqrt(size) if live[j] else 0.0, filters + j, 1, n_out)
        balance[j, j], balance[j, count] = 1.0, overlap(sent + j, sent + j, 1, fixed_ris.n_in) * live[j]
    for j in range(count):
        for i in range(count):
            if i != j:
                leak = 0j
                if live[i] and (i > j or i // fixed_ris.n_streams != j // fixed_ris.n_streams):
                    for n in range(n_out):
                        leak += signal[i, n] * filters[j, n].conjugate()
                balance[i, j] = -(leak * leak.conjugate()).real * objective.gain * objective.gain
                balance[j, j] -= balance[i, j]
    # Each column's diagonal outweighs the rest of it, so elimination needs no pivots.
    for j in range(count):
        pivot = max(balance[j, j], 1.0)
        for n in range(j, count + 1):
            balance[j, n] /= pivot
        for i in range(count):
            factor = balance[i, j] if i != j else 0.0
            for n in range(j, count + 1):
                balance[i, n] -= factor * balance[j, n]
    power = 1e-180
    for j in range(count):
        power += max(balance[j, count], 0.0) / count
    for j in range(count):
        for n in range(n_out):
            signal[j, n] = filters[j, n].conjugate() * math.sqrt(max(balance[j, count], 0.0) / power)


@variant(to_downlink, UplinkState)
def _convert_to_downlink(
    objective: Any, link: Any, beams: Any, fixed_ris: Any, closing: Any, schedule: Any, gain: float
) -> Rows:
    rows, n_in, heard = fixed_ris.n_rows, fixed_ris.n_in, objective.heard
    value(objective, fixed_ris, closing)
    for _ in range(LEVELLING_ROUNDS if objective.utility == MIN else 0):
        _level(objective, fixed_ris, closing)
        value(objective, fixed_ris, closing)
    for k in range(fixed_ris.n_subcarriers):
        _dual_precoder(objective, fixed_ris, closing.now + k * rows, closing.signals + k * rows, k)
    objective.gain = gain
    for k in range(fixed_ris.n_subcarriers):
        for user in range(fixed_ris.n_users):
            dots(
                heard,
                transmit_hop(fixed_ris, k) + user * n_in,
                closing.signals + k * rows,
                n_in,
                rows,
                fixed_ris.n_out,
            )
            nats = log_determinant(objective, objective.whitening, heard, n_in, rows)
            for i in range(n_in):
                for s in range(fixed_ris.n_streams):
                    heard[i, user * fixed_ris.n_streams + s] = 0
            objective.rates[k, user] = max(
                nats - log_determinant(objective, objective.whitening, heard, n_in, rows), 0.0
            )
    utility_of_means(objective, fixed_ris.n_subcarriers)
    return closing.signals
