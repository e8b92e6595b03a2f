"""What the layers climb: the kernel's counterpart of `MimoRate`. Several users' is in `uplink.py`."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from risbf_torch.kernels.jit.compiler import routine
from risbf_torch.kernels.jit.records import Rows
from risbf_torch.kernels.jit.simd import conjugate, lanes, load, store
from risbf_torch.kernels.link import receive
from risbf_torch.kernels.matrices import accumulate, clear, orthonormalise


@routine
def set_users(objective: Any, link: Any, weights: ndarray, utility: int) -> None:
    """Decide who is served on a newly loaded link."""


@routine
def first_amplitude(objective: Any, k: int, user: int, n_subcarriers: int) -> float:
    """The amplitude of a user's first precoder on subcarrier k, as in `Objective.first_precoder`."""
    return 1.0


@routine
def layer_attenuation(objective: Any, snr: float) -> float:
    """The factor on the amplitude of the channel that the layers see, as in `Objective.for_layers`."""
    return 1.0


@routine
def log_determinant(objective: Any, q: Rows, signal: Rows, rows: int, columns: int) -> float:
    """ln det(I + gain^2 signal signal^H), leaving its factor in `q`."""
    orthonormalise(q, objective.excesses, signal, objective.gain, rows, columns)
    nats = 0.0
    for row in range(rows):
        nats += math.log1p(objective.excesses[row])
    return nats


@routine
def measure(objective: Any, slot: int, signal: Rows) -> None:
    """Put the rates of `signal`, and all that its slope needs, in a slot."""
    q = objective.factors + slot * objective.n_rows
    objective.rates[slot, 0] = log_determinant(objective, q, signal, objective.n_rows, objective.n_out)


@routine
def utility_value(objective: Any, nats: ndarray, sharpness: float, with_gradient: bool) -> float:
    """The utility of the rates [U]. If `with_gradient`, its derivatives are kept for `slope`."""
    return nats[0]


@routine
def value(objective: Any, link: Any, beams: Any) -> float:
    """The objective of `beams.now` at `link.phi`. Each subcarrier's signal and slot are left as measured."""
    for k in range(link.n_subcarriers):
        signal = beams.signals + k * link.n_rows
        receive(link, k, beams.now + k * link.n_rows, signal)
        measure(objective, k, signal)
    return utility_of_means(objective, link.n_subcarriers)


@routine
def utility_of_means(objective: Any, n_subcarriers: int) -> float:
    """The utility of the slots' mean rates."""
    rates, means = objective.rates, objective.totals[0]
    for user in range(len(means)):
        running = 0.0
        for k in range(n_subcarriers):
            running += rates[k, user]
        means[user] = running / n_subcarriers
    return utility_value(objective, means, objective.sharpness, True)


@routine
def around(objective: Any, k: int, slot: int) -> float:
    """What subcarrier k climbs, if its rates were those in `slot`."""
    return objective.rates[slot, 0]


@routine
def back_substitute(objective: Any, q: Rows, rows: Rows) -> Rows:
    """`objective.slope` = conj(gain * L^-H rows), with L^-1 from `q`."""
    running, n_out = objective.sum, objective.n_out
    for s in range(objective.n_rows):
        clear(running, 1, n_out)
        for later in range(s, objective.n_rows):
            accumulate(running, q[later, objective.offset + s].conjugate(), rows + later, n_out)
        for column in range(0, n_out, lanes(running)):
            store(objective.slope, s, column, conjugate(load(running, 0, column)) * objective.gain)
    return objective.slope


@routine
def slope(objective: Any, k: int) -> Rows:
    """The conjugated gradient in subcarrier k's signal, as of the last `value`."""
    q = objective.factors + k * objective.n_rows
    return back_substitute(objective, q, q)
