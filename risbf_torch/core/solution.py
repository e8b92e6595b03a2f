"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """A precoder and a RIS setting for each channel.

    Attributes:
        precoder: [..., n_tx, n_streams], or [..., n_subcarriers, n_tx, n_streams] if wideband.
            Each has a squared Frobenius norm of at most n_streams.
        states: [..., n_ris], indices into the alphabet. None for continuous phases or no RIS.
        phi: [..., n_ris], the reflection coefficients of those states.
        relaxed: [..., n_ris], the point before rounding; `phi` itself if the method does not relax.
        rate: [...], bit/s/Hz of (precoder, phi), averaged over the subcarriers.
        iterations: [...], how many iterations the method took; 0 if it does not iterate.
        history: [..., n_layers + 1] if asked for: the rate of stopping after 0, 1, ... layers.
    """

    precoder: Tensor
    states: Tensor | None
    phi: Tensor
    relaxed: Tensor
    rate: Tensor
    iterations: Tensor
    history: Tensor | None = None
