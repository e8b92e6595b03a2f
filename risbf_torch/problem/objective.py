"""The objective: what the layers climb, and the precoder that it wants for the rounded RIS."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from torch import Tensor

from risbf_torch.core.numerics import log_determinant, orthonormalise, widen
from risbf_torch.problem.link import Link, Response
from risbf_torch.problem.paths import Paths
from risbf_torch.problem.schedule import Schedule
from risbf_torch.problem.water_filling import best_precoder

# (objective, a link with a fixed RIS, precoder, n_steps) -> the precoder after that many gradient steps
Climb = Callable[[Any, Paths, Tensor, int], Tensor]


class Objective(Protocol):
    """A function of the received signal [batch, K, U * S, n_out].

    Each kind is a dataclass whose tensors have the batch first. One that inherits from this class needs
    only `root_gain`, `value` and `value_and_slope`: the other methods have defaults that suit one user.

    Attributes:
        root_gain: [batch], the square root of rho / sigma^2 times the link's scale. The signal times this
            is in units of the noise's amplitude.
    """

    root_gain: Tensor

    def value(self, signal: Tensor) -> Tensor:
        """[batch, K]. The layers climb their mean over the subcarriers."""

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient of its sum in conj(signal)."""

    def boosted(self, factor: Tensor | float) -> Self:
        """The objective of a channel with `factor` times the amplitude."""
        return replace(self, root_gain=self.root_gain * factor)  # type: ignore[type-var]

    def for_layers(self, snr: Tensor) -> Self:
        """What the layers climb, where `snr` [batch] bounds the received SNR for each pair of antennas."""
        return self

    def sharpened(self, sharpness: float) -> Self:
        """The objective with this exponent in its soft minimum, if it has one."""
        return self

    def around(self, signal: Tensor) -> Self:
        """An objective that is equal at `signal`, in which each subcarrier's value depends on it alone."""
        return self

    def served(self, values: Tensor) -> Tensor:
        """`values` [batch, K, U, rows, columns], with zeros for the users who are to get nothing."""
        return values

    def first_precoder(self, modes: Tensor) -> Tensor:
        """Where the precoder starts, given each sender's strongest `modes` [batch, K, U, S, n_in]."""
        return modes

    def final_precoder(self, ris: Response, precoder: Tensor, schedule: Schedule, climb: Climb) -> Tensor:
        """The precoder [batch, K, U * S, n_in] for the rounded `ris`, from the layers' last one."""
        return climb(self, ris.fixed_ris, precoder, schedule.closing_steps)

    def to_downlink(self, ris: Response, precoder: Tensor) -> Tensor:
        """What the transmitter sends, [batch, K, U * S, n_tx], for a final `precoder`."""
        return precoder

    def user_rates(self, link: Link, ris: Response, precoder: Tensor) -> Tensor:
        """Bit/s/Hz [batch, U], in double precision, of a `precoder` from `to_downlink`."""
        nats = MimoRate(self.root_gain).value(ris.signal(link.beams(precoder)))
        return nats.mean(1, keepdim=True) / math.log(2)


@dataclass(frozen=True, eq=False)
class MimoRate(Objective):
    """One user's rate in nats, which is equation (3a) without its minus: ln det(I + gain (H F)^H H F)."""

    root_gain: Tensor

    def value(self, signal: Tensor) -> Tensor:
        return log_determinant(widen(signal) * self.root_gain[..., None, None, None])

    def value_and_slope(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        gain, n_rx = self.root_gain[..., None, None, None], signal.shape[-1]
        nats, q = orthonormalise(widen(signal) * gain)
        return nats.sum(-1), (q[..., n_rx:].mH @ q[..., :n_rx] * gain).to(signal.dtype)

    def final_precoder(self, ris: Response, precoder: Tensor, schedule: Schedule, climb: Climb) -> Tensor:
        """Water-filling, unless the schedule keeps the layers' own precoder, as the paper does."""
        if not schedule.water_fill:
            return precoder
        return best_precoder(ris.matrix(), self.root_gain, precoder.shape[-2])[:, :, 0]
