"""`risbf solve --least-power`: the power that rate targets need, beside what the baselines need."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from risbf_torch.cli import options
from risbf_torch.cli.results import Results
from risbf_torch.core.rates import scored
from risbf_torch.experiments.knowledge import Knowledge
from risbf_torch.experiments.methods import WITH_EFFORT, Setup
from risbf_torch.experiments.progress import progress
from risbf_torch.experiments.supply import Supply, longest_chunk
from risbf_torch.solvers.least_power import least_power
from risbf_torch.statistics import mean_and_interval

_SHORTFALL = 1e-3  # bit/s/Hz, the accuracy of `least_power`


def check_flags(args: argparse.Namespace) -> None:
    """Refuse the flags that have no meaning when the power is what is sought."""
    options.refuse(args, ("snr_db", "tx_power_dbm"), "cannot go with --least-power, which finds the power")
    options.refuse(
        args, ("weights", "utility"), "cannot go with --least-power; give each user a target instead"
    )
    options.refuse(args, ("checkpoint", "plot"), "cannot go with --least-power")
    if args.noise_dbm is not None and not math.isfinite(args.noise_dbm):
        raise ValueError(f"--noise-dbm must be a finite number, got {args.noise_dbm}")


def run(
    args: argparse.Namespace, methods: Mapping[str, str], supply: Supply, setup: Setup, knowledge: Knowledge
) -> None:
    """Print the least power of each of `methods`, {label: name}, and write the first one's solution."""
    method, n_users = next(iter(methods)), setup.n_users or 1
    if len(args.least_power) not in (1, n_users):
        raise ValueError(
            f"--least-power must be one rate, or one for each of the {options.counted(n_users, 'user')}; "
            f"got {len(args.least_power)}"
        )
    if not any(rate > 0 for rate in args.least_power):
        raise ValueError(f"--least-power needs a rate above 0, got {args.least_power}")
    targets = torch.tensor(args.least_power, dtype=torch.float64).squeeze()
    results, n_delivered = Results(args, supply, setup), 0
    snr_db = {label: torch.empty(supply.count, dtype=torch.float64) for label in methods}
    shared: dict[str, Any] = {"panel": setup.panel, "seed": setup.seed, "backend": setup.backend or "auto"}
    with progress(supply.count, method) as advance:
        for first, truth in supply.chunks(longest_chunk([method])):
            seen = knowledge.seen(truth, supply, first)
            for label, name in methods.items():
                effort = args.effort if name in WITH_EFFORT else None
                found = least_power(seen, targets, setup.n_streams, method=name, effort=effort, **shared)
                assert found.snr_db is not None
                snr_db[label][first : first + len(truth)] = found.snr_db
                if label == method:
                    # Where no power meets the targets the precoder is 0, so any finite power scores it.
                    found = scored(found, truth, found.snr_db.nan_to_num(0, 0, 0))
                    rates = found.rate[:, None] if found.user_rates is None else found.user_rates
                    n_delivered += int((rates >= targets - _SHORTFALL).all(1).sum())
                    results.add(first, found)
            advance(len(truth))
    _print(args, snr_db)
    if knowledge != Knowledge():
        print(f"On the true channels, {method} meets every target on {n_delivered} of {supply.count}.")
    with options.writing():
        results.write(method=method, targets=args.least_power, utility=None, **knowledge.record())


def _print(args: argparse.Namespace, snr_db: dict[str, Tensor]) -> None:
    rates = ", ".join(f"{rate:g}" for rate in args.least_power)
    print(
        f"The least snr_db for {rates} bit/s/Hz, as a mean in dB over the channels where any power is enough:"
    )
    noise_dbm = options.noise_dbm(args)
    for label, values in reversed(snr_db.items()):
        met = values[values.isfinite()]
        mean, interval = mean_and_interval(met) if len(met) else (math.inf, math.nan)
        line = f"  {label:12} {mean:8.3f} dB" + ("" if math.isnan(interval) else f"  (± {interval:.3f}, 95%)")
        line += f"  {mean + noise_dbm:.3f} dBm" if len(met) and noise_dbm is not None else ""
        print(f"{line}  on {len(met)} of {len(values)}")
