"""The final precoder for a rounded RIS, and its rates, as `Objective` and `descent.closing` give them.

The precoder comes and goes in `closing.now`.
"""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.core.utility import LEAST_RATE
from risbf_torch.kernels.jit.compiler import routine, variant
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.jit.simd import lanes, load, store
from risbf_torch.kernels.link import fix_ris, precoder_gradient, receive, set_field, transmit_hop
from risbf_torch.kernels.matrices import accumulate, combine, dots, inner_product, overlap, scaled
from risbf_torch.kernels.objective import around, log_determinant, measure, slope, utility_of_means, value
from risbf_torch.kernels.starts import set_fields
from risbf_torch.kernels.uplink import MIN, receive_filters, uneven
from risbf_torch.kernels.water_filling import strongest_modes
from risbf_torch.kernels.workspace import UplinkState
from risbf_torch.problem.schedule import (
    CLOSING_GROWTH,
    CLOSING_SHRINK,
    CLOSING_TOLERANCE,
    FINAL_ASYMMETRY,
    FIRST_CLOSING_MOVE,
    GOLDEN_ANGLE,
    LEVELLING_ROUNDS,
    REVIVAL,
)

# The columns of `UplinkState.progress`.
_VALUE, _RISE, _STEP, _SUCCESSES = range(4)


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


@routine
def _disturb(objective: Any, link: Any, closing: Any, k: int) -> None:
    """Set subcarrier k's noise floors, and make its precoder uneven, with a little power on every stream."""
    n_in, n_streams, precoder = link.n_in, link.n_streams, closing.now + k * link.n_rows
    for user in range(link.n_users):
        h = transmit_hop(link, k) + user * n_in
        gain = overlap(h, h, n_in, link.n_out) * objective.gain * objective.gain / n_in
        objective.floors[k, user] = floor = 1 / (1 + gain) if objective.weights[user] > 0 else 0.0
        factor = uneven(FINAL_ASYMMETRY, k, link.n_subcarriers, user, link.n_users)
        for s in range(n_streams):
            for t in range(n_in):
                angle = GOLDEN_ANGLE * (s + 1) * (t + 1)
                added = complex(math.cos(angle), math.sin(angle)) * (REVIVAL * math.sqrt(floor / n_in))
                precoder[user * n_streams + s, t] = precoder[user * n_streams + s, t] * factor + added


@routine
def _scale_by_covariance(link: Any, floors: ndarray, precoder: Rows, rows: Rows, out: Rows) -> None:
    """Each sender's `rows`, times the covariance of its `precoder` plus its floor."""
    n_streams, n_in = link.n_streams, link.n_in
    for user in range(link.n_users):
        first = user * n_streams
        scaled(out + first, floors[user], rows + first, n_streams, n_in)
        for i in range(first, first + n_streams):
            for j in range(first, first + n_streams):
                accumulate(out + i, inner_product(precoder + i, precoder + j, 1, n_in), rows + j, n_in)


@routine
def _set_direction(objective: Any, link: Any, closing: Any, k: int) -> None:
    """Subcarrier k's scaled gradient and the slope along it, as of the last `value`."""
    rows, n_in, gradient, outward = link.n_rows, link.n_in, closing.direction, objective.outward
    precoder, direction = closing.now + k * rows, objective.ascent + k * rows
    precoder_gradient(link, k, slope(objective, k), gradient)
    _scale_by_covariance(link, objective.floors[k], precoder, gradient, direction)
    _scale_by_covariance(link, objective.floors[k], precoder, precoder, outward)
    share = overlap(precoder, direction, rows, n_in) / max(overlap(precoder, outward, rows, n_in), 1e-30)
    combine(direction, 1.0, direction, -share, outward, rows, n_in)
    objective.progress[k, _RISE] = 2 * overlap(gradient, direction, rows, n_in)


