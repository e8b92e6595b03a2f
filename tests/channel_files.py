"""Write channel files as NumPy, torch, MATLAB and h5py do."""

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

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
