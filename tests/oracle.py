"""Random problems of every kind, and plain NumPy answers in float64 to hold the package against."""

import itertools
from typing import NamedTuple

import numpy as np

import risbf_torch as rb


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def matrices(channels, phi):
    """H [batch, K, U, n_rx, n_tx], for channels with one full batch dimension."""
    parts = {name: part.numpy(force=True).astype(complex) for name, part in channels.parts.items()}
    for name, part in parts.items():
        part = part if channels.wideband else part[:, None]
        parts[name] = part if channels.multiuser and name != "h_sr" else part[:, :, None]
    phi = np.asarray(phi, complex).reshape(len(phi), -1, 1, 1, channels.n_ris)
    if "cascaded" in parts:
        return (parts["cascaded"] * phi.swapaxes(-1, -2)[..., None]).sum(-3) + parts.get("h_sd", 0)
    return (parts["h_rd"] * phi) @ parts["h_sr"] + parts.get("h_sd", 0)


def _bits(signal):
    return np.log1p(np.linalg.svd(signal, compute_uv=False) ** 2).sum(-1) / np.log(2)


def user_rates(channels, precoder, phi, snr_db):
    """[batch, U]: what each user hears in all, less what it hears of the others."""
    n_users, h = channels.n_users, matrices(channels, phi)
    precoder = np.asarray(precoder, complex).reshape(len(h), -1, n_users, *precoder.shape[-2:])
    n_streams = precoder.shape[-1]
    gain = np.reshape(10 ** (np.asarray(snr_db, float) / 20), (-1, 1, 1, 1, 1)) / np.sqrt(n_users * n_streams)
    heard = gain * h @ np.concatenate(list(precoder.transpose(2, 0, 1, 3, 4)), -1)[:, :, None]
    others = np.arange(n_users * n_streams) // n_streams != np.arange(n_users)[:, None, None]
    return (_bits(heard) - _bits(heard * others)).mean(1)


def best_rate(channels, panel, snr_db, n_streams):
    """One user's optimum [batch], by trying every setting of the panel with water-filling."""
    n_ris, best = channels.n_ris, 0
    labels, table = panel.labels(n_ris).numpy(), panel.states.numpy()
    table = np.broadcast_to(table, (len(table), n_ris, panel.n_states))
    for setting in itertools.product(range(panel.n_states), repeat=labels.max() + 1):
        states = np.array(setting)[labels]
        states[list(panel.stuck)] = list(panel.stuck.values())
        h = matrices(channels, np.tile(table[:, np.arange(n_ris), states], (len(channels), 1, 1)))
        floors = 1 / np.maximum(np.linalg.svd(h, compute_uv=False)[..., :n_streams] ** 2, 1e-99)
        floors /= 10 ** (snr_db / 10)
        level = ((1 + floors.cumsum(-1)) / np.arange(1, n_streams + 1)).min(-1, keepdims=True)
        best = np.maximum(best, np.log2(np.maximum(level / floors, 1)).sum(-1).mean((1, 2)))
    return best


def random_panel(rng, n_ris, n_subcarriers, n_groups=None):
    """Uneven groups, stuck elements, and states that may vary by element and by subcarrier."""
    n_states = int(rng.integers(2, 5))
    shape = (rng.choice([1, n_subcarriers]), rng.choice([1, n_ris]), n_states)
    turns = np.arange(n_states) / n_states + rng.normal(0, 0.07, shape)
    stuck = rng.choice(n_ris, rng.integers(min(n_ris, 2) + 1), replace=False)
    return rb.Panel(
        states=rng.uniform(0.5, 1, shape) * np.exp(2j * np.pi * turns),
        groups=rng.integers(n_groups or n_ris, size=n_ris) if n_groups or rng.integers(2) else None,
        stuck={int(element): int(rng.integers(n_states)) for element in stuck},
    )


class Case(NamedTuple):
    channels: rb.Channels
    snr_db: np.ndarray
    arguments: dict


