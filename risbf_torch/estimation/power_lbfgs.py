"""L-BFGS on a batch of small problems at once.

Cross-validation solves one problem for each fold and start. Taken together, they share each pass over
the patterns and each Python call, which SciPy's and PyTorch's one-problem optimisers cannot do.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy import ndarray

_MEMORY = 5
_PATIENCE = 5  # iterations between two tests of convergence


def minimise(
    function: Callable[[ndarray], tuple[ndarray, ndarray]],
    start: ndarray,
    first_step: float,
    tolerance: float,
    n_iterations: int,
) -> tuple[ndarray, ndarray]:
    """The local minima [batch, size] that are reached from `start`, and their values [batch].

    Args:
        function: The values [batch] and gradients [batch, size] at real points [batch, size].
        start: [batch, size].
        first_step: A guess at the inverse of the curvature.
        tolerance: It stops when a few iterations lower no value by more than this.
        n_iterations: The most calls of `function`.
    """
    point = start
    value, gradient = function(point)
    scale = np.full((len(point), 1), first_step, point.dtype)
    length = np.ones_like(scale)
    pairs: deque[tuple[ndarray, ndarray, ndarray]] = deque(maxlen=_MEMORY)
    earlier = value
    for iteration in range(1, n_iterations + 1):
        step = -length * _inverse_hessian_times(gradient, pairs, scale)
        new_value, new_gradient = function(point + step)
        change = new_gradient - gradient
        curvature, size = _dot(step, change), _dot(change, change)
        # A problem whose step fails stays where it is, and backtracks while the others go on.
        accepted = (new_value <= value)[:, None]
        convex = accepted & (curvature > 1e-30) & (size > 1e-30)
        pairs.append((step, change, np.divide(1, curvature, out=np.zeros_like(scale), where=convex)))
        np.divide(curvature, size, out=scale, where=convex)
        length = np.where(convex, 1, length * np.where(accepted, 2, 0.25)).clip(max=1e3).astype(point.dtype)
        point = np.where(accepted, point + step, point)
        gradient = np.where(accepted, new_gradient, gradient)
        value = np.fmin(new_value, value)
        if iteration % _PATIENCE == 0:
            if (earlier - value).max() < tolerance:
                break
            earlier = value
    return point, value


def _inverse_hessian_times(
    gradient: ndarray, pairs: deque[tuple[ndarray, ndarray, ndarray]], scale: ndarray
) -> ndarray:
    """The two-loop recursion, over pairs of (step, change of gradient, 1 / their product)."""
    direction, shares = gradient.copy(), []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * _dot(step, direction))
        direction -= shares[-1] * change
    direction *= scale
    for step, change, inverse in pairs:
        direction += (shares.pop() - inverse * _dot(change, direction)) * step
    return direction


def _dot(first: ndarray, second: ndarray) -> ndarray:
    return (first[:, None] @ second[:, :, None])[:, 0]
