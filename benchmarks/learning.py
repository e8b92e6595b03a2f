"""What learning adds to the unfolded network, part by part.

python -m benchmarks.learning [--out results/learning] [--count 1000] [--file PATH SNR_DB STREAMS ...]

The networks that learn only steps or only weights are trained first, unless --out already has them.
"""

import argparse
import math
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import risbf_torch as rb
from benchmarks.harness import print_table
from risbf_torch.experiments import plots
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Curve, Point, Row, measure, write_rows
from risbf_torch.models.checkpoints import read_checkpoint
from risbf_torch.scenarios import preset
from risbf_torch.training import DataConfig, sources

LAYERS, SEED = 8, 2
EXACT, UNTRAINED, CONSTANT, BOTH = "exact, converged", "untrained", "best constant step", "both learned"
NEGLIGIBLE = 0.01  # bit/s/Hz
STEPS = [2 ** (k / 4) for k in range(-4, 17)]


class Test(NamedTuple):
    label: str
    supply: Supply
    snr_db: float
    n_streams: int = 2
    error: float = 0.0


def tests(count: int, files: list[list[str]]) -> Iterator[Test]:
    def drawn(name: str, n_ris: int) -> Supply:
        return Supply(preset(name, n_ris=n_ris), count, SEED)

    yield Test("fig3, 256 elements", drawn("fig3", 256), 115)
    yield Test("fig4, 256 elements, 40 dBm", drawn("fig4", 256), 125)
    yield Test("Rayleigh, 100 elements, 4 streams", drawn("rayleigh", 100), -21, 4)
    yield Test("fig4, 16 elements", drawn("fig4", 16), 115)
    for name in ("fig3", "fig4"):
        yield Test(f"{name}, 1,024 elements", drawn(name, 1024), 115)
        yield Test(f"{name}, 256 elements, error 0.25", drawn(name, 256), 115, error=0.25)
    for path, snr_db, n_streams in files:
        channels = rb.read_channels(path)
        size = math.prod(channels.batch_shape)
        yield Test(f"{Path(path).name} ({size})", Supply(channels, size), float(snr_db), int(n_streams))


def partly_learned(folder: Path, bits: int, kind: str) -> Path:
    """A network trained as the shipped ones were, but with one kind of parameter."""
    path = folder / f"{bits}bit-{kind}.ckpt"
    if not path.exists():
        options = [f"experiment={bits}bit", f"model.learnable={kind}", f"export={path}"]
        subprocess.run([sys.executable, "-m", "risbf_torch", "train", *options], check=True)
    return path


def best_step(bits: int) -> float:
    """The one step that scores best on the shipped network's own training data, by its own measure."""
    source = sources.Drawn(DataConfig(**read_checkpoint(f"checkpoints/{bits}bit.ckpt")["config"]["data"]), 0)
    scores = torch.zeros(len(STEPS))
    for index in range(300):
        sample = source[sources.TRAIN, index]
        for i, step in enumerate(STEPS):
            model = rb.DACBPG(sample.n_streams, bits, learnable=True, step_size=step).eval()
            scores[i] += model(sample.truth, sample.snr_db).rate.log1p().mean()
    return STEPS[int(scores.argmax())]


def models(folder: Path, bits: int, n_streams: int, step: float) -> dict[str, rb.DACBPG]:
    new = partial(rb.DACBPG, n_streams, bits)
    return {
        EXACT: new(),
        f"exact, {LAYERS} layers": new(n_layers=LAYERS),
        "exact, spectral start": new(start="spectral"),
        UNTRAINED: new(learnable=True).eval(),
        CONSTANT: new(learnable=True, step_size=step).eval(),
        "steps learned": rb.load_checkpoint(partly_learned(folder, bits, "step"), n_streams=n_streams),
        "weights learned": rb.load_checkpoint(
            partly_learned(folder, bits, "extrapolation"), n_streams=n_streams
        ),
        BOTH: rb.load_pretrained(bits, n_streams),
    }


def run(test: Test, curves: list[Curve], x: int | None) -> list[Row]:
    curves = [replace(curve, estimation_error=test.error) for curve in curves]
    return measure(Point(test.label, x, test.supply, test.snr_db, curves), lambda count: None)


def difference(row: Row) -> str:
    return f"{row.gain:+.3f} ± {row.gain_ci95:.3f}"


def verdict(row: Row) -> str:
    if abs(row.gain) <= max(row.gain_ci95, NEGLIGIBLE):
        return f"{difference(row)} **nothing**"
    return difference(row) + " **a loss**" * (row.gain < 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/learning"))
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--file", nargs=3, action="append", default=[], metavar=("PATH", "SNR_DB", "STREAMS"))
    args = parser.parse_args()

    every, rows, by_layer = list(tests(args.count, args.file)), [], []
    steps = {bits: best_step(bits) for bits in (1, 2)}
    for bits, step in steps.items():
        table = []
        for test in every:
            named = models(args.out, bits, test.n_streams, step)
            curves = [Curve(label, model, EXACT) for label, model in named.items()]
            exact, *others = run(test, curves, bits)
            rival = max(
                (row for row in others if row.curve in (UNTRAINED, CONSTANT)), key=lambda row: row.rate
            )
            pair = [Curve(rival.curve, named[rival.curve]), Curve("learning", named[BOTH], rival.curve)]
            added = run(test, pair, bits)[1]
            table.append([test.label, f"{exact.rate:.3f}", *map(difference, others), verdict(added)])
            rows += [exact, *others, added]
            if bits == 1 and test in every[:3]:
                shown = (EXACT, "exact, spectral start", UNTRAINED, CONSTANT, BOTH)
                curves = [
                    Curve(k.replace("converged", "static start"), partial(named[k], history=True))
                    for k in shown
                ]
                by_layer += [
                    row
                    for row in run(test, curves, None)
                    if 2 <= row.x <= (20 if "exact" in row.curve else LAYERS)
                ]
        print_table(
            f"{bits} bit(s); the best constant step is {step:.2f}",
            ["Channels", *named, "learning adds"],
            table,
        )

    write_rows(args.out / "learning", rows, "bits", {"seed": SEED, "best_steps": steps, "files": args.file})
    title = f"Rate after each layer: 1 bit, {args.count} realisations"
    plots.save(plots.curves(by_layer, "layers", title, {}), args.out / "layers.png")


if __name__ == "__main__":
    main()