@variant(final_precoder, UplinkState)
def _climb(objective: Any, link: Any, fixed_ris: Any, closing: Any, modes: Any, schedule: Any) -> None:
    """As `climb_precoder`. Trials are in `closing.now`, and the best so far in `objective.best`."""
    fix_ris(link, fixed_ris)
    rows, n_in, n_subcarriers = link.n_rows, link.n_in, link.n_subcarriers
    progress, best, moves, ascent = objective.progress, objective.best, closing.last, objective.ascent
    for q in range(schedule.closing_steps + 1):
        for k in range(n_subcarriers):
            trial, at, successes = closing.now + k * rows, k * rows, progress[k, _SUCCESSES]
            if q:
                combine(trial, 1.0, best + at, progress[k, _STEP], ascent + at, rows, n_in)
                combine(trial, 1.0, trial, successes / (successes + 1), moves + at, rows, n_in)
            else:
                _disturb(objective, fixed_ris, closing, k)
            power = overlap(trial, trial, rows, n_in) / rows
            scaled(trial, 1 / math.sqrt(power) if power > 1e-22 else 0.0, trial, rows, n_in)
            set_field(fixed_ris, k, trial)
        value(objective, fixed_ris, closing)
        length, total, promised = 0.0, 0.0, 0.0
        for k in range(n_subcarriers):
            trial, at, nats, before = (
                closing.now + k * rows,
                k * rows,
                around(objective, k, k),
                progress[k, _VALUE],
            )
            if not q or nats > before - CLOSING_TOLERANCE * abs(before):
                combine(moves + at, 1.0, trial, -1.0, best + at if q else trial, rows, n_in)
                scaled(best + at, 1.0, trial, rows, n_in)
                progress[k, _VALUE], progress[k, _SUCCESSES] = nats, progress[k, _SUCCESSES] + 1 if q else 0.0
                progress[k, _STEP] *= CLOSING_GROWTH
                _set_direction(objective, fixed_ris, closing, k)
            else:
                progress[k, _SUCCESSES], progress[k, _STEP] = 0.0, progress[k, _STEP] * CLOSING_SHRINK
            length += 0.0 if q else overlap(ascent + at, ascent + at, rows, n_in) / (rows * n_subcarriers)
            total += abs(progress[k, _VALUE])
        for k in range(n_subcarriers):
            if not q:
                longest = 4 * rows / min(max(total / n_subcarriers, 1e-12), rows)
                progress[k, _STEP] = min(FIRST_CLOSING_MOVE / math.sqrt(length + 1e-300), longest)
            promised += progress[k, _STEP] * progress[k, _RISE]
        if not promised > CLOSING_TOLERANCE * total:
            break
    scaled(closing.now, 1.0, best, n_subcarriers * rows, n_in)
    set_fields(fixed_ris, closing)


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
def _solve_balance(balance: ndarray, count: int) -> None:
    """Solve the system whose right side is column `count`, in place.

    Each column's diagonal outweighs the rest of it, so elimination needs no pivots.
    """
    for j in range(count):
        pivot = max(balance[j, j], 1.0)
        for n in range(j, count + 1):
            balance[j, n] /= pivot
        # Whole aligned vectors are faster. What they change to the left of column j is never read again.
        for i in range(j + 1, count):
            factor = balance[i, j]
            for n in range(j & -lanes(balance), count + 1 if factor else 0, lanes(balance)):
                store(balance, i, n, load(balance, i, n) - load(balance, j, n) * factor)
    for j in range(count - 2, -1, -1):
        for later in range(j + 1, count):
            balance[j, count] -= balance[j, later] * balance[later, count]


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
        balance[j, count] = overlap(sent + j, sent + j, 1, fixed_ris.n_in) * live[j]
    for j in range(count):
        first, diagonal = j - j % fixed_ris.n_streams, 1.0
        for i in range(count):
            leak = 0j
            if live[i] and (i > j or i < first):
                for n in range(n_out):
                    leak += signal[i, n] * filters[j, n].conjugate()
            balance[i, j] = -(leak.real * leak.real + leak.imag * leak.imag) * objective.gain * objective.gain
            diagonal -= balance[i, j]
        balance[j, j] = diagonal
    _solve_balance(balance, count)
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
