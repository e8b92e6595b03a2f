"""A panel and a power meter in plain NumPy, with the exact optimum to measure a loss against."""

import itertools

import numpy as np

GAIN = 1e-4  # of one element's path, so that the readings lie near -60 dBm


class Testbed:
    """Rayleigh elements, read with Gaussian noise in dB. Calling it measures states [..., n_ris].

    Args:
        direct, floor: Their power, over that of a random pattern of unit states.
        wild: The share of the readings that are wrong by 20 dB, up or down.
        rank: The number of receive antennas, whose powers add.
    """

    __test__ = False

    def __init__(self, panel, direct=1.0, noise_db=0.5, wild=0.0, rank=1, floor=0.0, seed=0):
        self.panel, self.noise_db, self.wild = panel, noise_db, wild
        self.n_ris = panel.shape[0] * panel.shape[1]
        self.labels = panel.labels(self.n_ris).numpy()
        self.table = np.broadcast_to(panel.states[0].numpy(), (self.n_ris, panel.n_states))
        self.rng = np.random.default_rng([seed, 1])
        self.cascaded = GAIN * self.rng.normal(size=(rank, self.n_ris, 2)) @ [1, 1j] / np.sqrt(2)
        self.direct = GAIN * np.sqrt(direct * self.n_ris) * np.exp(2j * np.pi * self.rng.random(rank))
        self.floor = GAIN**2 * floor * self.n_ris

    def coefficients(self, states):
        states = np.asarray(states).copy()
        states[..., list(self.panel.stuck)] = list(self.panel.stuck.values())
        return self.table[np.arange(self.n_ris), states]

    def power_db(self, phi):
        return 10 * np.log10((abs(phi @ self.cascaded.T + self.direct) ** 2).sum(-1) + self.floor)

    def true_db(self, states):
        return self.power_db(self.coefficients(states))

    def noisy(self, power_db):
        shape = np.shape(power_db)
        wrong = (self.rng.random(shape) < self.wild) * self.rng.choice([-20, 20], shape)
        return power_db + self.noise_db * self.rng.normal(size=shape) + wrong

    def __call__(self, states):
        return self.noisy(self.true_db(np.asarray(states)))

    def random_readings(self, count):
        states = self.rng.integers(self.panel.n_states, size=(count, self.labels.max() + 1))[:, self.labels]
        return states, self(states)

    def loss_db(self, states):
        return self.optimum_db() - self.true_db(np.asarray(states))

    def optimum_db(self):
        """For one antenna: a line's best state depends on the received phase alone, and changes only where
        two of its states tie. So one phase from each interval between those ties covers the optimum."""
        (cascaded,) = self.cascaded
        every = self.coefficients(np.arange(self.panel.n_states).repeat(self.n_ris).reshape(-1, self.n_ris))
        fields = (every * cascaded) @ (self.labels[:, None] == np.arange(self.labels.max() + 1))
        ties = np.concatenate([np.angle(a - b) + np.pi / 2 for a, b in itertools.permutations(fields, 2)])
        turns = np.exp(-1j * (ties + 1e-9))
        lines = (turns[:, None, None] * fields).real.argmax(1)
        return self.true_db(lines[:, self.labels]).max()
