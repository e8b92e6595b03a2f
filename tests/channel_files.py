"""Write channel files as NumPy, torch, MATLAB and h5py do."""

from dataclasses import dataclass

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch
from oracle import gaussian

import risbf_torch as rb

FORMATS = ["npz", "pt", "v5", "v7", "v7.3", "h5"]
MATLAB = ["v5", "v7", "v7.3"]


def as_matlab(value):
    """At least two axes, and no trailing singleton beyond them."""
    if isinstance(value, dict):
        return {key: as_matlab(each) for key, each in value.items()}
    if scipy.sparse.issparse(value):
        return value
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def cells(items, shape=(1, -1)):
    return np.fromiter(map(as_matlab, items), object).reshape(shape)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            value, kind = as_matlab(value), "double"
            if isinstance(value, dict):
                kind = "struct"
                for key, each in value.items():
                    put(f"{name}/{key}", each)
            elif scipy.sparse.issparse(value):
                put(f"{name}/data", value.data)
                file[f"{name}/ir"], file[f"{name}/jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
                file[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                if value.dtype == object:
                    refs = [put(f"#refs#/{name}_{i}", cell).ref for i, cell in enumerate(value.ravel())]
                    value, kind = np.array(refs, h5py.ref_dtype).reshape(value.shape), "cell"
                elif value.dtype.kind == "U":
                    value, kind = np.zeros((1, 3), np.uint16), "char"
                elif value.dtype.kind == "c":
                    value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
                file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name]

        for name, value in variables.items():
            put(name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def as_tensors(value):
    if isinstance(value, dict):
        return {key: as_tensors(each) for key, each in value.items()}
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def save_groups(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            save_groups(group.create_group(name), value)
        else:
            group[name] = value


def save(form, **variables):
    """The name of a new file in the working folder."""
    path = f"channels.{'mat' if form in MATLAB else form}"
    if form == "npz":
        np.savez(path, **variables)
    elif form == "pt":
        torch.save(as_tensors(variables), path)
    elif form == "h5":
        with h5py.File(path, "w") as file:
            save_groups(file, variables)
    elif form == "v7.3":
        save_v73(path, variables)
    else:
        scipy.io.savemat(path, as_matlab(variables), do_compression=form == "v7")
    return path


def named(parts, names=("h_sr", "h_rd", "h_sd")):
    return dict(zip(names, parts, strict=False))


def last(parts):
    return [np.moveaxis(part, 0, -1) for part in parts]


def check(read, parts):
    assert [part.shape for part in read.parts.values()] == [part.shape for part in parts]
    for part, expected in zip(read.parts.values(), parts, strict=True):
        np.testing.assert_array_equal(part, expected)


AXES = {
    "h_sr": ["realisation", "subcarrier", "element", "tx"],
    "h_rd": ["realisation", "subcarrier", "user", "rx", "element"],
    "h_sd": ["realisation", "subcarrier", "user", "rx", "tx"],
    "cascaded": ["realisation", "subcarrier", "user", "element", "rx", "tx"],
}


@dataclass
class Layout:
    """Channels, and one way to save them: `variables` by name, and each role's `statements` of its axes."""

    truth: rb.Channels
    variables: dict
    statements: dict

    @property
    def flags(self):
        return {"wideband": self.truth.wideband, "multiuser": self.truth.multiuser}

    def is_read_as(self, read):
        """Whether `read` has the same sizes and the same end-to-end channel, up to batch axes of size 1."""
        sizes = ("n_ris", "n_tx", "n_rx", "n_users", "n_subcarriers")
        if any(getattr(read, size) != getattr(self.truth, size) for size in sizes):
            return False
        phi = np.exp(1j * np.arange(read.n_ris) ** 2.0)
        got, wanted = read.matrix(phi).flatten(), self.truth.matrix(phi).flatten()
        return got.shape == wanted.shape and torch.allclose(got, wanted)


def random_layout(rng, matlab):
    """Any kind of channels, in any order of axes, perhaps shared, squeezed, in cells or in real parts."""
    wideband, multiuser, direct, squeezed = rng.random(4) < 0.5
    cascaded, shared, in_parts, in_cells = rng.random(4) < [0.2, 0.3, 0.1, 0.2 * matlab]
    choices = {"realisation": [1, 4, 5, 7], "element": [4, 16, 24], "tx": [1, 3, 4], "rx": [1, 1, 2, 4]}
    choices |= {"subcarrier": [3, 6]} if wideband else {}
    choices |= {"user": [2, 3, 4]} if multiuser else {}
    sizes = {axis: int(rng.choice(each)) for axis, each in choices.items()}
    roles = [*(["cascaded"] if cascaded else ["h_sr", "h_rd"]), *["h_sd"] * int(direct)]
    usual = {"h_sr": "G", "h_rd": "Hr", "h_sd": "Hd", "cascaded": "Hc"} if rng.random() < 0.5 else {}
    style, common = (
        rng.choice(["first", "last", "reversed", "common", "own"]),
        list(rng.permutation(list(sizes))),
    )
    parts, variables, statements = {}, {}, {}
    for role in roles:
        axes = [a for a in AXES[role] if a in sizes and not (shared and (role, a) == ("h_sr", "realisation"))]
        parts[role] = array = gaussian(rng, *(sizes[axis] for axis in axes))
        lead = [axis for axis in axes if axis in ("realisation", "subcarrier")]
        order = {
            "first": axes,
            "last": axes[len(lead) :] + lead[::-1],
            "reversed": axes[::-1],
            "common": sorted(axes, key=common.index),
            "own": list(rng.permutation(axes)),
        }[style]
        if as_cells := in_cells and sizes["realisation"] > 1 and "realisation" in axes:
            order = sorted(order, key=lambda axis: axis != "realisation")
        array = array.transpose([axes.index(axis) for axis in order])
        if squeezed:
            array, order = array.squeeze(), [axis for axis in order if sizes[axis] > 1]
        if in_parts:
            array, order = np.stack([array.real, array.imag], -1), [*order, "re/im"]
        name = usual.get(role, role)
        variables[name] = cells(array) if as_cells else array
        statements[role] = f"{name}: {' '.join(order) or 1}"
    build = rb.Channels.from_cascaded if cascaded else rb.Channels
    return Layout(build(**parts, wideband=wideband, multiuser=multiuser), variables, statements)
