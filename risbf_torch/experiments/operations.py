"""The paper's complexity formulas (its Section III-C), at the iteration counts that we measure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from risbf_torch.experiments.rows import ResultRow

HEADER = ("panel", "curve", "iterations", "multiplications")
# The sizes of Fig. 4.
_TX, _RX, _STREAMS, _BITS, _STATES = 64, 16, 2, 1, 2


def multiplications(curve: str, n_ris: int, iterations: float) -> float | None:
    """Complex multiplications, or None for a method that the paper does not count."""
    channel = _RX * _TX * n_ris
    if curve == "DA-CBPG":
        return iterations * (_RX * _TX * _STREAMS + n_ris * _STATES + _BITS * _STATES + channel)
    if curve == "quantised PGM":
        return iterations * (_RX**3 + _RX**2 * _TX + _RX * _TX**2 + channel + _TX**3)
    if curve == "successive refinement":
        # Our iteration is a sweep; the paper's is a visit to one element.
        return _RX**2 * _TX + iterations * n_ris * (_RX * _TX**2 * _STATES + channel)
    return None


def table(rows: Sequence[ResultRow], power_dbm: float) -> Iterator[tuple[str, str, float, float]]:
    """The counts of Fig. 4's `rows` at one power."""
    for row in rows:
        count = multiplications(row.curve, int(row.panel.split()[0]), row.iterations)
        if row.x == power_dbm and count is not None:
            yield row.panel, row.curve, row.iterations, count
