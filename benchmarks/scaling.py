"""How the cost grows with each size, and where the time goes.

python -m benchmarks.scaling [SECTION ...]
"""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import risbf_torch as rb
from benchmarks.harness import in_new_process, median_seconds, peak_megabytes, print_table
from benchmarks.speed import ROW, stack
from risbf_torch.scenarios import preset
from tests import reference

SNR_DB = ROW.snr_db
BACKENDS = ("numba", "torch")


def alphabets() -> None:
    links = ROW.links(256)
    channels, rows = stack(links), []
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
        times = [t / sizes[n] / 20 for n, t in median_seconds(jobs, 7).items()]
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
        times = [f"{1e3 * t / 4:.1f}" for t in median_seconds(jobs, 5).values()]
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


def arithmetic() -> None:
    channels, side = stack(ROW.links(512)), 1536
    exact, square = partial(rb.solve, channels, SNR_DB, 2, 2), torch.ones(side, side, dtype=torch.complex64)
    real = square.real.contiguous()
    seconds = median_seconds(
        {"kernel": exact, "complex": lambda: square @ square, "real": lambda: real @ real}, 9
    )
    # Only the products: H at the start, then two with the first hop and at least six with the second.
    n_tx, n_rx, n_paths = channels.n_tx, channels.n_rx, channels.n_ris + channels.n_rx
    products = 512 * n_rx * n_tx + int(exact().iterations.sum()) * 2 * (2 * n_tx + 6 * n_rx)
    ours = 8 * n_paths * products / seconds["kernel"] / 1e9
    best = max(8 * side**3 / seconds["complex"], 2 * side**3 / seconds["real"]) / 1e9
    header = ["Exact mode's products", f"torch.matmul, {side} x {side}", "Share"]
    print_table("GFLOP/s", header, [[f"{ours:.0f}", f"{best:.0f}", f"{ours / best:.0%}"]])


def _compile() -> tuple[float, Counter[str]]:
    start = time.perf_counter()
    rb.solve(preset("fig3").draw(1), SNR_DB, 2, 2)
    seconds = time.perf_counter() - start
    from risbf_torch.kernels.loop import dacbpg

    (assembly,) = dacbpg._dispatcher.inspect_asm().values()
    found = re.findall(r"vfn?m\w+?([sp])[sd]\s.*%(.mm)", assembly)
    return seconds, Counter("scalar" if kind == "s" else register for kind, register in found)


def machine_code() -> None:
    with tempfile.TemporaryDirectory() as empty:
        seconds, counts = in_new_process(2, _compile, NUMBA_CACHE_DIR=empty)
    title = f"The kernel compiles in {seconds:.0f} s. Its x86 fused multiply-adds"
    print_table(title, ["Registers", "Instructions"], counts.most_common())


def drawing() -> None:
    import yaml

    from risbf_torch.training import DataConfig, losses, sources

    settings = {}
    for name in ("fig3", "mixed"):
        with open(f"conf/data/{name}.yaml") as file:
            settings |= yaml.safe_load(file)
    del settings["defaults"]
    source = sources.Drawn(DataConfig(**settings), 0)
    model, rng = rb.DACBPG(2, 1, learnable=True), np.random.default_rng(0)

    def draw() -> list[sources.Sample]:
        return [source[sources.TRAIN, index] for index in range(40)]

    jobs = {
        "draw": draw,
        "autograd": lambda: [losses.autograd_loss(model, each)[0].backward() for each in draw()],
        "smoothed": lambda: [losses.smoothed_loss(model, each, rng)[0].backward() for each in draw()],
    }
    seconds = median_seconds(jobs, 5)
    drawn = seconds.pop("draw")
    rows = [[name, f"{1e3 * t / 40:.0f}", f"{drawn / t:.0%}"] for name, t in seconds.items()]
    print_table("A training step on the default data", ["Gradient", "ms", "Of which drawing"], rows)


SECTIONS = {
    section.__name__: section
    for section in (alphabets, elements, subcarriers, memory, startup, arithmetic, machine_code, drawing)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    for chosen in parser.parse_args().sections or SECTIONS:
        if chosen not in SECTIONS:
            parser.error(f"no section {chosen!r}; choose from {', '.join(SECTIONS)}")
        torch.set_num_threads(2)
        SECTIONS[chosen]()
