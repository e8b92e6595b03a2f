"""Fit power = ‖A·[1, x]‖² + floor to readings in dB, choosing the rank and the noise by cross-validation.

The fit is the most probable A under a Gaussian prior and Student's t noise, whose heavy tails discount
wild readings. Inside, the features are centred with unit variance, and the median reading has amplitude 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from risbf_torch.estimation.power_lbfgs import minimise

MAX_RANK = 8
_FOLDS = 10
_DEGREES = 4.0  # of freedom, of Student's t
_RANGE_DB = 80.0  # readings farther than this from the median are clipped to it
_SCORE_KNEE = 0.5
_CLEARLY_LESS = 0.95  # of a held-out error
_DENSE_WIDTH = 300  # above it, Lanczos iterations are faster than a full eigendecomposition


class PowerModel(NamedTuple):
    """power = ‖direct + gains·x‖² + floor, in the linear unit of the readings.

    Attributes:
        gains: [rank, n_features].
        direct: [rank].
        floor: The power that no pattern changes.
        held_out_db: [n], each reading as a fit that did not see it predicts it; NaN if it was in all fits.
        conjugate_fits: Whether each feature moved along a line only, so that a mirrored channel fits as well.
    """

    gains: ndarray
    direct: ndarray
    floor: float
    held_out_db: ndarray
    conjugate_fits: bool

    def fields(self, features: ndarray) -> ndarray:
        """The complex amplitudes [..., rank] for `features` [..., n_features]."""
        return features @ self.gains.T + self.direct

    def power_db(self, features: ndarray) -> ndarray:
        """The readings [...] that are predicted for `features` [..., n_features]."""
        return 10 * np.log10((abs(self.fields(features)) ** 2).sum(-1) + self.floor)


class _Noise(NamedTuple):
    """An amplitude a is read with an error of about level·(a + knee) / (1 + knee).

    A small knee is noise of a fixed size in dB, and a large one is noise that adds to the signal.
    """

    level: float
    knee: float


class _Candidate(NamedTuple):
    """One choice of rank and noise: its parameters [n_fits, size], and its mean held-out error."""

    parameters: ndarray
    noise: _Noise
    error: float


def fit_power_model(features: ndarray, power_db: ndarray, quick: bool = False) -> PowerModel:
    """The model for `features` [n, n_features] and finite readings `power_db` [n].

    `quick` holds out fewer readings and stops sooner, for a fit that only chooses the next patterns.
    """
    fits = _Fits(features, power_db, quick)
    best = fits.first()
    best = fits.descend(best, [0.5] * 10, patience=2)
    if best.noise.level == fits.first_noise.level:
        best = fits.descend(best, [2.0] * 3)
    for attempt in range(MAX_RANK + 2):
        if fits.rank(best) >= fits.max_rank:
            break
        wider = fits.descend(fits.widened(best, attempt), [0.5] * 8)
        # A spare row also leads out of local minima, after which the lower rank may do better still.
        narrowed = fits.descend(fits.narrowed(wider), [0.5] * 8)
        before, best = best, min(best, narrowed, key=lambda candidate: candidate.error)
        if wider.error < _CLEARLY_LESS * best.error:
            best = wider
        elif best.error > _CLEARLY_LESS * before.error:
            break
    for knee in () if quick else (0.3, 0.1):
        trial = fits.descend(fits.refit(best.parameters, best.noise._replace(knee=knee)), [0.5] * 2)
        if trial.error >= best.error:
            break
        best = trial
    return fits.model(best)


class _Fits:
    """The fit to all readings and one fit without each held-out fold, which are optimised together.

    A fit's parameters are the rows of A, each with its direct link first, and then the floor's square root.
    With real features, the real and the imaginary part of a row are two real rows.
    """

    def __init__(self, features: ndarray, power_db: ndarray, quick: bool) -> None:
        n, n_features = features.shape
        self.mean = features.mean(0)
        # Two states lie on a line. Turning it onto the real axis halves the work.
        turn = np.exp(-0.5j * np.angle(((features - self.mean) ** 2).sum(0)))
        self.scale = turn / (math.sqrt(features.var(0).mean()) or 1.0)
        scaled = (features - self.mean) * self.scale
        self.real = bool(abs(scaled.imag).max() < 1e-5)
        self.x = np.ones((n, n_features + 1), np.float32 if self.real else np.complex64)
        self.x[:, 1:] = scaled.real if self.real else scaled
        self.x_transposed, self.x_conjugate = np.ascontiguousarray(self.x.T), self.x.conj()
        self.median_db = float(np.median(power_db))
        relative_db = (power_db - self.median_db).clip(-_RANGE_DB, _RANGE_DB)
        self.amplitude = (10 ** (relative_db / 20)).astype(np.float32)
        self.typical = self.amplitude.clip(*np.quantile(self.amplitude, [0.03, 0.97]))
        self.spread = max(float(self.typical.std()), 1e-4)
        # Over random patterns, the paths' total power is 2 (strong direct link) to 4.7 (none) variances.
        self.prior_variance = 3 * self.spread**2 / n_features
        self.first_noise = _Noise(self.spread / 2, 1.0)
        self.seen = _folds(features, 100 if quick else 300).astype(np.float32)
        self.tolerance, self.n_iterations = (1.0, 40) if quick else (0.2, 100)
        self.max_rank = min(MAX_RANK, n_features, max(n // (n_features + 1), 1))

    def rank(self, candidate: _Candidate) -> int:
        return (candidate.parameters.shape[1] - 1) // self.x.shape[1] // (1 + self.real)

    def first(self) -> _Candidate:
        """Rank one, from the better of a start for a strong direct link and one for a weak link."""
        starts = [start(seen > 0) for start in (self._linear, self._spectral) for seen in self.seen]
        seen = np.tile(self.seen, (2, 1))
        found, value = self._minimise(np.stack(starts), seen, self.first_noise)
        n_fits = len(self.seen)
        better = value.reshape(2, n_fits).argmin(0) * n_fits + np.arange(n_fits)
        return self._scored(found[better], self.first_noise)

    def refit(self, parameters: ndarray, noise: _Noise) -> _Candidate:
        return self._scored(self._minimise(parameters, self.seen, noise)[0], noise)

    def descend(self, best: _Candidate, factors: Iterable[float], patience: int = 1) -> _Candidate:
        """Scale the noise level by one factor after another, until the held-out error stops falling."""
        last, failures = best, 0
        for factor in factors:
            last = self.refit(last.parameters, last.noise._replace(level=last.noise.level * factor))
            failures = 0 if last.error < 0.98 * best.error else failures + 1
            best = min(best, last, key=lambda candidate: candidate.error)
            if failures == patience:
                break
        return best

    def widened(self, candidate: _Candidate, seed: int) -> _Candidate:
        """The next rank, from a small random row, which grows toward what the others leave unexplained."""
        old = candidate.parameters
        row = self._small_rows(1 + self.real, 1 + seed).ravel()
        wider = np.hstack([old[:, :-1], np.tile(row, (len(old), 1)), old[:, -1:]])
        return self.refit(wider, candidate.noise)

    def narrowed(self, candidate: _Candidate) -> _Candidate:
        """One rank less, from the strongest combinations of the rows."""
        old = candidate.parameters
        rows = old[:, :-1].reshape(len(old), -1, self.x.shape[1])
        strongest = np.linalg.eigh(rows @ rows.conj().swapaxes(1, 2))[1][..., 1 + self.real :]
        rows = strongest.conj().swapaxes(1, 2) @ rows
        return self.refit(np.hstack([rows.reshape(len(old), -1), old[:, -1:]]), candidate.noise)

    def model(self, candidate: _Candidate) -> PowerModel:
        """The fit to all readings, in their unit. It also starts from each fold's fit, and keeps the best."""
        found, value = self._minimise(candidate.parameters, self.seen[:1], candidate.noise)
        parameters = found[value.argmin()].astype(complex) * 10 ** (self.median_db / 20)
        rows = parameters[:-1].reshape(-1, self.x.shape[1])
        rows = rows[::2] + 1j * rows[1::2] if self.real else rows
        gains = rows[:, 1:] * self.scale
        floor = abs(parameters[-1]) ** 2 + 10 ** (self.median_db / 10 - 12)
        held_out_db = 20 * np.log10(self._held_out(candidate.parameters)) + self.median_db
        return PowerModel(gains, rows[:, 0] - gains @ self.mean, floor, held_out_db, self.real)

    def _predict(self, parameters: ndarray) -> tuple[ndarray, ndarray]:
        """The fields [n_fits, n_rows, n], and the amplitudes [n_fits, n] with the floor."""
        rows = parameters[:, :-1].reshape(-1, self.x.shape[1])
        fields = (rows @ self.x_transposed).reshape(len(parameters), -1, len(self.x))
        return fields, np.sqrt(_squared(fields).sum(1) + _squared(parameters[:, -1:]) + 1e-12)

    def _minimise(self, parameters: ndarray, seen: ndarray, noise: _Noise) -> tuple[ndarray, ndarray]:
        """The most probable parameters, and minus their log posterior, given the readings in `seen`."""
        width = self.x.shape[1]
        precision = np.full(parameters.shape[1], 1 / self.prior_variance, np.float32)
        precision[::width] = 0  # the direct links and the floor may have any size
        target = self.amplitude + noise.knee
        unit = (1 + noise.knee) / noise.level

        def loss(point: ndarray) -> tuple[ndarray, ndarray]:
            own = point.view(self.x.dtype)
            fields, amplitude = self._predict(own)
            shifted = amplitude + noise.knee
            residual = unit * np.log(shifted / target)
            tail = 1 + residual * residual / _DEGREES
            value = _DEGREES / 2 * (seen * np.log(tail)).sum(1, dtype=float)
            value += (precision * _squared(own)).sum(1, dtype=float)
            slope = seen * unit * residual / (tail * shifted * amplitude)
            gradient = 2 * precision * own
            pulled = (slope[:, None] * fields).reshape(-1, len(self.x)) @ self.x_conjugate
            gradient[:, :-1] += pulled.reshape(len(own), -1)
            gradient[:, -1] += slope.sum(1) * own[:, -1]
            return value, gradient.view(np.float32)

        step = 1 / (len(self.x) / noise.level**2 + 2 / self.prior_variance)
        start = np.ascontiguousarray(parameters, self.x.dtype).view(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is not taken
            found, value = minimise(loss, start, step, self.tolerance, self.n_iterations)
        return found.view(self.x.dtype), value

    def _held_out(self, parameters: ndarray) -> ndarray:
        """Each reading's amplitude [n], by the fit that did not see it; NaN if there is none."""
        amplitude = self._predict(parameters)[1][self.seen.argmin(0), np.arange(len(self.x))]
        return np.where(self.seen.all(0), np.nan, amplitude.astype(float))

    def _scored(self, parameters: ndarray, noise: _Noise) -> _Candidate:
        ratio = (self._held_out(parameters) + _SCORE_KNEE) / (self.amplitude + _SCORE_KNEE)
        return _Candidate(parameters, noise, float(np.nanmean(abs(np.log(ratio)))))

    def _small_rows(self, count: int, seed: int) -> ndarray:
        rows = np.random.default_rng(seed).normal(size=(count, self.x.shape[1]))
        return 0.1 * math.sqrt(self.prior_variance) * rows

    def _linear(self, seen: ndarray) -> ndarray:
        """A start for a strong direct link, beside which the amplitude is linear in the features."""
        amplitude = self.typical[seen]
        row = (amplitude - amplitude.mean()) @ self.x_conjugate[seen]
        row *= self.spread / (float((self.x[seen] @ row).real.std()) or 1.0)
        row[0] = amplitude.mean()
        return np.concatenate([row, *self._small_rows(int(self.real), 0), [0.3 * self.spread]])

    def _spectral(self, seen: ndarray) -> ndarray:
        """A start for a weak direct link: the leading eigenvectors of Σ t(power)·conj(x)·xᵀ.

        t = 1 - 1 / power is the best weighting without noise, and is softened here for deep fades.
        """
        x, power = self.x[seen], self.typical[seen] ** 2
        mean, count = float(power.mean()), 1 + self.real
        vectors = _leading_eigenvectors(x, (power - mean) / (power + 0.2 * mean), count)
        return np.append(vectors.T * math.sqrt(0.7 * mean / count), math.sqrt(0.3 * mean))


def _leading_eigenvectors(x: ndarray, weighting: ndarray, count: int) -> ndarray:
    """Those [width, count] of xᴴ·diag(weighting)·x, for x [n, width]."""
    width, weighted = x.shape[1], x.conj().T * weighting
    if width <= _DENSE_WIDTH or not weighting.any():
        return np.linalg.eigh(weighted @ x)[1][:, -count:]
    from scipy.sparse.linalg import LinearOperator, eigsh

    matrix = LinearOperator((width, width), lambda vector: weighted @ (x @ vector), dtype=x.dtype)
    return eigsh(matrix, count, which="LA", v0=np.ones(width, x.dtype), tol=1e-2)[1]


def _squared(values: ndarray) -> ndarray:
    return (values * values.conj()).real if np.iscomplexobj(values) else values * values


def _folds(features: ndarray, n_held_out: int) -> ndarray:
    """Which readings each fit sees [n_fits, n]: all for the first, and all but one fold for each other.

    Repeats of a pattern share a fold. Only as many folds are used as hold out about `n_held_out` readings.
    """
    numbers: dict[bytes, int] = {}
    pattern = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in features])
    fold = np.random.default_rng(0).permutation(len(numbers))[pattern] % _FOLDS
    count = min(_FOLDS, len(numbers), math.ceil(n_held_out * _FOLDS / len(numbers)))
    return fold != np.arange(-1, count)[:, None]
