"""Descents for one channel after another: the kernel's counterpart of `models.unroll`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numpy import ndarray

from risbf_torch.core.problem import Outcome
from risbf_torch.core.settings import (
    BACKTRACKING,
    BOOST,
    CALM_ITERATIONS,
    FAINT,
    FIXED,
    MAX_SWEEPS,
    PRECODER_STEP,
    PRECODER_WEIGHT,
    PULL,
    SHARPEST,
    SHARPNESS,
    SINGLE_LOUD,
    SURFACE_STEP,
    SURFACE_WEIGHT,
    Schedule,
)
from risbf_torch.kernels.closing import finish, settle
from risbf_torch.kernels.compiler import Kernel, routine
from risbf_torch.kernels.hull import blend, lean, n_tables, round_phi, set_phi, set_vertex
from risbf_torch.kernels.layer import forget, precoder_step, surface_step
from risbf_torch.kernels.link import is_single, load_channel
from risbf_torch.kernels.matrices import scaled
from risbf_torch.kernels.objective import admit, value, worth
from risbf_torch.kernels.polish import sweep
from risbf_torch.kernels.records import Rows, record
from risbf_torch.kernels.starts import first_precoder, is_flat, radiate_all, spectral_phases
from risbf_torch.kernels.workspace import Hull, Workspace

_BITS = 1 / math.log(2)


class Inputs(NamedTuple):
    """A chunk of channels, and the fields of `Start`. One row serves all, and no rows mean None."""

    rows: ndarray  # [3, batch]: where each channel is in each hop
    snr_db: ndarray
    weights: ndarray
    utility: int
    states: ndarray
    phases: ndarray
    turns: ndarray
    noise: ndarray
    precoder: ndarray


class _Job(NamedTuple):
    """Every record, and the channel in hand."""

    objective: Any
    link: Any
    beams: Any
    held: Any
    closing: Any
    surface: Any
    modes: Any
    pool: Any
    hull: Any
    schedule: Any
    given: Any
    out: Any
    i: int
    gain: float
    climbed_gain: float
    best: float


@routine
def _own(array: ndarray, i: int) -> int:
    """Channel i's row."""
    return min(i, len(array) - 1)


@routine
def _copy_precoders(link: Any, out: Rows, source: Rows) -> None:
    scaled(out, 1.0, source, link.n_bands * link.n_rows, link.n_in)


@routine
def _begin(job: Any, start: int) -> None:
    objective, link, beams, hull, surface, given = (
        job.objective,
        job.link,
        job.beams,
        job.hull,
        job.surface,
        job.given,
    )
    wary, saddle, phases = job.schedule.rule == BACKTRACKING, False, surface.phases
    objective.gain, objective.sharpness = job.climbed_gain, SHARPEST
    if len(given.states):
        set_vertex(hull, given.states[_own(given.states, job.i)], surface.weights)
    else:
        for n in range(hull.n_controls):
            phases[0, n] = given.turns[start] * phases[1, n] + (
                given.noise[start, n] if given.noise.shape[1] else 0j
            )
        lean(hull, surface, phases)
    if len(given.precoder):
        for row in range(link.n_bands * link.n_rows):
            for n in range(link.n_in):
                beams.now[row, n] = given.precoder[job.i, row, n]
    elif len(job.schedule.layers) or link.n_users > 1:
        saddle = first_precoder(objective, link, beams, job.held, job.closing, hull, surface, job.modes, wary)
    set_phi(link, hull, surface, surface.weights)
    if len(job.schedule.layers):
        radiate_all(link, beams)
    job.out.saddle[job.i] = saddle or (wary and hull.planar and is_flat(objective, link, beams, surface))
    forget(link, beams)
    blend(hull, surface.last, 0.0, surface.weights, hull.centre)


@routine
def _close(job: Any, polish: bool) -> Rows:
    """Round the weights, and return the downlink precoder. Only polishing disturbs the iterate."""
    objective, link, beams, closing = job.objective, job.link, job.beams, job.closing
    objective.gain, objective.sharpness = job.climbed_gain, SHARPEST
    round_phi(link, job.hull, job.surface)
    _copy_precoders(link, closing.now, beams.now)
    for sweeps in range(MAX_SWEEPS + 1):
        settle(objective, link, job.held, closing, job.modes, job.schedule)
        if not polish or sweeps == MAX_SWEEPS:
            break
        _copy_precoders(link, beams.now, closing.now)
        radiate_all(link, beams)
        job.out.iterations[job.i] += 1
        if not sweep(objective, link, beams, job.hull, job.surface):
            break
    return finish(objective, link, beams, job.held, closing, job.schedule, job.gain)


@routine
def _weakest(scores: ndarray, count: int) -> int:
    weakest = 0
    for j in range(count):
        weakest = j if scores[j] < scores[weakest] else weakest
    return weakest


