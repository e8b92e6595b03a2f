"""The Lightning module."""

from __future__ import annotations

import functools
import warnings
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from risbf_torch import checks
from risbf_torch.io.disk import existing, load_torch
from risbf_torch.models.checkpoints import decode, header, load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.solvers.dispatch import solve
from risbf_torch.training import board, report
from risbf_torch.training.config import GRADIENTS
from risbf_torch.training.data import batches_used
from risbf_torch.training.losses import PAIRS, SPREAD, Loss, autograd_loss, smoothed_loss
from risbf_torch.training.sample import Sample
from risbf_torch.training.scoring import run, solvers, streams_of, true_rates, weighted_sum, worth

_SETTINGS = ("lr", "half_life", "gradient", "pairs", "spread", "history", "search_batches")


class RateModule(lightning.LightningModule):
    """Trains a `DACBPG` without labels, and scores any `DACBPG`, exact mode included.

    It logs `train/rate`, and for `val` and `test`: `rate`, `exact_rate`, `percent_of_exact`, `utility`
    unless that is the sum, and the paired gains in the utility, `gain_over_exact` and `gain_over_start`.
    A name that ends in `_interval` is a 95% half-width. All score the rounded solution on the true channel.

    Args:
        model: The solver, or a module that holds one, is called like it and returns its `Solution`.
        lr: Adam's first learning rate.
        half_life: The steps after which it has halved.
        gradient: "autograd", or "smoothed" to estimate it from forward passes with changed parameters.
        pairs, spread: Of the smoothed gradient: the pairs of opposite changes, and their standard deviation.
        loss: `loss(solution, sample)`, whose mean is minimised in place of climbing the model's utility.
        history: Whether `loss` needs `solution.history`, the rate after each layer.
        search_batches: On how many test batches to run the search, for `test/percent_of_search`.
        config: Plain data to keep in each checkpoint.

    Attributes:
        scores: For "val" and "test", every rank's batches of the latest pass.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        lr: float = 0.02,
        half_life: float = 150,
        gradient: str = "autograd",
        pairs: int = PAIRS,
        spread: float = SPREAD,
        loss: Loss | None = None,
        history: bool = False,
        search_batches: int = 0,
        config: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        solvers(model)
        checks.one_of("gradient", gradient, GRADIENTS)
        if not (loss is None or callable(loss)):
            raise ValueError(f"loss must be a function of (solution, sample), got {loss!r}")
        if history and loss is None:
            raise ValueError("history=True serves a loss of your own; give that loss too")
        self.model, self.gradient, self.config = model, gradient, config or {}
        self.lr, self.half_life = checks.positive("lr", lr), checks.positive("half_life", half_life)
        self.pairs, self.spread = checks.whole("pairs", pairs), checks.positive("spread", spread)
        self._loss, self.history = loss, bool(history)
        self.search_batches = checks.whole("search_batches", search_batches, 0)
        self.scores: dict[str, list[report.Scores]] = {}
        self._pending: list[report.Scores] = []
        self._start: dict[str, Tensor] | None = None
        self._were_in_eval: list[DACBPG] = []

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **arguments: Any) -> Self:  # type: ignore[override]
        """Restore the network and the settings. A `model` or `loss` of your own must be given again."""
        saved = load_torch(existing(checkpoint_path))
        if not isinstance(saved, dict) or "state_dict" not in saved:
            raise ValueError(f"{checkpoint_path}: not a checkpoint, since it has no state_dict")
        for name in saved.get("own_parts", ()):
            if name not in arguments:
                raise ValueError(f"{checkpoint_path} was trained with a {name} of your own; give {name}=")
        strict = arguments.pop("strict", None) is not False
        arguments.pop("weights_only", None)  # nothing else is ever loaded
        if "model" in arguments:
            weights = {key.removeprefix("model."): value for key, value in saved["state_dict"].items()}
            arguments["model"].load_state_dict(weights, strict=strict)
        else:
            arguments["model"] = load_checkpoint(checkpoint_path)
        config = saved.get("config", {})
        settings = {"config": config} | config.get("optimizer", {}) | saved.get("settings", {})
        return cls(**(settings | arguments)).to(map_location or "cpu")

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(f"precision must be 32-true, 64-true or mixed, got {self.trainer.precision}")
        if self.trainer.precision == "64-true":
            # Lightning's conversion fails on the frozen `Channels`, and skips complex tensors. See `_sample`.
            self.trainer.precision_plugin.convert_input = lambda data: data  # type: ignore[method-assign]

    def on_fit_start(self) -> None:
        if self._start is None:
            self._start = {name: value.clone() for name, value in self.model.state_dict().items()}
        # In eval mode, as it is loaded, a network takes the kernel and gives its weights no gradient.
        self._were_in_eval = [solver for solver in solvers(self.model) if not solver.training]
        for solver in self._were_in_eval:
            solver.train()

    def on_fit_end(self) -> None:
        for solver in self._were_in_eval:
            solver.eval()

    def training_step(self, batch: Any) -> Tensor:
        sample = self._sample(batch)
        with streams_of(sample, self.model):
            if self.gradient == "autograd":
                loss, rate = autograd_loss(self.model, sample, self._loss, self.history)
            else:
                rng = np.random.default_rng([batches_used(self.trainer), self.global_rank])
                options = (self._loss, self.history, self.pairs, self.spread)
                loss, rate = smoothed_loss(self.model, sample, rng, *options)
        self.log("train/rate", rate, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score(batch, history=type(self.model) is DACBPG and board.shows(self.logger), search=False)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        index = batch_idx * self.trainer.world_size + self.global_rank
        self._score(batch, history=False, search=index < self.search_batches)

    def on_validation_epoch_end(self) -> None:
        metrics = self._report("val")
        if self.trainer.is_global_zero and not self.trainer.sanity_checking and board.shows(self.logger):
            board.log_summary(self.logger, self.global_step, metrics)
            by_layer = [each.by_layer for each in self.scores["val"] if each.by_layer is not None]
            if by_layer:
                schedule = solvers(self.model)[-1].schedule() if _is_stock(self.model) else None
                board.log_layers(self.logger, self.global_step, np.concatenate(by_layer).mean(0), schedule)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def configure_optimizers(self) -> Any:
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "exact mode, like a frozen network, has nothing to train; build the model with learnable=True"
            )
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / self.half_life))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stock = _is_stock(self.model)
        # Without the header, `rb.load_checkpoint` refuses what it would rebuild as another network.
        checkpoint.update(header(solvers(self.model)[0], self.config) if stock else {"config": self.config})
        rebuilt = stock and not callable(solvers(self.model)[0].utility)
        checkpoint["own_parts"] = ["model"] * (not rebuilt) + ["loss"] * (self._loss is not None)
        checkpoint["settings"] = {name: getattr(self, name) for name in _SETTINGS}
        checkpoint["start"] = self._start

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Format 1 did not keep the starting weights. They are those of the model before it is loaded.
        before = {name: value.clone() for name, value in self.model.state_dict().items()}
        self._start = checkpoint.get("start") or (before if self.trainer.state.fn == "fit" else None)

    def _sample(self, batch: Any) -> Sample:
        sample = Sample.of(batch)
        return sample.to(torch.complex128) if self.dtype == torch.float64 else sample

    def _score(self, batch: Any, history: bool, search: bool) -> None:
        if batch is None:  # a rank with no batch of its own
            return
        model, sample, solver = self.model, self._sample(batch), solvers(self.model)[-1]
        with streams_of(sample, model):
            solutions = {"model": run(model, sample, history)}
            if self._start:
                start = {name: value.to(self.device) for name, value in self._start.items()}
                solutions["start"] = run(
                    lambda *args, **options: functional_call(model, start, args, options, tie_weights=False),
                    sample,
                )
            rival = functools.partial(
                solve, n_streams=solver.n_streams, panel=solver.panel, utility=solver.utility
            )
        solutions["exact"] = run(functools.partial(rival, method="exact"), sample)
        rates = {name: true_rates(model, [each], sample)[0] for name, each in solutions.items()}
        if search:
            try:
                on_cpu = sample.to("cpu")
                found = run(functools.partial(rival, method="search"), on_cpu)
                rates["search"] = true_rates(model, [found], on_cpu)[0].to(sample.truth.device)
            except ValueError as error:  # such as a missing Numba, which should not cost a run its results
                warnings.warn(f"the search is left out of the test: {error}", stacklevel=1)
        by_layer = solutions["model"].history
        self._pending.append(
            report.Scores(
                {name: _plain(weighted_sum(each, sample)) for name, each in rates.items()},
                {name: _plain(worth(each, sample, solver.utility)) for name, each in rates.items()},
                None if by_layer is None else _plain(by_layer).reshape(-1, by_layer.shape[-1]),
                sample.independent,
            )
        )

    def _report(self, stage: str) -> dict[str, float]:
        """Log the scores of every rank's channels."""
        ranks: list[Any] = [self._pending] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self._pending)
        self._pending = []
        batches = self.scores[stage] = [batch for rank in ranks for batch in rank]
        metrics = report.summary(batches, "model", solvers(self.model)[-1].utility != "sum")
        metrics |= report.gains(batches)
        self.log_dict({f"{stage}/{name}": value for name, value in metrics.items()})
        return metrics


def _plain(values: Tensor) -> np.ndarray:
    return values.double().numpy(force=True).ravel()


def _is_stock(model: nn.Module) -> bool:
    """Whether the arguments and the weights are all that there is to `model`."""
    if type(model) is not DACBPG:
        return False

    def parts(network: nn.Module) -> list[Any]:
        return [(name, type(part)) for name, part in network.named_modules()] + list(network.state_dict())

    return parts(model) == parts(DACBPG(**decode(model._arguments | {"utility": "sum"})))
