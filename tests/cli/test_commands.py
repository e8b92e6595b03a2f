"""`risbf solve`, `compare` and `reproduce`."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import ROOT, channels, hops, plain_rate
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb
from risbf_torch.experiments import operations, paper
from risbf_torch.solvers.dispatch import METHODS


@pytest.fixture
def file(risbf):
    np.savez("a.npz", **dict(zip(("h_sr", "h_rd", "h_sd"), hops((5, 2)), strict=True)))
    return "a.npz"


def printed(out, label):
    return float(re.search(rf"^  {label} +([\d.]+) bit/s/Hz", out, re.MULTILINE)[1])


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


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


def test_scenario_flags_and_estimation_error(risbf):
    flags = "--scenario fig4 --n-ris 2x5 --n-rx 1 --subcarriers 3 --bits continuous --count 4 --seed 7"
    flags += " --estimation-error 2"
    risbf("solve", *flags.split(), "--set", "rx_position=[25,1]", "--out", "r.npz")
    truth = rb.scenarios.preset("fig4", n_ris=(2, 5), n_rx=1, n_subcarriers=3, rx_position=(25, 1)).draw(4, 7)
    result = rb.read_solution("r.npz")
    assert_allclose(result.rate, plain_rate(truth, result.precoder, result.phi, 115.0), rtol=1e-4)
    assert (result.rate < rb.solve(truth, 115.0, 1, None).rate).all()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve a.npz", "the power is unknown"),
        ("solve a.npz --tx-power-dbm 30", "the power is unknown"),
        ("solve a.npz --snr-db 0 --tx-power-dbm 30", "not both"),
        ("solve a.npz --snr-db nan", "snr_db must"),
        ("solve a.npz --snr-db 0 --streams 4", "n_streams must be at most 3"),
        ("solve a.npz --snr-db 0 --out a.npz", "is an input"),
        ("solve a.npz --snr-db 0 --wideband --method pgm", "narrowband"),
        ("solve a.npz --snr-db 0 --scenario fig4", "cannot go with a file"),
        ("solve missing.mat --snr-db 0", "no such file"),
        ("solve --bits 9", "bits must"),
        ("solve --out r.txt", "must end in"),
        ("solve --out a.npz/r.npz", "cannot write"),
        ("solve --method best", "invalid choice"),
        ("solve --method exhaustive", "2^24"),
        ("solve --effort 3", "belongs to"),
        ("solve --checkpoint a.npz", "a.npz"),
        ("solve --count 0", "--count must"),
        ("solve --count 100000000000000", "of memory"),
        ("solve --set rice=2", "a setting of fig3"),
        ("compare --bits 1 2 --n-ris 4 9", "one thing at a time"),
        ("compare --methods exact best", "'best'"),
        ("compare --methods exhaustive --n-ris 4 64", "2^24"),
        ("compare a.npz --snr-db 0 --n-ris 4 64", "from 1 to 9"),
        ("reproduce fig5", "invalid choice"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(risbf, file, command, message):
    before = Path(file).read_bytes()
    assert message in risbf.refuses(*command.split())
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_compare_gives_every_method_the_same_channels(risbf):
    risbf(
        "compare",
        "--scenario",
        "fig4",
        "--n-ris",
        16,
        "--tx-power-dbm",
        20,
        30,
        "--methods",
        "static",
        "exact",
        "--count",
        30,
    )
    row = table("results/compare.csv")[-1]
    drawn = rb.scenarios.preset("fig4", n_ris=16).draw(30)
    static, exact = (rb.solve(drawn, 115.0, 2, 1, method).rate.numpy() for method in ("static", "exact"))
    assert (row["curve"], row["tx_power_dbm"], row["against"]) == ("exact", "30", "static")
    for name, values in (("rate", exact), ("gain", exact - static)):
        low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
        assert_allclose(
            [float(row[name]), float(row[f"{name}_ci95"])], [values.mean(), (high - low) / 2], rtol=1e-4
        )
    assert {path.suffix for path in Path("results").iterdir()} == {".csv", ".json", ".png", ".pdf"}


@pytest.mark.parametrize("sweep", [["--bits", "1", "2", "continuous"], ["--n-ris", "2", "5", "9"]])
def test_compare_sweeps_a_file_and_keeps_names_as_text(risbf, file, sweep):
    name = "=1+$_{$.ckpt"
    shutil.copy(ROOT / "checkpoints" / "1bit.ckpt", name)
    risbf("compare", file, "--snr-db", 0, "--methods", name, "exact", *sweep, "--out", "c")
    rows = table("c.csv")
    assert rows[0]["curve"] == rows[1]["against"] == "'" + name
    rates = [float(row["rate"]) for row in rows[1::2]]
    assert rates[0] < rates[1] < rates[2]


@pytest.mark.parametrize(
    ("name", "n_curves", "n_rows"), [("fig2", 8, 2 * (7 * 31 + 9)), ("fig3", 12, 9 * 12), ("fig4", 7, 7 * 13)]
)
def test_reproduce_draws_every_curve(risbf, name, n_curves, n_rows):
    risbf("reproduce", name, "--count", 2, "--seed", 3)
    rows = table(f"results/{name}.csv")
    assert (len({row["curve"] for row in rows}), len(rows)) == (n_curves, n_rows)
    assert json.loads(Path(f"results/{name}.json").read_text())["seed"] == 3
    assert Path(f"results/{name}.pdf").read_bytes().startswith(b"%PDF")
    scenario, snr_db, bits = {"fig2": ("fig3", 115, 2), "fig3": ("fig3", 115, 2), "fig4": ("fig4", 125, 1)}[
        name
    ]
    drawn = rb.scenarios.preset(scenario, n_ris=400 if name == "fig3" else 256).draw(2, 3)
    assert float(rows[-1]["rate"]) == pytest.approx(
        float(rb.solve(drawn, snr_db, 2, bits, "search", seed=3).rate.mean())
    )


def test_an_interrupted_figure_goes_on_from_its_finished_points(risbf, monkeypatch):
    command, measure, begun = ("reproduce", "fig3", "--count", 2), paper.measure, []
    risbf(*command, "--out", "whole")

    def interrupted_once(point, advance):
        begun.append(point.x)
        if len(begun) == 3:
            raise KeyboardInterrupt
        return measure(point, advance)

    monkeypatch.setattr(paper, "measure", interrupted_once)
    assert "interrupted" in risbf.refuses(*command)
    risbf(*command)
    assert begun == [16, 36, 64, 64, 100, 144, 196, 256, 324, 400]
    assert table("results/fig3.csv") == table("whole/fig3.csv")
    risbf(*command, "--seed", 1)
    assert len(begun) == 19


def test_the_formulas_give_the_papers_counts_at_plausible_iterations():
    assert operations.multiplications("DA-CBPG", 256, 23) == pytest.approx(6e6, rel=0.02)
    assert operations.multiplications("quantised PGM", 256, 40) == pytest.approx(24e6, rel=0.02)
    assert operations.multiplications("successive refinement", 16, 1) == pytest.approx(2e6, rel=0.2)


def test_compare_never_picks_between_the_hardware_of_two_checkpoints(risbf):
    both = ["compare", "--count", 2, "--methods", *(ROOT / "checkpoints" / f"{b}bit.ckpt" for b in (1, 2))]
    assert "different links" in risbf.refuses(*both)
    assert "2 streams, 2 bits" in risbf(*both, "--bits", 2)


def test_measured_states_are_shown_as_understood(risbf):
    Path("states.csv").write_text("state;amplitude (dB);phase (deg)\n1;-20;90\n0;0;0\n")
    assert "state 1: amplitude 0.100, phase 90.0" in risbf("solve", "--count", 2, "--alphabet", "states.csv")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve --set name=1", "a setting of fig3"),
        ("solve --count 2 --method no_ris --out r.csv", "no states"),
        ("compare --methods exact a.npz", "before --methods"),
        ("compare --n-ris 2x8 4x4", "16 twice"),
    ],
)
def test_slips_that_would_mislead(risbf, words, message):
    assert message in risbf.refuses(*words.split())
    assert not list(Path().iterdir())
