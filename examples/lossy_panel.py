"""The rate gained by knowing a lossy panel's true states.

python examples/lossy_panel.py
"""

import risbf_torch as rb

SNR_DB = 115.0
channels = rb.scenarios.preset("fig4").draw(200, seed=0)
true_states = rb.lossy_alphabet(bits=2)  # or rb.read_alphabet("measured.csv")

# Solve as if the states were ideal, then see what the real panel makes of those commands.
naive = rb.solve(channels, SNR_DB, n_streams=2, bits=2, method="search")
delivered = rb.achievable_rate(channels, naive.precoder, true_states[naive.states], SNR_DB)
informed = rb.solve(channels, SNR_DB, n_streams=2, alphabet=true_states, method="search")

print(f"an ideal panel: {naive.rate.mean():.3f} bit/s/Hz")
print(f"the lossy panel, taken for ideal: {delivered.mean():.3f} bit/s/Hz")
print(f"the lossy panel, with its true states: {informed.rate.mean():.3f} bit/s/Hz")
print(f"gained by knowing them: {(informed.rate - delivered).mean():.3f} bit/s/Hz")
