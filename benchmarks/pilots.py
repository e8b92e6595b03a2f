"""Rates from pilots, always on the true channels: the tables and the plot of docs/pilots.md.

python -m benchmarks.pilots {rates,sparse,two_hops,suits,speed} [--seed 1] [--out results/pilots]
python -m benchmarks.pilots {outside,cup} --data FOLDER     # other people's channels
python -m benchmarks.pilots rebuild                         # the shipped prior
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import risbf_torch as rb
from benchmarks.cases import ROWS, solver, stack, weights
from benchmarks.harness import in_new_process, peak_megabytes, print_table
from risbf_torch.experiments import plots
from risbf_torch.priors.files import shipped_path
from tests import reference_pilots

N_PATTERNS = (1, 2, 3, 5, 10, 40)
BENCHMARK = rb.scenarios.preset("pilots")
PAPER_ARRAYS = rb.priors.Sparse(ris=(16, 16), tx=(8, 8), rx=(4, 4))


class Link(NamedTuple):
    """True channels, with the solver and the SNRs to use on them."""

    truth: rb.Channels
    solve: Callable[[rb.Channels], rb.Solution]
    snr_db: float
    pilot_snr_db: float
    weights: Any = None

    def known(self) -> float:
        return float(self.solve(self.truth).rate.mean())

    def solution(self, patterns: torch.Tensor, prior: Any, seed: int, **options: Any) -> rb.Solution:
        observed = rb.scenarios.observe(self.truth, patterns, self.pilot_snr_db, seed)
        options = {"pilot_snr_db": self.pilot_snr_db, "direct": self.truth.h_sd is not None} | options
        kind = {"wideband": self.truth.wideband, "multiuser": self.truth.multiuser}
        return self.solve(rb.estimate_channels(patterns, observed, prior=prior, **kind, **options))

    def delivered(self, solution: rb.Solution) -> float:
        rates = rb.achievable_rate(
            self.truth, solution.precoder, solution.phi, self.snr_db, weights=self.weights
        )
        return float(rates.mean())

    def share(self, panel: rb.Panel, count: int | None, prior: Any, seed: int, known: float) -> str:
        """Of the rate with known channels, with a star if the estimator warned."""
        pilots = rb.design_pilots(
            panel, self.truth.n_ris, count, prior=prior, pilot_snr_db=self.pilot_snr_db, seed=seed
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            rate = self.delivered(self.solution(pilots.patterns, prior, seed))
        return f"{rate / known:.1%}" + " \\*" * bool(caught)


def rates(args: argparse.Namespace) -> None:
    """The published benchmark, on the channels of its NumPy generator."""
    hops = reference_pilots.draw(args.count or 2000, np.random.default_rng(args.seed))
    truth, panel = rb.Channels(*hops, multiuser=True).to(torch.complex64), rb.Panel(None)
    solve = partial(rb.solve, snr_db=reference_pilots.SNR_DB, panel=panel, method="unfolded")
    link = Link(truth, solve, reference_pilots.SNR_DB, BENCHMARK.pilot_snr_db)

    def designed(prior: Any, count: int) -> float:
        return link.delivered(
            link.solution(rb.design_pilots(panel, 100, count, prior=prior).patterns, prior, args.seed)
        )

    def random(prior: Any, count: int) -> float:
        """A few random patterns can be lucky, so each 20th of the channels gets its own."""
        found = []
        for seed in range(20):
            part = link._replace(truth=truth[seed::20])
            patterns = rb.design_pilots(panel, 100, count, random=True, seed=seed).patterns
            found.append(part.delivered(part.solution(patterns, prior, 20 * args.seed + seed)))
        return float(np.mean(found))

    priors = {"Learned prior": rb.priors.load("pilots"), "Linear MMSE": rb.priors.linear_mmse(BENCHMARK)}
    curves = {
        f"{name}, {kind.__name__} patterns": [kind(prior, count) for count in N_PATTERNS]
        for name, prior in priors.items()
        for kind in (designed, random)
    }
    for name, published in reference_pilots.PUBLISHED.items():
        curves[f"Published {name}, random patterns"] = [published[count] for count in N_PATTERNS]
    known = link.known()
    rows = [[name, *(f"{rate:.2f}" for rate in curve)] for name, curve in curves.items()]
    print_table(
        f"Sum rate in bit/s/Hz; {known:.2f} with known channels", ["Patterns", *map(str, N_PATTERNS)], rows
    )

    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.axhline(known, color="black", linewidth=1, label="Known channels")
    for index, (name, curve) in enumerate(curves.items()):
        style = plots.style(index) | {"linestyle": ":" if name.startswith("Published") else "-"}
        axes.plot(N_PATTERNS, curve, label=name, **style)
    axes.set(xscale="log", xlabel="pilot patterns", ylabel="sum rate on the true channels (bit/s/Hz)")
    axes.set_title("3 users, 8 antennas, 100 elements with continuous phases")
    axes.set_xticks(N_PATTERNS, map(str, N_PATTERNS))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize=9)
    plots.save(figure, args.out / "pilots_priors.png")


def _row_link(name: str, count: int, seed: int, pilot_snr_db: float, method: str) -> Link:
    row = ROWS[name]
    return Link(
        stack(row, row.links(count, seed)), solver(row, method), row.snr_db, pilot_snr_db, weights(row)
    )


def sparse(args: argparse.Namespace) -> None:
    """The paper's channels from random 1-bit patterns."""
    rows = []
    cases = [
        ("fig4-256-1bit", 10, 8),
        ("fig4-256-1bit", 10, 16),
        ("fig4-256-1bit", 0, 16),
        ("fig3-256-2bit", 20, 16),
    ]
    for name, extra_db, count in cases:
        link = _row_link(name, args.count or 100, args.seed, ROWS[name].snr_db + extra_db, "search")
        patterns = rb.design_pilots(rb.Panel(1), 256, count, random=True, seed=args.seed).patterns
        solution, known = link.solution(patterns, PAPER_ARRAYS, args.seed), link.known()
        found = link.delivered(solution), float(solution.expected_rate.mean())
        rows.append([f"`{name}`", extra_db, count, *(f"{rate / known:.1%}" for rate in found)])
    header = ["Case", "`pilot_snr_db` less `snr_db`", "Patterns", "Delivered", "Expected"]
    print_table("Sparse: shares of the search's rate with known channels", header, rows)


