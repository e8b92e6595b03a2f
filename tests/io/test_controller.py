import numpy as np
import pytest
import torch
from helpers import channels
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb


@pytest.mark.parametrize("n_states", [2, 3, 4, 16, 256])
@pytest.mark.parametrize("order", ["rows", "columns"])
@pytest.mark.parametrize("bit_order", ["msb", "lsb"])
def test_unpacking_undoes_packing(n_states, order, bit_order):
    panel = rb.Panel(states=np.exp(1j * np.arange(n_states)), shape=(3, 5))
    states = np.random.default_rng(0).integers(n_states, size=(2, 4, 15))
    how = {"order": order, "bit_order": bit_order}
    packed = rb.pack_states(states, panel, **how)
    assert_array_equal(rb.unpack_states(packed, panel, **how), states)
    assert_array_equal(rb.unpack_states(packed[1][2].hex(), panel, **how), states[1, 2])


@pytest.mark.parametrize(
    "data", [b"\x1b\xe4", bytearray(b"\x1b\xe4"), "1be4", "0x1BE4\n", "1b e4", "0x1b 0xe4"]
)
def test_the_spellings_of_a_pattern(data):
    states = rb.unpack_states(data, rb.Panel(2))
    assert states.dtype == torch.int64
    assert states.tolist() == [0, 1, 2, 3, 3, 2, 1, 0]


def test_hex_may_end_inside_a_byte():
    assert rb.unpack_states("f01", rb.Panel(), n_ris=12).tolist() == [1] * 4 + [0] * 7 + [1]


def test_a_line_sets_its_working_elements():
    panel = rb.Panel(2, groups=[7, 7, 3, 3, 5, 9], stuck={0: 0, 4: 2})
    assert rb.unpack_states(bytes([0b01_10_11_00]), panel, per="line").tolist() == [0, 3, 1, 1, 2, 0]


@pytest.mark.parametrize(
    ("data", "panel", "arguments", "message"),
    [
        ("ff", {"shape": (4, 4)}, {}, "must have 4 hex digits .* got 2"),
        ("0xfg", {}, {}, "must be hex"),
        (255, {}, {}, "bytes or hex"),
        ("", {}, {}, "not empty"),
        (["ff", "ffff"], {}, {}, "of one length"),
        ("ff", {"shape": (1, 6)}, {}, "must end in zeros"),
        ("ff", {"states": [1, 1j, -1]}, {}, "from 0 to 2"),
        ("ff", {"bits": None}, {}, "continuous"),
        ("ff", {"shape": (2, 4)}, {"n_ris": 6}, "n_ris must be the panel's 8"),
    ],
)
def test_data_that_does_not_fit_the_panel(data, panel, arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.unpack_states(data, rb.Panel(**panel), **arguments)


@pytest.mark.parametrize("shape", [(4, 8), (4, 4), (8, 1)])
@pytest.mark.parametrize("lead", [(), (3,), (4,)])
def test_a_grid_packs_like_its_states(shape, lead):
    panel = rb.Panel(shape=shape)
    states = np.random.default_rng(0).integers(2, size=(*lead, shape[0] * shape[1]))
    assert rb.pack_states(rb.state_grid(states, panel), panel) == rb.pack_states(states, panel)


def test_the_bits_of_a_star_panel_carry_both_sides():
    panel = rb.Panel.star("independent_phases", shape=(2, 3))
    given = channels((2,), n_ris=6)
    both = rb.Channels(given.h_sr[0], given.h_rd, given.h_sd, multiuser=True, behind=[False, True])
    solution = rb.solve(both, 0.0, method="random", panel=panel)
    states = rb.unpack_states(rb.pack_states(solution, panel), panel)
    assert_allclose(panel.states[0, 0, states], solution.reflection)
    assert_allclose(panel.transmission[0, 0, states], solution.transmission)
