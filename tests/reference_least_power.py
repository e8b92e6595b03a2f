"""The least power for rate targets where it is known, in plain NumPy."""

import numpy as np


def fixed_point_db(h, rates):
    """For single-antenna users h [n_users, n_tx], by the classical fixed point on the dual uplink."""
    sinr, powers = 2 ** np.asarray(rates, float) - 1, np.zeros(len(h))
    for _ in range(200_000):
        inverse = np.linalg.inv(np.eye(h.shape[1]) + (h.conj().T * powers) @ h)
        before, powers = powers, sinr / (1 + sinr) / np.einsum("ut,ts,us->u", h, inverse, h.conj()).real
        if powers.sum() < before.sum() * (1 + 1e-8):
            return 10 * np.log10(powers.sum())
    raise AssertionError("the fixed point did not converge")


def rank_one_db(h_sr, h_rd, h_sd, rates):
    """For one single-antenna user, a first hop of rank one and continuous phases, over a batch of hops.

    All paths add in phase, and their common phase is the one that suits the direct link.
    """
    departure = h_sr[:, :1] / np.linalg.norm(h_sr[:, :1], axis=-1, keepdims=True)
    coherent = (np.linalg.norm(h_sr, axis=-1) * abs(h_rd[:, 0])).sum(-1)
    gain = (
        coherent**2 + 2 * coherent * abs((departure * h_sd.conj()).sum((1, 2))) + (abs(h_sd) ** 2).sum((1, 2))
    )
    return 10 * np.log10((2 ** np.asarray(rates) - 1) / gain)
