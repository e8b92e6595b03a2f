"""Coupled channels and STAR panels for tests, and their rates in plain NumPy."""

import itertools

import numpy as np
import oracle
import reference_coupling
from oracle import gaussian

import risbf_torch as rb


def passive(rng, *shape, gain=0.8):
    """Scattering matrices that are not symmetric, so that a missing transpose shows."""
    matrices = gaussian(rng, *shape, shape[-1])
    return gain * matrices / np.linalg.norm(matrices, 2, axis=(-2, -1), keepdims=True)


def drawn(count=2, n_ris=5, n_users=0, n_subcarriers=0, n_rx=2, n_tx=4, direct=True, seed=0):
    """Rayleigh channels. A count of 0 users or subcarriers leaves out that axis."""
    rng, lead = np.random.default_rng(seed), (count, *[n_subcarriers] * bool(n_subcarriers))
    users = (n_users,) * bool(n_users)
    hops = gaussian(rng, *lead, n_ris, n_tx), gaussian(rng, *lead, *users, n_rx, n_ris)
    h_sd = 0.3 * gaussian(rng, *lead, *users, n_rx, n_tx) if direct else None
    return rb.Channels(*hops, h_sd, bool(n_subcarriers), bool(n_users))


def coupled(lead=(), **sizes):
    """`drawn`, with a coupling whose leading dimensions are `lead`."""
    given = drawn(**sizes)
    return given.with_coupling(passive(np.random.default_rng(1), *lead, given.n_ris))


def matrices(channels, phi):
    """H [batch, K, U, n_rx, n_tx] from the reference, for channels with one batch dimension."""
    lead, n_ris = (len(channels), channels.n_subcarriers), channels.n_ris
    parts = {name: part.numpy(force=True).astype(complex) for name, part in channels.canonical().items()}
    parts = {"coupling": np.zeros((n_ris, n_ris)), "h_sd": np.zeros((1, 1, 1))} | parts
    dims = {"h_sr": 2, "h_rd": 3, "h_sd": 3, "coupling": 2}
    *link, coupling = (np.broadcast_to(parts[n], lead + parts[n].shape[-d:]) for n, d in dims.items())
    phi = np.asarray(phi, complex)
    phi = np.broadcast_to(phi.reshape(lead[0], -1, phi.shape[-1]), (*lead, phi.shape[-1]))
    behind = np.zeros(lead[0], bool) if channels.behind is None else channels.behind.numpy()

    def one(at):
        sides = phi[at].reshape(-1, n_ris)
        h = [reference_coupling.effective([hop[at] for hop in link], coupling[at], side) for side in sides]
        return np.where(np.reshape(behind[at[0]], (-1, 1, 1)), h[-1], h[0])

    return np.array([[one((i, k)) for k in range(lead[1])] for i in range(lead[0])])


def as_direct(h):
    """Channels that are `h` [batch, K, U, n_rx, n_tx], whatever their one element does."""
    return rb.Channels(np.zeros((*h.shape[:2], 1, h.shape[-1])), 0 * h[..., :1], h, True, True)


def user_rates(channels, solution, snr_db):
    """[batch, U]."""
    direct = as_direct(matrices(channels, solution.phi))
    return oracle.user_rates(direct, solution.precoder, np.zeros((len(channels), 1)), snr_db)


def coefficients(panel, states):
    """[..., K, n_ris] of `states` [..., n_ris], followed by a STAR panel's transmission."""
    n_ris = states.shape[-1]
    tables = [t.expand(-1, n_ris, -1).numpy() for t in (panel.states, panel.transmission) if t is not None]
    return np.concatenate(
        [np.moveaxis(t[:, np.arange(n_ris), np.asarray(states)], 0, -2) for t in tables], -1
    )


def best_rate(channels, panel, snr_db):
    """One user's optimum [batch] with one stream, by trying every setting of the panel."""
    labels, best = panel.labels(channels.n_ris).numpy(), 0
    for setting in itertools.product(range(panel.n_states), repeat=labels.max() + 1):
        states = np.array(setting)[labels]
        states[list(panel.stuck)] = list(panel.stuck.values())
        h = matrices(channels, np.stack([coefficients(panel, states)] * len(channels)))
        gains = np.linalg.norm(h, 2, axis=(-2, -1)) ** 2
        best = np.maximum(best, np.log2(1 + 10 ** (snr_db / 10) * gains).mean((1, 2)))
    return best
