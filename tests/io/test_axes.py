"""Stated axes, and the readings that are printed where a guess is not the only one."""

import contextlib
import itertools
import os
import re
import shlex
import warnings

import numpy as np
import pytest
from channel_files import FORMATS, as_matlab, cells, check, last, named, random_layout, save
from helpers import gaussian, hops

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
N_LAYOUTS = int(os.environ.get("RISBF_LAYOUTS", 50))  # for each format


def draw(*shapes):
    rng = np.random.default_rng(0)
    return [gaussian(rng, *shape) for shape in shapes]


def attempt(path, **arguments):
    """The channels, or None if they were refused, and every error and warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return rb.read_channels(path, **arguments), "\n".join(str(each.message) for each in caught)
        except ValueError as error:
            return None, str(error)


def offered(text):
    """The arguments of each reading in a message, from its flags, which its Python form must agree with."""
    found = []
    for flags, python in re.findall(r" rx: (--.*)  \(in Python: (.*)\)", text):
        words = shlex.split(flags)
        found.append({flag[2:].replace("-", "_"): x for flag, x in zip(words[::2], words[1::2], strict=True)})
        assert found[-1] == eval(f"dict({python})")
    return found


def has_a_documented_layout(layout, form, read):
    """Whether the saved arrays are `read` as they are, or with their last axis moved to the front."""
    saved = [x if form == "npz" else as_matlab(x) for x in layout.variables.values()]
    saved = [np.stack(x.ravel()) if x.dtype == object else x for x in saved]
    for moved, users_as_rows in itertools.product([False, True], repeat=2):
        parts = dict(zip(layout.statements, last_to_first(saved) if moved else saved, strict=True))
        if moved and any(part.ndim != 3 for part in parts.values()):
            continue
        if users_as_rows and layout.truth.multiuser and "h_rd" in parts:
            parts |= {role: np.expand_dims(parts[role], -2) for role in parts.keys() - {"h_sr"}}
        with contextlib.suppress(ValueError):
            literal = (rb.Channels if "h_sr" in parts else rb.Channels.from_cascaded)(**parts, **layout.flags)
            if type(layout)(literal, {}, {}).is_read_as(read):
                return True
    return False


def last_to_first(parts):
    return [np.moveaxis(part, -1, 0) if part.ndim else part for part in parts]


@pytest.mark.parametrize("form", ["npz", "v5"])
def test_every_generated_layout_opens_with_its_axes_and_none_is_misread_in_silence(form):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(N_LAYOUTS):
        layout = random_layout(rng, form == "v5")
        path = save(form, **layout.variables)
        assert layout.is_read_as(rb.read_channels(path, **layout.statements)), layout.statements

        guessed, said = attempt(path, **layout.flags)
        if guessed is not None and layout.is_read_as(guessed):
            outcomes.append("right")
        elif not said:
            assert has_a_documented_layout(layout, form, guessed), layout.statements
        elif "and more" not in said:
            assert any(layout.is_read_as(rb.read_channels(path, **each)) for each in offered(said)), said
            outcomes.append("offered")
    assert min(map(outcomes.count, ("right", "offered"))) >= 5


@pytest.mark.parametrize("form", FORMATS)
def test_stated_axes_imply_users_and_subcarriers(form):
    g, h, d = parts = draw((5, 6, 9, 4), (5, 6, 3, 1, 9), (5, 6, 3, 1, 4))
    path = save(form, G=g.T, Hr=h[:, :, :, 0].transpose(0, 2, 3, 1), Hd=d.transpose(4, 3, 2, 1, 0))
    read = rb.read_channels(
        path,
        h_sr="G: tx element subcarrier realisation",
        h_rd="Hr: realisation user element subcarrier",
        h_sd="Hd: antenna 1 Users subcarriers realization",
    )
    check(read, parts)
    assert (read.wideband, read.multiuser) == (True, True)


def test_what_is_not_stated_follows_from_the_sizes():
    g, h, d = parts = draw((5, 9, 4), (5, 3, 1, 9), (5, 3, 1, 4))
    path = save("v7", **named(last([g, h[:, :, 0], d[:, :, 0]]), ("G", "Hr", "Hd")))
    check(rb.read_channels(path, h_rd="Hr: user element realisation"), parts)

    path = save("npz", G=g.swapaxes(1, 2), Hr=h[:, :, 0])
    with pytest.warns(UserWarning, match="G: saved the other way round.*--conjugate-transpose h_sr"):
        check(rb.read_channels(path, h_rd="Hr: realisation user element"), parts[:2])

    path = save("npz", G=g[:4], Hr=h[:4, :, 0])
    with pytest.warns(UserWarning, match="G: tx element realisation"):
        check(rb.read_channels(path, h_rd="Hr: realisation user element"), [g[:4], h[:4]])


def test_an_axis_may_be_split_or_joined():
    g, h = parts = draw((2, 5, 12, 4), (2, 5, 3, 2, 12))
    grid = g.reshape(2, 5, 3, 4, 4).swapaxes(2, 3)
    path = save("npz", G=np.concatenate([grid.real, grid.imag], -1), H=h.reshape(2, 5, 6, 12))
    arguments = {"h_sr": "G: ... column row (re/im tx)", "h_rd": "H: ... (user rx) element"}
    check(rb.read_channels(path, **arguments, n_users=3), parts)
    with pytest.raises(ValueError, match=r"\(user rx\) of H cannot be split.*n_users="):
        rb.read_channels(path, **arguments)


def test_stated_axes_leave_only_the_conjugate_to_conjugate_transpose():
    g, h = hops((), direct=False)
    path = save("npz", G=g, Hr=h.conj().T)
    check(rb.read_channels(path, h_rd="Hr: element rx", conjugate_transpose="h_rd"), [g, h])
    check(rb.read_channels(path, h_rd="Hr: element rx", transpose="h_rd"), [g, h.conj()])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h_rd": "Hr: realisation rx elemnt"}, "unknown axis 'elemnt'.*subcarrier"),
        ({"h_rd": "Hr: rx element"}, "2 axes were stated for h_rd, but Hr is 5x3x9"),
        ({"h_rd": "Hr: rx rx element"}, "'rx' twice"),
        ({"h_rd": "Hr: realisation tx element"}, "h_rd has only"),
        ({"h_rd": "Hr: realisation element rx"}, "disagree on 'element'.*has 9.*has 3"),
        ({"h_rd": "Hr: 1 rx element"}, "must have size 1, got 5"),
        ({"h_rd": "Hr: re/im rx element"}, "must have size 2, got 5"),
        ({"n_rx": 2}, "n_rx=2 was given"),
        ({"layout": "last"}, "layout='last' contradicts"),
        ({"transpose": "h_rd"}, "gives the order of h_rd already"),
        ({"wideband": True}, "no stated axis is 'subcarrier'"),
        ({"multiuser": True}, "no stated axis is 'user'"),
        ({"h_rd": 3}, "h_rd must be the name"),
    ],
)
def test_statements_that_do_not_fit(arguments, message):
    path = save("npz", **named(hops((5,), direct=False), ("G", "Hr")))
    right = {"h_sr": "G: realisation element tx", "h_rd": "Hr: realisation rx element"}
    with pytest.raises(ValueError, match=message):
        rb.read_channels(path, **right | arguments)


@pytest.mark.parametrize(("lead", "axis"), [((), 0), ((), -1), ((5,), 1), ((5,), -1)])
def test_an_axis_of_real_and_imaginary_parts_is_offered(lead, axis):
    parts = hops(lead, direct=False)
    path = save("npz", **named([np.stack([part.real, part.imag], axis) for part in parts]))
    said = attempt(path)[1]
    assert "real and imaginary" in said
    joined = [each for each in offered(said) if "re/im" in each["h_sr"]]
    check(rb.read_channels(path, **joined[0]), parts)


def test_a_shared_wideband_hop_from_one_antenna_is_offered():
    g, h = draw((6, 16), (4, 6, 2, 16))
    path = save("npz", h_sr=g, h_rd=h)
    wanted = {"h_sr": "h_sr: subcarrier element", "h_rd": "h_rd: realisation subcarrier rx element"}
    assert wanted in offered(attempt(path, wideband=True)[1])
    check(rb.read_channels(path, **wanted), [g[..., None], h])


def test_equal_sizes_do_not_crowd_the_likely_readings_out_of_the_list():
    path = save("npz", **named(draw((4, 6, 4, 1), (4, 4, 6, 4, 4), (4, 4, 6, 1, 4)), ("G", "Hr", "Hd")))
    said = attempt(path, wideband=True, multiuser=True)[1]
    assert len(offered(said)) == 12
    assert "and more" in said


def test_a_ray_tracers_responses_open_once_the_sizes_are_given():
    g, h = draw((1, 36, 1, 4, 1, 12), (1, 2, 1, 36, 1, 12))
    read = rb.read_channels(save("npz", h_sr=g, h_rd=h), wideband=True, n_tx=4, n_rx=2, n_ris=36)
    phi = np.exp(1j * np.arange(36))
    wanted = np.einsum("rnk,n,ntk->krt", h.squeeze(), phi, g.squeeze())
    np.testing.assert_allclose(read.matrix(phi).squeeze(), wanted)


def test_the_offered_user_counts_include_the_true_one():
    cascaded, direct = draw((25, 6, 12, 3), (6, 12, 3))
    path = save("npz", cascaded=cascaded, hd=direct)
    assert not re.search(r"--users \d", attempt(path, wideband=True, multiuser=True)[1])
    said = attempt(path, wideband=True, multiuser=True, n_users=3, n_tx=6)[1]
    assert "cascaded: element tx subcarrier user" in said


def test_a_few_realisations_do_not_pass_for_a_small_panel():
    g, h = hops((5,), n_ris=24, direct=False)
    with pytest.warns(UserWarning, match="h_sr: realisation tx element"):
        rb.read_channels(save("npz", h_sr=g.swapaxes(1, 2), h_rd=h.swapaxes(0, 1)))
    many = hops((40,), n_ris=16, direct=False)
    check(rb.read_channels(save("v7", **named(last(many)))), many)
    check(rb.read_channels(save("v7", **named(map(cells, many)))), many)


def test_files_that_the_first_release_opened():
    g, h, d = hops((), 1, 3, 1)
    check(rb.read_channels(save("v7", H=g, G=h, D=d)), [g, h, d])
    one_element = [part.real for part in hops((), n_ris=1)]
    with pytest.warns(UserWarning, match="one element"):
        check(rb.read_channels(save("v7", **named(one_element, ("H1", "H2", "Hd")))), one_element)
