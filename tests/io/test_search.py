"""Channels among everything else that a workspace holds, and sound files that cannot be read."""

import errno
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from channel_files import FORMATS, MATLAB, cells, check, last, named, save
from helpers import hops

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
NESTING = FORMATS[1:]
SCALARS = {f"a{number:02}": float(number) for number in range(32)}


@pytest.mark.parametrize("form", NESTING)
def test_fields_of_structs(form):
    parts = hops((5,))
    link = named(parts, ("G", "Hr", "Hd")) | {"d": 50.0, "title": "street"}
    check(rb.read_channels(save(form, H=10.0, G=3.0, run={"link": link}, **SCALARS)), parts)

    path = save(form, train=named(hops((5,), seed=1)), test=named(parts), odd=named(parts, "abc"))
    with pytest.raises(ValueError, match=r"--h-sr test\.h_sr --h-rd test\.h_rd"):
        rb.read_channels(path)
    check(rb.read_channels(path, h_sr="test.h_sr"), parts)
    check(rb.read_channels(path, h_sr="odd.a", h_rd="/odd/b", h_sd="odd.c"), parts)
    with pytest.raises(ValueError, match="odd is a struct"):
        rb.read_channels(path, h_sr="odd", h_rd="odd.b")


@pytest.mark.parametrize("form", MATLAB)
def test_a_struct_for_each_realisation(form):
    parts = hops((5,))
    check(rb.read_channels(save(form, runs=cells(named(each) for each in zip(*parts, strict=True)))), parts)


def test_a_struct_array_of_users():
    g, h_r, h_d = hops(())
    people = np.array(
        [[(h_r[[k]], h_d[[k]], 5.0) for k in range(3)]], [(n, object) for n in ("Hr", "Hd", "d")]
    )
    check(rb.read_channels(save("v7", G=g, user=people), multiuser=True), [g, h_r[:, None], h_d[:, None]])


@pytest.mark.parametrize("form", FORMATS)
def test_a_crowded_workspace_lists_its_complex_arrays(form):
    path = save(form, **SCALARS, grid=np.ones((50, 50)), **named(hops(()), ("toPanel", "toUser")))
    with pytest.raises(ValueError, match=r"\(toPanel, toUser, grid\) and 32 more: toPanel is 9x4 complex"):
        rb.read_channels(path)


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize("d", [50.0, np.linspace(10, 100, 7), "metres"])
@pytest.mark.parametrize("sizes", [(1, 9, 1), (4, 9, 1), (4, 9, 3)])
def test_a_distance_gives_way(form, d, sizes):
    parts = hops((5,), *sizes)
    check(rb.read_channels(save(form, d=d, **named(last(parts), ("h_sr", "h_rd", "hd")))), parts)
    if sizes[0] > 1:
        check(rb.read_channels(save(form, d=d, **named(last(parts[:2])))), parts[:2])


@pytest.mark.parametrize("form", MATLAB)
def test_sparse_hops(form):
    h_sr, h_rd = hops((), direct=False)
    h_sr[abs(h_sr) < 1] = 0
    check(rb.read_channels(save(form, h_sr=scipy.sparse.csc_array(h_sr), h_rd=h_rd)), [h_sr, h_rd])


def test_a_matlab_string_beside_the_channels():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # An object, of class 17, has no dimensions: its name follows its flags.
    texts = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    path = Path(save("v5", **named(hops())))
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + element(14, element(6, struct.pack("<II", 17, 0)) + texts) + whole[128:])
    check(rb.read_channels(path), hops())
    with pytest.raises(ValueError, match="note must hold numbers"):
        rb.read_channels(path, h_sd="note")


def test_a_name_saved_twice():
    parts = hops()
    with open(save("v7", **named([2 * parts[0], *parts[1:]])), "r+b") as file:
        file.seek(0, 2)
        scipy.io.savemat(file, {"h_sr": parts[0]})
    with pytest.warns(UserWarning, match="h_sr was saved more than once"):
        check(rb.read_channels(file.name), parts)


def test_unrelated_tables_and_packed_integers():
    h_sr, h_rd = hops((2,), direct=False)
    log = np.zeros(2, [(f"column_number_{i}", "f8") for i in range(500)])
    check(rb.read_channels(save("npz", h_sr=h_sr, h_rd=h_rd, history=log)), [h_sr, h_rd])
    h_sr[0] = 300
    path = save("v7", h_sr=cells([h_sr[0].real.astype(np.uint16), h_sr[1]]), h_rd=cells(h_rd))
    check(rb.read_channels(path), [h_sr, h_rd])


def test_a_locked_file_is_not_called_damaged():
    path = save("v7.3", **named(hops()))
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", hold, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match=r"^channels\.mat: locked by a program"):
            rb.read_channels(path)


@pytest.mark.parametrize(
    ("form", "owner", "function"),
    [
        ("npz", np.lib.format, "read_array"),
        ("v7", scipy.io, "loadmat"),
        ("pt", torch, "load"),
        ("h5", h5py, "File"),
    ],
)
@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (lambda: np.empty(2**60, np.uint8), "there is not enough free memory"),
        (lambda: torch.empty(2**60, dtype=torch.uint8), "there is not enough free memory"),
        (PermissionError(errno.EACCES, "no"), "cannot be read"),
    ],
)
def test_the_machines_troubles_are_not_blamed_on_the_file(monkeypatch, form, owner, function, fail, cause):
    def broken(*_, **__):
        raise fail() if callable(fail) else fail

    path = save(form, **named(hops()))
    monkeypatch.setattr(owner, function, broken)
    with pytest.raises(ValueError, match=f"^{path}: {cause}"):
        rb.read_channels(path)
