"""What a power reading can depend on: one number for each control line, made from a pattern."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy import ndarray

from risbf_torch import checks
from risbf_torch.core.panel import Panel

_SAME = 1e-4  # coefficients this close, relative to the largest, are equal


class Features:
    """The linear map from a pattern's coefficients [n_ris] to its features [n_features].

    A control line's feature is the mean coefficient of its working elements. If those elements have
    different tables of states, the line gets a feature for each direction in which the tables differ.
    States that vary with frequency are taken at the middle subcarrier.

    Attributes:
        table: [n_ris, n_states], each element's coefficients.
        working: [n_ris], which elements are not stuck.
        lines: [n_features], the control line of each feature.
    """

    def __init__(self, panel: Panel, n_ris: int) -> None:
        from scipy.sparse import csr_array

        if panel.transmission is not None:
            raise ValueError(
                "a fit to power readings cannot take a STAR panel, since one receiver hears one side of it; "
                "give Panel(states=panel.states) for a receiver in front, or states=panel.transmission for "
                "one behind, with the same shape, groups and stuck elements; the states keep their indices"
            )
        self.panel, self.n_ris = panel, n_ris
        labels, states = panel.labels(n_ris).numpy(), panel.states.numpy()
        self.table = np.broadcast_to(states[len(states) // 2], (n_ris, panel.n_states))
        self.working = ~np.isin(np.arange(n_ris), list(panel.stuck))
        if not self.working.any():
            raise ValueError(f"the panel must have an element that is not stuck, got all {n_ris} stuck")
        self._labels = labels
        self._centre = self.table.mean(1) if states.shape[1] > 1 else np.zeros(n_ris)
        lines: list[int] = []
        elements, directions = [], []
        for line in np.unique(labels[self.working]):
            members = np.flatnonzero((labels == line) & self.working)
            for direction in self._directions(members, states.shape[1] > 1):
                lines.append(line)
                elements.append(members)
                directions.append(direction)
        self.lines = np.array(lines)
        sizes = np.array([len(members) for members in elements])
        starts = np.append(0, sizes.cumsum())
        self._basis = csr_array((np.hstack(directions), np.hstack(elements), starts), (len(lines), n_ris))
        self._scale = 1 / np.sqrt(sizes)

    def _directions(self, members: ndarray, own_tables: bool) -> ndarray:
        """An orthonormal basis [n, len(members)] of the ways in which one line's coefficients change."""
        if not own_tables or len(members) == 1:
            return np.full((1, len(members)), len(members) ** -0.5, complex)
        vectors, sizes, _ = np.linalg.svd(self.table[members] - self._centre[members, None], False)
        return vectors.T[: max((sizes > _SAME * sizes[0]).sum(), 1)]

    def __call__(self, coefficients: ndarray) -> ndarray:
        """The features [n, n_features] of `coefficients` [n, n_ris], which the panel must be able to set."""
        varying = (coefficients - self._centre) * self.working
        projected = varying @ self._basis.conj().T
        if len(self.lines) < self.working.sum():
            apart = abs(varying - projected @ self._basis) > 10 * _SAME * abs(coefficients).max(initial=0)
            if apart.any():
                pattern, element = np.argwhere(apart)[0]
                raise ValueError(
                    f"patterns must give the elements of a group one state, but pattern {pattern} differs on "
                    f"line {self._labels[element]}; check the groups, and the order of the elements"
                )
        return projected * self._scale

    def per_element(self, gains: ndarray, direct: ndarray) -> tuple[ndarray, ndarray]:
        """The same fields as `direct + gains @ features`, by gains [rank, n_ris] on the coefficients."""
        cascaded = (gains * self._scale) @ self._basis.conj()
        return cascaded, direct - cascaded @ self._centre

    def coefficients(self, patterns: ndarray) -> ndarray:
        """[..., n_ris], from coefficients or from the indices of states."""
        if patterns.shape[-1:] != (self.n_ris,):
            raise ValueError(f"patterns must have shape [..., {self.n_ris}], got {list(patterns.shape)}")
        if patterns.dtype.kind in "fc" or (patterns < 0).any():
            return patterns.astype(complex)
        if patterns.max(initial=0) >= self.panel.n_states:
            raise ValueError(
                f"patterns of whole numbers are indices of states, which must be below the panel's "
                f"{self.panel.n_states}, got {patterns.max()}; give the panel as groups=, or coefficients"
            )
        return self.table[np.arange(self.n_ris), patterns.astype(np.int64)]

    def as_array(self, patterns: Any) -> ndarray:
        """The argument `patterns`, checked. It warns of indices that seem to have been read as floats."""
        given = checks.tensor("patterns", patterns)
        checks.finite("patterns", given)
        array = given.numpy(force=True)
        indices = np.arange(self.panel.n_states)
        floats = array.dtype.kind == "f" and np.isin(array, indices).all()
        if floats and not np.isin(array, self.table).all():
            warnings.warn(
                "patterns are floats, and so coefficients, but look like indices of the panel's states; "
                "give indices as integers",
                stacklevel=3,
            )
        return array
