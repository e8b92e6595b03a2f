"""The command line with several users, real panels and cascaded channels."""

import csv
import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import reference_users
import scipy.io
from helpers import ROOT, channels, gaussian, hops, outside_file, plain_rate
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb
from risbf_torch.experiments import plots, progress
from risbf_torch.experiments.sweep import Row
from tests.cli.test_commands import printed, table

SMALL = "--scenario rayleigh --n-tx 4 --n-rx 1 --n-ris 3x4 --count 5 --snr-db -5"


def drawn(n_users=None, **changes):
    return rb.scenarios.preset("rayleigh", n_tx=4, n_rx=1, n_ris=(3, 4), n_users=n_users, **changes).draw(5)


def oracle(given, result, snr_db):
    links = zip(*(hop.numpy().astype(complex) for hop in given.hops), strict=True)
    found = zip(links, result["precoder"], result["phi"], strict=True)
    return np.array([reference_users.user_rates(*each, snr_db) for each in found])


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


@pytest.mark.parametrize("name", ["my channels.mat", "c.npz"])
@pytest.mark.parametrize(
    "extra", ["", "--count 1", "--count 8", "--users 4", "--users 1 --count 1", "--users 8"]
)
def test_a_sample_opens_by_the_command_that_it_prints(risbf, name, extra):
    out = risbf("sample", name, *extra.split())
    flags = dict(zip(extra.split()[::2], map(int, extra.split()[1::2]), strict=True))
    count, n_users = flags.get("--count", 20), flags.get("--users")
    assert (
        f"h_rd  {count} realisations x {f'{n_users} users x ' * bool(n_users)}8 receive antennas x 256" in out
    )
    solved = risbf(*shlex.split(out.splitlines()[-1])[2:], "--method", "static")
    truth = rb.scenarios.preset("fig3", n_rx=8, n_users=n_users).draw(count)
    expected = rb.solve(truth, 115.0, 1 if n_users else 2, method="static").rate.mean()
    assert printed(solved, "static") == pytest.approx(float(expected), abs=1e-3)


def test_a_sample_never_replaces_a_file_unasked(risbf):
    Path("c.mat").write_text("mine")
    assert "--force" in risbf.refuses("sample", "c.mat")
    assert Path("c.mat").read_text() == "mine"
    risbf("sample", "c.mat", "--force")
    assert rb.read_channels("c.mat").batch_shape == (20,)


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


@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        ("columns", [0, 1, 2, 3] * 3),
        ("3x2", [0, 0, 1, 1] * 3),
        ("g.csv", [5, 5, 1, 2, 2, 2, 7, 7, 3, 4, 4, 4]),
    ],
)
def test_a_wired_panel_out_to_its_controller(risbf, groups, labels):
    with open("g.csv", "w", newline="") as file:
        csv.writer(file).writerows(np.reshape(labels, (3, 4)))
    command = f"solve {SMALL} --bits 2 --groups {groups} --stuck 6=3 --grid s.csv --hex s.hex --plot".split()
    assert "2 bits for each element, by rows, msb first" in risbf(*command)
    states = rb.solve(drawn(), -5.0, 1, panel=rb.Panel(2, groups=labels, stuck={6: 3})).states.numpy()
    assert_array_equal(np.loadtxt("s.csv", delimiter=","), states.reshape(15, 4))
    assert Path("s.hex").read_text().split() == [f"{int(''.join(map(str, row)), 4):06x}" for row in states]
    risbf(*command[:-1], "--order", "columns")
    by_column = states.reshape(5, 3, 4).swapaxes(1, 2).reshape(5, 12)
    assert Path("s.hex").read_text().split() == [f"{int(''.join(map(str, row)), 4):06x}" for row in by_column]


def test_hex_for_each_control_line(risbf):
    risbf(*f"solve {SMALL} --groups columns --hex s.hex --per line --bit-order lsb --out r.npz".split())
    expected = np.load("r.npz")["states"][:, :4] @ [1, 2, 4, 8]
    assert Path("s.hex").read_text().split() == [f"{value:02x}" for value in expected]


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


