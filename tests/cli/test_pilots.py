"""The flags for pilots, simulated and measured."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb
from tests.cli.runs import SMALL, drawn, oracle, printed, table


def test_solve_reports_what_the_estimate_delivers(risbf):
    flags = "--n-patterns 20 --pilot-snr-db 0 --prior two_hops"
    out = risbf(*f"solve {SMALL} --users 2 {flags} --out r.npz --plot".split())
    patterns = rb.design_pilots(rb.Panel(1), 12, 20).patterns
    observed = rb.scenarios.observe(drawn(2), patterns, 0.0)
    seen = rb.estimate_channels(
        patterns, observed, multiuser=True, prior=rb.priors.TwoHops(), pilot_snr_db=0.0
    )
    expected, result = rb.solve(seen, -5.0), np.load("r.npz")
    assert_array_equal(result["states"], expected.states)
    assert printed(out, "exact") == pytest.approx(oracle(drawn(2), result, -5).sum(1).mean(), abs=1e-3)
    assert printed(out, "expected") == pytest.approx(float(expected.expected_rate.mean()), abs=1e-3)
    assert (result["n_patterns"], result["prior"]) == (20, "two_hops")


def test_compare_sweeps_the_patterns_and_shows_the_net_rate(risbf):
    flags = "--n-patterns 20 40 --random-patterns --prior least_squares two_hops --coherence 100"
    out = risbf(*f"compare {SMALL} --methods exact {flags} --with-known-channels --out c".split())
    rows = table("c.csv")
    assert [row["curve"] for row in rows[:3]] == [
        "exact, least_squares",
        "exact, two_hops",
        "exact, known channels",
    ]
    assert_allclose([float(row["net_rate"]) / float(row["rate"]) for row in rows], [0.8, 0.8, 1, 0.6, 0.6, 1])
    expected = rb.compare("exact", drawn(), -5.0, n_patterns=40, patterns="random", prior=rb.priors.TwoHops())
    assert float(rows[4]["rate"]) == pytest.approx(expected.rows[0]["rate"])
    assert f"{float(rows[4]['net_rate']):.3f}" in out


@pytest.mark.parametrize(("name", "n_tx", "n_users"), [("m.npz", 4, 2), ("m.mat", 4, None), ("m.mat", 1, 2)])
def test_measured_observations_give_the_states_of_the_channels_behind_them(risbf, name, n_tx, n_users):
    truth = rb.scenarios.preset("rayleigh", n_tx=n_tx, n_rx=1, n_ris=7, n_users=n_users).draw(3)
    pilots = rb.design_pilots(rb.Panel(2), 7, 12 if n_users else 8)
    observed = rb.scenarios.observe(truth, pilots.patterns, 80.0).numpy()
    if name == "m.npz":
        np.savez(name, patterns=pilots.patterns.numpy(), observed=observed)
    else:  # as MATLAB saves them: numbers as doubles, and no trailing axes of size 1
        observed = observed if n_tx > 1 else observed[..., 0, 0]
        scipy.io.savemat(name, {"states": pilots.states.double().numpy(), "observed": observed})
    command = [
        "solve",
        "--pilots",
        name,
        "--bits",
        2,
        "--snr-db",
        0,
        "--n-tx",
        n_tx,
        *["--multiuser"] * bool(n_users),
    ]
    out = risbf(*command, "--out", "r.npz")
    assert "those on the estimate" in out
    assert ("  expected" in out, "No patterns are left over" in out) == (bool(n_users), not n_users)
    assert_allclose(rb.read_solution("r.npz").rate, rb.solve(truth, 0.0, bits=2).rate, rtol=1e-3)
    assert "is an input" in risbf.refuses(*command, "--out", name)
    assert "cannot go with the measured" in risbf.refuses(*command, "--scenario", "fig4")
    assert "no true channels" in risbf.refuses("compare", "--pilots", name)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"observed": np.ones((8, 1, 1))}, "either `patterns`"),
        ({"states": np.full((8, 4), 0.5)}, "whole numbers"),
        ({"states": np.full((8, 4), 2), "observed": np.ones((8, 1, 1))}, "only 0 to 1"),
        ({"patterns": np.ones((8, 4)), "observed": np.ones((2, 3, 7))}, "[..., 8, n_rx, n_tx]"),
        ({"patterns": np.ones((8, 4)), "observed": np.ones((2, 3, 8))}, "give --n-tx 1"),
        ({"patterns": np.ones((8, 4)), "observed": np.ones((8, 8))}, "give --n-rx and --n-tx"),
    ],
)
def test_a_file_of_pilots_is_never_guessed_at(risbf, arrays, message):
    scipy.io.savemat("m.mat", arrays)
    assert message in risbf.refuses("solve", "--pilots", "m.mat", "--snr-db", 0)
    assert list(Path().iterdir()) == [Path("m.mat")]
