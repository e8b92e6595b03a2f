"""Every command refuses bad input in one line, and writes nothing."""

import errno
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.cli.runs import SMALL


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
        ("solve --cascaded Q", "Q: no such file"),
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
        ("solve --users 2 --users-behind 1", "give --star"),
        ("solve --users 2 --users-behind 2 --star mode_switching", "from 0 to 1"),
        ("solve --star mode_switching --bits continuous", "must be a number"),
        ("solve --splits 0.5", "belongs to --star"),
        ("solve --transmission t.csv", "needs --alphabet"),
        ("solve --ignore-coupling", "no coupling"),
        ("compare --with-known-channels", "known already"),
        ("compare --coherence 100", "needs n_patterns"),
        ("compare --sweep spacing wide", "a name and numbers"),
        ("compare --sweep count 1 2", "'count'"),
        ("compare --sweep n_tx 1 4", "give --streams"),
        ("compare --sweep user_region_m 1 4", "needs n_users"),
        ("compare --sweep spacing 1 2 --set spacing=3", "both give spacing"),
        ("compare --sweep bits 1 2", "its own flag"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(risbf, command, message):
    assert message in risbf.refuses(*command.split())
    assert not list(Path().iterdir())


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


@pytest.mark.parametrize(
    "command",
    [
        f"compare {SMALL} --users 2 --methods static --out r",
        f"solve {SMALL} --out r.npz --hex r.hex --plot r.png",
        "reproduce fig2 --count 2 --out .",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_full_disk_replaces_none_of_a_commands_files(risbf, monkeypatch, command):
    names = ["r.csv", "r.json", "r.png", "r-users.csv", "r.npz", "r.hex", "fig2.csv", "fig2.json"]
    for name in names:
        Path(name).write_text("old")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", full)
    code, out, err = risbf.run(command.split())
    assert (code, "Wrote" in out, "No space left" in err) == (1, False, True)
    assert {p.name: p.read_text() for p in Path().iterdir() if p.is_file()} == dict.fromkeys(names, "old")
