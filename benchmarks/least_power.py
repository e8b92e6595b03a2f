"""How close `least_power` comes to the known optima, and what it costs in solves.

python -m benchmarks.least_power
"""

import argparse
import math

import numpy as np
import torch

import risbf_torch as rb
from benchmarks.harness import median_seconds, print_table
from risbf_torch.scenarios import Scenario, preset
from tests.reference_least_power import fixed_point_db, rank_one_db

# The scenario, each user's target, the streams and the bits.
CASES: dict[str, tuple[Scenario, float, int, int | None]] = {
    "One user, first hop of rank one": (preset("rician", n_rx=1, rice_factor=math.inf), 6.0, 1, None),
    "One user, 4 streams (`fig3`)": (preset("fig3"), 20.0, 4, 2),
    "3 single-antenna users (`pilots`)": (preset("pilots"), 2.0, 1, None),
    "4 single-antenna users, 4 antennas": (preset("rayleigh", n_users=4, n_tx=4, n_rx=1), 6.0, 1, 2),
    "8 single-antenna users, 4 antennas": (preset("rayleigh", n_users=8, n_tx=4, n_rx=1), 0.8, 1, 1),
    "3 users, 2 streams each": (preset("rayleigh", n_users=3, n_rx=2), 6.0, 2, 2),
    "4 users, 8 subcarriers": (preset("rayleigh", n_users=4, n_rx=1, n_subcarriers=8), 3.0, 1, 1),
}


def optimum_db(channels: rb.Channels, found: rb.Solution, target: float) -> np.ndarray | None:
    """The least power where it is known: for any phases with one user, and for those found with several."""
    exact = channels.to(torch.complex128)
    if channels.n_rx > 1 or channels.wideband:
        return None
    if not channels.multiuser:
        return rank_one_db(*(hop.numpy() for hop in exact.hops), target)
    return np.array([fixed_point_db(h, [target] * len(h)) for h in exact.matrix(found.phi)[:, :, 0].numpy()])


def measure(
    scenario: Scenario, target: float, n_streams: int, bits: int | None, count: int, rounds: int
) -> list[str]:
    channels, utility = scenario.draw(count, seed=1), "min" if scenario.n_users else "sum"
    found = rb.least_power(channels, target, n_streams, bits)
    miss = (rb.user_rates(channels, found.precoder, found.phi, found.snr_db) - target).abs().max()
    optimum = optimum_db(channels, found, target)
    gap = "" if optimum is None else f"{abs(found.snr_db.numpy() - optimum).max():.4f}"
    seconds = median_seconds(
        {
            "least power": lambda: rb.least_power(channels, target, n_streams, bits),
            "solve": lambda: rb.solve(channels, found.snr_db, n_streams, bits, "unfolded", utility=utility),
        },
        rounds,
    )
    return [
        f"{found.snr_db.mean():.2f}",
        f"{miss:.0e}",
        gap,
        f"{seconds['least power'] / seconds['solve']:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="channels in each case")
    parser.add_argument("--rounds", type=int, default=3, help="timings of each job")
    args = parser.parse_args()
    header = ["Case", "Mean `snr_db`", "Largest miss (bit/s/Hz)", "Largest gap (dB)", "Time in solves"]
    rows = [[name, *measure(*case, args.count, args.rounds)] for name, case in CASES.items()]
    print_table(f"least_power on {args.count} channels", header, rows)


if __name__ == "__main__":
    main()
