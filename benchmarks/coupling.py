"""Coupled and STAR panels: rates against the references, time and memory, and what ignoring coupling costs.

python -m benchmarks.coupling [rates] [star] [speed] [large] [spacing] [--seed 1] [--out results/coupling]
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import risbf_torch as rb
from benchmarks.harness import median_seconds, peak_megabytes, print_table
from risbf_torch.core.rates import scored
from risbf_torch.core.star import PROTOCOLS
from risbf_torch.experiments import plots
from tests import reference_coupling, reference_users, star_optimum

# Mean bit/s/Hz on 30 links of seed 1: the reference's element-wise search, and the best known.
TARGETS = {
    "siso-half-1bit": (5.827, 6.087),
    "mimo-quarter-2bit": (10.566, 10.895),
    "users-half-1bit": (29.923, 30.511),
    "users-quarter-2bit": (25.092, 25.928),
}
OURS = ("exact", "unfolded", "search")
CASES = {"one user, two streams": ({}, 5.0, 2), "four users": ({"n_users": 4, "n_rx": 1}, 15.0, 1)}


def rates(seed: int, _: Path) -> None:
    lines, error = [], 0.0
    for name, row in reference_coupling.ROWS.items():
        links, coupling = row.links(30, seed), row.coupling
        hops = map(np.stack, zip(*links, strict=True))
        channels = rb.Channels(*hops, multiuser=True, coupling=coupling).to(torch.complex64)
        solve = partial(rb.solve, snr_db=row.snr_db, n_streams=row.n_streams, bits=row.bits)
        blind = solve(channels.with_coupling(None), method="search")
        found = [solve(channels, method=method) for method in OURS]
        for solution in found:
            for link, each in zip(links, solution, strict=True):
                h = reference_coupling.effective(link, coupling, each.phi.numpy())
                direct = (0 * link[0], link[1], h)
                true = reference_users.user_rates(direct, each.precoder.numpy(), each.phi.numpy(), row.snr_db)
                error = max(error, abs(true.sum() - each.rate.item()))
        means = [s.rate.mean() for s in (blind, scored(blind, channels, row.snr_db), *found)]
        known = [f"{rate:.3f}" if seed == 1 else "" for rate in TARGETS[name]]
        lines.append([f"`{name}`", *(f"{rate:.3f}" for rate in means), *known])
    header = ["Case", "Ignored, claimed", "Ignored, delivered", *OURS, "Element-wise", "Best known"]
    print_table(f"bit/s/Hz, within {error:.1g} of the reference's channel", header, lines)


def star(seed: int, _: Path) -> None:
    lines, rng = [], np.random.default_rng(seed)
    for protocol in PROTOCOLS:
        for n_tx in (1, 4):
            hops = (
                rng.standard_normal((50, *shape, 2)) @ [1, 1j] / 2**0.5 for shape in ((6, n_tx), (2, 1, 6))
            )
            channels, panel = (
                rb.Channels(*hops, multiuser=True, behind=[False, True]),
                rb.Panel.star(protocol),
            )
            best = star_optimum.fairest_rates(channels, panel, 5.0)
            found = [rb.solve(channels, 5.0, method=m, panel=panel, utility="min") for m in OURS]
            least = [solution.user_rates.amin(-1).numpy() for solution in found]
            shares = [f"{x.mean() / best.mean():.1%} ({(x / best).min():.0%})" for x in least]
            lines.append([f"`{protocol}`", n_tx, *shares])
    title = "The weaker user's rate over that of brute force: the mean (and the worst of 50 channels)"
    print_table(title, ["Protocol", "Antennas", *OURS], lines)


def speed(seed: int, _: Path) -> None:
    lines = []
    for name, (sizes, snr_db, n_streams) in CASES.items():
        for n_ris, count in ((64, 100), (256, 10)):
            channels = rb.scenarios.preset("coupled", n_ris=n_ris, **sizes).draw(count, seed)
            job = partial(rb.solve, channels, snr_db, n_streams, 2, "unfolded")
            lines.append([name, n_ris, count, f"{1e3 * median_seconds({0: job}, 2)[0] / count:.1f}"])
    print_table("`unfolded`, 2 bits", ["Case", "Elements", "Batch", "ms for each channel"], lines)


def large(seed: int, _: Path) -> None:
    lines = []
    for n_ris, count in ((64, 1000), (64, 4000), (256, 50), (256, 200), (1024, 2), (2304, 1)):
        channels = rb.scenarios.preset("coupled", n_ris=n_ris).draw(count, seed)
        start = time.process_time()
        megabytes = peak_megabytes(partial(rb.solve, channels, 5.0, 2, 2, "unfolded"))
        lines.append([n_ris, count, f"{(time.process_time() - start) / count:.3g}", f"{megabytes:.0f}"])
    print_table(
        "`unfolded`, one user", ["Elements", "Batch", "CPU seconds for each channel", "Peak MB"], lines
    )


def spacing(seed: int, out: Path) -> None:
    spacings, figure = [0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6], Figure(figsize=(8.5, 4), layout="constrained")
    labels = (
        "coupling ignored: claimed",
        "coupling ignored: delivered",
        "coupling ignored, then a new precoder",
        "coupled model",
    )
    for axes, (name, (sizes, snr_db, n_streams)) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        lines = []
        for each in spacings:
            channels = rb.scenarios.preset("coupled", spacing=each, **sizes).draw(30, seed)
            blind, aware = (
                rb.solve(c, snr_db, n_streams, 2, "unfolded")
                for c in (channels.with_coupling(None), channels)
            )
            found = blind, scored(blind, channels, snr_db), rb.precode(channels, blind.phi, snr_db, n_streams)
            lines.append([solution.rate.mean().item() for solution in (*found, aware)])
        for index in (3, 2, 1, 0):
            axes.plot(spacings, np.array(lines)[:, index], label=labels[index], **plots.style(3 - index))
        axes.set(xlabel="element spacing (wavelengths)", ylabel="rate (bit/s/Hz)", title=name)
        axes.grid(alpha=0.3)
        rows = [[each, *(f"{rate:.2f}" for rate in line)] for each, line in zip(spacings, lines, strict=True)]
        print_table(name, ["Spacing", *labels], rows)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    plots.save(figure, out / "coupling.png")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (rates, star, speed, large, spacing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=", ".join(jobs))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/coupling"))
    args = parser.parse_args()
    if unknown := set(args.jobs) - set(jobs):
        parser.error(f"the jobs are {', '.join(jobs)}; got {', '.join(unknown)}")
    for name in args.jobs:
        jobs[name](args.seed, args.out)
