"""Several users' objective: the kernel's counterpart of `problem.uplink` and `core.utility`."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.core.utility import LEAST_RATE
from risbf_torch.kernels.jit.compiler import routine, variant
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.link import transmit_hop
from risbf_torch.kernels.many_users import (
    filters_by_antennas,
    has_many_streams,
    measure_by_antennas,
    slope_by_antennas,
)
from risbf_torch.kernels.matrices import accumulate, clear, orthonormalise
from risbf_torch.kernels.objective import (
    around,
    back_substitute,
    first_amplitude,
    layer_attenuation,
    measure,
    set_users,
    slope,
    utility_value,
)
from risbf_torch.kernels.workspace import UplinkState
from risbf_torch.problem.schedule import BAND_ASYMMETRY, MOST_LAYER_SNR

SUM, LOG, MIN = range(3)


@routine
def _reaches(link: Any, user: int) -> bool:
    """Whether `user` has any channel at all."""
    for k in range(link.n_subcarriers):
        transmit, receive = transmit_hop(link, k) + user * link.n_in, link.receive + k * link.n_out
        for n in range(link.n_columns):
            for i in range(link.n_in):
                if transmit[i, n] != 0:
                    for out in range(link.n_out):
                        if n >= link.direct or receive[out, n] != 0:
                            return True
    return False


@variant(set_users, UplinkState)
def _set_users(objective: Any, link: Any, weights: ndarray, utility: int) -> None:
    objective.utility, top = utility, 1e-300
    for user in range(link.n_users):
        objective.weights[user] = weights[user] if _reaches(link, user) else 0.0
        top = max(top, objective.weights[user])
    for user in range(link.n_users):
        objective.weights[user] /= top


@routine
def uneven(size: float, k: int, n_subcarriers: int, user: int, n_users: int) -> float:
    """The factor that `problem.uplink._uneven` puts on a user's precoder on subcarrier k."""
    return math.exp(size * math.cos(0.6 + 2 * math.pi * (k / n_subcarriers + user / n_users)))


@variant(first_amplitude, UplinkState)
def _first_amplitude(objective: Any, k: int, user: int, n_subcarriers: int) -> float:
    size = BAND_ASYMMETRY if n_subcarriers > 1 and objective.utility != SUM else 0.0
    return uneven(size, k, n_subcarriers, user, objective.n_users)


@variant(layer_attenuation, UplinkState)
def _layer_attenuation(objective: Any, snr: float) -> float:
    return math.sqrt(MOST_LAYER_SNR / max(snr, MOST_LAYER_SNR))


@variant(measure, UplinkState)
def _measure(objective: Any, slot: int, signal: Rows) -> None:
    objective.by_antennas[slot] = has_many_streams(objective, signal)
    if objective.by_antennas[slot]:
        return measure_by_antennas(objective, slot, signal)
    count, n_streams = objective.n_rows, objective.n_rows // objective.n_users
    q, bases = objective.factors + slot * count, objective.bases + slot * count
    offset = orthonormalise(q, objective.excesses, signal, objective.gain, count, objective.n_out)
    for user in range(objective.n_users):
        first, nats = user * n_streams, 0.0
        for j in range(first, first + n_streams):
            for i in range(first, count):
                bases[j, i] = q[i, offset + j]
            for earlier in range(first, j):
                shared = 0j
                for i in range(first, count):
                    shared += bases[j, i] * bases[earlier, i].conjugate()
                for i in range(first, count):
                    bases[j, i] -= shared * bases[earlier, i]
            error = 1e-200
            for i in range(first, count):
                error += (bases[j, i] * bases[j, i].conjugate()).real
            nats -= math.log(error)
            shrink = 1 / math.sqrt(error)
            for i in range(first, count):
                bases[j, i] *= shrink
        objective.rates[slot, user] = nats


@variant(utility_value, UplinkState)
def _utility_value(objective: Any, nats: ndarray, sharpness: float, with_gradient: bool) -> float:
    weights, utility = objective.weights, objective.utility
    running, count, least = 0.0, 0.0, math.inf
    for user in range(len(weights)):
        if weights[user] > 0:
            rate = max(nats[user], LEAST_RATE)
            running += weights[user] * (math.log(rate) if utility == LOG else nats[user])
            count += weights[user] if utility == LOG else 1.0
            least = min(least, rate / weights[user])
    result = running
    if utility == LOG and count:
        result = math.exp(running / count)
    elif utility == MIN and count:
        running = 0.0
        for user in range(len(weights)):
            if weights[user] > 0:
                running += (least / (max(nats[user], LEAST_RATE) / weights[user])) ** sharpness
        result = least * (running / count) ** (-1 / sharpness)
    for user in range(len(weights) if with_gradient else 0):
        derivative, rate = weights[user], max(nats[user], LEAST_RATE)
        if derivative > 0 and utility != SUM:
            derivative = (
                (derivative / count if utility == LOG else (least * derivative / rate) ** sharpness / running)
                * result
                / rate
            )
        objective.utility_gradient[user] = derivative
    return result


@variant(around, UplinkState)
def _around(objective: Any, k: int, slot: int) -> float:
    totals, rates = objective.totals, objective.rates
    if objective.utility == SUM:
        return utility_value(objective, rates[slot], objective.sharpness, False)
    for user in range(objective.n_users):
        totals[1, user] = totals[0, user] - rates[k, user] + rates[slot, user]
    return utility_value(objective, totals[1], objective.sharpness, False)


@routine
def receive_filters(objective: Any, k: int) -> Rows:
    """Each stream's MMSE filter, once its user's earlier streams are known; not normalised."""
    if objective.by_antennas[k]:
        return filters_by_antennas(objective, k)
    count, n_streams = objective.n_rows, objective.n_rows // objective.n_users
    q, bases, filters = objective.factors + k * count, objective.bases + k * count, objective.filters
    clear(filters, 2 * count, objective.n_out)
    for j in range(count):
        for i in range(j - j % n_streams, count):
            accumulate(filters + j, bases[j, i].conjugate(), q + i, objective.n_out)
    return filters


@variant(slope, UplinkState)
def _slope(objective: Any, k: int) -> Rows:
    if objective.by_antennas[k]:
        return slope_by_antennas(objective, k)
    count, n_streams = objective.n_rows, objective.n_rows // objective.n_users
    filters, bases = receive_filters(objective, k), objective.bases + k * count
    for j in range(count):
        for i in range(j - j % n_streams, count):
            accumulate(
                filters + (count + i),
                bases[j, i] * objective.utility_gradient[j // n_streams],
                filters + j,
                objective.n_out,
            )
    return back_substitute(objective, objective.factors + k * count, filters + count)
