"""The flags that name the channels."""

import shlex

import numpy as np
import pytest
import scipy.io
from helpers import channels, gaussian, hops, plain_rate
from numpy.testing import assert_allclose

import risbf_torch as rb
from tests.cli.runs import table


def test_hops_saved_the_other_way_round(risbf):
    h_sr, h_rd, h_sd = hops(())
    scipy.io.savemat("a.mat", {"h_sr": h_sr.T, "h_rd": h_rd.conj().T, "h_sd": h_sd.conj().T})
    risbf(*shlex.split("solve a.mat --snr-db 0 --conjugate-transpose h_rd h-sd --transpose h_sr --out r.npz"))
    result = np.load("r.npz")
    assert_allclose(result["rate"], plain_rate(channels(()), result["precoder"], result["phi"], 0.0))


def test_cascaded_channels_with_estimates_and_a_sweep_of_the_panel(risbf):
    matrices = gaussian(np.random.default_rng(0), 5, 9, 3, 4)
    np.savez("a.npz", mine=matrices, other=matrices[::-1])
    risbf(
        *shlex.split(
            "solve a.npz --cascaded mine --n-tx 4 --snr-db 0 --estimation-error 0.5 --out r.npz --plot"
        )
    )
    result = np.load("r.npz")
    signal = np.einsum("bn,bnrt->brt", result["phi"], matrices) @ result["precoder"]
    assert_allclose(result["rate"], np.log2(1 + np.linalg.svd(signal)[1] ** 2 / 2).sum(1))
    risbf(
        *shlex.split("compare a.npz --cascaded mine --n-tx 4 --snr-db 0 --n-ris 4 9 --methods exact --out c")
    )
    expected = rb.solve(rb.Channels.from_cascaded(matrices[:, :4]), 0.0, 2).rate.mean()
    assert float(table("c.csv")[0]["rate"]) == pytest.approx(float(expected))


def test_scenario_flags_and_estimation_error(risbf):
    flags = "--scenario fig4 --n-ris 2x5 --n-rx 1 --subcarriers 3 --bits continuous --count 4 --seed 7"
    flags += " --estimation-error 2"
    risbf("solve", *flags.split(), "--set", "rx_position=[25,1]", "--out", "r.npz")
    truth = rb.scenarios.preset("fig4", n_ris=(2, 5), n_rx=1, n_subcarriers=3, rx_position=(25, 1)).draw(4, 7)
    result = rb.read_solution("r.npz")
    assert_allclose(result.rate, plain_rate(truth, result.precoder, result.phi, 115.0), rtol=1e-4)
    assert (result.rate < rb.solve(truth, 115.0, 1, None).rate).all()


def test_the_printed_readings_can_be_pasted(risbf):
    g, h_r = hops((5,), direct=False)
    np.savez("a.npz", G=g.transpose(1, 0, 2), Hr=h_r.transpose(1, 0, 2))
    solve = shlex.split("solve a.npz --snr-db 0 --method static --out r.npz")
    code, out, err = risbf.run(solve)
    assert (code, err.count("\n")) == (1, 1)
    (line,) = [line for line in out.splitlines() if "5 realisations, 9 elements, 4 tx, 3 rx" in line]
    risbf(*solve, *shlex.split(line.partition("rx: ")[2]))
    result = np.load("r.npz")
    assert_allclose(result["rate"], plain_rate(rb.Channels(g, h_r), result["precoder"], result["phi"], 0.0))


def test_a_file_for_each_hop_with_stated_users(risbf):
    g, h_r = hops((5,), direct=False)
    np.save("G.npy", g)
    scipy.io.savemat("users.mat", {"Hr": h_r.T})
    files = ["--h-sr", "G.npy", "--h-rd", "users.mat:Hr: element user realisation"]
    assert "3 users with 1 antenna" in risbf("solve", *files, "--snr-db", 0, "--method", "static")
    assert "3 users" in risbf("compare", *files, "--snr-db", 0, "--methods", "static", "random")
    assert "is an input" in risbf.refuses("solve", *files, "--snr-db", 0, "--out", "users.mat")
    assert "power is unknown" in risbf.refuses("solve", *files)
