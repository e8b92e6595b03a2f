"""The Trainer of a run: its checkpoints, its signals and its progress bar."""

from __future__ import annotations

import logging
import signal
import subprocess
import sys
import threading
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, TQDMProgressBar
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from risbf_torch.io.disk import atomic
from risbf_torch.training.board import Board
from risbf_torch.training.config import TrainerConfig
from risbf_torch.training.saving import read_any
from risbf_torch.training.slurm import cluster_environment, slurm_job


def build_trainer(config: TrainerConfig, folder: Path) -> lightning.Trainer:
    """A Trainer that writes into `folder`, but nothing before it runs."""
    callbacks: list[Callback] = [_SaveLast(folder / "last.ckpt")]
    settings = asdict(config)
    settings["enable_progress_bar"] &= sys.stdout.isatty()  # a log file would keep every redrawing
    if settings["enable_progress_bar"]:
        callbacks.append(_StepBar(refresh_rate=10))
    plugins: list[Any] = [SafeCheckpointIO()]
    # Even the shortest run validates once, so that TensorBoard has something to show.
    steps = min(config.val_check_interval, config.max_steps)
    settings["val_check_interval"] = steps * config.accumulate_grad_batches
    try:
        if slurm := cluster_environment(_count_devices(config), config.num_nodes):
            plugins.append(slurm)
        return lightning.Trainer(
            **settings,
            logger=Board(folder, name="", version="", default_hp_metric=False),
            callbacks=callbacks,
            plugins=plugins,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            enable_model_summary=False,
            default_root_dir=folder / ".lightning",  # where it finds no hpc_ckpt file to load unasked
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error


def _count_devices(config: TrainerConfig) -> int:
    """The processes on each node. GPUs may also be given as a list, or as "auto" or -1 for all of them."""
    devices = config.devices
    if devices in ("auto", -1, "-1"):
        return max(torch.cuda.device_count(), 1)
    if isinstance(devices, str):
        return len(devices.strip(",").split(",")) if "," in devices else int(devices)
    return devices if isinstance(devices, int) else len(devices)


class RestartClock(Callback):
    """Gives a resumed run the whole of `max_time`, where Lightning would subtract the time already spent."""

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("callbacks", {}).pop("Timer", None)


class SafeCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint only with a whole one, and loads nothing but tensors and plain types."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_any(path)


class _SaveLast(Checkpoint):
    """Write last.ckpt after each validation, at the end, and after the step in which a signal comes."""

    def __init__(self, path: Path) -> None:
        self.path, self._received = path, 0
        numbers = [signal.SIGTERM, *([signal.SIGUSR1] if SLURMEnvironment.detect() else [])]
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._handlers = {number: signal.getsignal(number) for number in numbers if in_main_thread}

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["slurm_job"] = slurm_job()

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        for number in self._handlers:
            signal.signal(number, lambda received, _: setattr(self, "_received", received))

    def on_train_batch_end(self, trainer: lightning.Trainer, *args: Any, **kwargs: Any) -> None:
        if not trainer.fit_loop._should_accumulate():
            self._handle_signal(trainer)

    def on_validation_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.state.fn != "fit":
            self.on_test_start(trainer, module)

    def on_test_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning's handler only sets a flag, which no test reads.
        if signal.SIGTERM in self._handlers:
            signal.signal(signal.SIGTERM, self._handlers[signal.SIGTERM])

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.state.fn == "fit":
            trainer.save_checkpoint(self.path)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        trainer.save_checkpoint(self.path)
        self._handle_signal(trainer)

    def _handle_signal(self, trainer: lightning.Trainer) -> None:
        """If any rank has received a signal, save a checkpoint and exit with that signal's status."""
        seen = self._received
        agreed = trainer.strategy.reduce(torch.tensor(seen, device=trainer.strategy.root_device), None, "max")
        if not agreed:
            return
        number = signal.Signals(int(agreed))
        trainer.save_checkpoint(self.path)
        if callable(handler := self._handlers.get(number)):  # a launcher's, which may keep the job alive
            self._received = 0
            handler(number, None)
            return
        if trainer.is_global_zero:
            print(
                f"\nrisbf: stopped by {number.name} at step {trainer.global_step}; "
                f"resume with checkpoint={self.path}",
                file=sys.stderr,
            )
            if number != signal.SIGTERM:
                subprocess.run(["scontrol", "requeue", str(slurm_job())], check=False)
        trainer.strategy.barrier()
        raise SystemExit(128 + number)


class _StepBar(TQDMProgressBar):
    """One bar over all the steps, since training has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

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
        "The `srun` command is available",
        "treespec, LeafSpec",
        "ended before the epoch ended",
        "Total length of `DataLoader`",
        "module\\(s\\) in eval mode",
    ):
        warnings.filterwarnings("ignore", f".*{advice}")
