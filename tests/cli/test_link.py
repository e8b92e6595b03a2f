"""The flags that describe the panel."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, channels
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb
from tests.cli.runs import SMALL, drawn, printed, table


def test_wideband_with_a_measured_alphabet_and_a_checkpoint(risbf, file):
    Path("s.csv").write_text("Amplitude (linear);Phase (deg)\n1;0\n0,5;90\n0,8;180\n")
    path = ROOT / "checkpoints" / "3bit.ckpt"
    risbf(
        "solve",
        file,
        "--snr-db",
        0,
        "--wideband",
        "--alphabet",
        "s.csv",
        "--checkpoint",
        path,
        "--streams",
        3,
        "--out",
        "r.csv",
    )
    expected = rb.load_checkpoint(path, n_streams=3, alphabet=[1, 0.5j, -0.8])(
        channels((5, 2), wideband=True), 0.0
    )
    assert_array_equal(np.loadtxt("r.csv", delimiter=","), expected.states)
    assert "2 streams, 3 bits" in risbf("solve", file, "--snr-db", 0, "--checkpoint", path)


@pytest.mark.parametrize("frequencies", ["1e9:3e9", "1e9 2e9 3e9"])
def test_touchstone_states_follow_the_subcarriers_in_the_order_given(risbf, frequencies):
    pytest.importorskip("skrf")
    Path("9.s1p").write_text("# GHz S RI R 50\n1 0.9 0\n2 0.8 0.1\n3 0.7 0.2\n")
    Path("10.s1p").write_text("# GHz S RI R 50\n1 -0.5 0\n2 -0.5 0.3\n3 -0.5 0.6\n")
    command = f"solve {SMALL} --subcarriers 3 --states 9.s1p 10.s1p --frequencies {frequencies}"
    out = risbf(*command.split(), "--out", "r.npz", "--plot")
    assert out.index("9.s1p") < out.index("10.s1p")
    states = np.array([[0.9, -0.5], [0.8 + 0.1j, -0.5 + 0.3j], [0.7 + 0.2j, -0.5 + 0.6j]])
    result = np.load("r.npz")
    assert_allclose(result["phi"], states[:, result["states"]].swapaxes(0, 1), atol=1e-6)
    expected = rb.solve(drawn(n_subcarriers=3), -5.0, 1, panel=rb.Panel(states=states[:, None]))
    assert_allclose(result["rate"], expected.rate, rtol=1e-5)
    assert "one for each subcarrier" in risbf.refuses(*command.split(), "--frequencies", "1e9", "2e9")


def test_measured_states_are_shown_as_understood(risbf):
    Path("states.csv").write_text("state;amplitude (dB);phase (deg)\n1;-20;90\n0;0;0\n")
    assert "state 1: amplitude 0.100, phase 90.0" in risbf("solve", "--count", 2, "--alphabet", "states.csv")


def test_a_star_panel_serves_the_users_behind_it(risbf):
    flags = f"{SMALL} --utility min --star independent_phases --splits 0.3 0.7 --users-behind 1"
    assert "8 STAR states" in risbf(*f"solve {flags} --users 2 --out r.npz --hex s.hex --plot".split())
    panel = rb.Panel.star("independent_phases", splits=[0.3, 0.7])
    expected = rb.solve(drawn(2).with_behind([False, True]), -5.0, panel=panel, utility="min")
    assert_array_equal(rb.read_solution("r.npz").transmission, expected.transmission)
    np.savez("a.npz", **{name: part.numpy() for name, part in drawn(3).parts.items()})
    for source in (flags, flags.replace(SMALL, "a.npz --snr-db -5")):
        risbf(*f"compare {source} --users 2 3 --methods exact --out c".split())
        assert float(table("c.csv")[0]["rate"]) == pytest.approx(float(expected.rate.mean()))


def test_a_measured_star_panel(risbf):
    Path("r.csv").write_text("amplitude (linear),phase (deg)\n0.9,0\n0.1,180\n")
    Path("t.csv").write_text("amplitude (linear),phase (deg)\n0.2,90\n0.8,0\n")
    out = risbf(*f"solve {SMALL} --alphabet r.csv --transmission t.csv --users-behind 0".split())
    assert "phase 0.0 degrees; transmits amplitude 0.200, phase 90.0" in out
    panel = rb.Panel(states=[0.9, -0.1], transmission=[0.2j, 0.8])
    expected = rb.solve(drawn().with_behind(True), -5.0, panel=panel).rate.mean()
    assert printed(out, "exact") == pytest.approx(float(expected), abs=1e-3)


def test_groups_as_a_spreadsheet_saves_them(risbf):
    Path("g.csv").write_text("sep=;\r\n" + '"1";"1";"2";"3"\r\n' * 3, "utf-8-sig")
    assert "3 control lines" in risbf(*f"solve {SMALL} --groups g.csv --method static".split())
