"""Look for poor answers with several users: below a static RIS, or lower with more power or more bits.

`benchmarks.soundness` runs this. Each case is a seeded draw of sizes, utility and band.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import risbf_torch as rb

METHODS = ("exact", "unfolded", "search")
UTILITIES, BANDS = ("sum", "min", "log"), ("narrow", "flat", "selective")
# (users, antennas of each, streams of each, transmit antennas): from half to 4 times as many streams.
SIZES = ((4, 1, 1, 8), (4, 1, 1, 4), (8, 1, 1, 4), (3, 2, 2, 2), (4, 2, 2, 2), (4, 1, 1, 1), (4, 4, 4, 8))
# Each scenario's snr_db for about 10 dB at the receiver. The cases add up to 40 dB to it.
SNR_DB = {"rayleigh": -12.0, "rician": -12.0, "fig4": 140.0}
EXTRA_DB, BITS = (0, 10, 20, 40), (1, 2, 3, 8)
ALLOWED_FALL = 0.01
# The channels in the mean of each case. Local optima move a single channel's rate by up to a tenth.
COUNT = 24


class Case(NamedTuple):
    name: str
    channels: rb.Channels
    snr_db: float
    n_streams: int
    utility: str


def random_case(seed: int, count: int = COUNT) -> Case:
    """Nine seeds in a row have every utility on every kind of band."""
    rng = np.random.default_rng(seed)
    utility, band = UTILITIES[seed % 3], BANDS[seed // 3 % 3]
    n_users, n_rx, n_streams, n_tx = SIZES[rng.integers(len(SIZES))]
    name, n_ris = str(rng.choice(list(SNR_DB))), int(rng.choice([16, 64, 100]))
    sizes: dict[str, Any] = {"n_users": n_users, "n_rx": n_rx, "n_tx": n_tx, "n_ris": n_ris}
    channels = rb.scenarios.preset(name, **sizes, n_subcarriers=4 if band == "selective" else None)
    drawn = channels.draw(count, seed)
    if band == "flat":
        hops = (hop[:, None].expand(-1, 4, *hop.shape[1:]) for hop in drawn.hops)
        drawn = rb.Channels(*hops, wideband=True, multiuser=True)
    return Case(f"{name} {sizes} x{n_streams} {utility} {band}", drawn, SNR_DB[name], n_streams, utility)


def mean_utility(case: Case, method: str, extra_db: float, bits: int) -> float:
    """In bit/s/Hz: the sum, the least or the geometric mean of the users' rates."""
    solution = rb.solve(
        case.channels, case.snr_db + extra_db, case.n_streams, bits, method, utility=case.utility
    )
    rates = solution.user_rates
    values = {"sum": rates.sum(-1), "min": rates.amin(-1), "log": rates.log().mean(-1).exp()}
    return float(values[case.utility].mean())


def faults(case: Case, methods: tuple[str, ...] = METHODS) -> Iterator[str]:
    """A sentence for each poor answer in the mean of `case`."""
    static = [mean_utility(case, "static", extra, 1) for extra in EXTRA_DB]
    for method in methods:
        by_power = [mean_utility(case, method, extra, 1) for extra in EXTRA_DB]
        by_bits = [by_power[2], *(mean_utility(case, method, EXTRA_DB[2], bits) for bits in BITS[1:])]
        for extra, ours, theirs in zip(EXTRA_DB, by_power, static, strict=True):
            if ours < theirs * (1 - 1e-5):
                yield f"{method} at +{extra} dB has {ours:.3f}, and a static RIS {theirs:.3f}"
        for what, values in (("power", by_power), ("bits", by_bits)):
            if any(
                later < (1 - ALLOWED_FALL) * earlier for earlier, later in itertools.combinations(values, 2)
            ):
                yield f"{method} falls with more {what}: {', '.join(f'{value:.3f}' for value in values)}"
