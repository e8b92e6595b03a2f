"""Files that `write_channels` wrote, and the coupling, `behind` and `error` in any channel file."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from channel_files import last, named, save
from helpers import gaussian, hops
from numpy.testing import assert_array_equal

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
KEPT = Path(__file__).parents[1] / "formats" / "v3"


def passive(*shape):
    return gaussian(np.random.default_rng(1), *shape) / (4 * shape[-1])


def assert_same(read, given):
    assert (repr(read), read.wideband, read.multiuser) == (repr(given), given.wideband, given.multiuser)
    for name in ("parts", "behind", "error"):
        torch.testing.assert_close(getattr(read, name), getattr(given, name), rtol=0, atol=0)


def kinds(lead, wideband, multiuser, size):
    """With every size equal, no shape says anything about the axes."""
    rng, band, users = np.random.default_rng(0), (size,) * wideband, (size,) * multiuser
    g, h = gaussian(rng, *band, size, size), gaussian(rng, *lead, *band, *users, size, size)
    flags = {"wideband": wideband, "multiuser": multiuser}
    return [
        rb.Channels(g, h, h / 2, **flags).to(torch.complex64).with_element_order("columns"),
        rb.Channels(g, h, **flags, coupling=passive(size, size)),
        rb.Channels(g, h, **flags, coupling=passive(*lead, *band, size, size)),
        rb.Channels(g, h, **flags, behind=rng.random((*lead, *users)) < 0.5),
        rb.Channels.from_cascaded(gaussian(rng, *h.shape, size), h, **flags).with_error(
            rng.random(lead + users)
        ),
    ]


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize(("lead", "size"), [((), 3), ((3,), 3), ((2, 1), 1), ((1, 3), 3)])
def test_written_channels_come_back_whole(name, lead, size):
    for wideband, multiuser in itertools.product([False, True], repeat=2):
        for given in kinds(lead, wideband, multiuser, size):
            rb.write_channels(name, given)
            assert_same(rb.read_channels(name), given)


@pytest.mark.parametrize("name", ["channels.npz", "channels.mat"])
def test_written_channels_of_format_1_still_open(name):
    assert_same(rb.read_channels(KEPT / name), kinds((2,), True, True, 2)[2].with_error(0.25))


def test_arguments_overrule_a_written_file():
    given = rb.Channels(*hops((5,)), coupling=passive(9, 9))
    rb.write_channels("a.mat", given)
    assert_same(rb.read_channels("a.mat", h_sd="none", coupling="none"), rb.Channels(*given.hops[:2]))
    assert rb.read_channels("a.mat", wideband=True).n_subcarriers == 5
    with pytest.raises(ValueError, match="n_tx=7 was given"):
        rb.read_channels("a.mat", n_tx=7)


def test_what_cannot_be_written_or_is_newer():
    with pytest.raises(ValueError, match=r"must end in \.npz, \.mat"):
        rb.write_channels("a.csv", rb.Channels(*hops()))
    with pytest.raises(ValueError, match="must be Channels"):
        rb.write_channels("a.npz", hops())
    with pytest.raises(ValueError, match="version 2 is newer"):
        rb.read_channels(save("npz", **named(hops()), risbf_layout=[2]))


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize("lead", [(), (5,)])
@pytest.mark.parametrize("arrange", [list, last])
def test_a_coupling_matrix_beside_the_hops(form, lead, arrange):
    parts, coupling = hops((5,)), passive(*lead, 9, 9)
    stored = arrange([coupling])[0] if lead else coupling
    path = save(form, **named(arrange(parts)), Coupling=stored)
    assert_array_equal(rb.read_channels(path).coupling, coupling)
    assert rb.read_channels(path, coupling="none").coupling is None


def test_a_coupling_matrix_whose_axes_must_be_stated():
    parts, coupling = hops((5, 5)), passive(5, 9, 9)
    path = save("npz", **named(parts), coupling=coupling, S=coupling[:, :8])
    with pytest.warns(UserWarning, match="coupling .* was not used"):
        assert rb.read_channels(path, wideband=True).coupling is None
    with pytest.raises(ValueError, match=r"'coupling: subcarrier element element' or .*realisation element"):
        rb.read_channels(path, wideband=True, coupling="coupling")
    read = rb.read_channels(path, wideband=True, coupling="coupling: realisation element element")
    assert_array_equal(read.coupling, coupling[:, None])
    with pytest.raises(ValueError, match=r"S \(5x8x9\) does not fit as coupling.*9 elements"):
        rb.read_channels(path, wideband=True, coupling="S")
    with pytest.raises(ValueError, match="passive"):
        rb.read_channels(save("npz", **named(parts), coupling=2 * np.eye(9)))


@pytest.mark.parametrize("form", ["npz", "v7"])
def test_users_behind_the_panel_and_an_error(form):
    error = np.arange(15.0).reshape(5, 3)
    path = save(form, **named(hops((5,))), behind=np.array([0, 1, 1]), error=error, mse=0.5)
    with pytest.warns(UserWarning, match="--error error"):
        read = rb.read_channels(path, multiuser=True)
    assert (read.behind[0].tolist(), read.error) == ([False, True, True], None)
    assert_array_equal(rb.read_channels(path, multiuser=True, error="error").error, error)
    assert_array_equal(rb.read_channels(path, multiuser=True, error="mse").error, np.full((5, 3), 0.5))
    with pytest.raises(ValueError, match="behind must hold only 0 and 1"):
        rb.read_channels(path, multiuser=True, behind="error")
