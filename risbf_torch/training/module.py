"""The Lightning module."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import user_rates
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.priors import Prior
from risbf_torch.priors.chain import PilotChain
from risbf_torch.solvers.dispatch import solve
from risbf_torch.training import board, report, saving
from risbf_torch.training.config import CHAIN_LR_FACTORS, GRADIENTS
from risbf_torch.training.data import batches_used
from risbf_torch.training.losses import PAIRS, SPREAD, Loss, autograd_loss, smoothed_loss
from risbf_torch.training.runner import Runner, evaluating
from risbf_torch.training.sample import Sample
from risbf_torch.training.scoring import sample_utility, weighted_sum

_SETTINGS = ("lr", "lr_factors", "half_life", "gradient", "pairs", "spread", "history", "search_batches")


class RateModule(lightning.LightningModule):
    """Trains any network on the rate alone, without labels, and scores it against exact mode.

    It logs `train/rate`, and for `val` and `test`: `rate`, `exact_rate`, `percent_of_exact`, `utility`
    unless that is the sum, and the paired gains in the utility, `gain_over_exact` and `gain_over_start`.
    A name that ends in `_interval` is a 95% half-width. All score the rounded solution on the true channel.

    Args:
        model: A module that is called as `model(channels, snr_db)`, such as a `DACBPG` or a
            `PilotChain`. It returns a `Solution`, or only the RIS's complex coefficients [..., n_ris].
            Those are rounded by `round_to_panel`, and get their precoder from `precode`.
        panel, n_streams, utility: The problem that `model` solves. Each defaults to the attribute of that
            name on the model, or on the `DACBPG` inside it; then to continuous phases, 1 and "sum".
        lr: Adam's first learning rate.
        lr_factors: Multiples of it for parts of the model, by their attributes' names, as in {"prior": 0.1}.
            Those of a part and of the parts within it multiply. A `PilotChain` has its own defaults.
        half_life: The steps after which it has halved.
        gradient: "autograd", or "smoothed" to estimate it from forward passes with changed parameters.
        pairs, spread: For the smoothed gradient, the number of pairs of opposite changes to the parameters,
            and the standard deviation of those changes.
        loss: `loss(solution, sample)`, whose mean is minimised in place of climbing the model's utility.
        history: Whether `loss` needs `solution.history`, the rate after each layer.
        search_batches: On how many test batches to run the search, for `test/percent_of_search`.
        baselines: More modules to score on the same channels, untrained, for `gain_over_<name>`.
        config: Plain data to keep in each checkpoint.

    Attributes:
        scores: For "val" and "test", the results of every rank's batches in the latest pass.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        panel: Panel | None = None,
        n_streams: int | None = None,
        utility: Utility | None = None,
        lr: float = 0.02,
        lr_factors: Mapping[str, float] | None = None,
        half_life: float = 150,
        gradient: str = "autograd",
        pairs: int = PAIRS,
        spread: float = SPREAD,
        loss: Loss | None = None,
        history: bool = False,
        search_batches: int = 0,
        baselines: Mapping[str, nn.Module] | None = None,
        config: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.runner = Runner(model, panel, n_streams, utility)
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
        defaults = CHAIN_LR_FACTORS if isinstance(model, PilotChain) else {}
        factors = defaults | dict(lr_factors or {})
        parts = {part for name, _ in model.named_parameters() for part in name.split(".")}
        for name in factors:
            checks.one_of("each key of lr_factors", name, sorted(parts | defaults.keys()))
        self.lr_factors = {name: checks.number("lr_factors", factor, 0) for name, factor in factors.items()}
        if taken := {"model", "start", "exact", "search"} & set(baselines or {}):
            raise ValueError(f"baselines cannot take a name that is already in use, got {taken.pop()!r}")
        # Runners are no modules, so these stay out of the optimiser and the checkpoints.
        self._baselines = {name: self._runner_like_own(each) for name, each in (baselines or {}).items()}
        self.scores: dict[str, list[report.Scores]] = {}
        self._pending: list[report.Scores] = []
        self._start: dict[str, Tensor] | None = None
        self._were_in_eval: list[nn.Module] = []

    def _runner_like_own(self, model: nn.Module) -> Runner:
        """A baseline that does not say which problem it solves is taken to solve the model's."""
        defines = Runner(model).model_defines
        return Runner(model, **{k: v for k, v in self.runner.problem.items() if not defines(k)})

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **arguments: Any) -> Self:  # type: ignore[override]
        """Restore the model and settings. A `model`, `prior` or `loss` of your own must be given again."""
        saved = saving.read_any(checkpoint_path)
        for name in saved.get("own_parts", ()):
            if name not in arguments and not (name == "prior" and "model" in arguments):
                raise ValueError(f"{checkpoint_path} was trained with a {name} of your own; give {name}=")
        strict = arguments.pop("strict", None) is not False
        arguments.pop("weights_only", None)  # nothing else is ever loaded
        if "model" in arguments:
            saving.load_weights(arguments["model"], saved, checkpoint_path, strict)
        elif "chain" in saved:
            arguments["model"] = PilotChain.load(checkpoint_path, arguments.pop("prior", None))
        else:
            arguments["model"] = load_checkpoint(checkpoint_path)
        config = saved.get("config", {})
        settings = (
            {"config": config}
            | config.get("optimizer", {})
            | saved.get("settings", {})
            | saving.problem(saved)
        )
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
        # In eval mode, as they are loaded, our networks, priors and chains give their weights no gradient.
        ours = (each for each in self.model.modules() if isinstance(each, DACBPG | Prior | PilotChain))
        self._were_in_eval = [each for each in ours if not each.training]
        for each in self._were_in_eval:
            each.train()

    def on_fit_end(self) -> None:
        for each in self._were_in_eval:
            each.eval()

    def training_step(self, batch: Any) -> Tensor:
        sample = self._sample(batch, (0, batches_used(self.trainer)))
        if self.gradient == "autograd":
            loss, rate = autograd_loss(self.runner, sample, self._loss, self.history)
        else:
            rng = np.random.default_rng([batches_used(self.trainer), self.global_rank])
            options = (self._loss, self.history, self.pairs, self.spread)
            loss, rate = smoothed_loss(self.runner, sample, rng, *options)
        self.log("train/rate", rate, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score(
            batch,
            (1, batch_idx),
            history=type(self.model) is DACBPG and board.is_tensorboard(self.logger),
            search=False,
        )

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        index = batch_idx * self.trainer.world_size + self.global_rank
        self._score(batch, (2, batch_idx), history=False, search=index < self.search_batches)

    def on_validation_epoch_end(self) -> None:
        metrics = self._report("val")
        if (
            self.trainer.is_global_zero
            and not self.trainer.sanity_checking
            and board.is_tensorboard(self.logger)
        ):
            board.log_summary(self.logger, self.global_step, metrics)
            by_layer = [each.by_layer for each in self.scores["val"] if each.by_layer is not None]
            if by_layer:
                schedule = self.runner.solvers[-1].schedule() if saving.is_stock(self.model) else None
                board.log_layers(self.logger, self.global_step, np.concatenate(by_layer).mean(0), schedule)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def configure_optimizers(self) -> Any:
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "exact mode, like a frozen network, has nothing to train; build the model with learnable=True"
            )
        groups: dict[float, list[nn.Parameter]] = {}
        for name, parameter in self.model.named_parameters():
            factor = math.prod(self.lr_factors.get(part, 1) for part in name.split("."))
            groups.setdefault(self.lr * factor, []).append(parameter)
        optimizer = torch.optim.Adam([{"params": each, "lr": lr} for lr, each in groups.items()], lr=self.lr)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / self.half_life))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(saving.description(self.runner, self.config))
        checkpoint["own_parts"] += ["loss"] * (self._loss is not None)
        checkpoint["settings"] = {name: getattr(self, name) for name in _SETTINGS}
        checkpoint["start"] = self._start

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Format 1 did not keep the starting weights. They are those of the model before it is loaded.
        before = {name: value.clone() for name, value in self.model.state_dict().items()}
        self._start = checkpoint.get("start") or (before if self.trainer.state.fn == "fit" else None)

    def _sample(self, batch: Any, place: tuple[int, int]) -> Sample:
        """`batch` as a `Sample`. If it has no seed, it gets one from `place`: its split and its index."""
        sample = copy.copy(Sample.of(batch))
        if sample.seed is None:
            sample.seed = (*place, self.global_rank)
        return sample.to(torch.complex128) if self.dtype == torch.float64 else sample

    def _score(self, batch: Any, place: tuple[int, int], history: bool, search: bool) -> None:
        if batch is None:  # a rank with no batch of its own
            return
        runner, sample = self.runner, self._sample(batch, place)
        solutions = {"model": runner(sample, history)}
        if self._start:
            start = {name: value.to(self.device) for name, value in self._start.items()}
            solutions["start"] = runner(sample, state=start)
        rates = {name: runner.true_rates([each], sample)[0] for name, each in solutions.items()}
        for name, other in self._baselines.items():
            with evaluating(other.model.to(self.device)):
                rates[name] = other.true_rates([other(sample)], sample)[0]
        rates["exact"] = self._method_rates("exact", sample, solutions["model"])
        if search:
            try:
                rates["search"] = self._method_rates("search", sample.to("cpu"), solutions["model"])
            except ValueError as error:  # such as a missing Numba, which should not cost a run its results
                warnings.warn(f"the search is left out of the test: {error}", stacklevel=1)
        by_layer = solutions["model"].history
        self._pending.append(
            report.Scores(
                {name: _plain(weighted_sum(each, sample)) for name, each in rates.items()},
                {name: _plain(sample_utility(each, sample, runner.utility)) for name, each in rates.items()},
                None if by_layer is None else _plain(by_layer).reshape(-1, by_layer.shape[-1]),
                sample.independent,
            )
        )

    def _method_rates(self, method: str, sample: Sample, own: Solution) -> Tensor:
        """The users' true rates [..., n_users] under a method of `solve`, with as many streams as `own`."""
        problem: dict[str, Any] = {"panel": self.runner.panel, "utility": self.runner.utility}
        found = solve(
            sample.estimate,
            sample.snr_db,
            own.precoder.shape[-1],
            method=method,
            **problem,
            **sample.options(),
        )
        return user_rates(sample.truth, found.precoder, found.phi, sample.snr_db).to(own.phi.device)

    def _report(self, stage: str) -> dict[str, float]:
        """Log the scores of every rank's channels."""
        ranks: list[Any] = [self._pending] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self._pending)
        self._pending = []
        batches = self.scores[stage] = [batch for rank in ranks for batch in rank]
        metrics = report.summary(batches, "model", self.runner.utility != "sum")
        metrics |= report.gains(batches)
        self.log_dict({f"{stage}/{name}": value for name, value in metrics.items()})
        return metrics


def _plain(values: Tensor) -> np.ndarray:
    return values.double().numpy(force=True).ravel()
