"""Channel files in the layouts that people have."""

import io
import pickle
import shutil
import subprocess
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from channel_files import FORMATS, MATLAB, cells, check, last, named, save
from helpers import Bomb, hops

import risbf_torch as rb

pytestmark = pytest.mark.usefixtures("empty_folder")
NAMES = ("h_sr", "h_rd", "h_sd")


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("arrange", [list, last])
@pytest.mark.parametrize(
    "names",
    [NAMES, ("H_SR", "H_Rd", "Hsd"), ("H", "G", "D"), ("G", "H", "Hd"), ("H1t", "H2t", "Hdirt"), NAMES[:2]],
)
def test_names_and_layouts(form, arrange, names):
    parts = hops((5,))[: len(names)]
    path = save(form, **named(arrange(parts), names), note="text", snr=np.arange(3.0), noise=np.ones((4, 4)))
    check(rb.read_channels(path), parts)


@pytest.mark.parametrize("form", MATLAB)
@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
@pytest.mark.parametrize(("n_tx", "n_rx"), [(4, 3), (1, 3), (4, 1), (1, 1)])
def test_cell_arrays(form, shape, n_tx, n_rx):
    parts = hops((5,), n_tx, 9, n_rx)
    check(
        rb.read_channels(save(form, **named([cells(hop, shape) for hop in parts], ("H1t", "H2t", "Hdirt")))),
        parts,
    )


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("arrange", [list, last])
@pytest.mark.parametrize("squeezed", [False, True])
@pytest.mark.parametrize(("n_tx", "n_rx"), [(1, 3), (4, 1), (1, 1)])
def test_single_antennas_and_dropped_axes(form, arrange, squeezed, n_tx, n_rx):
    parts = hops((5,), n_tx, 9, n_rx)
    stored = [hop.squeeze() if squeezed else hop for hop in arrange(parts)]
    check(rb.read_channels(save(form, **named(stored))), parts)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("n_tx", "n_rx"), [(4, 3), (4, 4), (1, 3), (4, 1), (1, 1)])
def test_one_real_realisation(form, n_tx, n_rx):
    parts = [hop.real for hop in hops((), n_tx, 9, n_rx)]
    check(rb.read_channels(save(form, **named(parts))), parts)


@pytest.mark.parametrize("form", FORMATS)
def test_wideband_and_single_precision(form):
    parts = hops((5, 2), dtype=np.complex64)
    read = rb.read_channels(save(form, **named(parts)), wideband=True)
    check(read, parts)
    assert (read.n_subcarriers, read.batch_shape, read.h_sr.dtype) == (2, (5,), torch.complex64)
    check(
        rb.read_channels(save(form, **named([hop.transpose(2, 3, 1, 0) for hop in parts])), wideband=True),
        parts,
    )


def test_a_hop_shared_by_all_realisations():
    h_sr, h_rd, h_sd = hops((5,))
    check(rb.read_channels(save("npz", h_sr=h_sr[0], h_rd=h_rd, h_sd=h_sd)), [h_sr[:1], h_rd, h_sd])


def test_two_layouts_are_never_guessed_between():
    parts = hops((4,), 4, 4, 4)
    path = save("v7", **named(last(parts)))
    with pytest.raises(ValueError, match="--layout first or --layout last"):
        rb.read_channels(path)
    check(rb.read_channels(path, layout="last"), parts)


def test_a_shared_hop_and_a_squeezed_antenna_are_never_guessed_between():
    h_sr, h_rd = hops((5,), 5, 9, 3, direct=False)
    path = save("v7", h_sr=h_sr[0], h_rd=np.moveaxis(h_rd, 0, -1))
    with pytest.raises(ValueError, match=r"--n-tx \d or --n-tx \d"):
        rb.read_channels(path)
    check(rb.read_channels(path, n_tx=5), [h_sr[:1], h_rd])


@pytest.mark.parametrize("form", ["npz", "v7"])
@pytest.mark.parametrize("lead", [(), (5,), (5, 2)])
@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("which", [0, 1])
def test_a_transposed_hop_is_refused(form, lead, direct, which):
    parts = hops(lead, direct=direct)
    parts[which] = parts[which].swapaxes(-1, -2)
    with pytest.raises(ValueError, match="shapes do not fit"):
        rb.read_channels(save(form, **named(parts)))


def test_a_squeezed_antenna_beside_a_shared_hop_must_be_declared():
    h_sr, h_rd = hops((5,), 1, 9, 3, direct=False)
    path = save("npz", h_sr=h_sr[..., 0], h_rd=h_rd[0])
    with pytest.raises(ValueError, match="--n-tx 1"):
        rb.read_channels(path)
    check(rb.read_channels(path, n_tx=1), [h_sr, h_rd[:1]])


