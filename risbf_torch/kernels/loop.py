"""Descents for one channel after another: the kernel's counterpart of `descent.loop`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numpy import ndarray

from risbf_torch.kernels.closing import final_precoder, to_downlink
from risbf_torch.kernels.jit.compiler import Kernel, routine
from risbf_torch.kernels.jit.records import Rows, record
from risbf_torch.kernels.layer import precoder_step, reset_history, surface_step
from risbf_torch.kernels.link import has_few_rays, is_single, load_channel
from risbf_torch.kernels.matrices import scaled
from risbf_torch.kernels.objective import layer_attenuation, set_users, utility_value, value
from risbf_torch.kernels.polish import sweep
from risbf_torch.kernels.relaxation import n_tables, round_phi, scale_mix, set_phi, set_vertex, soft_mix
from risbf_torch.kernels.starts import first_precoder, is_flat, set_fields, spectral_phases
from risbf_torch.kernels.workspace import RelaxationTables, Workspace
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    BOOST,
    FIXED,
    LEAST_SNR,
    MAX_SWEEPS,
    MOST_DIRECTIONS,
    MOST_SINGLE_SNR,
    PRECODER_EXTRAPOLATION,
    PRECODER_STEP,
    PULL,
    SHARPEST,
    SHARPNESS,
    STALLED_ITERATIONS,
    SURFACE_EXTRAPOLATION,
    SURFACE_STEP,
    Schedule,
)

BITS = 1 / math.log(2)  # in a nat


class Inputs(NamedTuple):
    """A batch without its hops, and the fields of `Start`. One row serves all, and no rows mean None."""

    snr_db: ndarray
    weights: ndarray
    utility: int
    states: ndarray
    phases: ndarray
    turns: ndarray
    noise: ndarray
    precoder: ndarray
    stop: ndarray  # [1]: another thread sets it to abandon the batch


class _Job(NamedTuple):
    """Every record, and the channel in hand."""

    objective: Any
    link: Any
    beams: Any
    fixed_ris: Any
    closing: Any
    surface: Any
    modes: Any
    finalists: Any
    relaxation: Any
    schedule: Any
    given: Any
    out: Any
    i: int
    gain: float
    lifted_gain: float  # as `Descent.lifted`
    layer_gain: float  # as `Descent.climbed`
    best: float


@routine
def _own(array: ndarray, i: int) -> int:
    """The row of `array` for channel i. An array of one row serves every channel."""
    return min(i, len(array) - 1)


@routine
def _copy_precoders(link: Any, out: Rows, source: Rows) -> None:
    """Copy every subcarrier's precoder, without its field."""
    scaled(out, 1.0, source, link.n_subcarriers * link.n_rows, link.n_in)


@routine
def _close(job: Any, polish: bool) -> Rows:
    """Round the mix, and return the downlink precoder. Only polishing disturbs the iterate."""
    objective, link, beams, closing = job.objective, job.link, job.beams, job.closing
    objective.gain, objective.sharpness = job.lifted_gain, SHARPEST
    round_phi(link, job.relaxation, job.surface)
    _copy_precoders(link, closing.now, beams.now)
    gain = 1.0
    for sweeps in range(MAX_SWEEPS + 1):
        final_precoder(objective, link, job.fixed_ris, closing, job.modes, job.schedule)
        if not polish or sweeps == MAX_SWEEPS or gain <= job.schedule.sweep_tolerance or job.given.stop[0]:
            break
        _copy_precoders(link, beams.now, closing.now)
        set_fields(link, beams)
        job.out.iterations[job.i] += 1
        gain = sweep(objective, link, beams, job.relaxation, job.surface)
        if not gain:
            break
    return to_downlink(objective, link, beams, job.fixed_ris, closing, job.schedule, job.gain)


@routine
def _lowest(scores: ndarray, count: int) -> int:
    """The place of the least of the first `count` scores."""
    weakest = 0
    for j in range(count):
        weakest = j if scores[j] < scores[weakest] else weakest
    return weakest


@routine
def _keep_if_finalist(job: Any) -> None:
    """Let the iterate replace the weakest finalist, if it is better and not already one."""
    link, relaxation, surface, finalists = job.link, job.relaxation, job.surface, job.finalists
    job.objective.gain, job.objective.sharpness = job.layer_gain, SHARPEST
    round_phi(link, relaxation, surface)
    score, j = value(job.objective, link, job.beams), _lowest(finalists.scores, job.schedule.n_finalists)
    for other in range(0 if relaxation.continuous else job.schedule.n_finalists):
        n = 0
        while n < relaxation.n_controls and finalists.states[other, n] == surface.states[n]:
            n += 1
        j = other if n == relaxation.n_controls and finalists.scores[other] > -math.inf else j
    if score > finalists.scores[j]:
        finalists.scores[j] = score
        for n in range(relaxation.n_controls):
            finalists.states[j, n] = surface.states[n]
        scale_mix(relaxation, finalists.mixes[j * relaxation.n_basis :], 1.0, surface.mix, 0.0)
        _copy_precoders(link, finalists.precoders + j * link.n_subcarriers * link.n_rows, job.beams.now)


