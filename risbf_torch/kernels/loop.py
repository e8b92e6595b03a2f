"""Descents for one channel after another: the kernel's counterpart of `models.unroll`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numpy import ndarray

from risbf_torch.kernels.ends import BITS, close, copy_precoders, lowest, nominate, offer
from risbf_torch.kernels.jit.compiler import Kernel, routine
from risbf_torch.kernels.jit.records import record
from risbf_torch.kernels.layer import forget, precoder_step, surface_step
from risbf_torch.kernels.link import is_single, load_channel
from risbf_torch.kernels.objective import admit
from risbf_torch.kernels.relaxation import blend, lean, set_phi, set_vertex
from risbf_torch.kernels.starts import first_precoder, is_flat, radiate_all, spectral_phases
from risbf_torch.kernels.workspace import Hull, Workspace
from risbf_torch.problem.problem import Outcome
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    BOOST,
    CALM_ITERATIONS,
    FAINT,
    FIXED,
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
def _iterate(job: Any) -> bool:
    """Run the layers. False if the start was dropped at the gate."""
    objective, link, schedule, history = job.objective, job.link, job.schedule, job.out.history[job.i]
    rule, layers, step, nats, calm = schedule.rule, schedule.layers, 0.0, math.nan, 0
    for q in range(len(layers) + 1):
        if len(history):
            close(job, False)
            rate, weights = 0.0, job.given.weights[_own(job.given.weights, job.i)]
            for user in range(link.n_users):
                rate += weights[user] * objective.totals[0, user] * BITS
            for later in range(q, len(history)):
                history[later] = rate
            set_phi(link, job.hull, job.surface, job.surface.weights)
        if q == len(layers) or calm == CALM_ITERATIONS:
            break
        if q == schedule.gate and schedule.n_survivors:
            weakest = lowest(job.pool.survivors, schedule.n_survivors)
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
                nominate(job)
                continue
        elif pool.scores[j] > -math.inf:
            blend(hull, surface.weights, 1.0, pool.weights[j * hull.n_basis :], 0.0)
            copy_precoders(link, job.beams.now, pool.precoders + j * link.n_bands * link.n_rows)
        else:
            continue
        offer(job)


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
