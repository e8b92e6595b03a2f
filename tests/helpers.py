"""Channels for tests, and plain NumPy answers to hold the package against."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from oracle import gaussian

import risbf_torch as rb

ROOT = Path(__file__).resolve().parents[1]
BACKENDS = ["torch", "numba"]
UNEVEN = [0.9, -0.4 + 0.5j, 0.1 - 0.7j]


def hops(lead=(3,), n_tx=4, n_ris=9, n_rx=3, direct=True, seed=0, dtype=np.complex128):
    rng = np.random.default_rng(seed)
    shapes = [(n_ris, n_tx), (n_rx, n_ris), (n_rx, n_tx)][: 2 + direct]
    return [gaussian(rng, *lead, *shape).astype(dtype) for shape in shapes]


def channels(*args, wideband=False, **kwargs):
    return rb.Channels(*hops(*args, **kwargs), wideband=wideband)


def stacked(links, dtype=np.complex64, multiuser=False):
    parts = (np.stack(hop).astype(dtype) for hop in zip(*links, strict=True))
    return rb.Channels(*parts, multiuser=multiuser)


@functools.cache
def row_channels(name):
    return stacked(reference.ROWS[name].links(100, seed=1))


def matrix(given, phi):
    """H [..., K, n_rx, n_tx] in double precision."""
    h_sr, h_rd, *h_sd = (hop.numpy(force=True).astype(complex) for hop in given.hops)
    phi = np.asarray(phi, complex)[..., None, :]
    h = (h_rd * (phi[..., None, :] if given.wideband else phi)) @ h_sr + sum(h_sd)
    return h if given.wideband else h[..., None, :, :]


def plain_rate(given, precoder, phi, snr_db):
    precoder = np.asarray(precoder, complex)
    signal = matrix(given, phi) @ (precoder if given.wideband else precoder[..., None, :, :])
    gains = np.linalg.svd(signal, compute_uv=False) ** 2 / precoder.shape[-1]
    return np.log2(1 + 10 ** (np.asarray(snr_db)[..., None, None] / 10) * gains).sum(-1).mean(-1)


def water_filled_rate(given, phi, snr_db, n_streams):
    """By bisection on the water level."""
    gains = np.linalg.svd(matrix(given, phi), compute_uv=False)[..., :n_streams] ** 2 * 10 ** (snr_db / 10)
    floors = 1 / np.maximum(gains, 1e-100)
    low = floors.min(-1, keepdims=True)
    high = low + 1
    for _ in range(50):
        level = (low + high) / 2
        spills = np.maximum(level - floors, 0).sum(-1, keepdims=True) > 1
        low, high = np.where(spills, low, level), np.where(spills, level, high)
    return np.log2(1 + np.maximum(level - floors, 0) * gains).sum(-1).mean(-1)


def outside_file(name):
    """Channels from other people's simulators, which are not part of the project."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path


def python(*args, cwd=ROOT, env=None):
    """The finished process, which must have succeeded."""
    done = subprocess.run(
        [sys.executable, *map(str, args)], cwd=cwd, env=env, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


class Bomb:
    """Unpickling it would create `path`."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def single(seed, *shapes):
    """Gaussian arrays of these shapes, in single precision."""
    rng = np.random.default_rng(seed)
    return [gaussian(rng, *shape).astype(np.complex64) for shape in shapes]
