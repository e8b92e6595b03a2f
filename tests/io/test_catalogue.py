"""Variables in other files, in cells, in pairs of parts and behind links; and those that go unused."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from channel_files import FORMATS, MATLAB, cells, check, last, named, save
from helpers import Bomb, gaussian, hops

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]


def test_a_file_for_each_hop():
    g, h, d = parts = hops((5,))
    np.save("to.v2.npy", g)
    torch.save(torch.tensor(h), "from.pt")
    scipy.io.savemat("direct.mat", {"D": d.T, "count": 5})
    direct = "direct.mat:D: tx rx realisation"
    check(rb.read_channels(h_sr=Path("to.v2.npy"), h_rd="from.pt", h_sd=direct), parts)
    check(rb.read_channels(h_sr="to.v2.npy", h_rd="from.pt", h_sd="direct.mat: tx rx realisation"), parts)
    check(rb.read_channels(save("npz", Hr=h, Hd=d), h_sr="to.v2.npy"), parts)
    with pytest.warns(UserWarning, match="--h-sd channels.npz:Hd"):
        check(rb.read_channels(h_sr="to.v2.npy", h_rd="channels.npz:Hr"), parts[:2])


def test_a_npy_file_is_named_by_its_stem_and_never_unpickled(tmp_path):
    cascaded = gaussian(np.random.default_rng(0), 9, 2, 4)
    np.save("cascaded.npy", cascaded)
    check(rb.read_channels("cascaded.npy", n_ris=9, n_rx=2, n_tx=4), [cascaded])
    np.save("bomb.npy", np.array([Bomb(tmp_path / "exploded")]))
    with pytest.raises(ValueError, match=r"bomb.npy: .*pickled"):
        rb.read_channels(cascaded="bomb.npy")
    assert not (tmp_path / "exploded").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h_sr": "channels.npz:h_sr"}, "path must be given"),
        ({"h_sr": "a.npy", "h_rd": "b.npy"}, "a.npy: no such file"),
        ({"path": "channels.npz", "h_sr": "a.mat:G"}, "a.mat: no such file"),
        (
            {"h_sr": "channels.npz:X", "h_rd": "channels.npz"},
            "no variable 'channels.npz:X'.*channels.npz:h_sr",
        ),
        ({"cascaded": "channels.npz"}, "does not hold just one array"),
        ({"path": "channels.npz", "h_sr": "h_sr{1}"}, "no cell array"),
        ({"path": "channels.npz", "h_sr": "h_sr+1j*h_rd"}, "must be real arrays of one shape"),
    ],
)
def test_names_that_lead_nowhere(arguments, message):
    save("npz", **named(hops()))
    with pytest.raises(ValueError, match=message):
        rb.read_channels(**arguments)


@pytest.mark.parametrize("form", MATLAB)
def test_indexed_cells(form):
    rng = np.random.default_rng(0)
    g, h = gaussian(rng, 2, 3, 16, 4), gaussian(rng, 5, 1, 16)
    stations = [{"user": cells({"channel": row[:, :n], "loc": np.ones(3)} for row in h)} for n in (4, 16)]
    path = save(form, G=cells(g.reshape(6, 16, 4), (2, 3)), data=cells(stations))
    with pytest.raises(ValueError, match=r"data\{2\}\.user\.channel is 5 cells of 1x16"):
        rb.read_channels(path)
    for cell in ("G{2,1}", "G{2}", "G[1, 0]", "G[3]"):
        check(rb.read_channels(path, h_sr=cell, h_rd="data{2}.user.channel: user rx element"), [g[1, 0], h])
    check(rb.read_channels(path, h_sr="G(1)", h_rd="data{2}.user{5}.channel"), [g[0, 0], h[4]])
    with pytest.raises(ValueError, match=r"G\{0\} is not among its 2x3 cells; braces count from 1"):
        rb.read_channels(path, h_sr="G{0}", h_rd="data{2}.user.channel")


@pytest.mark.parametrize("form", ["npz", "v7", "h5"])
@pytest.mark.parametrize(
    ("real", "imaginary"), [("{}_re", "{}_im"), ("{}Real", "{}Imag"), ("real_{}", "imag_{}")]
)
def test_real_and_imaginary_parts_in_variables_of_their_own(form, real, imaginary):
    parts, variables = hops((5,)), {}
    for name, part in named(parts, ("G", "Hr", "Hd")).items():
        variables |= {real.format(name): part.real, imaginary.format(name): part.imag}
    check(rb.read_channels(save(form, **variables)), parts)


def test_a_direct_link_in_parts_beside_complex_hops():
    g, h, d = parts = hops((5,))
    check(
        rb.read_channels(
            save("v7", G=g, Hr=h, Hd_re=d.real, Hd_im=d.imag, H_re=g.real, H_im=g.imag), h_sr="G"
        ),
        parts,
    )


def test_parts_under_any_names_or_in_two_files():
    g, h = parts = hops((5,), direct=False)
    np.save("a.npy", h.real), np.save("b.npy", h.imag)
    path = save("v7", I=g.real.T, Q=g.imag.T)
    check(rb.read_channels(path, h_sr="I + 1j*Q: tx element realisation", h_rd="a.npy+1j*b.npy"), parts)
    check(rb.read_channels(h_sr=f"{path}:I+1j*Q: tx element realisation", h_rd="a.npy+1j*b.npy"), parts)


def linked(link, folder="."):
    g, h, d = parts = hops()
    with h5py.File("other.h5", "w") as file:
        file["blocked"] = d
    Path(folder).mkdir(exist_ok=True)
    with h5py.File(f"{folder}/linked.h5", "w") as file:
        file["h_sr"], file["h_rd"], file["site/blocked"], file["h_sd"] = g, h, d, link
        file["G"], file["outside"] = h5py.SoftLink("h_sr"), h5py.ExternalLink("../other.h5", "/")
    return f"{folder}/linked.h5", parts


@pytest.mark.parametrize("link", [h5py.SoftLink("/site/blocked"), h5py.ExternalLink("other.h5", "/blocked")])
def test_hdf5_links_are_followed(link):
    path, parts = linked(link)
    check(rb.read_channels(path), parts)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (h5py.SoftLink("/gone"), "leads nowhere"),
        (h5py.SoftLink("/h_sd"), "leads nowhere"),
        (h5py.ExternalLink("gone.h5", "/blocked"), "missing"),
        (h5py.ExternalLink("../other.h5", "/blocked"), "outside the file's folder"),
        (h5py.SoftLink("/outside/blocked"), "outside the file's folder"),
    ],
)
def test_a_link_that_is_not_followed_is_never_dropped_in_silence(link, message):
    path, parts = linked(link, "inner")
    with pytest.raises(ValueError, match=f"h_sd is a link.*{message}"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sd="other.h5:blocked"), parts)


def test_a_linked_group_is_no_second_set_of_channels():
    with h5py.File(save("h5", run=named(hops())), "r+") as file:
        file["latest"] = h5py.SoftLink("/run")
    check(rb.read_channels("channels.h5"), hops())


def test_usual_names_with_the_suffix_all():
    parts = hops((5,))
    check(rb.read_channels(save("v7", **named(last(parts), ("Hsr_all", "Hrd_all", "Hsd_all")))), parts)


def test_a_direct_link_named_h_is_not_taken_for_a_hop_in_silence():
    g, f, h = hops((), n_ris=48, n_rx=2)
    path = save("v7", H=h, F=f, G=g.conj().T)
    with pytest.warns(UserWarning, match=r"F \(2x48\) was not used"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sr="G", h_rd="F", h_sd="H", conjugate_transpose="h_sr"), [g, f, h])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("change", [np.asarray, np.transpose, np.real, lambda part: part[..., 0]])
def test_an_unused_array_that_could_be_the_direct_link(form, change):
    t, r, d = last(parts := hops((5,)))
    path = save(form, T_all=t, R_all=r, D_all=change(d), loss=np.ones(5), theta=np.ones(9) * 1j)
    with pytest.warns(UserWarning, match="--h-sd D_all or --h-sd none") as doubts:
        check(rb.read_channels(path, h_sr="T_all", h_rd="R_all"), parts[:2])
    assert len(doubts) == 1
    check(rb.read_channels(path, h_sr="T_all", h_rd="R_all", h_sd="none"), parts[:2])


def test_unused_hops_and_a_direct_link_within_a_struct():
    g, h, d = parts = hops((5,))
    with pytest.warns(UserWarning, match="eve .* the hop from the RIS.*--h-rd eve or --h-rd h_rd"):
        check(rb.read_channels(save("npz", **named(parts), eve=2 * h)), parts)
    with pytest.warns(UserWarning, match="--h-sd site.blocked"):
        check(rb.read_channels(save("v7", G=g, Hr=h, site={"blocked": d})), parts[:2])


def test_a_radar_target_does_not_hide_the_direct_link():
    g, h, d = hops(())
    path = save("v7", Link={"G": g, "Hru": h, "Hu": d, "hrt": g[:, :1], "hdt": d[:1].T})
    with pytest.raises(ValueError, match=r"if Link.hrt is not the direct link, use --h-sd Link.Hu"):
        rb.read_channels(path, multiuser=True)
