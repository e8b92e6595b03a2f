"""The states that `risbf solve` writes for a controller."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import risbf_torch as rb
from tests.cli.runs import SMALL, drawn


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
