"""The multi-start search, and successive refinement, for one channel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from risbf_torch.core.settings import BACKTRACKING, Schedule
from risbf_torch.kernels.compiler import Kernel, routine
from risbf_torch.kernels.hull import Hull, pull_back, round_phi, set_phi, set_vertex
from risbf_torch.kernels.link import load_channel, mean_value
from risbf_torch.kernels.loop import Inputs, Outputs, first_precoder, iterate, read_out, write
from risbf_torch.kernels.modes import unit
from risbf_torch.kernels.polish import Polish, polish
from risbf_torch.kernels.starts import spectral_phases
from risbf_torch.kernels.workspace import Iterate, Link, Modes, Workspace, aligned

# Where a candidate's starting phases come from.
SPECTRAL, CONTINUOUS, BEST = 0, 1, 2


class Plan(NamedTuple):
    """What to try on every channel.

    Attributes:
        exact: The schedule of exact mode, whose result is the first incumbent.
        quick, boosted: The schedules that a candidate may run.
        thorough: The schedule that converges continuous phases.
        circle: The continuous alphabet.
        candidates: [n, 5]: the source; a rotation of its phases in radians; the random share to mix
            into them; 1 to run `boosted`; and 1 where a round ends and its best candidates are polished.
        seed: Of the random phases.
    """

    exact: Schedule
    quick: Schedule
    boosted: Schedule
    thorough: Schedule
    circle: Hull
    candidates: ndarray
    seed: int


class Pool(NamedTuple):
    """The scratch of a search."""

    polish: Polish
    sources: ndarray  # [3, n_ris], the phases of each source
    finalists: ndarray  # [n_polished, n_ris]
    scores: ndarray  # [n_polished]
    no_history: ndarray


def allocate_pool(workspace: Workspace, n_polished: int) -> Pool:
    link, at = workspace.link, workspace.at
    k, dtype = len(at.beams), link.phi.dtype
    scratch = Polish(
        aligned((k, *link.slope.shape), dtype),
        np.zeros((k, *link.factor.shape), complex),
        np.zeros(len(at.weights)),
    )
    sources, finalists = (np.zeros((rows, link.n_ris), dtype) for rows in (3, n_polished))
    return Pool(scratch, sources, finalists, np.zeros(n_polished), np.zeros(0, at.weights.dtype))


@routine
def _copy(out: ndarray, source: ndarray, count: int) -> None:
    for n in range(count):
        out[n] = source[n]


@routine
def _descend(link: Link, modes: Modes, hull: Hull, at: Iterate, schedule: Schedule, pool: Pool) -> int:
    """Run DA-CBPG from `at.weights` and the strongest modes there."""
    set_phi(link, hull, at.weights)
    first_precoder(link, modes, hull, at, schedule.rule == BACKTRACKING)
    return iterate(link, modes, hull, at, schedule, pool.no_history)


@routine
def _start_static(link: Link, hull: Hull, at: Iterate) -> None:
    for n in range(link.n_ris):
        at.phases[0, n] = hull.static
    set_vertex(link, hull, at.phases[0], at.weights)


@routine
def _draw_phases(link: Link, at: Iterate, source: ndarray, turn: float, noise: float, state: int) -> int:
    """Set `at.phases` to a rotated and disturbed `source`; return the generator's next state."""
    rotation = complex(math.cos(turn), math.sin(turn)) * (1 - noise)
    for n in range(link.n_ris):
        state = state * 6364136223846793005 + 1442695040888963407  # Knuth's 64-bit generator
        jolt = complex(((state >> 48) & 0xFFFF) - 32767.5, ((state >> 32) & 0xFFFF) - 32767.5)
        at.phases[0, n] = source[n] * rotation + unit(jolt) * noise
    return state


