"""The two subproblems of an iteration, each frozen at its extrapolated point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, inverse_root, plus, power
from risbf_torch.problem.link import Link, Response
from risbf_torch.problem.objective import Objective
from risbf_torch.problem.relaxation import Relaxation


class Line(Protocol):
    """The points that a line search tries."""

    def trial(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """The objective after a move by `step`, and the rise that the descent lemma promises."""


class Block(Protocol):
    """What a step rule may ask. Steps and values are [batch, K] for precoders, [batch] for the RIS."""

    @property
    def point(self) -> Tensor:
        """Where the step starts."""

    @property
    def value(self) -> Tensor:
        """The objective before the step."""

    def peak(self) -> Tensor:
        """The gradient's largest magnitude."""

    def unit_step(self) -> Tensor:
        """The step that makes the gradient's size independent of power, path loss and dimensions."""

    def move(self, step: Tensor) -> Tensor:
        """The projection of point + step * gradient."""

    def line(self) -> Line:
        """All that a line search needs, without the large arrays."""


@dataclass(frozen=True, eq=False)
class PrecoderBlock:
    """Line 4 of Algorithm 1. `point` and `gradient` are beams, as in `Link.beams`."""

    link: Link
    objective: Objective
    ris: Response
    point: Tensor
    gradient: Tensor
    signal: Tensor
    value: Tensor

    @staticmethod
    def at(link: Link, objective: Objective, beams: Tensor, ris: Response) -> PrecoderBlock:
        signal = ris.signal(beams)
        value, slope = objective.value_and_slope(signal)
        gradient = link.beams(ris.precoder_gradient(slope))
        return PrecoderBlock(link, objective, ris, beams, gradient, signal, value)

    def peak(self) -> Tensor:
        return power(self.gradient[..., : self.link.n_in]).amax((-2, -1)).sqrt()

    def unit_step(self) -> Tensor:
        return inverse_root(energy(self.gradient[..., : self.link.n_in], 2) / self.point.shape[-2])

    def move(self, step: Tensor) -> Tensor:
        ahead = plus(self.point, step[..., None, None] * self.gradient)
        return ahead * _shrink(ahead[..., : self.link.n_in])

    def line(self) -> PrecoderLine:
        point, gradient = self.point[..., : self.link.n_in], self.gradient[..., : self.link.n_in]
        change = self.ris.signal(self.gradient)
        return PrecoderLine(self.objective.around(self.signal), point, gradient, self.signal, change)


@dataclass(frozen=True, eq=False)
class PrecoderLine:
    """Trial precoders. H F is linear in F, so none of them touches the channel."""

    objective: Objective
    point: Tensor
    gradient: Tensor
    signal: Tensor
    signal_change: Tensor

    def trial(self, step: Tensor) -> tuple[Tensor, Tensor]:
        ahead = self.point + step[..., None, None] * self.gradient
        shrink = _shrink(ahead)
        value = self.objective.value((self.signal + step[..., None, None] * self.signal_change) * shrink)
        move = ahead * shrink - self.point
        # The factor 2: a Wirtinger gradient is half the real one.
        return value, 2 * (self.gradient.conj() * move).real.sum((-2, -1)) - energy(move, 2) / step


def _shrink(precoder: Tensor) -> Tensor:
    """Equation (8): the factor [..., 1, 1] that brings `precoder` [..., S, n_in] within the budget."""
    return (energy(precoder, 2) / precoder.shape[-2]).clamp_min(1).rsqrt()[..., None, None]


@dataclass(frozen=True, eq=False)
class SurfaceBlock:
    """Line 6 of Algorithm 1. `point` and `gradient` are mixes, as in `Relaxation`."""

    SHARED: ClassVar = ("relaxation",)

    link: Link
    objective: Objective
    relaxation: Relaxation
    beams: Tensor
    point: Tensor
    gradient: Tensor
    value: Tensor
    pull: Tensor | None = None

    @staticmethod
    def at(
        link: Link,
        objective: Objective,
        relaxation: Relaxation,
        beams: Tensor,
        mix: Tensor,
        pull: Tensor | None = None,
    ) -> SurfaceBlock:
        ris = link.at(relaxation.phi(mix))
        value, slope = objective.value_and_slope(ris.signal(beams))
        gradient = relaxation.mix_gradient(ris.phi_gradient(slope, beams, relaxation.per_subcarrier))
        pull = None if pull is None else pull.expand(mix.shape[0])
        return SurfaceBlock(link, objective, relaxation, beams, mix, gradient, value.mean(-1), pull)

    def peak(self) -> Tensor:
        return self.gradient.abs().amax((-2, -1))

    def unit_step(self) -> Tensor:
        return inverse_root(self.gradient.square().mean((-2, -1)))

    def unprojected(self, step: Tensor) -> Tensor:
        """The move before its projection. `pull` times the point is added to the normalised gradient."""
        point = self.point
        if self.pull is not None:
            size = self.gradient.square().mean((-2, -1)) * self.unit_step()
            point = point * (1 + step * size * self.pull)[:, None, None]
        return torch.addcmul(point, step[..., None, None], self.gradient)

    def move(self, step: Tensor) -> Tensor:
        return self.relaxation.project(self.unprojected(step))

    def line(self) -> SurfaceBlock:
        return replace(self, link=self.link.receive_side())

    def trial(self, step: Tensor) -> tuple[Tensor, Tensor]:
        mix = self.move(step)
        value = self.objective.value(self.link.at(self.relaxation.phi(mix)).signal(self.beams)).mean(-1)
        move = mix - self.point
        return value, (move * torch.addcmul(self.gradient, move, -0.5 / step[:, None, None])).sum((-2, -1))
