"""The Lightning module."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor

from risbf_torch.core import checks
from risbf_torch.core.problem import achievable_rate
from risbf_torch.core.solution import Solution
from risbf_torch.core.statistics import mean_and_interval
from risbf_torch.models.checkpoints import header
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.solvers.dispatch import network
from risbf_torch.training import board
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
        config: Plain data to keep in each checkpoint.
    """

    def __init__(
        self, model: DACBPG, lr: float = 0.05, half_life: float = 150, config: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.model = model
        self.lr, self.half_life = checks.positive("lr", lr), checks.positive("half_life", half_life)
        self.config = config or {}
        self._scores: list[_Scores] = []

    def training_step(self, sample: Sample) -> Tensor:
        solution = self._solve(self.model, sample)
        # Rounding has no gradient, so climb at the relaxed point, which the layers push to the states.
        climbed = achievable_rate(sample.truth, solution.precoder, solution.relaxed, sample.snr_db)
        with torch.no_grad():
            self.log(
                "train/rate", _true_rate(sample, solution).mean(), prog_bar=True, batch_size=len(climbed)
            )
        # Relative gains, so that strong links do not drown out weak ones.
        return -(climbed / (climbed.detach() + 1)).mean()

    def validation_step(self, sample: Sample) -> None:
        self._score(sample, history=True)

    def test_step(self, sample: Sample) -> None:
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

    def _solve(self, model: DACBPG, sample: Sample, history: bool = False) -> Solution:
        if sample.n_streams not in (None, model.n_streams):
            model = copy.copy(model)  # shares the layers
            model.n_streams = checks.whole("n_streams", sample.n_streams)
        return model(sample.estimate, sample.snr_db, history=history)

    def _score(self, sample: Sample, history: bool) -> None:
        solution = self._solve(self.model, sample, history)
        exact = self._solve(network("exact", self.model.n_streams, self.model._alphabet), sample)
        by_layer = solution.rate[:, None] if solution.history is None else solution.history
        values = (_true_rate(sample, solution), _true_rate(sample, exact), by_layer)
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


def _true_rate(sample: Sample, solution: Solution) -> Tensor:
    if sample.estimate is sample.truth:
        return solution.rate
    return achievable_rate(sample.truth, solution.precoder, solution.phi, sample.snr_db)