def two_hops(args: argparse.Namespace) -> None:
    """Several users in rich scattering, from the default orthogonal patterns."""
    rows = []
    for name in ("miso-25dB-2bit", "crowded-1bit", "mimo-2bit"):
        link = _row_link(name, args.count or 200, args.seed, 10.0, "unfolded")
        patterns = rb.design_pilots(rb.Panel(ROWS[name].bits), ROWS[name].n_ris).patterns
        plain = link.solution(patterns, None, args.seed, pilot_snr_db=None)
        ours = link.solution(patterns, rb.priors.TwoHops(), args.seed)
        found = [
            link.known(),
            plain.rate.mean(),
            link.delivered(plain),
            link.delivered(ours),
            ours.expected_rate.mean(),
        ]
        rows.append([f"`{name}`", *(f"{rate:.1f}" for rate in found), f"{found[3] / found[2] - 1:.1%}"])
    header = [
        "Case",
        "Known channels",
        "Least squares claims",
        "and delivers",
        "`TwoHops` delivers",
        "and expects",
    ]
    print_table("bit/s/Hz, with pilot_snr_db=10", [*header, "Gain"], rows)


def suits(args: argparse.Namespace) -> None:
    """Every prior on three kinds of channel, with 2-bit panels and small arrays."""
    small = {"n_tx": (2, 4), "n_rx": (2, 2), "n_ris": (8, 8)}
    cases = {
        "Users in a known area (`pilots`)": (BENCHMARK, 105.0, BENCHMARK.pilot_snr_db),
        "A few paths at any angles (`fig4`)": (rb.scenarios.preset("fig4", **small), 125.0, 140.0),
        "Rich scattering (`rayleigh`)": (rb.scenarios.preset("rayleigh", **small), -21.0, -16.0),
    }
    rows, panel = [], rb.Panel(2)
    for name, (scenario, snr_db, pilot_snr_db) in cases.items():
        solve = partial(rb.solve, snr_db=snr_db, panel=panel, method="unfolded")
        link = Link(scenario.draw(args.count or 200, args.seed), solve, snr_db, pilot_snr_db)
        priors = [
            rb.priors.named(word, scenario) for word in ("linear_mmse", "learned", "sparse", "two_hops")
        ]
        known = link.known()
        blind = float(solve(link.truth, method="random").rate.mean()) / known
        for count in (8, rb.design_pilots(panel, link.truth.n_ris).patterns.shape[0]):
            plain = link.share(panel, count, None, args.seed, known) if count > 8 else "too few"
            rows.append(
                [
                    name,
                    count,
                    f"{blind:.1%}",
                    plain,
                    *(link.share(panel, count, p, args.seed, known) for p in priors),
                ]
            )
    header = [
        "Channels",
        "Patterns",
        "Random RIS",
        "Least squares",
        "Linear MMSE",
        "Learned",
        "`Sparse`",
        "`TwoHops`",
    ]
    print_table("Shares of the rate with known channels; * warned", header, rows)


