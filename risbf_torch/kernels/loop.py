"""Algorithm 1 for one channel: the kernel's counterpart of `models.layer`."""

from __future__ import annotations

import math
from typing import NamedTuple

from numpy import ndarray

from risbf_torch.core.settings import (
    BACKTRACKING,
    CALM_ITERATIONS,
    DOUBLE_SLACK,
    FIRST_MOVE,
    LONGEST_MOVE,
    MAX_HALVINGS,
    NORMALISED,
    NULL_SIGNAL,
    SINGLE_SLACK,
    Schedule,
)
from risbf_torch.kernels.compiler import Kernel, routine
from risbf_torch.kernels.hull import Hull, nearest, project_step, pull_back, round_phi, set_phi, set_vertex
from risbf_torch.kernels.link import (
    add_phi_gradient,
    load_channel,
    mean_value,
    precoder_gradient,
    radiate,
    receive,
    value,
)
from risbf_torch.kernels.matrices import combine, inner_product
from risbf_torch.kernels.modes import strongest_modes
from risbf_torch.kernels.simd import lanes, load, store
from risbf_torch.kernels.starts import spectral_phases
from risbf_torch.kernels.workspace import Iterate, Link, Modes


class Inputs(NamedTuple):
    """A chunk of channels. Without a direct link, `h_sd` has no rows."""

    h_sr: ndarray  # [batch, K, n_ris, n_tx]
    h_rd: ndarray
    h_sd: ndarray
    snr_db: ndarray


class Outputs(NamedTuple):
    """The fields of `Solution` for that chunk."""

    precoder: ndarray
    states: ndarray
    phi: ndarray
    relaxed: ndarray
    rate: ndarray
    iterations: ndarray
    history: ndarray  # with no columns if not wanted


@routine
def _first_trial(last: float, peak: float) -> float:
    peak = max(peak, 1e-19)
    return 2 * min(last, LONGEST_MOVE / peak) if last > 0 else FIRST_MOVE / peak


@routine
def _floor(link: Link, nats: float) -> float:
    return nats - (SINGLE_SLACK if link.phi.itemsize == 8 else DOUBLE_SLACK) * min(nats, 1.0)


