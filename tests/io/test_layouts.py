"""Several users, cascaded channels and transposed hops; and that no layout is misread in silence."""

import contextlib
import itertools
import re
import warnings

import numpy as np
import pytest
from channel_files import FORMATS, MATLAB, cells, check, last, named, save
from helpers import gaussian, hops, outside_file

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
AUTHORS = ("G", "Hr", "Hd")


def draw(*shapes):
    rng = np.random.default_rng(0)
    return [gaussian(rng, *shape) for shape in shapes]


def users(lead=(5,), n_rx=1, n_users=3, n_tx=4):
    return draw((*lead, 9, n_tx), (*lead, n_users, n_rx, 9), (*lead, n_users, n_rx, n_tx))


def hermitian(part):
    return part.conj().swapaxes(-1, -2)


def read(path, **arguments):
    """The channels, and the summary."""
    said = []
    return rb.read_channels(path, report=said.append, **arguments), said[0]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("names", [AUTHORS, ("H_BR", "H_RU", "H_BU"), ("G", "h_r", "h_d")])
@pytest.mark.parametrize("arrange", [list, last])
def test_users_as_the_rows_of_one_matrix(form, names, arrange):
    g, *rest = parts = users(n_users=4)
    path = save(form, **named(arrange([g, *(part[..., 0, :] for part in rest)]), names))
    check(rb.read_channels(path, multiuser=True), parts)
    channels, said = read(path)
    assert channels.n_rx == 4
    assert re.search("rows .* one receiver's antennas.*--multiuser", said)


@pytest.mark.parametrize("form", ["npz", "v7"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 1, 0), (1, 2, 3, 0), (2, 3, 0, 1)])
def test_users_on_an_axis(form, order):
    g, *rest = parts = users(n_rx=2)
    g = g if order.index(0) < order.index(2) else np.moveaxis(g, 0, -1)
    path = save(form, **named([g, *(part.transpose(order) for part in rest)], AUTHORS))
    check(rb.read_channels(path, multiuser=True, n_users=3), parts)
    # Only the documented order tells the users from their antennas.
    with contextlib.nullcontext() if order == (0, 1, 2, 3) else pytest.warns(UserWarning, match="2 users"):
        check(rb.read_channels(path, multiuser=True), parts)
    with pytest.raises(ValueError, match="n_users=7"):
        rb.read_channels(path, multiuser=True, n_users=7)


@pytest.mark.parametrize("form", MATLAB)
@pytest.mark.parametrize("n_rx", [1, 2])
def test_a_cell_for_each_user(form, n_rx):
    g, *rest = parts = users(n_rx=n_rx)
    layouts = [
        [*last([g]), *(cells(last(part.swapaxes(0, 1))) for part in rest)],
        [cells(g), *(cells(part.reshape(15, n_rx, -1), (5, 3)) for part in rest)],
        [cells(g), *(cells(part.swapaxes(0, 1).reshape(15, n_rx, -1), (3, 5)) for part in rest)],
        [cells(g), *(cells(map(cells, part)) for part in rest)],
    ]
    for stored in layouts:
        check(rb.read_channels(save(form, **named(stored, AUTHORS)), multiuser=True), parts)
    one = save(form, **named([g[0], *(cells(part[0]) for part in rest)], AUTHORS))
    check(read(one, multiuser=True)[0], [part[0] for part in parts])


def test_wideband_users():
    parts = users((5, 6), n_rx=2)
    check(rb.read_channels(save("v7", **named(parts)), wideband=True, multiuser=True), parts)
    stored = [parts[0].transpose(2, 3, 1, 0), *(part.transpose(3, 4, 2, 1, 0) for part in parts[1:])]
    with pytest.warns(UserWarning, match="h_sr: element tx realisation subcarrier"):
        check(rb.read_channels(save("v7", **named(stored)), wideband=True, multiuser=True), parts)


def test_a_user_axis_and_a_shared_hop_are_never_guessed_between():
    g, h_r = draw((9, 4), (3, 9, 5))
    path = save("v7", G=g, Hr=h_r)
    with pytest.raises(ValueError, match="--users 5 or --users 3"):
        rb.read_channels(path, multiuser=True)
    check(read(path, multiuser=True, n_users=3)[0], [g[None], h_r.transpose(2, 0, 1)[:, :, None]])
    check(read(path, multiuser=True, n_users=5)[0], [g, h_r.transpose(2, 0, 1)])


def test_a_user_axis_that_is_not_declared_or_does_not_match():
    g, h_r, h_d = users(n_rx=2)
    with pytest.raises(ValueError, match=r"several users.*--multiuser"):
        rb.read_channels(save("npz", G=g, Hr=h_r, Hd=h_d))
    with pytest.raises(ValueError, match=r"shapes do not fit.*n_users"):
        rb.read_channels(save("npz", G=g, Hr=h_r, Hd=h_d[:, :2]), multiuser=True)