def outside(args: argparse.Namespace) -> None:
    """Sparse on a ray-traced street and on SimRIS, each over 8 draws of the patterns and the noise."""
    street = rb.read_channels(args.data / "sionna_rt_street.npz", wideband=True)
    indoor = rb.read_channels(args.data / "simris_indoor.mat")
    cases = {
        "Street": (street, 115.0),
        "Street, no direct link": (street.with_parts(h_sd=None), 115.0),
        "Indoor": (indoor, 130.0),
        "Indoor, no direct link": (indoor.with_parts(h_sd=None), 130.0),
    }
    rows, panel = [], rb.Panel(2)
    for name, (truth, snr_db) in cases.items():
        solve = partial(rb.solve, snr_db=snr_db, n_streams=2, panel=panel, method="search")
        link, prior = (
            Link(truth, solve, snr_db, snr_db + 10),
            rb.priors.Sparse((8, 8), truth.n_tx, truth.n_rx),
        )
        known = link.known()
        found = [float(solve(truth, method="random").rate.mean())]
        for own, count in (
            (prior, 4),
            (prior, 8),
            (prior, 16),
            (prior, 68),
            (None, 68),
            (rb.priors.TwoHops(), 68),
        ):
            drawn = [
                (rb.design_pilots(panel, 64, count, prior=own, seed=seed).patterns, own, seed)
                for seed in range(8)
            ]
            found.append(np.mean([link.delivered(link.solution(*each)) for each in drawn]))
        rows.append([name, f"{known:.2f}", *(f"{rate / known:.1%}" for rate in found)])
    header = [
        "Channels",
        "Known (bit/s/Hz)",
        "Random RIS",
        *(f"`Sparse`, {count}" for count in (4, 8, 16, 68)),
    ]
    print_table(
        "Shares of the known rate, by patterns", [*header, "Least squares, 68", "`TwoHops`, 68"], rows
    )


