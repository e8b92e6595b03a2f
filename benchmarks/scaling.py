"""How the cost grows with each size, and where the time goes.

python -m benchmarks.scaling [SECTION ...]
"""

import argparse
import contextlib
import itertools
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from functools import partial

import torch

import risbf_torch as rb
from benchmarks.cases import ROWS, stack
from benchmarks.harness import in_new_process, median_seconds, peak_megabytes, print_table
from risbf_torch.scenarios import preset
from tests import reference

ROW = ROWS["fig3-256-2bit"]
SNR_DB = ROW.snr_db
BACKENDS = ("numba", "torch")


def alphabets() -> None:
    links = ROW.links(256)
    channels, rows = stack(ROW, links), []
    for n_streams, bits in itertools.product((1, 2, 4), (1, 2, 3, 4)):
        case = replace(ROW, n_streams=n_streams, bits=bits)

        def plain(row: reference.Row = case) -> object:
            return [reference.dacbpg(link, SNR_DB, row.n_streams, row.bits) for link in links[:12]]

        jobs = {
            "reference": plain,
            "exact": partial(rb.solve, channels, SNR_DB, n_streams, bits),
            "unfolded": partial(rb.solve, channels, SNR_DB, n_streams, bits, "unfolded"),
            "torch": partial(rb.DACBPG(n_streams, bits, backend="torch"), channels, SNR_DB),
            "search": partial(rb.solve, channels[:32], SNR_DB, n_streams, bits, "search"),
        }
        base, *others = (
            t / n for t, n in zip(median_seconds(jobs, 3).values(), (12, 256, 256, 256, 32), strict=True)
        )
        rows.append([n_streams, bits, *(f"{base / each:.1f}" for each in others)])
    header = ["Streams", "Bits", "Exact, kernel", "Unfolded", "Exact, torch", "Search"]
    print_table("Speed-up over the reference, in a batch", header, rows)


def elements() -> None:
    rows, sizes = [], {256: 256, 2601: 64, 10_000: 16}
    for backend in BACKENDS:
        model = rb.DACBPG(2, 2, n_layers=20, tolerance=0, backend=backend)
        jobs = {n: partial(model, preset("fig3", n_ris=n).draw(count), SNR_DB) for n, count in sizes.items()}
        times = [t / sizes[n] / 20 for n, t in median_seconds(jobs, 5).items()]
        rows.append([backend, *(f"{1e6 * t:.1f} ({t / times[0]:.1f}x)" for t in times)])
    print_table(
        "Microseconds for each of 20 iterations", ["Back end", *(f"{n} elements" for n in sizes)], rows
    )


def _memory(backend: str, count: int, n_subcarriers: int | None) -> float:
    """Megabytes beyond the inputs and the outputs."""
    channels = preset("fig3", n_subcarriers=n_subcarriers).draw(count)
    model, kept = rb.DACBPG(2, 2, backend=backend), []
    model(preset("rician").draw(2), 0.0)  # loads the code
    peak = peak_megabytes(lambda: kept.append(model(channels, SNR_DB)))
    return peak - sum(value.nbytes for value in vars(kept[0]).values() if value is not None) / 1e6


def subcarriers() -> None:
    rows, sizes = [], (64, 640)
    for backend in BACKENDS:
        model = rb.DACBPG(2, 2, n_layers=20, tolerance=0, backend=backend)
        jobs = {k: partial(model, preset("fig3", n_subcarriers=k).draw(4), SNR_DB) for k in sizes}
        times = [f"{1e3 * t / 4:.1f}" for t in median_seconds(jobs, 1).values()]
        rows.append([backend, *times, *(f"{in_new_process(2, _memory, backend, 4, k):.0f}" for k in sizes)])
    header = ["Back end", *(f"{unit}, {k} subcarriers" for unit in ("ms", "MB") for k in sizes)]
    print_table("Time for each channel (20 iterations), and working memory of 4", header, rows)


def memory() -> None:
    counts = (1000, 10_000)
    rows = [[b, *(f"{in_new_process(2, _memory, b, n, None):.1f}" for n in counts)] for b in BACKENDS]
    print_table("MB beyond the inputs and outputs", ["Back end", *(f"{n} channels" for n in counts)], rows)