@routine
def _write_phi(link: Any, out: ndarray) -> None:
    phi = link.phi
    for k in range(n_tables(link)):
        for n in range(link.n_paths):
            out[k, n] = phi[k, n]


@routine
def _store_if_best(job: Any) -> None:
    """Close the iterate, and store it if it is the channel's best so far."""
    link, surface, out, i = job.link, job.surface, job.out, job.i
    set_phi(link, job.relaxation, surface, surface.mix)
    precoder, nats = _close(job, job.schedule.polish), job.objective.totals[0]
    score = utility_value(job.objective, nats, math.inf, False)
    if not score > job.best:
        return
    job.best, targets = score, out.precoder[i]
    for k in range(link.n_subcarriers):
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
    set_phi(link, job.relaxation, surface, surface.mix)
    _write_phi(link, out.relaxed[i])


@routine
def _begin(job: Any, start: int) -> None:
    """Set the iterate to the start numbered `start`."""
    objective, link, beams, relaxation, surface, given = (
        job.objective,
        job.link,
        job.beams,
        job.relaxation,
        job.surface,
        job.given,
    )
    check_saddles, saddle, phases = job.schedule.rule == BACKTRACKING, False, surface.phases
    objective.gain, objective.sharpness = job.lifted_gain, SHARPEST
    if len(given.states):
        set_vertex(relaxation, given.states[_own(given.states, job.i)], surface.mix)
    else:
        for n in range(relaxation.n_controls):
            phases[0, n] = given.turns[start] * phases[1, n] + (
                given.noise[start, n] if given.noise.shape[1] else 0j
            )
        soft_mix(relaxation, surface, phases)
    if len(given.precoder):
        for row in range(link.n_subcarriers * link.n_rows):
            for n in range(link.n_in):
                beams.now[row, n] = given.precoder[_own(given.precoder, job.i), row, n]
    elif len(job.schedule.layers) or link.n_users > 1:
        saddle = first_precoder(
            objective, link, beams, job.fixed_ris, job.closing, relaxation, surface, job.modes, check_saddles
        )
    set_phi(link, relaxation, surface, surface.mix)
    if len(job.schedule.layers):
        set_fields(link, beams)
    job.out.saddle[job.i] = saddle or (
        check_saddles and relaxation.is_planar and is_flat(objective, link, beams, surface)
    )
    reset_history(link, beams)
    scale_mix(relaxation, surface.last, 0.0, surface.mix, relaxation.centre)


@routine
def _iterate(job: Any) -> bool:
    """Run the layers. False if the start was pruned, or the call abandoned."""
    objective, link, schedule, history = job.objective, job.link, job.schedule, job.out.history[job.i]
    rule, layers, step, nats, stalled = schedule.rule, schedule.layers, 0.0, math.nan, 0
    n_iterations = max(len(layers), schedule.max_iterations if schedule.tolerance else 0)
    for depth in range(n_iterations + 1):
        done, q = depth == n_iterations or stalled == STALLED_ITERATIONS, min(depth, len(layers) - 1)
        if len(history) and (done or depth < len(layers)):
            _close(job, False)
            rate, weights = 0.0, job.given.weights[_own(job.given.weights, job.i)]
            for user in range(link.n_users):
                rate += weights[user] * objective.totals[0, user] * BITS
            for later in range(min(depth, len(layers)), len(history)):
                history[later] = rate
            set_phi(link, job.relaxation, job.surface, job.surface.mix)
        if done:
            break
        if job.given.stop[0]:
            return False
        if q == schedule.prune_after and schedule.n_survivors:
            weakest = _lowest(job.finalists.survivors, schedule.n_survivors)
            if nats < job.finalists.survivors[weakest]:
                return False
            job.finalists.survivors[weakest] = nats
        objective.gain, objective.sharpness = job.layer_gain * layers[q, BOOST], layers[q, SHARPNESS]
        precoder_step(
            objective, link, job.beams, rule, layers[q, PRECODER_STEP], layers[q, PRECODER_EXTRAPOLATION]
        )
        before, size = nats, step if rule == BACKTRACKING else layers[q, SURFACE_STEP]
        step, nats = surface_step(
            objective,
            link,
            job.beams,
            job.relaxation,
            job.surface,
            rule,
            size,
            layers[q, SURFACE_EXTRAPOLATION],
            layers[q, PULL],
        )
        stalled = (
            stalled + 1
            if schedule.tolerance > 0 and abs(nats - before) <= schedule.tolerance * abs(nats)
            else 0
        )
        job.out.iterations[job.i] += 1
    return True