def cup(args: argparse.Namespace) -> None:
    """The IEEE Signal Processing Cup 2021: 25 users, 64 columns and 500 subcarriers, from 128 patterns."""
    data, best_known = np.load(args.data / "spcup_2021.npz"), 11.454
    taps = (np.fft.fft(data[f"{name}_taps"], 500, axis=1)[..., None, None] for name in ("cascaded", "direct"))
    truth, panel = rb.Channels.from_cascaded(*taps, wideband=True), rb.Panel(states=data["states"])
    solve = partial(rb.solve, snr_db=125.0, panel=panel, method="search")
    cases: dict[str, tuple[bool, Any, int | None]] = {
        "Random": (True, None, None),
        "Random, `n_taps=20`": (True, None, 20),
        "Orthogonal, `n_taps=20`": (False, None, 20),
        "Orthogonal, `TwoHops`": (False, rb.priors.TwoHops(), None),
    }
    rows = []
    for name, (random, prior, n_taps) in cases.items():
        patterns, cells = rb.design_pilots(panel, 64, 128, random=random, seed=args.seed).patterns, []
        for link in (Link(truth, solve, 125.0, level) for level in (125.0, 105.0, 95.0)):
            with warnings.catch_warnings(action="ignore"):  # that weak pilots explain little
                solution = link.solution(patterns, prior, args.seed, n_taps=n_taps, pilot_snr_db=None)
            cells.append(f"{link.delivered(solution) / best_known:.1%}")
        rows.append([name, *cells])
    print_table(
        "Shares of the best known rate", ["128 patterns, with an SNR of", "125 dB", "105 dB", "95 dB"], rows
    )


def _timed(job: Callable[[], object], rounds: int = 1) -> np.ndarray:
    """The median seconds that `job` takes on the clock, and of CPU time."""
    times = []
    for _ in range(rounds):
        start = np.array([time.perf_counter(), time.process_time()])
        job()
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return np.median(times, 0)


def _times() -> list[list[str]]:
    prior, peaks = rb.priors.load("pilots"), []
    learning = _timed(lambda: peaks.append(peak_megabytes(lambda: rb.priors.learn(BENCHMARK))))
    designing = _timed(lambda: rb.design_pilots(rb.Panel(None), 100, 10, prior=prior))
    rows = [
        [f"Learning the benchmark's prior, in {peaks[0]:.0f} MB", *(f"{t:.0f} s" for t in learning)],
        ["Designing 10 patterns with it", *(f"{t:.1f} s" for t in designing)],
    ]
    cases = [
        ("An estimate with it", BENCHMARK.draw(500), prior, 10, 120.0),
        ("An estimate with it", BENCHMARK.draw(500), prior, 40, 120.0),
        ("A `Sparse` estimate of `fig4`", rb.scenarios.preset("fig4").draw(32), PAPER_ARRAYS, 16, 125.0),
    ]
    for name, truth, own, count, level in cases:
        patterns = rb.design_pilots(rb.Panel(1), truth.n_ris, count, random=True).patterns
        observed = rb.scenarios.observe(truth, patterns, level)
        job = partial(
            rb.estimate_channels, patterns, observed, multiuser=truth.multiuser, prior=own, pilot_snr_db=level
        )
        cells = [f"{t / len(truth) * 1e3:.2g} ms" for t in _timed(job, 3)]
        rows.append([f"{name} from {count} patterns, for each channel of a batch", *cells])
    return rows


def speed(args: argparse.Namespace) -> None:
    print_table(f"Cores: {args.cores}", ["Job", "Time", "CPU time"], in_new_process(args.cores, _times))


def rebuild(args: argparse.Namespace) -> None:
    rb.priors.learn(BENCHMARK, seed=0).save(shipped_path("pilots"))
    print(f"wrote {shipped_path('pilots')}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (rates, sparse, two_hops, suits, outside, cup, speed, rebuild)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, help="channels for each figure")
    parser.add_argument("--cores", type=int, default=2, help="for speed")
    parser.add_argument("--data", type=Path, default=Path("."), help="the folder with other people's files")
    parser.add_argument("--out", type=Path, default=Path("results/pilots"))
    options = parser.parse_args()
    jobs[options.job](options)