def test_a_checkpoint_takes_the_panel_and_the_effort(risbf):
    path = ROOT / "checkpoints" / "2bit.ckpt"
    risbf("compare", *f"{SMALL} --streams 1 --groups rows --effort 2 --out c --methods".split(), path)
    model = rb.load_pretrained(n_streams=1, panel=rb.Panel(2, shape=(3, 4), groups="rows"), effort=2)
    assert float(table("c.csv")[0]["rate"]) == pytest.approx(model(drawn(), -5.0).rate.mean().item())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --weights 1 2", "add --multiuser"),
        ("solve --utility min", "add --multiuser"),
        ("solve --users 0", "--users must"),
        ("solve --users 3 --weights 1 2", "each of the 3 users"),
        ("solve --users 2 --weights 1 -2", "negative"),
        ("solve --users 2 --weights 1 nan", "NaN"),
        ("solve --users 2 --n-rx 1 --streams 2", "n_streams"),
        ("compare --users 2 --methods exact pgm", "pgm"),
        ("compare --users 2 4 --weights 1 2", "each of the 4 users"),
        ("compare --users 2 3 --bits 1 2", "one thing at a time"),
        ("compare --methods static --effort 2", "belongs to"),
        ("solve --method pgm --backend numba", "torch only"),
        ("solve --transpose h_sr", "none was given"),
        ("solve --cascaded Q", "none was given"),
        ("solve --shape 4x4 --n-ris 9", "disagree"),
        ("solve --users 2 --set n_users=3", "both"),
        ("solve --shape 16", "ROWSxCOLUMNS"),
        ("solve --groups diagonal", "rows, columns"),
        ("solve --stuck 256=0", "from 0 to 255"),
        ("solve --stuck 1=2", "from 0 to 1"),
        ("solve --stuck 1=0 1=1", "twice"),
        ("solve --stuck 1", "ELEMENT=STATE"),
        ("solve --frequencies 1e9", "belongs to --states"),
        ("solve --bits 2 --states a.s1p b.s1p", "not both"),
        ("solve --bits continuous --hex s.hex", "continuous"),
        ("solve --per line", "belongs to --hex"),
        ("solve --grid s.csv --out s.csv", "two outputs"),
        ("sample c.csv", "must end in"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(risbf, command, message):
    assert message in risbf.refuses(*command.split())
    assert not list(Path().iterdir())


def test_a_log_gets_whole_lines_of_progress(capsys, monkeypatch):
    for seconds, expected in ((1e9, ""), (0, "job: 50%\njob: 100%\n")):
        monkeypatch.setattr(progress, "_LINE_SECONDS", seconds)
        with progress.progress(8, "job", 2) as advance:
            advance(2)
            advance(4)
        assert not sys.stderr.isatty()
        assert capsys.readouterr().err == expected


def test_a_static_ris_does_not_flatten_the_other_gains():
    gains = {"exact": np.nan, "unfolded": 0.01, "search": 0.03, "static": -3.0}
    rows = [
        Row("", name, x, 7.0, 0.1, "exact" * (name != "exact"), gain * x, 0.002, 0, 9)
        for name, gain in gains.items()
        for x in (1, 2)
    ]
    _, close, far = plots.comparison(rows, "bits", "", "rate").axes
    assert np.ptp(close.get_ylim()) < 0.1
    assert [text.get_text() for text in far.get_legend().get_texts()] == ["static"]


def test_the_worst_user_is_one_who_is_served(risbf):
    common = ["--scenario", "rayleigh", "--users", 3, "--count", 2, "--weights", 0, 1, 1, "--utility", "min"]
    (line,) = (line for line in risbf("solve", *common).splitlines() if "the worst" in line)
    worst = line.split()[2]
    assert float(worst) > 0
    assert f"{worst}   0.000" in risbf("compare", *common, "--methods", "exact")