@pytest.mark.parametrize("d", [50.0, np.linspace(10, 100, 5)])
def test_distances_are_not_taken_for_a_single_antenna_direct_link(d):
    parts = hops((5,), 1, 9, 1, direct=False)
    path = save("npz", **named(parts), d=d)
    with pytest.raises(ValueError, match="--h-sd d or --h-sd none"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sd="none"), parts)


def test_a_panel_of_one_element():
    parts = hops((5,), n_ris=1)
    check(rb.read_channels(save("npz", **named(parts))), parts)
    check(rb.read_channels(save("v7", **named(parts)), n_ris=1), parts)


def test_two_roles_are_never_guessed_between():
    parts = hops((), 4, 9, 4, direct=False)
    path = save("v7", G=parts[0], H=parts[1])
    with pytest.raises(ValueError, match="--h-sr G --h-rd H"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sr="G", h_rd="H"), parts)


def test_a_likely_direct_link_is_never_dropped_in_silence():
    parts = hops((5,))
    path = save("npz", **named(parts, ("h_sr", "h_rd", "h_los")))
    with pytest.raises(ValueError, match="--h-sd h_los or --h-sd none"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sd="h_los"), parts)
    check(rb.read_channels(path, h_sd="none"), parts[:2])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": np.ones((9, 4)), "b": np.ones((3, 9))}, r"no pair of hops.*\(a, b\).*--h-sr"),
        ({"h_sr": np.ones((9, 4)), "h_rd": np.ones((3, 8))}, "shapes do not fit"),
        ({"h_sr": np.full((9, 4), np.nan), "h_rd": np.ones((3, 9))}, "h_sr has NaN"),
        ({"h_sr": np.array(["a"]), "h_rd": np.ones((3, 9))}, "h_sr must hold numbers"),
    ],
)
def test_wrong_contents(variables, message):
    with pytest.raises(ValueError, match=message):
        rb.read_channels(save("npz", **variables))


@pytest.mark.parametrize("form", FORMATS)
def test_truncated_files(form):
    path = Path(save(form, **named(hops((5,)))))
    whole = path.read_bytes()
    for length in (0, 10, 140, 600, len(whole) // 2, len(whole) * 9 // 10, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"^[^\n]*(truncated|empty)[^\n]*again[^\n]*$"):
            rb.read_channels(path)


def test_nothing_is_ever_unpickled(tmp_path):
    bomb = Bomb(tmp_path / "exploded")
    (tmp_path / "a.npz").write_bytes(pickle.dumps(bomb))
    np.savez(tmp_path / "b.npz", h_sr=np.array([bomb]), h_rd=np.ones((3, 9)))
    torch.save({"h_sr": bomb}, tmp_path / "c.pt")
    for name in ("a.npz", "b.npz", "c.pt"):
        with pytest.raises(ValueError, match="pickle"):
            rb.read_channels(tmp_path / name)
    np.savez(tmp_path / "d.npz", **named(hops()), settings=np.array([bomb]))
    check(rb.read_channels(tmp_path / "d.npz"), hops())
    assert not bomb.path.exists()


def test_a_file_that_declares_more_than_memory_holds(tmp_path):
    shapes = {"h_sr": (10**9, 256, 64), "h_rd": (10**9, 16, 256)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name, shape in shapes.items():
            header = io.BytesIO()
            np.lib.format.write_array_header_1_0(
                header, {"descr": "<c16", "fortran_order": False, "shape": shape}
            )
            archive.writestr(f"{name}.npy", header.getvalue())
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        for name, shape in shapes.items():
            file.create_dataset(name, shape[::-1], float, chunks=True)
    torch.save({name: torch.ones(()).expand(shape) for name, shape in shapes.items()}, tmp_path / "c.pt")
    for name in ("a.npz", "b.mat", "c.pt"):
        with pytest.raises(ValueError, match="GB of memory"):
            rb.read_channels(tmp_path / name)


def test_octaves_text_format(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave 7.3.0\n# name: H\n# type: scalar\n1\n")
    with pytest.raises(ValueError, match=r"Octave's text format.*-v7"):
        rb.read_channels(tmp_path / "a.mat")


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_files_that_octave_writes(tmp_path):
    script = "H = reshape(1:90, 9, 2, 5) * 1i; G = ones(1, 9, 5); D = []; s.a = 1; f = 'x';"
    script += "".join(f"save('-{form}', '{form}.mat');" for form in ("v6", "v7", "hdf5", "binary", "text"))
    subprocess.run(["octave", "--no-gui", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for form in ("v6", "v7"):
        check(
            rb.read_channels(tmp_path / f"{form}.mat"),
            [1j * np.arange(1, 91).reshape(5, 2, 9).swapaxes(1, 2), np.ones((5, 1, 9))],
        )
    for form in ("hdf5", "binary", "text"):
        with pytest.raises(ValueError, match=r"Octave.*-v7"):
            rb.read_channels(tmp_path / f"{form}.mat")
