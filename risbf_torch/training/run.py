"""One training or evaluation job, from a checked config."""

from __future__ import annotations

import json
import math
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch

from risbf_torch.io.disk import atomic
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.training import report, saving
from risbf_torch.training.config import Config, DataConfig, OptimizerConfig, PilotsConfig
from risbf_torch.training.data import ChannelDataModule
from risbf_torch.training.module import RateModule
from risbf_torch.training.networks import (
    SHIPPED,
    chain_network_config,
    new_network,
    own_network,
    saved_network,
    without_chosen,
)
from risbf_torch.training.pilots import ChainBuilder
from risbf_torch.training.runner import Runner, comparable, evaluating
from risbf_torch.training.slurm import slurm_job
from risbf_torch.training.trainer import RestartClock, SafeCheckpointIO

RESULTS_VERSION = 2
# These do not steer training, and a file may have moved.
_FREE_ON_RESUMING = (
    "model.backend",
    "data.num_workers",
    "data.val_batches",
    "data.test_batches",
    "data.file",
)
# A chain begins with the shipped layers, unless one of these keys asks for others.
_NEW_LAYERS = {"n_layers", "init", "learnable", "step_size", "extrapolation"}


class Job:
    """One run of `risbf train` or `risbf evaluate`. Building it checks the config, and writes no file.

    Attributes:
        config: The config as it takes effect: with a saved network's own arguments, and the gradient chosen.
        runner: The network, and the problem that it solves.
        examples: One channel of each shape in the data.
        n_tested: The number of channels in the test set, once it has run.
    """

    def __init__(self, config: Config, folder: Path, training: bool, model_keys: frozenset[str]) -> None:
        """`model_keys` are the keys of `model` that the user set, which override a checkpoint's."""
        self.config, self.folder, self.training, self.model_keys = config, folder, training, model_keys
        for data in config.data.members():
            if data.file is not None and data.scenarios and any(data.snr_offset_db):
                raise ValueError("data.file would inherit the power range of drawn channels; add data=file")
        if not training and config.finetune is not None:
            raise ValueError("finetune belongs to `risbf train`; name the network to test with checkpoint=")
        if not training and (folder / "last.ckpt").exists():
            raise ValueError(f"{folder} holds a training run and its results; choose another hydra.run.dir")
        self.data = ChannelDataModule(config.data, config.seed)
        self.examples, self.n_tested = self.data.check(1, training), 0
        multiuser = any(each.multiuser for each in self.examples)
        if multiuser and "n_streams" not in model_keys:
            self.config = config = replace(config, model=replace(config.model, n_streams=1))
        self._chain: ChainBuilder | None = None
        self.runner = self._model(multiuser)
        if config.optimizer.gradient == "auto":
            # The smoothed gradient suits only the few parameters of a DACBPG.
            smoothed = (multiuser or config.finetune) and not (config.network or self._chain)
            optimizer = replace(config.optimizer, gradient="smoothed" if smoothed else "autograd")
            self.config = replace(self.config, optimizer=optimizer)
        self.data.check(self.runner.n_streams, training)
        for each in self.examples:
            if each.behind is not None and each.behind.any() and self.runner.panel.transmission is None:
                raise ValueError(
                    "the channels have users behind the panel, so it must be a STAR panel, as with "
                    "model.panel.states=mode_switching"
                )
            checked_batch(each, 0.0, 1, self.runner.panel, None, self.runner.utility)
        if self._chain:
            self._chain.check(self.runner.solvers[0])
            self.config = replace(self.config, pilots=self._chain.pilots)
        self._resumed = self._check_training() if training else None

    def _model(self, multiuser: bool) -> Runner:
        """The network that the config describes. The rest of a chain is built around it in `run`."""
        config = self.config
        origin = config.finetune if self.training else config.checkpoint
        holds_chain = origin not in (None, "", SHIPPED) and "chain" in saving.read_any(str(origin))
        if holds_chain or config.pilots.n_patterns is not None:
            self._chain = ChainBuilder(config, self.data, self.examples)
            if holds_chain:
                network = self._chain.load(str(origin))
                self.config = replace(
                    config, model=chain_network_config(network, config.model, self.model_keys)
                )
                return Runner(network)
            return Runner(
                self._dacbpg(origin or (None if self.model_keys & _NEW_LAYERS else SHIPPED), multiuser)
            )
        if config.pilots != PilotsConfig():
            raise ValueError("the keys under pilots have no effect unless pilots.n_patterns is set")
        if config.network:
            return self._own_network(origin)
        shipped = not self.training and config.model.learnable
        return Runner(self._dacbpg(origin or (SHIPPED if shipped else None), multiuser))

    def _dacbpg(self, origin: str | None, multiuser: bool) -> DACBPG:
        config = self.config
        if not origin:
            return new_network(config.model)
        model, described = saved_network(origin, config.model, self.model_keys, multiuser)
        self.config = replace(config, model=described)
        return model

    def _own_network(self, origin: str | None) -> Runner:
        config = self.config
        runner = own_network(config.network or {}, config.model, self.model_keys, config.seed)
        if origin == SHIPPED:
            raise ValueError("the shipped weights fit only DACBPG, not the network of model._target_")
        if origin:
            contents = saving.read_any(origin)
            saving.load_weights(runner.model, contents, origin)
            kept = {key: value for key, value in saving.problem(contents).items() if value is not None}
            runner = Runner(runner.model, **(runner.problem | without_chosen(kept, self.model_keys)))
        with torch.no_grad(), evaluating(runner.model):
            runner(self.data.first_test_batch())  # it checks what the network returns
        return runner

    def run(self, trainer: lightning.Trainer) -> dict[str, Any]:
        """Train if asked to, validate, test, and return what results.json holds."""
        config, plain = self.config, asdict(self.config)
        chain_options: dict[str, Any] = {}
        if self._chain:
            network = self.runner.solvers[0]
            chain_options = {
                "baselines": self._chain.baselines(network),
                "lr_factors": config.pilots.lr_factors,
            }
            self.runner = Runner(self._chain.chain(network))
        module = RateModule(
            self.runner.model,
            **self.runner.problem,
            **plain["optimizer"],
            **chain_options,
            search_batches=config.search_batches,
            config=plain,
        )
        names = {"model": "model"}
        if self.training:
            names = {"model": "trained", "start": "start" if config.finetune else "untrained"}
            self._fit(trainer, module)
            if trainer.is_global_zero:
                self._export(plain)
        names |= {name: name for name in (*chain_options.get("baselines", ()), "exact")}
        logger: Any = trainer.logger
        trainer.loggers = []
        # A sweeper must not tune on the test set, unless the file has no other.
        if self.data.has_validation_set:
            trainer.validate(module, datamodule=self.data, verbose=False)
        trainer.test(module, datamodule=self.data, verbose=False)

        tested, with_utility = module.scores["test"], self.runner.utility != "sum"
        self.n_tested = sum(len(batch.rates["model"]) for batch in tested)
        validation = report.summary(module.scores.get("val", tested), "model", with_utility)
        rows = {title: report.summary(tested, name, with_utility) for name, title in names.items()}
        results = {
            "format_version": RESULTS_VERSION,
            "test": rows,
            "paired": report.gains(tested),
            "validation_rate": validation["utility" if with_utility else "rate"],
        }
        if trainer.is_global_zero:
            scores = {f"test/{title}_rate": row["rate"] for title, row in rows.items()}
            scores |= {f"test/{name}": value for name, value in report.gains(tested).items()}
            logger.log_hyperparams(plain, scores, step=trainer.global_step)
            logger.finalize("success")
            with atomic(self.folder / "results.json") as file:
                file.write(json.dumps(_without_nan(results), indent=2).encode())
        return results

    def _fit(self, trainer: Any, module: RateModule) -> None:
        # A requeued job is still the same command, so its `max_time` keeps running.
        if not self._requeued(self.folder / "last.ckpt"):
            trainer.callbacks.insert(0, RestartClock())
        before = saving.read_any(self._resumed).get("global_step") if self._resumed else None
        trainer.fit(module, datamodule=self.data, ckpt_path=self._resumed)
        if trainer.global_step == before and trainer.is_global_zero:
            limit = "max_steps" if before >= trainer.max_steps else "max_time"
            print(
                f"risbf: note: the run had already reached trainer.{limit} at step {before}, so it trained "
                "no further; raise that limit",
                file=sys.stderr,
            )

    def _check_training(self) -> str | None:
        """Check that training can start, and return the checkpoint to resume from, if there is one."""
        config, last = self.config, self.folder / "last.ckpt"
        if self._chain:
            if not any(config.pilots.lr_factors[part] for part in ("patterns", "prior", "network")):
                raise ValueError("pilots.lr_factors freezes every part; use `risbf evaluate`")
        elif not any(parameter.requires_grad for parameter in self.runner.model.parameters()):
            if config.network:
                raise ValueError(f"{config.network['_target_']} has nothing to train; use `risbf evaluate`")
            raise ValueError("exact mode has nothing to train; use `risbf evaluate`, or set model.learnable")
        if config.model.backend == "numba" and config.optimizer.gradient == "autograd":
            raise ValueError("model.backend=numba gives no gradients; training needs auto or torch")
        if config.export is not None and Path(config.export).is_dir():
            raise ValueError(f"export must name a file, got the folder {config.export}")
        path = str(last) if self._requeued(last) else config.checkpoint
        if path is None:
            if last.exists():
                raise ValueError(
                    f"{self.folder} already holds a run; continue it with "
                    f"checkpoint={last}, or choose another hydra.run.dir"
                )
            return None
        saved = saving.read_any(path)
        if "optimizer_states" not in saved:
            raise ValueError(
                f"{path} holds only weights; resuming needs a run's last.ckpt. To start from these, "
                f"use finetune={path}"
            )
        now, then = _run_settings(asdict(config)), _run_settings(saved.get("config", {}))
        resumed = None
        if self._chain:
            if "chain" not in saved:
                raise ValueError(f"{path} holds no patterns and no prior; start from it with finetune={path}")
        elif not config.network:
            resumed = load_checkpoint(path, backend=config.model.backend)
            now |= _dacbpg_settings(self.runner.solvers[0])
            then |= _dacbpg_settings(resumed)
            if saved["config"].get("model", {}).get("learnable") == config.model.learnable:
                del then["model.learnable"]  # in a format 1 checkpoint, true means fewer kinds
        elif "model._target_" not in then:
            raise ValueError(f"{path} is not from a run of `risbf train` with model._target_")
        if changed := [
            f"{key}={value} (not {now.get(key)})" for key, value in then.items() if now.get(key) != value
        ]:
            raise ValueError(
                f"{path} was trained with {', '.join(changed)}; to resume, repeat the overrides in its "
                f".hydra/overrides.yaml, or start anew from its weights with finetune={path}"
            )
        if resumed is not None:
            # It may have fewer kinds of parameter than a new network. It begins as the starting network.
            first = self.runner.model.state_dict()
            resumed.load_state_dict({name: first[name] for name in resumed.state_dict()})
            self.runner = Runner(resumed)
        return path

    def _requeued(self, last: Path) -> bool:
        """Whether this very Slurm job, with this command, wrote `last` before it was stopped."""
        if slurm_job() is None or not last.exists():
            return False
        saved = saving.read_any(last)
        same_command = saved["config"].get("checkpoint") == self.config.checkpoint
        return same_command and saved.get("slurm_job") == slurm_job()

    def _export(self, config: dict[str, Any]) -> None:
        """Write the weights and the config, without the optimiser."""
        model = self.runner.model
        # The prefix of last.ckpt keeps a part that is itself called "model" from losing its name on loading.
        prefix = "" if type(model) is DACBPG else "model."
        weights = {name: value.cpu() for name, value in model.state_dict(prefix=prefix).items()}
        contents = saving.description(self.runner, config) | {"state_dict": weights}
        for path in filter(None, (self.folder / "model.ckpt", self.config.export)):
            SafeCheckpointIO().save_checkpoint(contents, path)


def _run_settings(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that a resumed run must keep, by their config keys, except those of a DACBPG."""
    groups, keys = {}, {}
    # A key that an older checkpoint lacks had its default value.
    if "data" in config:
        groups["data"] = asdict(DataConfig(**config["data"]))
    if "optimizer" in config:
        groups["optimizer"] = asdict(OptimizerConfig(**config["optimizer"]))
    if config.get("network"):
        groups["model"] = config["network"] | config["model"]
    if config.get("pilots", {}).get("n_patterns"):
        groups |= {"model": config["model"], "pilots": config["pilots"]}
    if "seed" in config:
        keys = {"seed": config["seed"], "finetune": config.get("finetune")}
    keys |= {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}
    return {key: value for key, value in keys.items() if key not in _FREE_ON_RESUMING}


def _dacbpg_settings(model: DACBPG) -> dict[str, Any]:
    """The arguments of `model` that a resumed run must keep, by their config keys."""
    keys = {f"model.{key}": comparable(value) for key, value in model._arguments.items()}
    return {key: value for key, value in keys.items() if key not in _FREE_ON_RESUMING}


def _without_nan(value: Any) -> Any:
    """Replace NaN, which is the interval of a single sample, by None, since JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    return None if math.isnan(value) else value