@routine
def _precoder_step(link: Link, at: Iterate, k: int, rule: int, step: float, weight: float) -> None:
    """Lines 5 and 4, for one subcarrier."""
    beam, last, direction = at.beams[k], at.last_beams[k], at.direction
    signal, change, tried = at.signals[0], at.signals[1], at.signals[2]
    budget = beam.shape[0]
    for s in range(budget):
        for i in range(0, beam.shape[1], lanes(beam) // 2):
            now = load(beam, s, i)
            store(beam, s, i, now + (now - load(last, s, i)) * weight)
            store(last, s, i, now)
    receive(link, k, beam, signal)
    floor = _floor(link, value(link, signal))
    precoder_gradient(link, k, direction)
    pp, pg = inner_product(beam, beam, link.n_tx), inner_product(beam, direction, link.n_tx)
    gg = inner_product(direction, direction, link.n_tx)

    if rule == NORMALISED:
        step = step * math.sqrt(budget / gg) if gg > 1e-36 else 0.0
    elif rule == BACKTRACKING:
        peak = 0.0
        for s in range(budget):
            for t in range(link.n_tx):
                entry = direction[s, t]
                peak = max(peak, entry.real * entry.real + entry.imag * entry.imag)
        step = _first_trial(at.precoder_steps[k], math.sqrt(peak))
        receive(link, k, direction, change)
        for _ in range(MAX_HALVINGS):
            shrink = _shrink(pp, pg, gg, step, budget)
            combine(tried, shrink, signal, shrink * step, change)
            a, b = shrink - 1, shrink * step  # the move is a * beam + b * direction
            promised = 2 * (a * pg + b * gg) - (a * a * pp + 2 * a * b * pg + b * b * gg) / step
            if not value(link, tried) < floor + promised:
                break
            step /= 2
        at.precoder_steps[k] = step
    shrink = _shrink(pp, pg, gg, step, budget)
    combine(beam, shrink, beam, shrink * step, direction)


@routine
def _shrink(pp: float, pg: float, gg: float, step: float, budget: int) -> float:
    """Equation (8) for point + step * gradient, from their inner products."""
    return 1 / math.sqrt(max((pp + 2 * step * pg + step * step * gg) / budget, 1.0))


@routine
def _surface_step(
    link: Link, hull: Hull, at: Iterate, rule: int, step: float, weight: float
) -> tuple[float, float]:
    """Lines 7 and 6. Backtracking takes its last step as `step`. Returns the step and the objective."""
    count, signal, point = at.beams.shape[0], at.signals[0], at.extrapolated
    for m in range(len(hull.basis)):
        for n in range(0, link.n_ris, lanes(point)):
            now = load(at.weights, m, n)
            store(point, m, n, now + (now - load(at.last_weights, m, n)) * weight)
            store(at.last_weights, m, n, now)
    set_phi(link, hull, point)
    for n in range(at.phases.shape[1]):
        at.phases[0, n] = 0
    nats = 0.0
    for k in range(count):
        receive(link, k, at.beams[k], signal)
        nats += value(link, signal) / count
        add_phi_gradient(link, k, at.beams[k], at.phases)
    peak, squares = pull_back(link, hull, at.phases, 2 / count, 0.0, at.gradient)

    if rule == NORMALISED:
        step = step * math.sqrt(len(hull.basis) * link.n_ris / squares) if squares > 1e-36 else step
    elif rule == BACKTRACKING:
        step = _first_trial(step, peak)
    floor = _floor(link, nats)
    for _ in range(MAX_HALVINGS):
        promised = project_step(link, hull, point, at.gradient, step, at.weights)
        set_phi(link, hull, at.weights)
        if rule != BACKTRACKING:
            break
        nats = mean_value(link, at.beams, signal)
        if not nats < floor + promised:
            break
        step /= 2
    return step, nats


@routine
def read_out(link: Link, modes: Modes, hull: Hull, at: Iterate, water_fill: bool) -> float:
    """Round `link.phi`, put the precoder that goes with it in `at.final_beams`, and return bit/s/Hz."""
    round_phi(link, hull)
    if water_fill:
        strongest_modes(link, modes, at.final_beams, water_fill)
    else:
        for k in range(at.beams.shape[0]):
            combine(at.final_beams[k], 1.0, at.beams[k], 0.0, at.beams[k])
            radiate(link, k, at.final_beams[k])
    return mean_value(link, at.final_beams, at.signals[0]) / math.log(2)


@routine
def start_spectrally(link: Link, modes: Modes, hull: Hull, at: Iterate) -> None:
    spectral_phases(link, modes, at)
    pull_back(link, hull, at.phases, hull.tilt, hull.centre, at.weights)
    set_phi(link, hull, at.weights)


@routine
def first_precoder(link: Link, modes: Modes, hull: Hull, at: Iterate, leave_nulls: bool) -> None:
    """The strongest modes at `link.phi`; see `first_iterate` for `leave_nulls`."""
    strongest_modes(link, modes, at.beams, False)
    if leave_nulls:
        signal, energy = at.signals[0], 0.0
        for k in range(at.beams.shape[0]):
            receive(link, k, at.beams[k], signal)
            energy += inner_product(signal, signal, link.n_rx)
        if energy < NULL_SIGNAL * link.n_ris:
            start_spectrally(link, modes, hull, at)
            strongest_modes(link, modes, at.beams, False)


@routine
def iterate(link: Link, modes: Modes, hull: Hull, at: Iterate, schedule: Schedule, history: ndarray) -> int:
    """Run the layers from `at.weights`, `link.phi` and `at.beams`; return how many ran."""
    rule, layers, root_gain = schedule.rule, schedule.layers, link.root_gain[0]
    for k in range(at.beams.shape[0]):
        at.precoder_steps[k] = 0
        combine(at.last_beams[k], 0.0, at.beams[k], 0.0, at.beams[k])
    for m in range(len(hull.basis)):
        for n in range(at.weights.shape[1]):
            at.last_weights[m, n] = hull.centre
    step, before, calm, q = 0.0, math.nan, 0, 0
    while True:
        if len(history):
            rate = read_out(link, modes, hull, at, rule == NORMALISED)
            for later in range(q, len(history)):
                history[later] = rate
            set_phi(link, hull, at.weights)
        if q == len(layers) or calm == CALM_ITERATIONS:
            return q
        link.root_gain[0] = root_gain * schedule.boosts[q]
        for k in range(at.beams.shape[0]):
            _precoder_step(link, at, k, rule, layers[q, 0], layers[q, 2])
        step, nats = _surface_step(
            link, hull, at, rule, step if rule == BACKTRACKING else layers[q, 1], layers[q, 3]
        )
        link.root_gain[0] = root_gain
        calm = calm + 1 if schedule.tolerance > 0 and abs(nats - before) <= schedule.tolerance * nats else 0
        before, q = nats, q + 1


@routine
def write(link: Link, hull: Hull, at: Iterate, rate: float, out: Outputs, i: int) -> None:
    """Store `link.phi` and `at.final_beams` as the solution of channel `i`."""
    out.rate[i] = rate
    for n in range(link.n_ris):
        out.states[i, n], out.phi[i, n] = nearest(hull, complex(link.phi[0, n]))
    for k in range(at.beams.shape[0]):
        for s in range(at.beams.shape[1]):
            for t in range(link.n_tx):
                out.precoder[i, k, t, s] = at.final_beams[k, s, t]


@Kernel
def dacbpg(
    link: Link,
    modes: Modes,
    at: Iterate,
    hull: Hull,
    given: Inputs,
    out: Outputs,
    schedule: Schedule,
    phi: ndarray,
    precoder: ndarray,
) -> None:
    """Solve a chunk from `phi` [batch, n_ris] and `precoder` [batch, K, S, n_tx]; either may be empty."""
    for i in range(len(given.snr_db)):
        out.rate[i] = math.nan
        if not load_channel(link, given.h_sr[i], given.h_rd[i], given.h_sd[i], given.snr_db[i]):
            continue
        if len(phi):
            set_vertex(link, hull, phi[i], at.weights)
            set_phi(link, hull, at.weights)
        else:
            start_spectrally(link, modes, hull, at)
        if len(precoder):
            for k in range(at.beams.shape[0]):
                for s in range(at.beams.shape[1]):
                    for t in range(link.n_tx):
                        at.beams[k, s, t] = precoder[i, k, s, t]
                radiate(link, k, at.beams[k])
        else:
            first_precoder(link, modes, hull, at, schedule.rule == BACKTRACKING)
        out.iterations[i] = iterate(link, modes, hull, at, schedule, out.history[i])
        for n in range(link.n_ris):
            out.relaxed[i, n] = link.phi[0, n]
        write(link, hull, at, read_out(link, modes, hull, at, schedule.rule == NORMALISED), out, i)
