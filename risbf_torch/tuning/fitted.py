"""The default method: fit a channel to the readings so far, and measure where that teaches the most."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from risbf_torch.estimation.power import PowerFit, fit_readings
from risbf_torch.estimation.power_features import Features
from risbf_torch.estimation.power_model import PowerModel, fit_power_model
from risbf_torch.tuning.methods import BestOfRandom, Lines, Readings

_N_PHASES = 64  # from which the search for the best pattern starts
_MAX_BIAS = 0.6  # the largest share of the lines that are not left to chance
_GROWTH = 0.15  # a batch's size, as a share of the readings before it
_LEAST_BATCH = 16
# Curves (x, y) over the readings per line: the target field's size in held-out errors, and its phase scatter.
_SIZE = ([1.8, 2.1], [5.5, 1.0])
_SCATTER = ([0.5, 2.0], [0.0, 1.0])
# A curve over the planned readings per line: how much sooner the target weakens, in readings per line.
_SOONER = ([3.0, 4.0], [0.0, 0.7])


class FittedChannel:
    """Choose patterns by the channel that fits the readings so far.

    Each batch is random patterns, biased so that their predicted field is near a target. A complex channel
    has two unknowns for each line, and the target depends on whether there are that many readings yet.

    - Before that, the target is a field well above the fit's error, in the phase of the best pattern's.
      Such a reading is nearly linear in each line's component along that phase, which is half of the
      unknowns, and the half that the best pattern depends on.
    - After that, the target is weak and has any phase. A meter's error is a share of its reading, so weak
      fields are measured best, and they reveal the other half. With a strong direct link, these patterns
      cancel it.

    A run whose `n_planned` readings are sure to reveal both halves moves on sooner.
    """

    def __init__(self, lines: Lines, n_planned: int = 0) -> None:
        self.lines, self.features = lines, Features(lines.panel, lines.n_ris)
        self._sooner = np.interp(n_planned / len(self.features.lines), *_SOONER)
        self.fit: PowerFit | None = None  # the one behind the last answer

    def batch_size(self, n_taken: int) -> int:
        return max(math.ceil(_GROWTH * n_taken), len(self.lines.working) // 16, _LEAST_BATCH)

    def propose(self, readings: Readings, count: int, rng: Generator) -> ndarray:
        patterns, power_db = readings.taken()
        if not _can_fit(patterns):
            return self.lines.random(rng, count)
        model = fit_power_model(self.features(self._coefficients(patterns)), power_db, quick=True)
        fields, direct = self._line_fields(model)
        peak = _received(fields, direct, _strongest(fields, direct))
        per_line = len(patterns) / len(self.features.lines)
        scatter = rng.normal(size=(count, 2 * len(direct))).view(complex) / math.sqrt(len(direct))
        direction = _unit(_unit(peak) + np.interp(per_line, *_SCATTER) * scatter)
        # The standard deviation of the amplitude's error, by its median, which wild readings do not move.
        error = 1.5 * np.nanmedian(abs(10 ** (model.held_out_db / 20) - 10 ** (power_db / 20)))
        size = error * np.interp(per_line + self._sooner, *_SIZE) * 2 ** rng.uniform(-0.5, 0.5, (count, 1))
        target = direction * np.maximum(size, 1.5 * math.sqrt(model.floor))
        return self._aimed(fields, direct, target, rng)

    def _aimed(self, fields: ndarray, direct: ndarray, target: ndarray, rng: Generator) -> ndarray:
        """Random patterns [count, n_lines] whose mean received fields are near `target` [count, rank]."""
        means = fields.mean(1, keepdims=True)
        wanted = target - direct - means.sum(0)
        along = np.einsum("lsr,cr->cls", (fields - means).view(float), _unit(wanted).view(float))
        bias = np.linalg.norm(wanted, axis=1) / along.max(2).sum(1).clip(1e-300)
        steered = rng.random(along.shape[:2]) < bias.clip(max=_MAX_BIAS)[:, None]
        return self.lines.canonical(np.where(steered, along.argmax(2), self.lines.random(rng, len(target))))

    def answer(self, readings: Readings) -> ndarray:
        patterns, power_db = readings.taken()
        if not _can_fit(patterns, 2):
            return BestOfRandom(self.lines).answer(readings)
        self.fit = fit_readings(self.features, self._coefficients(patterns), power_db)
        return self.lines.canonical(_strongest(*self._line_fields(self.fit._model)))

    def _coefficients(self, patterns: ndarray) -> ndarray:
        return self.features.coefficients(self.lines.states(patterns))

    def _line_fields(self, model: PowerModel) -> tuple[ndarray, ndarray]:
        """What each line adds in each state [n_lines, n_states, rank], and the direct link [rank]."""
        cascaded, direct = self.features.per_element(model.gains, model.direct)
        fields = np.zeros((self.lines.count, self.lines.panel.n_states, len(direct)), complex)
        np.add.at(fields, self.lines.labels, self.features.table[:, :, None] * cascaded.T[:, None])
        return fields, direct


def _can_fit(patterns: ndarray, least: int = 8) -> bool:
    return len({pattern.tobytes() for pattern in patterns}) >= least


def _unit(vectors: ndarray) -> ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


def _received(fields: ndarray, direct: ndarray, patterns: ndarray) -> ndarray:
    """The received field [..., rank] under `patterns` [..., n_lines]."""
    return direct + fields[np.arange(len(fields)), patterns].sum(-2)


def _strongest(fields: ndarray, direct: ndarray) -> ndarray:
    """The pattern [n_lines] with the most power.

    For a given direction of the received field, each line's best state is the one that reaches farthest
    along it. This alternates between the two, from many directions. Unlike the solvers, it needs no compiled
    kernel, whose start would take longer than all the fits of a run.
    """
    rank = len(direct)
    if rank == 1:
        received = np.exp(2j * np.pi * np.arange(_N_PHASES) / _N_PHASES)[:, None]
    else:
        received = np.random.default_rng(0).normal(size=(2 * _N_PHASES, 2 * rank)).view(complex)
    flat = fields.reshape(-1, rank).view(float)
    for _ in range(20):
        patterns = (received.view(float) @ flat.T).reshape(-1, *fields.shape[:2]).argmax(-1)
        before, received = received, _received(fields, direct, patterns)
        if np.array_equal(before, received):
            break
    return patterns[np.linalg.norm(received, axis=-1).argmax()]