def startup() -> None:
    solve = "import risbf_torch as rb; rb.solve(rb.scenarios.preset('fig3').draw(1), 115.0, 2, 2)"
    programs = {"import torch": "import torch", "import risbf_torch and solve": solve}
    jobs = {
        name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
        for name, code in programs.items()
    }
    rows = [[name, f"{t:.2f}"] for name, t in median_seconds(jobs, 9).items()]
    print_table("A new process, with the kernel cached", ["Program", "s"], rows)


def _compile(n_users: int | None) -> float:
    channels = preset("fig3", n_users=n_users).draw(1)
    start = time.perf_counter()
    rb.solve(channels, SNR_DB, 2, 2, "search")
    return time.perf_counter() - start


def compiling() -> None:
    with tempfile.TemporaryDirectory() as empty:
        rows = [[n or 1, f"{in_new_process(2, _compile, n, NUMBA_CACHE_DIR=empty):.1f}"] for n in (None, 4)]
    print_table("A first call, with nothing cached", ["Users", "s"], rows)


def panels() -> None:
    plain = preset("rician", n_tx=1, n_rx=1, n_ris=(64, 64), n_subcarriers=100).draw(2)
    columns, hops = rb.Panel(shape=(64, 64), groups="columns"), stack(ROW, ROW.links(64))
    cascaded = rb.Channels.from_cascaded(hops.h_rd.mT[..., None] * hops.h_sr[..., None, :], hops.h_sd)
    searches = {
        "search, 4,096 elements": partial(rb.solve, plain, -40.0, 1, method="search"),
        "the same in 64 columns": partial(rb.solve, plain, -40.0, 1, method="search", panel=columns),
    }
    solves = {
        "exact, 64 channels as hops": partial(rb.solve, hops, SNR_DB, 2, 2),
        "the same, cascaded": partial(rb.solve, cascaded, SNR_DB, 2, 2),
    }
    seconds = median_seconds(searches, 3) | median_seconds(solves, 51)  # short jobs need more rounds
    print_table("Panels", ["Case", "ms"], [[name, f"{1e3 * t:.3g}"] for name, t in seconds.items()])


def cliffs() -> None:
    """Pairs of sizes between which the cost could jump."""

    def job(method: str, snr_db: float, count: int, **sizes: int | None) -> partial[rb.Solution]:
        return partial(rb.solve, preset("rayleigh", n_rx=1, **sizes).draw(count), snr_db, method=method)

    pairs = {
        "search, 4 users: 4,000 and 40,000 elements": [
            job("search", -30.0, 2, n_users=4, n_ris=n) for n in (4000, 40_000)
        ],
        "unfolded, 4 antennas: 30 and 300 users": [
            job("unfolded", -10.0, 4, n_users=n, n_tx=4) for n in (30, 300)
        ],
        "search, 4 users: 25 and 24 elements": [
            job("search", -10.0, 32, n_users=4, n_ris=n) for n in (25, 24)
        ],
    }
    rows = []
    for name, pair in pairs.items():
        first, second = median_seconds(dict(enumerate(pair)), 3).values()
        rows.append([name, f"{1e3 * first:.3g}", f"{1e3 * second:.4g}", f"{second / first:.1f}"])
    print_table("ms for a call", ["Case", "First", "Second", "Ratio"], rows)


def interrupt() -> None:
    """How long a search of one large channel takes to hear Ctrl-C."""
    channels = preset("rayleigh", n_users=4, n_rx=1, n_ris=64, n_subcarriers=3300).draw(1)
    rb.solve(preset("rayleigh", n_users=4, n_rx=1).draw(1), 0.0)
    threading.Timer(1.5, signal.raise_signal, [signal.SIGINT]).start()
    start = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        rb.solve(channels, 10.0, method="search")
    print_table("Ctrl-C", ["s until it is heard"], [[f"{time.perf_counter() - start - 1.5:.2f}"]])


SECTIONS = {
    section.__name__: section
    for section in (alphabets, elements, subcarriers, memory, startup, compiling, panels, cliffs, interrupt)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    for chosen in parser.parse_args().sections or SECTIONS:
        if chosen not in SECTIONS:
            parser.error(f"no section {chosen!r}; choose from {', '.join(SECTIONS)}")
        torch.set_num_threads(2)
        SECTIONS[chosen]()
