"""Where the iteration begins: the kernel's counterpart of `descent.starts`."""

from __future__ import annotations

import math
from typing import Any

from risbf_torch.kernels.hops import to_antennas, to_paths
from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.layer import phi_gradient
from risbf_torch.kernels.link import fix_ris, set_field, transmit_hop
from risbf_torch.kernels.matrices import (
    accumulate,
    clear,
    conjugated,
    inner_product,
    overlap,
    scaled,
    weighted,
)
from risbf_torch.kernels.relaxation import n_tables, scale_mix, set_phi, soft_mix
from risbf_torch.kernels.water_filling import strongest_modes, unit
from risbf_torch.problem.schedule import FLAT_GRADIENT, NULL_SIGNAL, POWER_ITERATIONS


@routine
def _conjugate_and_normalise(vector: Rows, size: int) -> None:
    """Conjugate the row, and scale it to unit length."""
    squares = overlap(vector, vector, 1, size)
    conjugated(vector, vector, 1, size)
    scaled(vector, 1 / math.sqrt(squares) if squares > 1e-36 else 0.0, vector, 1, size)


@routine
def _dominant(link: Any, modes: Any, factors: Any, k: int, hop: Rows, conjugate: bool) -> Rows:
    """Power iteration on a hop [antennas, paths], for the row that puts the most on the paths."""
    vector, field, size = modes.vector + int(conjugate), link.paths + 1, factors.n_antennas
    for i in range(size):
        vector[0, i] = modes.chirp[0, i].conjugate() if conjugate else modes.chirp[0, i]
    for i in range(size, max(link.n_in, link.n_out)):
        vector[0, i] = 0
    for _ in range(POWER_ITERATIONS):
        to_paths(factors, k, hop, field, vector, 1, link.n_paths)
        _conjugate_and_normalise(field, link.n_paths)
        to_antennas(factors, k, hop, vector, field, 1, link.n_paths)
        _conjugate_and_normalise(vector, size)
    return vector


@routine
def spectral_phases(
    objective: Any, link: Any, relaxation: Any, surface: Any, modes: Any, phases: Rows
) -> None:
    """Set `phases` to align the hops' dominant modes."""
    count, cascade, departure, arrival = relaxation.n_controls, surface.cascade, link.paths, link.paths + 1
    clear(cascade, link.n_subcarriers, count + 1)
    for k in range(link.n_subcarriers):
        clear(departure, 1, link.n_columns)
        for user in range(link.n_users):
            if objective.weights[user] > 0:
                hop = transmit_hop(link, k) + user * link.n_in
                vector = _dominant(link, modes, link.transmit_factors, k, hop, False)
                to_paths(link.transmit_factors, k, hop, arrival, vector, 1, link.n_columns)
                accumulate(departure, 1 + 0j, arrival, link.n_columns)
        hop = link.receive + k * link.n_out
        vector = _dominant(link, modes, link.receive_factors, k, hop, True)
        to_paths(link.receive_factors, k, hop, arrival, vector, 1, link.n_paths)
        if count == link.n_paths:
            weighted(cascade + k, departure, arrival, 1, count)
        else:
            for n in range(link.n_paths):
                cascade[k, relaxation.owner[n]] += departure[0, n] * arrival[0, n]
        for n in range(link.n_columns - link.direct):
            cascade[k, count] += departure[0, link.direct + n] * vector[0, n]

    # Here `phases` are conjugated, so that each update is a weighted sum of the rows of `cascade`.
    sums = modes.vector + 1
    for turn in range(POWER_ITERATIONS + 1 if link.n_subcarriers > 1 else 1):
        for k in range(link.n_subcarriers):
            sums[0, k] = inner_product(cascade + k, phases, 1, count + 1) if turn else modes.chirp[0, k]
        clear(phases, 1, count + 1)
        for k in range(link.n_subcarriers):
            accumulate(phases, sums[0, k].conjugate(), cascade + k, count + 1)
        for n in range(count + 1):
            phases[0, n] = unit(phases[0, n])
    clear(sums, 1, link.n_subcarriers)
    for n in range(count):
        phases[0, n] = phases[0, n].conjugate() * phases[0, count]


@routine
def _find_modes(
    objective: Any, link: Any, fixed_ris: Any, relaxation: Any, surface: Any, modes: Any, beams: Rows
) -> int:
    """Set `beams` to the strongest modes at `surface.mix`, and return how many are alive."""
    set_phi(link, relaxation, surface, surface.mix)
    fix_ris(link, fixed_ris)
    strongest_modes(objective, fixed_ris, modes, beams, False)
    return modes.n_live


@routine
def set_fields(link: Any, beams: Any) -> None:
    """`set_field` on every subcarrier."""
    for k in range(link.n_subcarriers):
        set_field(link, k, beams.now + k * link.n_rows)


@routine
def first_precoder(
    objective: Any,
    link: Any,
    beams: Any,
    fixed_ris: Any,
    closing: Any,
    relaxation: Any,
    surface: Any,
    modes: Any,
    check_saddles: bool,
) -> bool:
    """Set `beams.now` to the strongest modes at `surface.mix`, as `first_iterate` does.

    With `check_saddles`, it returns whether a mode is dead that another RIS setting would revive.
    """
    n_live, dead = _find_modes(objective, link, fixed_ris, relaxation, surface, modes, beams.now), False
    if check_saddles and modes.energy < NULL_SIGNAL * link.n_paths:
        spectral_phases(objective, link, relaxation, surface, modes, surface.phases)
        soft_mix(relaxation, surface, surface.phases)
        n_live = _find_modes(objective, link, fixed_ris, relaxation, surface, modes, beams.now)
    if check_saddles and n_live < link.n_subcarriers * link.n_rows:
        scale_mix(relaxation, surface.last, 1.0, surface.mix, 0.0)
        soft_mix(relaxation, surface, modes.chirp)
        dead = _find_modes(objective, link, fixed_ris, relaxation, surface, modes, closing.now) > n_live
        scale_mix(relaxation, surface.mix, 1.0, surface.last, 0.0)
    return dead


@routine
def is_flat(objective: Any, link: Any, beams: Any, surface: Any) -> bool:
    """Whether the gradient changes no coefficient's phase, as on real-valued channels."""
    phi_gradient(objective, link, beams, surface)
    across, whole, slopes, phi = 0.0, 0.0, surface.slopes, link.phi
    for k in range(n_tables(link)):
        for n in range(link.n_paths):
            turn = slopes[k, n] * phi[k, n]
            across += turn.imag * turn.imag
            whole += turn.real * turn.real + turn.imag * turn.imag
    return across < FLAT_GRADIENT * whole
