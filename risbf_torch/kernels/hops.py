"""Products with a hop, which cost far less where the hop is a sum of a few rays.

Such a hop [antennas, paths] has a low rank, and so is the product of two thin matrices. They are used only
where they give the hop back to within rounding, so they change a result no more than rounding does.
"""

from __future__ import annotations

from typing import Any

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows, beyond
from risbf_torch.kernels.jit.simd import (
    any_above,
    dot,
    if_above,
    lane_numbers,
    lanes,
    largest,
    load,
    maximum,
    store,
    zeros,
)
from risbf_torch.kernels.matrices import combine, dots, matmul, overlap, scaled

# The side of the corner of a hop on which a high rank shows, at little cost.
CORNER = 32
# One path may miss this many times the share of energy that the hop may, since the probes measure it roughly.
_PATH_ALLOWANCE = 256


@routine
def _energies(matrix: Rows, rows: int, n: int) -> Any:
    """The energy of each column in the vector from column n on."""
    energy = dot(load(matrix, 0, n), load(matrix, 0, n))
    for row in range(1, rows):
        energy = energy + dot(load(matrix, row, n), load(matrix, row, n))
    return energy


@routine
def _strongest(matrix: Rows, rows: int, columns: int) -> int:
    """The column with the most energy."""
    top = dot(zeros(matrix), zeros(matrix))
    place = top
    for n in range(0, columns, lanes(matrix)):
        energy = _energies(matrix, rows, n)
        place, top = if_above(energy, top, lane_numbers(top) + n, place), maximum(top, energy)
    # Lanes below the best get the place 0. Single precision rounds a huge place, possibly upwards.
    return min(int(largest(if_above(top * 0.0 + largest(top), top, 0.0, place))), columns - 1)


@routine
def _subtract_product(
    row: Rows, weights: Rows, matrix: Rows, count: int, columns: int, scratch: Rows
) -> None:
    """row -= weights @ matrix, for `count` weights."""
    matmul(scratch, weights, matrix, 1, count, columns)
    combine(row, 1.0, row, -1.0, scratch, 1, columns)


@routine
def _is_each_path_kept(factors: Any, residual: Rows, whole: Rows, n_paths: int) -> bool:
    """Whether the probes' `residual` is small on every path, compared with their `whole` field there.

    The hop's norm hides weak paths, and the other hop may hear only those.
    """
    for n in range(0, n_paths, lanes(residual)):
        if any_above(
            _energies(residual, 2, n), _energies(whole, 2, n) * (factors.tolerance * _PATH_ALLOWANCE)
        ):
            return False
    return True


@routine
def _eliminate(factors: Any, k: int, hop: Rows, n_antennas: int, n_paths: int) -> int:
    """Gaussian elimination on a corner of `hop`. Returns its rank, or 0 if that is above `factors.max_rank`.

    What the steps so far leave of the hop is never formed. Two random mixtures of its rows stand for it:
    they choose each pivot's path, and show when nothing but rounding is left.
    """
    at_antennas, at_paths = (
        factors.at_antennas + k * factors.max_rank,
        factors.at_paths + k * factors.max_rank,
    )
    by_antenna = factors.by_antenna + k * factors.n_antennas
    residual, weights, scratch = factors.residual, factors.thin, factors.scratch
    matmul(residual, factors.probes, hop, 2, n_antennas, n_paths)
    scaled(factors.whole, 1.0, residual, 2, n_paths)
    negligible = overlap(residual, residual, 2, n_paths) * factors.tolerance
    for rank in range(factors.max_rank):
        column, row, path = at_antennas + rank, at_paths + rank, _strongest(residual, 2, n_paths)
        for antenna in range(n_antennas):
            column[0, antenna] = hop[antenna, path]
        for j in range(rank):
            weights[0, j] = at_paths[j, path]
        _subtract_product(column, weights, at_antennas, rank, n_antennas, scratch)
        antenna = _strongest(column, 1, n_antennas)
        pivot = column[0, antenna]
        energy = pivot.real * pivot.real + pivot.imag * pivot.imag
        if not energy > 1e-30:
            break
        for n in range(0, n_antennas, lanes(column)):
            store(column, 0, n, load(column, 0, n) * (pivot.conjugate() * (1 / energy)))
        for each in range(n_antennas):
            by_antenna[each, rank] = column[0, each]
        scaled(row, 1.0, hop + antenna, 1, n_paths)
        _subtract_product(row, by_antenna + antenna, at_paths, rank, n_paths, scratch)
        dots(weights, factors.probes, column, 2, 1, n_antennas)
        for probe in range(2):
            share = weights[probe, 0]
            for n in range(0, n_paths, lanes(residual)):
                store(residual, probe, n, load(residual, probe, n) - load(row, 0, n) * share)
        if overlap(residual, residual, 2, n_paths) <= negligible:
            return rank + 1 if _is_each_path_kept(factors, residual, factors.whole, n_paths) else 0
    return 0


@routine
def factorise(factors: Any, k: int, hop: Rows, columns: int) -> None:
    """Find subcarrier k's factors, if its `hop` has a low rank. Its columns are as in `to_paths`."""
    n_antennas, n_paths = factors.n_antennas, factors.n_paths
    factors.ranks[k] = 0
    if k < factors.n_subcarriers and _eliminate(factors, k, hop, CORNER, CORNER):
        factors.ranks[k] = _eliminate(factors, k, hop, n_antennas, n_paths)
        for n in range(columns - factors.direct):
            for antenna in range(n_antennas):
                factors.direct_hop[k * factors.n_direct + n, antenna] = hop[antenna, factors.direct + n]


@routine
def to_paths(factors: Any, k: int, hop: Rows, out: Rows, given: Rows, rows: int, columns: int) -> None:
    """out = given [rows, antennas] @ hop [antennas, columns], for subcarrier k.

    Any columns after the paths are the direct link, which has no factors.
    """
    rank, first, n_antennas, done = factors.ranks[k], k * factors.max_rank, factors.n_antennas, 0
    if rank:
        dots(factors.thin, given, factors.at_antennas + first, rows, rank, n_antennas)
        matmul(out, factors.thin, factors.at_paths + first, rows, rank, factors.n_paths)
        done = factors.direct
    matmul(beyond(out, done), given, beyond(hop, done), rows, n_antennas, columns - done)


@routine
def to_antennas(factors: Any, k: int, hop: Rows, out: Rows, given: Rows, rows: int, columns: int) -> None:
    """out = given [rows, columns] @ hop.T, as in `to_paths`."""
    rank, first, n_antennas, direct = (
        factors.ranks[k],
        k * factors.max_rank,
        factors.n_antennas,
        factors.direct,
    )
    if not rank:
        dots(out, given, hop, rows, n_antennas, columns)
        return
    dots(factors.thin, given, factors.at_paths + first, rows, rank, factors.n_paths)
    matmul(out, factors.thin, factors.at_antennas + first, rows, rank, n_antennas)
    if columns > direct:
        direct_hop = factors.direct_hop + k * factors.n_direct
        matmul(factors.scratch, beyond(given, direct), direct_hop, rows, columns - direct, n_antennas)
        combine(out, 1.0, out, 1.0, factors.scratch, rows, n_antennas)