def random_case(seed, count, methods):
    """`count` problems of one random kind: any rank, dead users, and -250 to 180 dB at the receiver."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    method, multiuser = pick(*methods), pick(False, True)
    n_users = pick(1, 2, 3, 5) if multiuser and method != "pgm" else 1
    n_tx, n_rx, k = pick(1, 2, 4, 9), pick(1, 2, 3), 1 if method == "pgm" else pick(1, 1, 3)
    n_ris = pick(1, 2, 3) if method == "exhaustive" else pick(1, 3, 8, 21)

    def hop(rows, columns):
        rank = pick(1, 2, 9)
        values = gaussian(rng, count, k, rows, rank) @ gaussian(rng, count, k, rank, columns)
        return values.real + 0j if pick(*[False] * 5, True) else values

    h_sr, h_rd = hop(n_ris, n_tx), hop(n_users * n_rx, n_ris).reshape(count, k, n_users, n_rx, n_ris)
    h_sd = hop(n_users * n_rx, n_tx).reshape(count, k, n_users, n_rx, n_tx) * pick(0, 1e-3, 1, 1, 1e3)
    losses = 10 ** -rng.uniform(0, pick(0, 0, 3), (count, 1, n_users, 1, 1))
    losses *= rng.random(losses.shape) > 0.05
    first, second = 10 ** rng.uniform(-8, 2, 2)
    h_sr, h_rd, h_sd = h_sr * first, h_rd * losses * second, h_sd * losses * first * second
    power = (abs(h_rd @ h_sr[:, :, None] + h_sd) ** 2).sum((2, 3, 4)).mean(1)
    snr_db = rng.uniform(-250, 180, count) - 10 * np.log10(np.where(power > 0, power, 1))

    dtype, wideband = pick(np.complex64, np.complex128), k > 1
    parts = [h_sr, h_rd, h_sd]
    build = pick(rb.Channels, rb.Channels, rb.Channels.from_cascaded)
    if build is not rb.Channels:
        cascaded = np.einsum("bkurn,bknt->bkunrt", h_rd, h_sr)
        parts = [cascaded * (1 + pick(0, 0.3) * gaussian(rng, *cascaded.shape)), h_sd]
    parts = [part if multiuser or part is h_sr else part[:, :, 0] for part in parts]
    parts = [(part if wideband else part[:, 0]).astype(dtype) for part in parts]
    channels = build(*parts[:-1], parts[-1] if h_sd.any() else None, wideband, multiuser)

    bits = pick(1, 2, 3, 1 if method in ("refinement", "exhaustive") else None)
    arguments = {"method": method, "n_streams": int(rng.integers(min(n_tx, n_rx))) + 1}
    arguments["panel"] = pick(rb.Panel(bits), rb.Panel(bits), random_panel(rng, n_ris, k))
    arguments["backend"] = pick(*["auto"] * (7 if method == "search" else 2), "torch")
    if multiuser:
        arguments["weights"] = rng.uniform(0.2, 3, (count, n_users)) * (rng.random((count, n_users)) > 0.1)
        arguments["utility"] = (
            "sum" if method in ("alternating", "zero_forcing") else pick("sum", "min", "log")
        )
    return Case(channels, snr_db, arguments)


def faults(case):
    """Solve `case`; return the largest error of a rate, and a list of all that is wrong."""
    channels, snr_db, arguments = case
    solution, panel, n_ris = rb.solve(channels, snr_db, **arguments), arguments["panel"], channels.n_ris
    truth = user_rates(channels, solution.precoder, solution.phi, snr_db)
    error = abs(solution.rate.numpy() - (truth * arguments.get("weights", 1)).sum(-1)).max()
    if channels.multiuser:
        error = max(error, abs(solution.user_rates.numpy() - truth).max())
    power = abs(solution.precoder.numpy().reshape(len(channels), channels.n_subcarriers, -1)) ** 2
    wrong = {
        f"a rate is off by {error:.3g}": not error <= 0.01,
        "a field is not finite": any(
            x is not None and not x.isfinite().all() for x in vars(solution).values()
        ),
        "a precoder is over budget": not power.sum(-1).max()
        <= channels.n_users * arguments["n_streams"] * 1.0001,
    }
    phi = solution.phi.numpy().reshape(len(channels), -1, n_ris)
    if solution.states is not None:
        states, labels = solution.states.numpy(), panel.labels(n_ris).numpy()
        table = np.broadcast_to(panel.states.numpy(), (len(phi[0]), n_ris, panel.n_states))
        wrong["phi is not the states'"] = not np.allclose(
            phi, table[:, np.arange(n_ris), states].swapaxes(0, 1)
        )
        wrong["a stuck element moved"] = any((states[:, n] != s).any() for n, s in panel.stuck.items())
        live = np.setdiff1d(np.arange(n_ris), list(panel.stuck))
        groups = (states[:, live[labels[live] == label]] for label in np.unique(labels[live]))
        wrong["a group is split"] = any((group != group[:, :1]).any() for group in groups)
    elif arguments["method"] != "no_ris":
        wrong["phi is off the circle"] = not np.allclose(abs(phi), 1)
    return float(error), [fault for fault, found in wrong.items() if found]
