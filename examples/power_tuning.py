"""Tune a simulated 16 x 16 panel from power readings alone, and compare the field's usual methods.

python examples/power_tuning.py [--readings 512] [--log run.csv]

For a real panel, replace `measure` by a function that sends `rb.pack_states(states, panel)` to the
controller and returns the meter's reading.
"""

import argparse

import torch

import risbf_torch as rb

NOISE_DB = 0.5

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--readings", type=int, default=512)
parser.add_argument("--log", help="a CSV file; stop the run with Ctrl-C, and the same command resumes it")
args = parser.parse_args()

# One bit with lossy states, and two dead elements.
panel = rb.Panel(states=[0.9, -0.7 + 0.2j], shape=(16, 16), stuck={17: 0, 200: 1})
draws = torch.Generator().manual_seed(0)
h_sr, h_rd = (
    1e-2 * torch.randn(shape, dtype=torch.complex128, generator=draws) for shape in ((256, 1), (1, 256))
)
truth = rb.Channels(h_sr, h_rd, h_sd=[[1e-3]])


def true_dbm(states: torch.Tensor) -> float:
    """The received power for 0 dBm at the transmitter, which no real testbed knows exactly."""
    return 20 * truth.matrix(panel.states[0, 0, states]).abs().log10().item()


def measure(states: torch.Tensor) -> float:
    """All that the hardware gives: one noisy reading."""
    return true_dbm(states) + NOISE_DB * torch.randn((), generator=draws).item()


result = rb.tune(measure, panel, n_readings=args.readings, log=args.log)
print(f"for the controller: 0x{rb.pack_states(result.states, panel).hex()}")
print(f"measured: {result.power_db:.2f} dBm")
print(f"fit: {true_dbm(result.states):.2f} dBm")
for method in ("conditional_mean", "greedy", "random"):
    other = rb.tune(measure, panel, n_readings=args.readings, method=method, progress=False)
    print(f"{method}: {true_dbm(other.states):.2f} dBm")
print(
    f"with the true channel: {true_dbm(rb.solve(truth, 80.0, method='search', panel=panel).states):.2f} dBm"
)
