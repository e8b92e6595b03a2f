import os
import re

import numpy as np
import pytest
from helpers import ROOT, python


def run(name, folder, *args, env=None):
    """The numbers of each line that the example prints, by the line's label."""
    out = python(ROOT / "examples" / name, *args, cwd=folder, env=env).stdout
    lines = (line.split(": ", 1) for line in out.splitlines() if ": " in line)
    return {label: np.array(re.findall(r"-?\d+\.\d+", rest), float) for label, rest in lines}


def test_the_optimised_ris_lowers_the_bit_error_rate(tmp_path):
    pytest.importorskip("sionna")
    errors = run("ofdm_link.py", tmp_path, "--frames", 8)
    assert (errors["search"] > 0.01).sum() <= (errors["static"] > 0.01).sum() - 3
    assert errors["search"][0] > 0.01
    assert (tmp_path / "ofdm_link.png").exists()


def test_three_users_decode_with_the_optimised_ris(tmp_path):
    pytest.importorskip("sionna")
    found = run("multiuser_link.py", tmp_path, "--frames", 6)
    assert found["static, block error rate"].min() > 0.5
    assert found["exact, block error rate"].tolist() == [0, 0, 0]


def test_pilots_win_most_of_what_the_true_channels_would(tmp_path):
    rates = run("real_panel.py", tmp_path)
    gain, most = (rates[name] - rates["static"] for name in ("true rate", "with the true channels"))
    assert gain > 0.75 * most > 1


def test_the_ray_traced_street(tmp_path, ray_tracer):
    rates = run("ray_traced.py", tmp_path)
    assert rates["search"] > rates["static"] + 3
    assert np.loadtxt(tmp_path / "states.csv", delimiter=",").shape == (256,)


def test_the_ray_traced_street_says_why_it_cannot_run(tmp_path):
    env = os.environ | {"DRJIT_LIBLLVM_PATH": str(tmp_path / "none.so"), "CUDA_VISIBLE_DEVICES": ""}
    assert "Skipped" in run("ray_traced.py", tmp_path, env=env)


def test_the_denoiser_learns_through_a_one_bit_network(tmp_path):
    rates = run("denoiser.py", tmp_path, "--steps", 30)
    assert rates["after"] > rates["before"] + 1


def test_knowing_a_lossy_panel_gains_rate(tmp_path):
    assert run("lossy_panel.py", tmp_path)["gained by knowing them"] > 0.1
