"""From a ray-traced street to RIS states, with Sionna RT.

python examples/ray_traced.py [--out states.csv]
"""

import argparse
import subprocess
import sys

import risbf_torch as rb
from risbf_torch.io.sionna import from_paths

parser = argparse.ArgumentParser()
parser.add_argument("--out", default="states.csv")
args = parser.parse_args()

# With an unsuitable LLVM the tracer aborts the whole process, so it is tried in another first.
TRIAL = """
from sionna import rt
scene = rt.load_scene(rt.scene.simple_reflector)
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.add([rt.Transmitter("tx", [0, 1, 1]), rt.Receiver("rx", [0, -1, 1])])
rt.PathSolver()(scene, samples_per_src=100).cir(out_type="numpy")
"""
trial = subprocess.run([sys.executable, "-c", TRIAL], capture_output=True, text=True, check=False)
if trial.returncode:
    reason = (trial.stderr.strip().splitlines() or ["it crashed"])[-1]
    print(f"Skipped: Sionna RT cannot run here ({reason}). It needs a GPU, or LLVM 19 in DRJIT_LIBLLVM_PATH.")
    sys.exit()

from sionna import rt  # noqa: E402

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = 3.5e9


def trace(
    start: list[float], start_shape: tuple[int, int], end: list[float], end_shape: tuple[int, int]
) -> rt.Paths:
    """One hop. Every array keeps the same orientation, so the RIS is the same panel in both."""
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
        for rows, columns in (start_shape, end_shape)
    )
    scene.add([rt.Transmitter("tx", start), rt.Receiver("rx", end)])
    paths = rt.PathSolver()(scene, max_depth=1, samples_per_src=10**5)
    scene.remove("tx")
    scene.remove("rx")
    return paths


# The receiver stands in a side street, which no ray reaches in one bounce. The RIS is at the crossing.
transmitter, ris, receiver = ([-50, 0, 10], (2, 4)), ([0, -5, 6], (16, 16)), ([5, 35, 1.5], (2, 2))
channels = from_paths(
    trace(*transmitter, *ris),
    trace(*ris, *receiver),
    trace(*transmitter, *receiver),
    frequencies=rt.subcarrier_frequencies(16, 480e3),
    shape=ris[1],  # so that the states are written row by row
)
for method in ("no_ris", "static", "search"):
    solution = rb.solve(channels, snr_db=115.0, n_streams=2, bits=2, method=method)
    print(f"{method}: {float(solution.rate):.3f} bit/s/Hz")
rb.write_solution(args.out, solution)
