"""The constants and settings that the torch back end and the kernel share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

# Backtracking. A "move" is a step size times the largest entry of the gradient.
FIRST_MOVE = 8.0
LONGEST_MOVE = 1e6
MAX_HALVINGS = 60
# How far a trial may fall below what the descent lemma promises, in nats, since the objective is rounded.
SINGLE_SLACK, DOUBLE_SLACK = 2e-6, 1e-12
# One iteration without change can be the turning point of an oscillation, so convergence takes two in a row.
STALLED_ITERATIONS = 2
TOLERANCE = 1e-4
EXACT_LAYERS = 50
POWER_ITERATIONS = 2
MAX_SWEEPS = 200
# Multiples of this angle never repeat a phase, whatever the symmetry of an alphabet or an array.
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# How far from the centre of the hull a soft start lies: 1 would touch its edge.
SOFTNESS = 0.5
# A rescaled signal with less energy than this for each element is rounding noise: the start is a null.
NULL_SIGNAL = 1e-9
# Two tests for a saddle point. A mode with less than this share of the strongest one's power is dead.
DEAD_MODE = 1e-9
# A gradient turns no phase if less than this share of its energy is at right angles to the coefficients.
FLAT_GRADIENT = 1e-10

# The next three are values of `Problem.snr_bound`. The layers treat a weaker channel as if it had this SNR:
# its rate is linear in the power either way, but its own gradients would underflow.
LEAST_SNR = 1e-6
# Above these, the rounding noise of single and of double precision could pass for 0.005 bit/s/Hz.
MOST_SINGLE_SNR, MOST_DOUBLE_SNR = 1e8, 1e26

# Exact mode's iterations for several users, who converge far more slowly than one. It repeats its last layer.
USERS_ITERATIONS = 1000
# The most steps of the precoder alone, once the RIS is rounded.
CLOSING_STEPS = 80
# The first step's length over the precoder's norm, and the factors on a step after a success and a failure.
FIRST_CLOSING_MOVE, CLOSING_GROWTH, CLOSING_SHRINK = 0.3, 1.25, 0.4
# They end once a step could add only this share to the objective.
CLOSING_TOLERANCE = 3e-7
# Before them, each stream gets this share of the amplitude at which it would be as strong as the noise. The
# gradient of a silent stream is zero, so it could otherwise never return.
REVIVAL = 0.05
# Gradients keep a symmetry, so the users' log amplitudes are made to differ by this much: a little before the
# final precoder, and a lot at the start where a fair utility has to share out subcarriers.
FINAL_ASYMMETRY, BAND_ASYMMETRY = 0.01, 0.5
# Several users' layers see at most this SNR bound for each pair of antennas. Above it, the best RIS hardly
# changes, but plain gradient steps can no longer silence a stream, and stall with every stream interfering.
MOST_LAYER_SNR = 6e4
# In that bound, a larger array counts as this many antennas. `within_row_space` shrinks it to as many.
MOST_DIRECTIONS = 16
# The rounds of scaling the users' powers towards equal rates, under the utility "min".
LEVELLING_ROUNDS = 20
# The exponent of the soft minimum, at its largest.
SHARPEST = 16.0

# The step rules.
FIXED, BACKTRACKING, NORMALISED = 0, 1, 2
# The columns of `Schedule.layers`.
PRECODER_STEP, SURFACE_STEP, PRECODER_EXTRAPOLATION, SURFACE_EXTRAPOLATION, PULL, BOOST, SHARPNESS = range(7)


class Schedule(NamedTuple):
    """A descent as plain numbers: its layers, and what is done with their last iterate.

    Attributes:
        rule: The step rule: FIXED, BACKTRACKING or NORMALISED.
        layers: [n_layers, 7]: the precoder's and the RIS's step; their extrapolation weights; the pull
            away from the centre of the hull; the boost, a factor on the amplitude of the channel that
            the layer sees; and the sharpness of the soft minimum.
        tolerance: The relative change of the objective that counts as converged; 0 never stops.
        max_iterations: If more than there are layers, the last one repeats until convergence or that many.
        water_fill: Whether one user's precoder is replaced by the best one for the rounded RIS.
        closing_steps: The most steps that several users' precoder takes once the RIS is rounded.
        n_finalists: How many of several starts get a final precoder, and so compete for the result.
        polish: Whether those are also improved one control at a time.
        sweep_tolerance: Polishing ends once a sweep adds no more than this share to the objective.
        prune_after, n_survivors: After `prune_after` layers, the kernel drops a start that is not among
            the best `n_survivors` so far. 0 survivors drops none.
    """

    rule: int
    layers: np.ndarray
    tolerance: float = 0.0
    water_fill: bool = True
    closing_steps: int = CLOSING_STEPS
    n_finalists: int = 1
    polish: bool = False
    prune_after: int = 0
    n_survivors: int = 0
    max_iterations: int = 0
    sweep_tolerance: float = 0.0


class Start(NamedTuple):
    """Where descents begin. A first dimension of 1 serves the whole batch.

    Attributes:
        setting: [batch, n_controls], states or continuous unit phases to start from as they are.
        phases: Without a setting: [batch, n_controls] unit phases, or None for the spectral ones.
        turns, noise: [n_starts] and [n_starts, n_controls]. Start i is then the soft mix towards
            turns[i] * phases + noise[i].
        precoder: [batch, K, n_users * n_streams, n_in], or None for the strongest modes.
    """

    setting: Tensor | None = None
    phases: Tensor | None = None
    turns: np.ndarray = np.ones(1, complex)
    noise: np.ndarray = np.zeros((1, 0), complex)
    precoder: Tensor | None = None


def paper_layers(count: int, step: float = 1.0) -> np.ndarray:
    """`Schedule.layers` with the paper's extrapolation weights: none at first, then 1/4, 2/5, ..."""
    layers, depth = np.zeros((count, 7)), np.arange(count)
    layers[:, [PRECODER_STEP, SURFACE_STEP]] = step
    layers[:, PRECODER_EXTRAPOLATION] = layers[:, SURFACE_EXTRAPOLATION] = depth / (depth + 3)
    layers[:, BOOST] = 1
    layers[:, SHARPNESS] = np.geomspace(2, SHARPEST, 16)[np.minimum(depth, 15)]
    return layers


def network_layers(count: int, step: float) -> np.ndarray:
    """`Schedule.layers` of an untrained network. The first three in eight see a link 12 dB stronger.

    The start is soft, so the SNR there is far below the final one. Left at that, the first layers
    starve a weak stream of power before the RIS can strengthen it, and it never recovers.
    """
    layers = paper_layers(count, step)
    layers[: (3 * count + 3) // 8, BOOST] = 4
    layers[:, SHARPNESS] = np.geomspace(1, 8, count)
    return layers


EXACT = Schedule(BACKTRACKING, paper_layers(EXACT_LAYERS), TOLERANCE, water_fill=False)
# No layers: the RIS stays as it starts, and only gets its best precoder.
FIXED_RIS = Schedule(NORMALISED, paper_layers(0))