def test_weights_are_mentioned_and_not_applied():
    parts = users()
    channels, said = read(save("v7", **named(parts), weight=[0.5, 0.25, 2]), multiuser=True)
    check(channels, parts)
    assert "weight is not applied" in said
    assert "--weights 0.5 0.25 2" in said


def test_guos_file():
    channels = rb.read_channels(outside_file("guo_four_users.mat"), multiuser=True)
    assert (channels.h_sr.shape, channels.h_rd.shape) == ((100, 100, 4), (100, 4, 1, 100))


@pytest.mark.parametrize("form", ["npz", "v7"])
@pytest.mark.parametrize("name", ["cascaded", "H_casc"])
@pytest.mark.parametrize(("wideband", "multiuser"), list(itertools.product([False, True], repeat=2)))
def test_cascaded_channels(form, name, wideband, multiuser):
    lead = (5, *[6] * wideband, *[3] * multiuser)
    parts = draw((*lead, 9, 2, 4), (*lead, 2, 4))
    path = save(form, **named(parts, (name, "h_sd")))
    hint = {"layout": "first"} if name != "cascaded" else {}
    check(read(path, wideband=wideband, multiuser=multiuser, **hint)[0], parts)


@pytest.mark.parametrize(
    ("stored", "direct", "arguments"),
    [
        (lambda c: c.transpose(1, 2, 3, 0), lambda d: d.transpose(1, 2, 0), {}),
        (lambda c: c.transpose(2, 3, 1, 0), lambda d: d.transpose(1, 2, 0), {}),
        (lambda c: c[:, :, 0].transpose(1, 2, 0), lambda d: d.transpose(1, 2, 0), {}),
        (lambda c: cells(c[:, :, 0]), cells, {}),
        (
            lambda c: c[:, :, 0].conj().T,
            lambda d: d.conj().T,
            {"conjugate_transpose": ["cascaded", "h_sd"]},
        ),
    ],
)
def test_cascades_to_a_single_antenna_as_matlab_keeps_them(stored, direct, arguments):
    parts = draw((5, 9, 1, 4), (5, 1, 4))
    path = save("v7", V=stored(parts[0]), hd=direct(parts[1]))
    check(read(path, cascaded="V", **arguments)[0], parts)


def test_a_cascade_without_a_direct_link_is_confirmed_or_asked_about():
    (cascaded,) = draw((5, 9, 2, 4))
    with pytest.warns(UserWarning, match="would fit too"):
        check(rb.read_channels(save("npz", cascaded=cascaded)), [cascaded])
    path = save("npz", cascaded=np.moveaxis(cascaded, 0, -1))
    with pytest.raises(ValueError, match="more than one reading"):
        rb.read_channels(path)
    check(rb.read_channels(path, layout="last", n_ris=9, n_rx=2), [cascaded])


@pytest.mark.parametrize("form", ["npz", "v7"])
@pytest.mark.parametrize("which", [[0], [1], [2], [1, 2], [0, 1, 2]])
def test_a_hop_the_other_way_round(form, which):
    parts, roles = hops((5,)), [("h_sr", "h_rd", "h_sd")[i] for i in which]
    path = save(form, **named([hermitian(part) if i in which else part for i, part in enumerate(parts)]))
    with pytest.raises(ValueError, match=rf"--conjugate-transpose {' '.join(roles)}\b.*--transpose"):
        rb.read_channels(path)
    check(rb.read_channels(path, conjugate_transpose=roles), parts)
    check(
        rb.read_channels(path, transpose=roles), [p.conj() if i in which else p for i, p in enumerate(parts)]
    )


def test_column_vectors_are_read_as_before_with_a_note():
    g, h_r, h_d = draw((9, 4), (9, 1), (4, 1))
    path = save("v7", G=g, h_r=h_r, h_d=h_d)
    with pytest.warns(UserWarning, match="--conjugate-transpose h_rd h_sd"):
        check(rb.read_channels(path), [g, h_r.T, h_d.T])
    assert "--conjugate-transpose h_rd h_sd" in read(path)[1]
    check(rb.read_channels(path, transpose=["h_rd", "h_sd"]), [g, h_r.T, h_d.T])
    with pytest.warns(UserWarning, match="--conjugate-transpose h_sd"):
        rb.read_channels(path, conjugate_transpose="h_rd")

    channels = rb.read_channels(path, conjugate_transpose=["h_rd", "h_sd"])
    phi, x = np.exp(1j * np.arange(9)), np.full((4, 1), 0.5 + 0j)
    received = (hermitian(h_d) + hermitian(h_r) @ np.diag(phi) @ g) @ x
    assert rb.achievable_rate(channels, x, phi, 0.0).item() == pytest.approx(
        np.log2(1 + abs(received.item()) ** 2)
    )


