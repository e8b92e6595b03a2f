"""What the priors have in common."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import power
from risbf_torch.estimation.measurement import Measurement
from risbf_torch.io.disk import PathLike, atomic

FORMAT = "risbf-prior"
FORMAT_VERSION = 1
ONLY_NOISE = (
    "it finds little but noise in them",
    "The pilots may be too weak, out of order, or without a common phase reference",
)


class Prior(nn.Module):
    """A model of the channels, with the estimator that follows from it.

    `estimate_channels` calls it with a `Measurement`, and it returns `Channels`. Any other module that
    does so can take its place.
    """

    kind: ClassVar[str]

    def forward(self, measurement: Measurement) -> Channels:
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, in plain types."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """The prior in tensors and plain types, as `save` writes it and `priors.from_dict` reads it."""
        if "kind" not in vars(type(self)):
            raise ValueError(
                f"a file cannot hold the code of {type(self).__name__}; "
                "save its weights with torch.save(prior.state_dict(), path)"
            )
        state = {name: value.detach().cpu().clone() for name, value in self.state_dict().items()}
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": self.kind}
        return header | {"arguments": self.arguments(), "state_dict": state}

    def save(self, path: PathLike) -> None:
        """Write a file that `priors.load` reads, and that `torch.load` opens with weights_only=True."""
        contents = self.to_dict()
        with atomic(path) as file:
            torch.save(contents, file)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())


def normalised(y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """Observations y [n, ...] scaled to unit power, their noise's variance [n] to match, and the scale [n].

    Where y is all zero, the scale is zero too.
    """
    size = power(y.detach()).flatten(1).mean(1).sqrt()
    unit = torch.where(size > 0, size, 1)
    return y / unit.view(-1, *(1,) * (y.ndim - 1)), None if noise is None else noise / unit**2, size


def warn_of_misfit(prior: Prior, misfits: Tensor, finding: str, advice: str, depth: int = 1) -> None:
    """Warn if the observations of more than a quarter of the channels, `misfits`, contradict the prior.

    Args:
        depth: How many of the prior's methods lie between this call and `estimate_channels`.
    """
    if (share := float(misfits.double().mean())) > 0.25:
        warnings.warn(
            f"the prior {type(prior).__name__} does not fit {share:.0%} of these channels: "
            f"{finding}. {advice}",
            stacklevel=5 + depth,  # Module.__call__ takes two frames
        )
