"""`risbf compare`."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import ROOT
from numpy.testing import assert_allclose

import risbf_torch as rb
from tests.cli.runs import SMALL, drawn, printed, table


@pytest.mark.parametrize("from_file", [False, True])
def test_a_sweep_of_the_users_keeps_the_first_ones_and_their_weights(risbf, from_file):
    np.savez("a.npz", **{name: part.numpy() for name, part in drawn(3).parts.items()})
    source = "a.npz --snr-db -5" if from_file else SMALL
    out = risbf(*f"compare {source} --users 2 3 --weights 2 1 3 --methods static exact --out c".split())
    for n_users, row in zip((2, 3), table("c.csv")[1::2], strict=True):
        expected = rb.solve(drawn(n_users), -5.0, 1, weights=[2, 1, 3][:n_users])
        assert float(row["rate"]) == pytest.approx(float(expected.rate.mean()), rel=1e-5)
        own = [r for r in table("c-users.csv") if (r["curve"], r["users"]) == ("exact", str(n_users))]
        means = [expected.user_rates.amin(1).mean(), *expected.user_rates.mean(0)]
        assert_allclose([float(r["rate"]) for r in own], means, atol=1e-5)
        line = re.search(rf"^ +{n_users}  exact.*", out, re.MULTILINE)[0]
        assert_allclose(np.array(line.split()[-len(means) :], float), means, atol=1e-3)
    assert Path("c-users.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(Path("c.json").read_text())["links"][0]["weights"] == [2, 1]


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


def test_compare_never_picks_between_the_hardware_of_two_checkpoints(risbf):
    both = ["compare", "--count", 2, "--methods", *(ROOT / "checkpoints" / f"{b}bit.ckpt" for b in (1, 2))]
    assert "different links" in risbf.refuses(*both)
    assert "2 streams, 2 bits" in risbf(*both, "--bits", 2)


def test_a_checkpoint_takes_the_panel_and_the_effort(risbf):
    path = ROOT / "checkpoints" / "2bit.ckpt"
    risbf("compare", *f"{SMALL} --streams 1 --groups rows --effort 2 --out c --methods".split(), path)
    model = rb.load_pretrained(n_streams=1, panel=rb.Panel(2, shape=(3, 4), groups="rows"), effort=2)
    assert float(table("c.csv")[0]["rate"]) == pytest.approx(model(drawn(), -5.0).rate.mean().item())


def test_a_function_of_the_users_is_a_method_and_its_failure_keeps_the_rest(risbf, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_ideas.py").write_text(
        "def flat(channels, snr_db):\n    return [int(0 / snr_db)] * channels.n_ris\n"
    )
    command = f"compare {SMALL} --out c --latex --methods static my_ideas:flat --snr-db"
    risbf(*command.split(), 5)
    assert abs(float(table("c.csv")[1]["gain"])) < 1e-5
    assert r"my\_ideas:flat" in Path("c.tex").read_text()
    assert "ZeroDivisionError" in risbf.refuses(*command.replace(":", ".py:").split(), 1, 0, 2)
    assert [row["snr_db"] for row in table("c.csv")] == ["1", "1", "0", "2", "2"]
    assert "no function or network named deep" in risbf.refuses("compare", "--methods", "my_ideas:deep")
    assert "cannot import nowhere" in risbf.refuses("compare", "--methods", "nowhere:flat")


def test_any_number_of_the_scenario_can_be_swept(risbf):
    risbf(*f"compare {SMALL} --methods exact --sweep rice_factor 0 2.5 --out c".split())
    expected = {k: rb.solve(drawn(rice_factor=k), -5.0).rate.mean().item() for k in (0, 2.5)}
    assert {float(r["rice_factor"]): float(r["rate"]) for r in table("c.csv")} == pytest.approx(expected)


def test_coupling_can_be_ignored_and_is_always_scored(risbf):
    flags = "--scenario coupled --n-ris 6 --count 3 --ignore-coupling"
    risbf(*f"compare {flags} --methods exact --sweep spacing 0.5 0.25 --out c".split())
    truth = rb.scenarios.preset("coupled", n_ris=6).draw(3)
    blind = rb.solve(rb.Channels(*truth.hops), 5.0, 2)
    rates = rb.solve(truth, 5.0, 2).rate, rb.achievable_rate(truth, blind.precoder, blind.phi, 5.0)
    expected = [rate.mean() for rate in (*rates, rb.precode(truth, blind.phi, 5.0, 2).rate)]
    assert_allclose([float(row["rate"]) for row in table("c.csv")[3:]], expected, rtol=1e-5)
    out = risbf("solve", *flags.split(), "--plot")
    assert_allclose(
        [printed(out, "exact"), printed(out, "expected")], [expected[1], blind.rate.mean()], atol=1e-3
    )
