"""The cases that rates and speeds are quoted on, as the two NumPy references draw them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import risbf_torch as rb
from tests import reference, reference_users

ROWS: dict[str, Any] = reference.ROWS | reference_users.ROWS


def has_users(row: Any) -> bool:
    return isinstance(row, reference_users.Row)


def stack(row: Any, links: list[reference.Link]) -> rb.Channels:
    parts = (np.stack(hop).astype(np.complex64) for hop in zip(*links, strict=True))
    return rb.Channels(*parts, multiuser=has_users(row))


def weights(row: Any) -> np.ndarray | None:
    return row.weights if has_users(row) else None


def solver(row: Any, method: str, **options: Any) -> Callable[[rb.Channels], rb.Solution]:
    problem = {"snr_db": row.snr_db, "n_streams": row.n_streams, "bits": row.bits, "weights": weights(row)}
    return partial(rb.solve, **problem, method=method, **options)


def reference_rate(row: Any, link: reference.Link, method: str = "dacbpg") -> float:
    """The rate of one link under a method of the references."""
    if not has_users(row):
        return reference.dacbpg(link, row.snr_db, row.n_streams, row.bits).rate
    result = getattr(reference_users, method)(link, row.snr_db, row.n_streams, row.bits, row.weights)
    return float(row.weights @ result.rates)