def test_a_transposed_matrix_that_passes_for_a_batch_gains_a_note():
    parts = hops((), n_rx=1)
    path = save("npz", **named([parts[0].T, *parts[1:]]))
    with pytest.warns(UserWarning, match="--transpose h_sr|--h-sr 'h_sr: tx element'") as doubts:
        assert rb.read_channels(path).batch_shape == (4,)
    assert len(doubts) == 2
    check(rb.read_channels(path, transpose="h_sr"), parts)


def test_square_hops_open_as_one_channel_but_may_be_squeezed_single_antennas():
    parts = hops((4,), 1, 4, 1, direct=False)
    path = save("npz", **named([part.squeeze() for part in parts]))
    with pytest.warns(UserWarning, match="--h-sr 'h_sr: realisation element'"):
        check(rb.read_channels(path), [part.squeeze() for part in parts])
    check(rb.read_channels(path, n_tx=1, layout="first"), parts)


def test_as_many_users_as_elements():
    g, *rest = parts = users((), n_users=9)
    check(
        rb.read_channels(save("v7", **named([g, *(p[:, 0] for p in rest)], AUTHORS)), multiuser=True), parts
    )


@pytest.mark.parametrize("lead", [(), (5,)])
def test_users_as_columns_must_be_declared(lead):
    g, *rest = parts = users(lead, n_users=4)
    stored = [g, *(hermitian(part[..., 0, :]) for part in rest)]
    path = save("v7", **named(last(stored) if lead else stored, AUTHORS))
    with pytest.raises(ValueError, match=r"--conjugate-transpose h_rd.*h_sd"):
        rb.read_channels(path, multiuser=True)
    with pytest.warns(UserWarning, match="Hd fits either way round"):
        rb.read_channels(path, multiuser=True, conjugate_transpose="h_rd")
    check(rb.read_channels(path, multiuser=True, conjugate_transpose=["h_rd", "h_sd"]), parts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transpose": "Hr"}, "transpose must be one of"),
        ({"transpose": True}, "transpose must be one of"),
        ({"transpose": "h_rd", "conjugate_transpose": ["h_rd"]}, "in both"),
        ({"conjugate_transpose": "h_sd"}, "no h_sd to transpose"),
        ({"transpose": "h_rd"}, "without being transposed"),
        ({"n_users": 3}, "needs multiuser"),
        ({"n_tx": 0}, "n_tx must be"),
        ({"cascaded": "h_rd", "h_sr": "h_sr"}, "either cascaded"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.read_channels(save("npz", **named(hops((5,), direct=False))), **arguments)


def stored(part, layout, squeezed, has_batch):
    shrink = np.squeeze if squeezed else np.asarray
    if layout == "cells" and has_batch:
        return cells(map(shrink, part))
    return shrink(np.moveaxis(part, 0, -1) if layout == "last" and has_batch else part)


@pytest.mark.parametrize("kind", ["hops", "shared", "users", "cascaded"])
@pytest.mark.parametrize(
    ("form", "layout"), [*itertools.product(["npz", "v5"], ["first", "last"]), ("v5", "cells")]
)
def test_no_generated_layout_is_misread_in_silence(kind, form, layout):
    """Each is read rightly, or raises a doubt; and with its sizes and layout declared, it is read."""
    n_ris, n_users, right = 4, (2,) * (kind == "users"), 0
    for n_tx, n_rx, count, direct, squeezed in itertools.product([1, 3, 4], [1, 4], [4, 5], [0, 1], [0, 1]):
        # These are, entry for entry, plain files: one realisation, or one batch of them.
        if kind == "shared" and n_rx == 1 and (squeezed or (count == n_ris and direct)):
            continue
        shapes = [(count,) * (kind != "shared") + (n_ris, n_tx), (count, *n_users, n_rx, n_ris)]
        shapes = [(count, n_ris, n_rx, n_tx)] if kind == "cascaded" else shapes
        parts = draw(*shapes, *[(count, *n_users, n_rx, n_tx)] * direct)
        names = ("Hc", "Hd") if kind == "cascaded" else ("H1", "H2", "Hd")
        path = save(form, **named([stored(p, layout, squeezed, p.ndim > 2) for p in parts], names))
        parts = [part[None] if part.ndim == 2 else part for part in parts]
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                channels = rb.read_channels(path, multiuser=kind == "users")
            except ValueError as error:
                doubts.append(error)
            if not doubts:
                check(channels, parts)
                right += 1
            elif kind != "cascaded":
                sizes = {"n_tx": n_tx, "n_rx": n_rx, "n_ris": n_ris} | ({"n_users": 2} if n_users else {})
                place = None if layout == "cells" else layout
                check(rb.read_channels(path, multiuser=kind == "users", layout=place, **sizes), parts)
    # A cascade, or a shared hop beside one with its realisations last, nearly always fits in other ways.
    assert right >= 4 or kind == "cascaded" or (kind, layout) == ("shared", "last")
