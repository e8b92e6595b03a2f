"""Scenarios with users behind a STAR panel."""

import math

import pytest
import torch
from numpy.testing import assert_allclose

from risbf_torch.scenarios import Geometry, preset

SMALL = {"n_tx": 2, "n_rx": 1, "n_ris": 4}


@pytest.mark.parametrize("name", ["fig4", "rician", "pilots", "geometry"])
def test_the_sides_repeat_over_the_users(name):
    drawn = preset(name, n_users=3, behind=[False, True], **SMALL).draw(2)
    assert drawn.behind.tolist() == [[False, True, False]] * 2
    direct = 0 if drawn.h_sd is None else drawn.h_sd
    only_transmits = drawn.matrix(torch.tensor([0.0] * 4 + [1.0] * 4)) - direct
    assert only_transmits.any(-1)[..., 0].equal(drawn.behind)
    assert preset(name, n_users=3, **SMALL).draw(2).behind is None


def test_a_single_receiver_can_be_behind():
    assert preset("rayleigh", behind=True, **SMALL).draw(2).behind.tolist() == [True, True]


def test_dropped_users_are_mirrored_in_the_panels_plane():
    place, mirrored = (3.0, 5.0, 1.0), (-5.0, -3.0, 1.0)
    common = SMALL | {
        "rice_factor": math.inf,
        "ris_orientation": (math.pi / 4, 0, 0),
        "behind": [False, True],
    }
    dropped = Geometry(n_users=2, user_region_m=(place, place), **common).draw(1, dtype=torch.complex128)
    fixed = Geometry(user_positions=[place, mirrored], **common)
    for ours, theirs in zip(dropped.hops, fixed.draw(1, dtype=torch.complex128).hops, strict=True):
        assert_allclose(ours, theirs)
    assert_allclose(dropped.h_rd[0, 1], dropped.h_rd[0, 0])
    assert fixed.line_of_sight([place, mirrored]).behind.tolist() == [False, True]
    assert not Geometry(rx_position=mirrored, **common | {"behind": None}).draw(1).h_rd.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"behind": [0, 2]}, "True or False"),
        ({"behind": []}, "True or False"),
        ({"behind": [False], "user_positions": [(1, 1, 1), (-1, 1, 1)]}, r"which give \[False, True\]"),
        ({"behind": [True], "n_users": 2, "tx_position": (-9, 0, 0)}, "must be in front"),
    ],
)
def test_impossible_sides(changes, message):
    with pytest.raises(ValueError, match=message):
        preset("geometry", **changes)
