"""One training or evaluation job, from a checked config."""

from __future__ import annotations

import copy
import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.disk import atomic
from risbf_torch.models.checkpoints import decode, header, load_checkpoint, pretrained_path, read_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.training.config import Config
from risbf_torch.training.data import ChannelDataModule
from risbf_torch.training.module import RateModule

RESULTS_VERSION = 1
# These do not steer training, and a file may have moved.
_FREE_ON_RESUMING = (
    "model.backend",
    "data.num_workers",
    "data.val_batches",
    "data.test_batches",
    "data.file",
)
Results = dict[str, dict[str, float]]


class SafeCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint only with a whole one, and loads nothing but tensors and plain types."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class _SaveLast(Checkpoint):
    """Write last.ckpt after each validation and at the end."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.state.fn == "fit":
            trainer.save_checkpoint(self.path)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        trainer.save_checkpoint(self.path)


class Job:
    """Everything that can be checked is checked here, before a file is written."""

    def __init__(self, config: Config, folder: Path, training: bool, model_keys: frozenset[str]) -> None:
        """`model_keys` are the keys of `model` that the user set, which override a checkpoint's."""
        self.config, self.folder, self.training = config, folder, training
        arguments = asdict(config.model)
        if isinstance(arguments["alphabet"], str):
            arguments["alphabet"] = torch.view_as_real(read_alphabet(arguments["alphabet"])).tolist()
        self.model = DACBPG(**decode(arguments))
        if config.data.file is not None and config.data.scenarios and any(config.data.snr_offset_db):
            raise ValueError("data.file would inherit the power range of drawn channels; add data=file")
        if training:
            self._check_training()
        elif (folder / "last.ckpt").exists():
            raise ValueError(f"{folder} holds a training run and its results; choose another hydra.run.dir")
        elif config.checkpoint is not None or config.model.learnable:
            path = config.checkpoint or pretrained_path(self.model._alphabet)
            own = self.model._arguments
            keys = set(model_keys) if config.checkpoint else set(own)
            keys |= {"bits", "alphabet", "amplitude"} if keys & {"bits", "alphabet"} else set()
            self.model = load_checkpoint(path, **decode({key: own[key] for key in keys}))
        self.data = ChannelDataModule(config.data, config.seed)
        self.data.check(self.model.n_streams, training)
        self.trainer = self._trainer()

    def run(self) -> Results:
        """Train if asked to, test, and return the test metrics of each model."""
        config, trainer = self.config, self.trainer
        plain = asdict(config)
        module = RateModule(self.model, **asdict(config.optimizer), config=plain)
        models = {"model": module}
        if self.training:
            models = {"trained": module, "untrained": RateModule(copy.deepcopy(self.model))}
            trainer.fit(module, datamodule=self.data, ckpt_path=config.checkpoint)
            if trainer.is_global_zero:
                self._export(plain)
        models["exact"] = RateModule(DACBPG(self.model.n_streams, **self.model._alphabet.arguments()))

        logger, trainer.loggers = trainer.logger, []
        results = {}
        for name, each in models.items():
            metrics = trainer.test(each, datamodule=self.data, verbose=False)[0]
            results[name] = {key.removeprefix("test/"): value for key, value in metrics.items()}
        if trainer.is_global_zero and isinstance(logger, TensorBoardLogger):
            scores = {f"test/{name}_rate": metrics["rate"] for name, metrics in results.items()}
            logger.log_hyperparams(plain, scores, step=trainer.global_step)
            logger.finalize("success")
            with atomic(self.folder / "results.json") as file:
                file.write(
                    json.dumps({"format_version": RESULTS_VERSION, "test": results}, indent=2).encode()
                )
        return results

    def _check_training(self) -> None:
        config = self.config
        if not config.model.learnable:
            raise ValueError("exact mode has nothing to train; use `risbf evaluate`, or set model.learnable")
        if config.model.backend == "numba":
            raise ValueError("model.backend=numba gives no gradients; training needs auto or torch")
        if config.export is not None and Path(config.export).is_dir():
            raise ValueError(f"export must name a file, got the folder {config.export}")
        if config.checkpoint is None:
            if (self.folder / "last.ckpt").exists():
                raise ValueError(
                    f"{self.folder} already holds a run; continue it with "
                    f"checkpoint={self.folder / 'last.ckpt'}, or choose another hydra.run.dir"
                )
            return
        saved = read_checkpoint(config.checkpoint)
        if "optimizer_states" not in saved:
            raise ValueError(f"{config.checkpoint} holds only weights; resuming needs a run's last.ckpt")
        now, then = _course(self.model._arguments, asdict(config)), _course(saved["model"], saved["config"])
        if changed := [
            f"{key}={value} (not {now.get(key)})" for key, value in then.items() if now.get(key) != value
        ]:
            raise ValueError(
                f"{config.checkpoint} was trained with {', '.join(changed)}; "
                "to resume, repeat the overrides in its .hydra/overrides.yaml"
            )

    def _trainer(self) -> lightning.Trainer:
        callbacks: list[Callback] = [_SaveLast(self.folder / "last.ckpt")]
        if self.config.trainer.enable_progress_bar:
            callbacks.append(_StepBar(refresh_rate=10))
        settings = asdict(self.config.trainer)
        # Even the shortest run validates once, so that TensorBoard has something to show.
        settings["val_check_interval"] = min(settings["val_check_interval"], settings["max_steps"])
        try:
            return lightning.Trainer(
                **settings,
                logger=TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False),
                callbacks=callbacks,
                plugins=[SafeCheckpointIO()],
                check_val_every_n_epoch=None,
                num_sanity_val_steps=0,
                use_distributed_sampler=False,
                enable_model_summary=False,
                default_root_dir=self.folder,
            )
        except (MisconfigurationException, TypeError) as error:
            raise ValueError(f"trainer: {error}") from error

    def _export(self, config: dict[str, Any]) -> None:
        """The weights and the config, without the optimiser."""
        weights = {name: value.cpu() for name, value in self.model.state_dict().items()}
        for path in filter(None, (self.folder / "model.ckpt", self.config.export)):
            SafeCheckpointIO().save_checkpoint(header(self.model, config) | {"state_dict": weights}, path)


def _course(model: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """The settings that a resumed run must keep, by their config keys."""
    groups = {"model": model, "optimizer": config.get("optimizer", {}), "data": config.get("data", {})}
    keys = {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}
    keys |= {key: config[key] for key in config.keys() & {"seed"}}
    return {key: value for key, value in keys.items() if key not in _FREE_ON_RESUMING}


class _StepBar(TQDMProgressBar):
    """One bar over all the steps, since training has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps

    def on_train_epoch_start(self, trainer: lightning.Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Training")


def quieten_lightning() -> None:
    """Hide advice that does not apply: workers, shards and checkpoints are all arranged on purpose."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in (
        "does not have many workers",
        "sync_dist=True",
        "DistributedSampler",
        "treespec, LeafSpec",
        "ended before the epoch ended",
        "Total length of `DataLoader`",
        "module\\(s\\) in eval mode",
    ):
        warnings.filterwarnings("ignore", f".*{advice}")
