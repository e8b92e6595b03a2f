"""One batch of a training or test set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import check_channels, check_weights, snr_tensor
from risbf_torch.scenarios.randomness import Seed


# No dataclass or tuple: Lightning's precision plugins would take those apart.
class Sample:
    """A batch of channels. It unpacks as (truth, estimate, snr_db, n_streams).

    Args:
        truth: What the solution is scored on.
        estimate: What the model sees; None for the truth.
        snr_db: A number or [...].
        n_streams: None keeps the model's own.
        weights: The users' weights [..., n_users], or None.
        independent: False if the batch shares random sizes or a geometry, which widens the intervals.
        seed: The seed of the pilots' noise, if the model is a `PilotChain`.
    """

    def __init__(
        self,
        truth: Channels,
        estimate: Channels | None,
        snr_db: Tensor | ArrayLike,
        n_streams: int | None = None,
        weights: Tensor | ArrayLike | None = None,
        independent: bool = True,
        seed: Seed | None = None,
    ) -> None:
        self.truth, self.estimate = truth, truth if estimate is None else estimate
        check_channels(self.truth)
        check_channels(self.estimate)
        self.snr_db = snr_db if isinstance(snr_db, Tensor) else snr_tensor(snr_db, truth.device)
        self.n_streams = None if n_streams is None else checks.whole("n_streams", n_streams)
        self.weights = None if weights is None else check_weights(weights, truth)
        self.independent, self.seed = independent, seed

    @staticmethod
    def of(batch: Any) -> Sample:
        """Make a `Sample` of whatever a user's DataLoader yields: a tuple, a dict, or a `Sample`."""
        match batch:
            case Sample():
                return batch
            case (Channels(), Channels(), _, *rest) if len(rest) < 2:
                return Sample(batch[0], batch[1], _snr_per_channel(batch[2], batch[0]), *rest)
            case (Channels() as channels, snr_db) if not isinstance(snr_db, Channels):
                return Sample(channels, None, _snr_per_channel(snr_db, channels))
            case Mapping() if (
                {"truth", "snr_db"} <= batch.keys() <= {"truth", "estimate", "snr_db", "weights"}
            ):
                truth, weights = batch["truth"], batch.get("weights")
                if isinstance(weights, list | tuple) and weights and isinstance(weights[0], Tensor):
                    # A DataLoader collates the items' lists into one tensor for each user.
                    weights = torch.stack([each.double() for each in weights], -1)
                return Sample(
                    truth, batch.get("estimate"), _snr_per_channel(batch["snr_db"], truth), None, weights
                )
        found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
        raise ValueError(
            "a batch must be (channels, snr_db), (truth, estimate, snr_db), a Sample, or a dict with "
            f"truth, snr_db and optionally estimate and weights; got {found}"
        )

    def __getitem__(self, index: int) -> Any:
        return (self.truth, self.estimate, self.snr_db, self.n_streams)[index]

    def to(self, where: torch.device | torch.dtype | str, **options: Any) -> Sample:
        """A copy on another device, or with the channels in another complex precision."""
        truth = self.truth.to(where, **options)
        estimate = None if self.estimate is self.truth else self.estimate.to(where, **options)
        snr_db = self.snr_db.to(truth.device)
        return Sample(truth, estimate, snr_db, self.n_streams, self.weights, self.independent, self.seed)

    def options(self) -> dict[str, Any]:
        """The keyword arguments that a solver needs for this batch."""
        return {} if self.weights is None else {"weights": self.weights}


def _snr_per_channel(snr_db: Any, channels: Any) -> Any:
    """`snr_db` without the last axis that items of shape [1] leave, which would broadcast wrongly."""
    column = isinstance(snr_db, Tensor) and snr_db.shape == (*getattr(channels, "batch_shape", ()), 1)
    return snr_db[..., 0] if column else snr_db
