"""Where the iteration begins: the kernel's counterpart of `models.starts`."""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.layer import phi_gradient
from risbf_torch.kernels.link import hold, radiate, sender
from risbf_torch.kernels.matrices import (
    accumulate,
    clear,
    conjugated,
    dots,
    inner_product,
    mix,
    overlap,
    scaled,
    weighted,
)
from risbf_torch.kernels.relaxation import blend, lean, n_tables, set_phi
from risbf_torch.kernels.water_filling import strongest_modes, unit
from risbf_torch.problem.schedule import FLAT_GRADIENT, NULL_SIGNAL, POWER_ITERATIONS


@routine
def _turn_back(vector: Rows, size: int) -> None:
    """Conjugate the row, and scale it to unit length."""
    squares = overlap(vector, vector, 1, size)
    conjugated(vector, vector, 1, size)
    scaled(vector, 1 / math.sqrt(squares) if squares > 1e-36 else 0.0, vector, 1, size)


@routine
def _dominant(link: Any, modes: Any, hop: Rows, size: int, conjugate: bool) -> Rows:
    """Power iteration on a hop [size, paths], for the row that puts the most on the paths."""
    vector, field = modes.vector + int(conjugate), link.paths + 1
    for i in range(size):
        vector[0, i] = modes.probe[0, i].conjugate() if conjugate else modes.probe[0, i]
    for i in range(size, max(link.n_in, link.n_out)):
        vector[0, i] = 0
    for _ in range(POWER_ITERATIONS):
        mix(field, vector, hop, 1, size, link.n_paths)
        _turn_back(field, link.n_paths)
        dots(vector, field, hop, 1, size, link.n_paths)
        _turn_back(vector, size)
    return vector


@routine
def spectral_phases(objective: Any, link: Any, hull: Any, surface: Any, modes: Any, phases: Rows) -> None:
    """Set `phases` to align the hops' dominant modes."""
    count, cascade, departure, arrival = hull.n_controls, surface.cascade, link.paths, link.paths + 1
    clear(cascade, link.n_bands, count + 1)
    for k in range(link.n_bands):
        clear(departure, 1, link.reach)
        for user in range(link.n_users):
            if objective.weights[user] > 0:
                hop = sender(link, k) + user * link.n_in
                mix(arrival, _dominant(link, modes, hop, link.n_in, False), hop, 1, link.n_in, link.reach)
                accumulate(departure, 1 + 0j, arrival, link.reach)
        hop = link.receive + k * link.n_out
        vector = _dominant(link, modes, hop, link.n_out, True)
        mix(arrival, vector, hop, 1, link.n_out, link.n_paths)
        if count == link.n_paths:
            weighted(cascade + k, departure, arrival, 1, count)
        else:
            for n in range(link.n_paths):
                cascade[k, hull.owner[n]] += departure[0, n] * arrival[0, n]
        for n in range(link.reach - link.direct):
            cascade[k, count] += departure[0, link.direct + n] * vector[0, n]

    # Here `phases` are conjugated, so that the votes are sums of rows.
    sums = modes.vector + 1
    for turn in range(POWER_ITERATIONS + 1 if link.n_bands > 1 else 1):
        for k in range(link.n_bands):
            sums[0, k] = inner_product(cascade + k, phases, 1, count + 1) if turn else modes.probe[0, k]
        clear(phases, 1, count + 1)
        for k in range(link.n_bands):
            accumulate(phases, sums[0, k].conjugate(), cascade + k, count + 1)
        for n in range(count + 1):
            phases[0, n] = unit(phases[0, n])
    clear(sums, 1, link.n_bands)
    for n in range(count):
        phases[0, n] = phases[0, n].conjugate() * phases[0, count]


@routine
def _find_modes(
    objective: Any, link: Any, held: Any, hull: Any, surface: Any, modes: Any, beams: Rows
) -> int:
    set_phi(link, hull, surface, surface.weights)
    hold(link, held)
    strongest_modes(objective, held, modes, beams, False)
    return modes.n_live


@routine
def radiate_all(link: Any, beams: Any) -> None:
    for k in range(link.n_bands):
        radiate(link, k, beams.now + k * link.n_rows)


@routine
def first_precoder(
    objective: Any,
    link: Any,
    beams: Any,
    held: Any,
    closing: Any,
    hull: Any,
    surface: Any,
    modes: Any,
    wary: bool,
) -> bool:
    """The strongest modes at `surface.weights`. If `wary`, as in `first_iterate`: true where one is dead."""
    n_live, dead = _find_modes(objective, link, held, hull, surface, modes, beams.now), False
    if wary and modes.energy < NULL_SIGNAL * link.n_paths:
        spectral_phases(objective, link, hull, surface, modes, surface.phases)
        lean(hull, surface, surface.phases)
        n_live = _find_modes(objective, link, held, hull, surface, modes, beams.now)
    if wary and n_live < link.n_bands * link.n_rows:
        blend(hull, surface.last, 1.0, surface.weights, 0.0)
        lean(hull, surface, modes.probe)
        dead = _find_modes(objective, link, held, hull, surface, modes, closing.now) > n_live
        blend(hull, surface.weights, 1.0, surface.last, 0.0)
    return dead


@routine
def is_flat(objective: Any, link: Any, beams: Any, surface: Any) -> bool:
    """Whether the gradient turns no coefficient, as on real-valued channels."""
    phi_gradient(objective, link, beams, surface)
    across, whole, slopes, phi = 0.0, 0.0, surface.slopes, link.phi
    for k in range(n_tables(link)):
        for n in range(link.n_paths):
            turn = slopes[k, n] * phi[k, n]
            across += turn.imag * turn.imag
            whole += turn.real * turn.real + turn.imag * turn.imag
    return across < FLAT_GRADIENT * whole
