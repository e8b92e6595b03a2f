"""`risbf solve`."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import channels, hops, outside_file, plain_rate
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb
from risbf_torch.solvers.dispatch import METHODS
from tests.cli.runs import SMALL, drawn, oracle, printed


def test_with_no_file_it_solves_the_papers_scenario(risbf):
    out = risbf("solve", "--count", 300, "--out", "r.npz", "--plot")
    drawn = rb.scenarios.preset("fig3").draw(300)
    for label, method in (("exact", "exact"), ("static RIS", "static"), ("no RIS", "no_ris")):
        assert printed(out, label) == pytest.approx(
            float(rb.solve(drawn, 115.0, 2, 1, method).rate.mean()), abs=1e-3
        )
    result = np.load("r.npz")
    assert_allclose(result["rate"], plain_rate(drawn, result["precoder"], result["phi"], 115.0), rtol=1e-4)
    assert Path("solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_a_file(risbf, file, method):
    out = risbf(
        "solve",
        file,
        "--method",
        method,
        "--tx-power-dbm",
        -80,
        "--noise-dbm",
        -83,
        "--out",
        "r.mat",
        "--plot",
        "p.svg",
    )
    expected = rb.solve(channels((5, 2)), 3.0, 2, 1, method)
    assert "5 x 2 realisations" in out
    assert printed(out, method) == pytest.approx(float(expected.rate.mean()), abs=1e-3)
    assert_allclose(rb.read_solution("r.mat").phi, expected.phi)


@pytest.mark.parametrize("error", [0, 0.3])
def test_each_users_true_rate_is_printed_and_saved(risbf, error):
    out = risbf(
        *f"solve {SMALL} --users 3 --weights 1 0.5 2 --estimation-error {error} --out r.npz --plot".split()
    )
    result = np.load("r.npz")
    rates = oracle(drawn(3), result, -5)
    assert_allclose(result["user_rates"], rates, atol=1e-4)
    assert_allclose(result["rate"], rates @ [1, 0.5, 2], rtol=1e-4)
    labels = ["user 0", "user 1", "user 2", "the worst", "exact"]
    expected = [*rates.mean(0), rates.min(1).mean(), result["rate"].mean()]
    assert_allclose([printed(out, label) for label in labels], expected, atol=1e-3)
    static = rb.solve(drawn(3), -5.0, 1, method="static", weights=[1, 0.5, 2]).rate.mean()
    assert (printed(out, "static RIS") == pytest.approx(float(static), abs=1e-3)) == (not error)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "search", "utility": "min", "effort": 1},
        {"method": "unfolded", "utility": "log", "effort": 3},
        {"method": "exact", "backend": "torch"},
        {"method": "alternating"},
        {"method": "zero_forcing"},
    ],
    ids=lambda settings: settings["method"],
)
def test_solver_flags_give_what_the_function_gives(risbf, settings):
    risbf(
        "solve", *SMALL.split(), "--multiuser", *(f"--{k}={v}" for k, v in settings.items()), "--out", "r.mat"
    )
    assert_array_equal(rb.read_solution("r.mat").precoder, rb.solve(drawn(4), -5.0, 1, **settings).precoder)


def test_the_published_four_users(risbf):
    path = outside_file("guo_four_users.mat")
    weights = scipy.io.loadmat(path)["weight"].ravel()
    out = risbf(
        "solve",
        path,
        *shlex.split("--multiuser --snr-db 0 --bits continuous --method search --weights"),
        *weights,
    )
    assert printed(out, "search") >= 1.365


def test_the_worst_user_is_one_who_is_served(risbf):
    common = ["--scenario", "rayleigh", "--users", 3, "--count", 2, "--weights", 0, 1, 1, "--utility", "min"]
    (line,) = (line for line in risbf("solve", *common).splitlines() if "the worst" in line)
    worst = line.split()[2]
    assert float(worst) > 0
    assert f"{worst}   0.000" in risbf("compare", *common, "--methods", "exact")


def test_it_says_where_the_papers_algorithm_stays_at_its_start(risbf):
    # On many unrelated subcarriers the gradients cancel, so no step reaches another state.
    h_sr, h_rd = hops((4, 64), n_tx=8, n_rx=8, n_ris=16, direct=False)
    np.savez("a.npz", h_sr=h_sr, h_rd=h_rd)
    found = rb.solve(rb.Channels(h_sr, h_rd, wideband=True), 0.0, 2)
    assert not found.states.any()
    command = ["solve", "a.npz", "--wideband", "--snr-db", "0", "--layout", "first"]
    out = risbf(*command)
    assert "never left its static start on 4 of 4 channels" in out
    assert "--method unfolded" in out
    assert "Note" not in risbf(*command, "--method", "unfolded") + risbf("solve", *SMALL.split())