@routine
def _iterate(job: Any) -> bool:
    """Run the layers. False if the start was dropped at the gate."""
    objective, link, schedule, history = job.objective, job.link, job.schedule, job.out.history[job.i]
    rule, layers, step, nats, calm = schedule.rule, schedule.layers, 0.0, math.nan, 0
    for q in range(len(layers) + 1):
        if len(history):
            _close(job, False)
            rate, weights = 0.0, job.given.weights[_own(job.given.weights, job.i)]
            for user in range(link.n_users):
                rate += weights[user] * objective.totals[0, user] * _BITS
            for later in range(q, len(history)):
                history[later] = rate
            set_phi(link, job.hull, job.surface, job.surface.weights)
        if q == len(layers) or calm == CALM_ITERATIONS:
            break
        if q == schedule.gate and schedule.n_survivors:
            weakest = _weakest(job.pool.survivors, schedule.n_survivors)
            if nats < job.pool.survivors[weakest]:
                return False
            job.pool.survivors[weakest] = nats
        objective.gain, objective.sharpness = job.climbed_gain * layers[q, BOOST], layers[q, SHARPNESS]
        precoder_step(objective, link, job.beams, rule, layers[q, PRECODER_STEP], layers[q, PRECODER_WEIGHT])
        before, size = nats, step if rule == BACKTRACKING else layers[q, SURFACE_STEP]
        step, nats = surface_step(
            objective,
            link,
            job.beams,
            job.hull,
            job.surface,
            rule,
            size,
            layers[q, SURFACE_WEIGHT],
            layers[q, PULL],
        )
        calm = (
            calm + 1 if schedule.tolerance > 0 and abs(nats - before) <= schedule.tolerance * abs(nats) else 0
        )
        job.out.iterations[job.i] += 1
    return True


@routine
def _nominate(job: Any) -> None:
    """Let the iterate replace the weakest finalist, if it is better and not already one."""
    link, hull, surface, pool = job.link, job.hull, job.surface, job.pool
    job.objective.gain, job.objective.sharpness = job.climbed_gain, SHARPEST
    round_phi(link, hull, surface)
    score, j = value(job.objective, link, job.beams), _weakest(pool.scores, job.schedule.n_finalists)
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
        _copy_precoders(link, pool.precoders + j * link.n_bands * link.n_rows, job.beams.now)


@routine
def _write_phi(link: Any, out: ndarray) -> None:
    phi = link.phi
    for k in range(n_tables(link)):
        for n in range(link.n_paths):
            out[k, n] = phi[k, n]


@routine
def _offer(job: Any) -> None:
    """Close the iterate, and store it if it is the channel's best so far."""
    link, surface, out, i = job.link, job.surface, job.out, job.i
    set_phi(link, job.hull, surface, surface.weights)
    precoder, nats = _close(job, job.schedule.polish), job.objective.totals[0]
    score = worth(job.objective, nats, math.inf, False)
    if not score > job.best:
        return
    job.best, targets = score, out.precoder[i]
    for k in range(link.n_bands):
        for user in range(link.n_users):
            out.user_rates[i, user] = nats[user] * _BITS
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


@routine
def _solve(job: Any) -> None:
    """Every start of the loaded channel."""
    link, hull, surface, pool, given = job.link, job.hull, job.surface, job.pool, job.given
    if len(given.phases):
        for n in range(hull.n_controls):
            surface.phases[1, n] = given.phases[_own(given.phases, job.i), n]
    elif not len(given.states):
        spectral_phases(job.objective, link, hull, surface, job.modes, surface.phases + 1)
    n_starts, n_finalists = len(given.turns), job.schedule.n_finalists
    n_pooled = n_finalists if n_starts > n_finalists else 0
    for j in range(n_pooled):
        pool.scores[j] = -math.inf
    for j in range(job.schedule.n_survivors):
        pool.survivors[j] = -math.inf
    for start in range(n_starts + n_pooled):
        j = start - n_starts
        if j < 0:
            _begin(job, start)
            if not _iterate(job):
                continue
            if n_pooled:
                _nominate(job)
                continue
        elif pool.scores[j] > -math.inf:
            blend(hull, surface.weights, 1.0, pool.weights[j * hull.n_basis :], 0.0)
            _copy_precoders(link, job.beams.now, pool.precoders + j * link.n_bands * link.n_rows)
        else:
            continue
        _offer(job)


@Kernel
def descend(
    w: Workspace,
    hull: Hull,
    schedule: Schedule,
    given: Inputs,
    out: Outcome,
    first: ndarray,
    second: ndarray,
    direct: ndarray,
) -> None:
    """Solve a chunk. The hops are [any, K * rows, 2 * columns], in the order that the link passes them."""
    job = record(
        _Job(
            record(w.objective), record(w.link), record(w.beams), record(w.held), record(w.closing),
            record(w.surface), record(w.modes), record(w.pool), record(hull), record(schedule), record(given),
            record(out), len(given.rows), 0.0, 0.0, 0.0,
        )
    )  # fmt: skip
    rows = given.rows
    for i in range(rows.shape[1]):
        out.user_rates[i, 0], out.iterations[i] = math.nan, 0
        scale, strength = load_channel(job.link, first[rows[0, i]], second[rows[1, i]], direct[rows[2, i]])
        if math.isnan(scale):
            continue
        amplitude = 10 ** (given.snr_db[_own(given.snr_db, i)] / 20) * scale
        out.loudness[i] = loudness = (amplitude * hull.reach) ** 2 * strength
        if loudness > SINGLE_LOUD and is_single(job.link):
            out.user_rates[i, 0] = 0  # `Batch` solves it again, in double precision
            continue
        lift = (
            math.sqrt(min(FAINT / loudness, 1e300))
            if 0 < loudness < FAINT and schedule.rule != FIXED
            else 1.0
        )
        job.i, job.best, job.gain = i, -math.inf, amplitude / math.sqrt(job.link.n_rows)
        job.climbed_gain = job.gain * lift
        admit(job.objective, job.link, given.weights[_own(given.weights, i)], given.utility)
        _solve(job)
