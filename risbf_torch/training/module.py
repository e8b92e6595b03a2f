"""The Lightning module."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.problem import true_rate
from risbf_torch.models.checkpoints import header
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.solvers.dispatch import network
from risbf_torch.statistics import mean_and_interval
from risbf_torch.training import board
from risbf_torch.training.losses import GRADIENTS, autograd_loss, smoothed_loss
from risbf_torch.training.sources import Sample


class _Scores(NamedTuple):
    """Bit/s/Hz of each channel of a batch."""

    rate: Tensor
    exact: Tensor
    by_layer: Tensor


class RateModule(lightning.LightningModule):
    """Trains a `DACBPG` without labels, and scores any `DACBPG`, exact mode included.

    It logs `train/rate`, and for `val` and `test`: `rate`, its 95% half-width `rate_interval`,
    `exact_rate` and `percent_of_exact`. All are rates of the rounded solution on the true channel.

    Args:
        model: The solver.
        lr: Adam's first learning rate.
        half_life: The steps after which it has halved.
        gradient: "autograd", or "smoothed" to estimate it from forward passes with changed parameters.
        config: Plain data to keep in each checkpoint.
    """

    def __init__(
        self,
        model: DACBPG,
        *,
        lr: float = 0.02,
        half_life: float = 150,
        gradient: str = "autograd",
        config: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.lr, self.half_life = checks.positive("lr", lr), checks.positive("half_life", half_life)
        checks.one_of("gradient", gradient, GRADIENTS)
        self.gradient, self.config = gradient, config or {}
        self._scores: list[_Scores] = []

    def training_step(self, sample: Sample) -> Tensor:
        model = _for_streams(self.model, sample)
        if self.gradient == "autograd":
            loss, rate = autograd_loss(model, sample)
        else:
            loss, rate = smoothed_loss(
                model, sample, np.random.default_rng([self.global_step, self.global_rank])
            )
        self.log("train/rate", rate, prog_bar=True, batch_size=len(sample.snr_db))
        return loss

    def validation_step(self, sample: Sample | None) -> None:
        self._score(sample, history=True)

    def test_step(self, sample: Sample | None) -> None:
        self._score(sample, history=False)

    def on_validation_epoch_end(self) -> None:
        scores = self._report("val")
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            board.log_layers(self.logger, self.global_step, scores.by_layer.mean(0), self.model.schedule())

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def configure_optimizers(self) -> Any:
        if not list(self.parameters()):
            raise ValueError("exact mode has nothing to train; build the model with learnable=True")
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / self.half_life))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(header(self.model, self.config))

    def _score(self, sample: Sample | None, history: bool) -> None:
        if sample is None:  # a rank with no batch of its own
            return
        model = _for_streams(self.model, sample)
        solution = model(sample.estimate, sample.snr_db, history=history)
        exact = network("exact", model.n_streams, model._alphabet)(sample.estimate, sample.snr_db)
        values = [true_rate(each, sample.truth, sample.estimate, sample.snr_db) for each in (solution, exact)]
        values.append(solution.rate[:, None] if solution.history is None else solution.history)
        self._scores.append(_Scores(*(value.cpu().double() for value in values)))

    def _report(self, stage: str) -> _Scores:
        """Log the scores of every rank's channels, and forget them."""
        ranks: list[Any] = [self._scores] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self._scores)
        self._scores = []
        scores = _Scores(*map(torch.cat, zip(*(batch for rank in ranks for batch in rank), strict=True)))
        (rate, interval), exact = mean_and_interval(scores.rate.numpy()), float(scores.exact.mean())
        metrics = {"rate": rate, "rate_interval": interval, "exact_rate": exact}
        metrics["percent_of_exact"] = 100 * rate / exact if exact else 100.0
        self.log_dict({f"{stage}/{name}": value for name, value in metrics.items()})
        return scores


def _for_streams(model: DACBPG, sample: Sample) -> DACBPG:
    """`model`, or one with the same layers and the sample's number of streams."""
    if sample.n_streams not in (None, model.n_streams):
        model = copy.copy(model)
        model.n_streams = checks.whole("n_streams", sample.n_streams)
    return model