@routine
def _solve(job: Any) -> None:
    """Run every start of the loaded channel, and store the best result."""
    link, relaxation, surface, finalists, given = (
        job.link,
        job.relaxation,
        job.surface,
        job.finalists,
        job.given,
    )
    if len(given.phases):
        for n in range(relaxation.n_controls):
            surface.phases[1, n] = given.phases[_own(given.phases, job.i), n]
    elif not len(given.states):
        spectral_phases(job.objective, link, relaxation, surface, job.modes, surface.phases + 1)
    n_starts, n_finalists = len(given.turns), job.schedule.n_finalists
    n_pooled = n_finalists if n_starts > n_finalists else 0
    for j in range(n_pooled):
        finalists.scores[j] = -math.inf
    for j in range(job.schedule.n_survivors):
        finalists.survivors[j] = -math.inf
    for start in range(n_starts + n_pooled):
        j = start - n_starts
        if given.stop[0]:
            break
        if j < 0:
            _begin(job, start)
            if not _iterate(job):
                continue
            if n_pooled:
                _keep_if_finalist(job)
                continue
        elif finalists.scores[j] > -math.inf:
            scale_mix(relaxation, surface.mix, 1.0, finalists.mixes[j * relaxation.n_basis :], 0.0)
            _copy_precoders(link, job.beams.now, finalists.precoders + j * link.n_subcarriers * link.n_rows)
        else:
            continue
        _store_if_best(job)


@Kernel
def descend(
    w: Workspace,
    relaxation: RelaxationTables,
    schedule: Schedule,
    given: Inputs,
    out: Outcome,
    begin: int,
    places: ndarray,
    to_ris: ndarray,
    from_ris: ndarray,
    direct: ndarray,
) -> None:
    """Solve a chunk of the batch, from channel `begin` on.

    Args:
        w, relaxation, given, out: Python passes each of these as a `StoredRecord`.
        places: [3, chunk]: where each of its channels is in each hop.
        to_ris, from_ris, direct: The hops, each [any, K * rows, 2 * columns].
    """
    job = record(
        _Job(
            w.objective, w.link, w.beams, w.fixed_ris, w.closing, w.surface, w.modes, w.finalists, relaxation,
            record(schedule), given, out, begin, 0.0, 0.0, 0.0, 0.0,
        )
    )  # fmt: skip
    for j in range(places.shape[1]):
        i = begin + j
        out.user_rates[i, 0], out.iterations[i] = math.nan, 0
        first_hop, second_hop = to_ris[places[0, j]], from_ris[places[1, j]]
        if job.link.n_users > 1:  # the dual uplink passes them in the other order
            first_hop, second_hop = second_hop, first_hop
        scale, gain_bound = load_channel(job.link, first_hop, second_hop, direct[places[2, j]])
        if math.isnan(scale):
            continue
        out.few_rays[i] = has_few_rays(job.link)
        amplitude = 10 ** (given.snr_db[_own(given.snr_db, i)] / 20) * scale
        out.snr_bound[i] = snr_bound = (amplitude * relaxation.max_modulus) ** 2 * gain_bound
        if snr_bound > MOST_SINGLE_SNR and is_single(job.link):
            out.user_rates[i, 0] = 0  # `with_enough_precision` solves it again, in double precision
            continue
        lift = (
            math.sqrt(min(LEAST_SNR / snr_bound, 1e300))
            if 0 < snr_bound < LEAST_SNR and schedule.rule != FIXED
            else 1.0
        )
        job.i, job.best, job.gain = i, -math.inf, amplitude / math.sqrt(job.link.n_rows)
        job.lifted_gain = job.layer_gain = job.gain * lift
        if schedule.rule != FIXED:
            n_pairs = job.link.n_users * job.link.n_in * min(job.link.n_out, MOST_DIRECTIONS)
            job.layer_gain *= layer_attenuation(job.objective, snr_bound / n_pairs)
        set_users(job.objective, job.link, given.weights[_own(given.weights, i)], given.utility)
        _solve(job)
