"""What becomes of a descent's last iterate: it is ranked, closed and stored. `job` is that of `loop`."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.kernels.closing import finish, settle
from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.matrices import scaled
from risbf_torch.kernels.objective import utility_value, value
from risbf_torch.kernels.polish import sweep
from risbf_torch.kernels.relaxation import blend, n_tables, round_phi, set_phi
from risbf_torch.kernels.starts import radiate_all
from risbf_torch.problem.schedule import (
    MAX_SWEEPS,
    SHARPEST,
)

BITS = 1 / math.log(2)


@routine
def copy_precoders(link: Any, out: Rows, source: Rows) -> None:
    scaled(out, 1.0, source, link.n_bands * link.n_rows, link.n_in)


@routine
def close(job: Any, polish: bool) -> Rows:
    """Round the weights, and return the downlink precoder. Only polishing disturbs the iterate."""
    objective, link, beams, closing = job.objective, job.link, job.beams, job.closing
    objective.gain, objective.sharpness = job.climbed_gain, SHARPEST
    round_phi(link, job.hull, job.surface)
    copy_precoders(link, closing.now, beams.now)
    for sweeps in range(MAX_SWEEPS + 1):
        settle(objective, link, job.held, closing, job.modes, job.schedule)
        if not polish or sweeps == MAX_SWEEPS:
            break
        copy_precoders(link, beams.now, closing.now)
        radiate_all(link, beams)
        job.out.iterations[job.i] += 1
        if not sweep(objective, link, beams, job.hull, job.surface):
            break
    return finish(objective, link, beams, job.held, closing, job.schedule, job.gain)


@routine
def lowest(scores: ndarray, count: int) -> int:
    weakest = 0
    for j in range(count):
        weakest = j if scores[j] < scores[weakest] else weakest
    return weakest


@routine
def nominate(job: Any) -> None:
    """Let the iterate replace the weakest finalist, if it is better and not already one."""
    link, hull, surface, pool = job.link, job.hull, job.surface, job.pool
    job.objective.gain, job.objective.sharpness = job.climbed_gain, SHARPEST
    round_phi(link, hull, surface)
    score, j = value(job.objective, link, job.beams), lowest(pool.scores, job.schedule.n_finalists)
    for other in range(0 if hull.continuous else job.schedule.n_finalists):
        n = 0
        while n < hull.n_controls and pool.states[other, n] == surface.states[n]:
            n += 1
        j = other if n == hull.n_controls and pool.scores[other] > -math.inf else j
    if score > pool.scores[j]:
        pool.scores[j] = score
        for n in range(hull.n_controls):
            pool.states[j, n] = surface.states[n]
        blend(hull, pool.weights[j * hull.n_basis :], 1.0, surface.weights, 0.0)
        copy_precoders(link, pool.precoders + j * link.n_bands * link.n_rows, job.beams.now)


@routine
def _write_phi(link: Any, out: ndarray) -> None:
    phi = link.phi
    for k in range(n_tables(link)):
        for n in range(link.n_paths):
            out[k, n] = phi[k, n]


@routine
def offer(job: Any) -> None:
    """Close the iterate, and store it if it is the channel's best so far."""
    link, surface, out, i = job.link, job.surface, job.out, job.i
    set_phi(link, job.hull, surface, surface.weights)
    precoder, nats = close(job, job.schedule.polish), job.objective.totals[0]
    score = utility_value(job.objective, nats, math.inf, False)
    if not score > job.best:
        return
    job.best, targets = score, out.precoder[i]
    for k in range(link.n_bands):
        for user in range(link.n_users):
            out.user_rates[i, user] = nats[user] * BITS
            own = precoder + (k * link.n_users + user) * link.n_streams
            for t in range(targets.shape[2]):
                for s in range(link.n_streams):
                    targets[k, user, t, s] = own[s, t]
    setting, states = out.setting[i], surface.states
    for n in range(len(states)):
        setting[n] = states[n]
    _write_phi(link, out.phi[i])
    set_phi(link, job.hull, surface, surface.weights)
    _write_phi(link, out.relaxed[i])
