import numpy as np
import pytest
import torch
from helpers import BACKENDS, channels, hops

import risbf_torch as rb
from risbf_torch.solvers.dispatch import METHODS


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
@pytest.mark.parametrize(("index", "name"), list(enumerate(["h_sr", "h_rd", "h_sd"])))
def test_entries_that_are_not_finite(index, name, bad):
    parts = hops()
    parts[index][1, 2, 0] = bad
    with pytest.raises(ValueError, match=rf"{name} has NaN or infinite entries.*\[1, 2, 0\]"):
        rb.Channels(*parts)


@pytest.mark.parametrize("method", METHODS)
def test_entries_spoilt_after_the_channels_were_made(method):
    given = channels()
    given.h_rd[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="h_rd has NaN"):
        rb.solve(given, 0.0, 2, method=method)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b, c: (a, b[..., :8], c), r"h_rd must have shape \[..., n_rx, 9\]"),
        (lambda a, b, c: (a, b, c.swapaxes(1, 2)), r"h_sd must have shape \[..., 3, 4\]"),
        (lambda a, b, c: (a[:2], b, c), "do not broadcast"),
        (lambda a, b, c: (a[0, 0], b, c), "h_sr must have shape"),
        (lambda a, b, c: (a[0], b[0], c[0], True), "n_subcarriers"),
        (lambda a, b, c: (a, "text", c), "h_rd must be a tensor"),
        (lambda a, b, c: (a.real.astype(np.float16), b, c), "h_sr is in half precision"),
        (lambda a, b, c: (a, torch.tensor(b.real).bfloat16(), c), "h_rd is in half precision"),
    ],
)
def test_channels_that_do_not_fit(change, message):
    with pytest.raises(ValueError, match=message):
        rb.Channels(*change(*hops()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bits": 9}, "bits must be a whole number from 1 to 8, got 9"),
        ({"bits": 10**9}, "bits must"),
        ({"bits": 0}, "bits must"),
        ({"bits": 1.5}, "bits must"),
        ({"n_streams": 0}, "n_streams must"),
        ({"amplitude": -1}, "amplitude must"),
        ({"alphabet": [1]}, "alphabet must list 2 to 256"),
        ({"alphabet": np.arange(257)}, "alphabet must list 2 to 256"),
        ({"alphabet": [1, 1]}, "two different states"),
        ({"alphabet": [1, np.nan]}, "alphabet has NaN"),
        ({"alphabet": [1, -1], "bits": 2}, "contradicts"),
        ({"n_layers": 0}, "n_layers must"),
        ({"step_size": 0}, "step_size must"),
        ({"learnable": "steps"}, "learnable must be one of"),
        ({"start": "cold"}, "start must be one of"),
        ({"backend": "cuda"}, "backend must be one of"),
    ],
)
def test_impossible_models(settings, message):
    with pytest.raises(ValueError, match=message):
        rb.DACBPG(**({"n_streams": 2} | settings))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"snr_db": np.nan}, "snr_db must"),
        ({"snr_db": 1e11}, "snr_db must"),
        ({"snr_db": [1.0, 2.0]}, "do not broadcast"),
        ({"snr_db": 1j}, "snr_db must be real"),
        ({"precoder": np.ones((2, 4))}, r"precoder must have shape \[..., 4, 2\]"),
        ({"start": np.ones(8)}, r"start must have shape \[..., 9\]"),
        ({"start": np.full(9, 2)}, "each state of start"),
        ({"channels": hops()}, "channels must be a Channels"),
    ],
)
def test_impossible_calls(arguments, message, backend):
    with pytest.raises(ValueError, match=message):
        rb.DACBPG(2, backend=backend)(**({"channels": channels(), "snr_db": 0.0} | arguments))


@pytest.mark.parametrize("method", METHODS)
def test_more_streams_than_antennas(method):
    with pytest.raises(ValueError, match="n_streams must be at most 3"):
        rb.solve(channels(), 0.0, 4, method=method)


@pytest.mark.parametrize(
    ("given", "arguments", "message"),
    [
        (channels(), {"method": "best"}, "method must be one of"),
        (channels(), {"effort": 3}, "effort belongs to"),
        (channels(), {"method": "search", "effort": 0}, "effort must"),
        (channels(), {"method": "refinement", "bits": None}, "needs bits"),
        (channels(), {"method": "exhaustive", "bits": None}, "needs bits"),
        (channels(n_ris=25), {"method": "exhaustive"}, r"2\^24 configurations, got 2\^25"),
        (channels(n_ris=13), {"method": "exhaustive", "bits": 2}, r"got 4\^13"),
        (channels(wideband=True), {"method": "pgm"}, "narrowband"),
    ],
)
def test_methods_refuse_what_they_cannot_do(given, arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.solve(given, 0.0, 2, **arguments)


def test_states_are_not_taken_for_coefficients():
    given = channels()
    solution = rb.solve(given, 0.0, 2)
    with pytest.raises(ValueError, match="look like states"):
        rb.achievable_rate(given, solution.precoder, solution.states, 0.0)
    signs = 1 - 2 * solution.states
    assert rb.achievable_rate(given, solution.precoder, signs, 0.0).allclose(solution.rate)
