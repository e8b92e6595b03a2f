import re
from pathlib import Path

import numpy as np
import pytest
from helpers import outside_file
from simulated_testbed import Testbed

import risbf_torch as rb

PANEL = rb.Panel(2, shape=(4, 8), groups="columns")
FLAGS = ("--bits", 2, "--shape", "4x8", "--groups", "columns")


def best_states(out, panel=PANEL, **packing):
    return rb.unpack_states(re.search(r"Best pattern: +(\w+)", out)[1], panel, **packing)


def write_log(testbed, count, **packing):
    states, power_db = testbed.random_readings(count)
    rows = zip(rb.pack_states(states, testbed.panel, **packing), power_db, strict=True)
    Path("log.csv").write_text("pattern,power_dbm\n" + "".join(f"0x{data.hex()},{db}\n" for data, db in rows))
    return power_db


@pytest.mark.parametrize(
    ("packing", "flags"),
    [
        ({}, ()),
        ({"per": "line"}, ()),
        ({"order": "columns", "bit_order": "lsb"}, ("--order=columns", "--bit-order=lsb")),
    ],
)
def test_the_best_pattern_is_packed_like_the_log(risbf, packing, flags):
    testbed = Testbed(PANEL, noise_db=0.1)
    power_db = write_log(testbed, 100, **packing)
    out = risbf("tune", "log.csv", *FLAGS, *flags)
    assert testbed.loss_db(best_states(out, **packing)) < 0.1
    predicted, highest = map(float, re.search(r"power: (\S+) dBm, .* reading of (\S+) dBm", out).groups())
    assert predicted == pytest.approx(testbed.optimum_db(), abs=0.3)
    assert highest == pytest.approx(power_db.max(), abs=0.005)
    assert 0.08 < float(re.search(r"Held-out error: +(\S+) dB", out)[1]) < 0.4
    assert "Warning" not in out


def test_a_rig_closes_the_loop_through_files(risbf):
    testbed, log = Testbed(PANEL), Path("log.csv")
    for _ in range(5):
        risbf("tune", log, *FLAGS, "--next", "next.txt", "--count", 16)
        patterns = Path("next.txt").read_text().split()
        with log.open("a") as file:
            file.writelines(
                f"{pattern},{testbed(rb.unpack_states(pattern, PANEL))}\n" for pattern in patterns
            )
    out = risbf("tune", log, *FLAGS)
    assert "80 readings" in out
    assert testbed.loss_db(best_states(out)) < 0.3


def test_the_next_patterns_are_spelled_like_the_log(risbf):
    states, power_db = Testbed(PANEL).random_readings(60)
    np.savetxt("log.csv", np.column_stack([states[:, :8], power_db]), "%g", ";")
    out = risbf("tune", "log.csv", *FLAGS, "--next", "next.csv", "--count", 5)
    lines = np.loadtxt("next.csv", int, delimiter=";")
    assert lines.shape == (5, 8)
    assert np.tile(lines[0], 4).tolist() == best_states(out, per="line").tolist()


def test_too_few_readings_are_said_to_be(risbf):
    write_log(Testbed(PANEL), 10)
    assert "Warning: the readings are too few" in risbf("tune", "log.csv", *FLAGS)
    write_log(Testbed(PANEL), 1)
    assert "too few readings" in risbf.refuses("tune", "log.csv", *FLAGS)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("none.csv", *FLAGS), "no such file"),
        (("none.csv", "--next", "next.txt"), "--shape"),
        (("log.csv", *FLAGS, "--next", "log.csv"), "is an input"),
        (("log.csv", *FLAGS, "--count", 3), "belongs to --next"),
        (("log.csv", *FLAGS, "--next", "next.txt", "--count", 0), "--count must be"),
        (("log.csv", "--shape", "4x8"), "16 hex digits, but the panel needs 8"),
        (("log.csv", "--bits", "continuous"), "continuous phases"),
    ],
)
def test_mistakes(risbf, words, message):
    write_log(Testbed(PANEL), 10)
    assert message in risbf.refuses("tune", *words)


@pytest.mark.parametrize("name", ["eu_4", "eu_5", "pk_4", "pk_5", "big_3"])
def test_a_real_panel_s_logs(risbf, name):
    out = risbf("tune", outside_file(f"power_logs/{name}.csv"), "--shape", "16x16", "--groups", "columns")
    assert float(re.search(r"Held-out error: +(\S+) dB", out)[1]) < 0.3
    assert best_states(out, rb.Panel(shape=(16, 16))).shape == (256,)
