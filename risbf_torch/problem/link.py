"""The link: the received signal for a precoder and the RIS's coefficients, and the gradients back.

Inside the solvers every array has a subcarrier axis and holds streams as rows: a precoder is
[batch, K, U * S, n_in] and the received signal is [batch, K, U * S, n_out]. One user's link leads from the
transmitter to the receiver. Several users' is the dual uplink, from each of U users to the base station.
Coefficients `phi` are [batch, 1 or K, n_paths].
"""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from torch import Tensor

if TYPE_CHECKING:
    from risbf_torch.problem.paths import Paths


class Link(Protocol):
    """A batch of channels, rescaled to entries of about 1 so that single precision is safe.

    Each kind is a dataclass whose tensors have the batch first, so that `take` can pick channels from it.
    """

    # Whether H is linear in the coefficients. The kernel and several baselines need that.
    IS_LINEAR: ClassVar[bool]

    @classmethod
    def of(cls, hops: list[Tensor], n_users: int = 1) -> Self:
        """The link of `Batch.hops` [batch, K, rows, columns], which are in physical units."""

    @property
    def scale(self) -> Tensor:
        """[batch], in double precision: the physical channel is this times the link's."""

    @property
    def n_in(self) -> int:
        """The antennas of each sender."""

    @property
    def n_users(self) -> int:
        """U, the number of senders."""

    @property
    def n_paths(self) -> int:
        """The paths through the RIS, each of which has a coefficient."""

    def gain_bound(self) -> Tensor:
        """An upper bound [batch] on the mean squared norm of H, for coefficients of modulus 1.

        A link with no finite bound gives the order of magnitude instead.
        """

    def reaches(self) -> Tensor:
        """[batch, U]: whether each sender has any channel at all."""

    def linear(self) -> Paths:
        """The link itself if it is linear, and otherwise its linear part, from which starts are made."""

    def beams(self, precoder: Tensor) -> Tensor:
        """The precoder followed by the field that it puts on each path, [batch, K, U * S, n_in + paths].

        Beams are linear in the precoder, so the layers extrapolate and step them as a whole. That saves
        the largest product of an iteration.
        """

    def at(self, phi: Tensor) -> Response:
        """What the link does under the coefficients `phi`."""

    def receive_side(self) -> Self:
        """Enough of the link for `at(phi).signal`. A line search copies this, so it should be small."""


class Response(Protocol):
    """A link under given coefficients. `slope` is an objective's gradient in the conjugated signal."""

    @property
    def phi(self) -> Tensor:
        """Those coefficients."""

    @property
    def fixed_ris(self) -> Paths:
        """A link with no path through the RIS, whose direct link is this H. It is small and fast."""

    def matrix(self) -> Tensor:
        """Equation (2): H [batch, K, U, n_out, n_in]. It is too costly to form in every layer."""

    def signal(self, beams: Tensor) -> Tensor:
        """H F, [batch, K, U * S, n_out]."""

    def precoder_gradient(self, slope: Tensor) -> Tensor:
        """Equation (10): the gradient in conj(F), [batch, K, U * S, n_in]."""

    def phi_gradient(self, slope: Tensor, beams: Tensor, per_subcarrier: bool) -> Tensor:
        """Equation (12): the gradient of the subcarriers' mean in conj(phi), [batch, K or 1, n_paths]."""

    def sweep(self, beams: Tensor) -> Sweep:
        """Begin to change the coefficients one control at a time, with the precoder fixed."""


class Sweep(Protocol):
    """The received signal while each control in turn tries its states. A path is visited at most once."""

    def signals(self, paths: slice, options: Tensor) -> Tensor:
        """H F [batch, n_options, K, U * S, n_out] if `paths` had `options` [n_options, 1 or K, paths]."""

    def accept(self, choice: Tensor) -> None:
        """Keep option `choice` [batch] of the last call of `signals`."""
