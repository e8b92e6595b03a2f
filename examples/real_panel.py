"""A simulated 64 x 64 panel from end to end: pilots, estimate, solve, hex, and the true rate.

python examples/real_panel.py
"""

import torch

import risbf_torch as rb

SNR_DB, PILOT_SNR_DB, SUBCARRIERS = 135.0, 135.0, 64
torch.manual_seed(0)

# One bit with lossy states, a control line for each 2 x 2 tile, and three dead elements.
panel = rb.Panel(states=[0.9, -0.7 + 0.2j], shape=(64, 64), groups=(2, 2), stuck={17: 0, 900: 1, 4000: 0})
scenario = rb.scenarios.preset(
    "fig3", n_tx=2, n_rx=1, n_ris=(64, 64), n_subcarriers=SUBCARRIERS, bandwidth_hz=50e6
)
truth = scenario.draw(1, seed=0)[0]


def measure(pattern: torch.Tensor) -> torch.Tensor:
    """All that hardware gives: the noisy whole channel [subcarrier, n_rx, n_tx] under one pattern."""
    h = truth.matrix(pattern)
    return h + 10 ** (-PILOT_SNR_DB / 20) * torch.randn_like(h)


pilots = rb.design_pilots(panel)  # a controller would be sent pilots.states
observed = torch.stack([measure(pattern) for pattern in pilots.patterns], dim=1)
estimate = rb.estimate_channels(
    pilots.patterns, observed, wideband=True, groups=panel, pilot_snr_db=PILOT_SNR_DB
)
solution = rb.solve(estimate, SNR_DB, n_streams=1, method="search", panel=panel)

print(f"{len(pilots.patterns)} patterns for {truth.n_ris} elements")
print(f"for the controller: {rb.pack_states(solution.states, panel, per='line').hex()}")
print(f"on the estimate: {solution.rate:.3f} bit/s/Hz")
print(f"expected, given the estimate's error: {solution.expected_rate:.3f} bit/s/Hz")
print(f"true rate: {rb.achievable_rate(truth, solution.precoder, solution.phi, SNR_DB):.3f} bit/s/Hz")
for label, method in (("with the true channels", "search"), ("static", "static")):
    print(f"{label}: {rb.solve(truth, SNR_DB, 1, method=method, panel=panel).rate:.3f} bit/s/Hz")
