"""The best that a small STAR panel can do, by trying every setting in plain NumPy."""

import itertools

import numpy as np


def fairest_rates(channels, panel, snr_db):
    """The max-min rate [batch] of a single-antenna user on each side, with no direct link.

    On the dual uplink, user 1 sends a share p of the power, and an MMSE receiver gives it the SINR
    p (a - (1 - p) c / (1 + (1 - p) b)), where a and b are the users' gains and c is their squared product.
    """
    states = np.array(list(itertools.product(range(panel.n_states), repeat=channels.n_ris)))
    phi = np.stack([table.flatten().numpy()[states] for table in (panel.states, panel.transmission)], 1)
    h = np.einsum("bun,sun,bnt->ubst", channels.h_rd[:, :, 0], phi, channels.h_sr) * 10 ** (snr_db / 20)
    (a, b), c = (abs(h) ** 2).sum(-1), abs((h[0] * h[1].conj()).sum(-1)) ** 2
    p = np.full_like(a, 0.5)
    for step in 0.5 ** np.arange(2, 24):
        first, second = p * (a - (1 - p) * c / (1 + (1 - p) * b)), (1 - p) * (b - p * c / (1 + p * a))
        p = p + step * np.sign(second - first)
    return np.log2(1 + np.minimum(first, second).max(1))