@routine
def _nominate(link: Link, pool: Pool, score: float) -> None:
    """Let `link.phi` replace the weakest finalist, if it is better and not already one."""
    weakest = 0
    for j in range(len(pool.scores)):
        if pool.scores[j] < pool.scores[weakest]:
            weakest = j
        same = pool.scores[j] >= 0
        for n in range(link.n_ris):
            if not same:
                break
            same = pool.finalists[j, n] == link.phi[0, n]
        if same:
            return
    if score > pool.scores[weakest]:
        pool.scores[weakest] = score
        _copy(pool.finalists[weakest], link.phi[0], link.n_ris)


@routine
def _polish_finalists(
    link: Link, modes: Modes, at: Iterate, hull: Hull, plan: Plan, pool: Pool, out: Outputs, i: int
) -> None:
    for j in range(len(pool.scores)):
        if pool.scores[j] < 0:
            continue
        pool.scores[j] = -1
        if hull.continuous:
            set_vertex(link, hull, pool.finalists[j], at.weights)
            out.iterations[i] += _descend(link, modes, hull, at, plan.thorough, pool)
            rate = read_out(link, modes, hull, at, True)
        else:
            _copy(link.phi[0], pool.finalists[j], link.n_ris)
            rate = polish(link, modes, hull, at, pool.polish)[0]
        if rate > out.rate[i]:
            write(link, hull, at, rate, out, i)
    for n in range(link.n_ris):
        pool.sources[BEST, n] = unit(complex(out.phi[i, n]))


@routine
def _search(
    link: Link, modes: Modes, at: Iterate, hull: Hull, plan: Plan, pool: Pool, out: Outputs, i: int
) -> None:
    n_ris, circle = link.n_ris, plan.circle
    spectral_phases(link, modes, at)
    _copy(pool.sources[SPECTRAL], at.phases[0], n_ris)
    pull_back(link, circle, at.phases, circle.tilt, circle.centre, at.weights)
    out.iterations[i] = _descend(link, modes, circle, at, plan.exact, pool)
    _copy(pool.sources[CONTINUOUS], link.phi[0], n_ris)

    _start_static(link, hull, at)
    out.iterations[i] += _descend(link, modes, hull, at, plan.exact, pool)
    write(link, hull, at, read_out(link, modes, hull, at, False), out, i)
    for j in range(len(pool.scores)):
        pool.scores[j] = -1
    _nominate(link, pool, math.inf)

    state = plan.seed
    for c in range(len(plan.candidates)):
        source, turn, noise = int(plan.candidates[c, 0]), plan.candidates[c, 1], plan.candidates[c, 2]
        state = _draw_phases(link, at, pool.sources[source], turn, noise, state)
        pull_back(link, hull, at.phases, hull.tilt, hull.centre, at.weights)
        schedule = plan.boosted if plan.candidates[c, 3] else plan.quick
        out.iterations[i] += _descend(link, modes, hull, at, schedule, pool)
        round_phi(link, hull)
        _nominate(link, pool, mean_value(link, at.beams, at.signals[0]))
        if plan.candidates[c, 4]:
            _polish_finalists(link, modes, at, hull, plan, pool, out, i)


@Kernel
def search(
    link: Link, modes: Modes, at: Iterate, hull: Hull, given: Inputs, out: Outputs, plan: Plan, pool: Pool
) -> None:
    """Search each channel of a chunk. A plan with no candidates is successive refinement."""
    for i in range(len(given.snr_db)):
        out.rate[i] = math.nan
        if not load_channel(link, given.h_sr[i], given.h_rd[i], given.h_sd[i], given.snr_db[i]):
            continue
        if len(plan.candidates):
            _search(link, modes, at, hull, plan, pool, out, i)
        else:
            _start_static(link, hull, at)
            set_phi(link, hull, at.weights)
            rate, out.iterations[i] = polish(link, modes, hull, at, pool.polish)
            write(link, hull, at, rate, out, i)
        _copy(out.relaxed[i], out.phi[i], link.n_ris)
