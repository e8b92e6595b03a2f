"""The function that Hydra runs, here or wherever a launcher sends it."""

from __future__ import annotations

import contextlib
import functools
import json
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import hydra
import lightning
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from risbf_torch.io.disk import atomic
from risbf_torch.training import report
from risbf_torch.training.config import Config, model_defaults
from risbf_torch.training.networks import leaves
from risbf_torch.training.run import Job
from risbf_torch.training.slurm import note_separate_tasks
from risbf_torch.training.trainer import build_trainer, quieten_lightning


def prepare(composed: DictConfig, folder: Path, training: bool) -> Job:
    """The checked job of `composed`, which must be Hydra's current config."""
    quieten_lightning()
    config = Config.of(composed)
    return Job(config, folder.expanduser(), training, _model_keys(config))


def task(composed: DictConfig, training: bool) -> float:
    """Run one job, and return its validation rate."""
    own = HydraConfig.get()
    # Paths mean what they did where they were typed, whatever hydra.job.chdir says.
    with contextlib.chdir(own.runtime.cwd):
        folder = Path(own.runtime.output_dir)
        job = prepare(
            composed, folder.relative_to(Path.cwd()) if Path.cwd() in folder.parents else folder, training
        )
        trainer = build_trainer(job.config.trainer, job.folder)
        if trainer.is_global_zero and own.output_subdir is not None:
            with atomic(folder / own.output_subdir / "config.yaml") as file:
                file.write(OmegaConf.to_yaml(asdict(job.config)).encode())
        cluster = getattr(trainer.strategy, "cluster_environment", None)
        if own.mode == RunMode.MULTIRUN and cluster is not None and not cluster.creates_processes_externally:
            return _in_own_process(job)
        return _finish(job, trainer)


def _finish(job: Job, trainer: lightning.Trainer) -> float:
    """Run `job`, print its verdict, and return its validation rate."""
    note_separate_tasks(trainer.world_size)
    results = job.run(trainer)
    if trainer.is_global_zero:
        print("\n" + report.tested(job.runner, job.examples, job.n_tested))
        print(report.describe(results["test"], results["paired"], job.runner.utility))
        print(f"Files are in {job.folder}; see them with: tensorboard --logdir {job.folder}", flush=True)
    return results["validation_rate"]


def _in_own_process(job: Job) -> float:
    """Run one job of a sweep as its own command, which DDP repeats to start its other ranks."""
    order = {"config": asdict(job.config), "folder": str(job.folder), "training": job.training}
    # A DACBPG's config is already the one in effect, so every key of it counts.
    order["model_keys"] = sorted(job.model_keys if job.config.network else leaves(asdict(job.config.model)))
    with tempfile.TemporaryDirectory() as scratch:
        OmegaConf.save(order, Path(scratch, "job.yaml"))
        with subprocess.Popen([sys.executable, "-m", __name__, Path(scratch, "job.yaml")]) as process:
            before = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
            try:
                status = process.wait()
            finally:
                signal.signal(signal.SIGTERM, before)
    if status in (-signal.SIGTERM, 128 + signal.SIGTERM):
        raise SystemExit(128 + signal.SIGTERM)
    if status:
        raise ValueError(f"the job in {job.folder} failed with status {status}")
    return json.loads((job.folder / "results.json").read_text())["validation_rate"]


def as_typed(overrides: ListConfig) -> list[str]:
    """Hydra's record of the overrides, with any ${...} in them left alone."""
    return [str(line) for line in OmegaConf.to_container(overrides) or ()]


def _model_keys(config: Config) -> frozenset[str]:
    """The keys of `model` that the user set, in any of Hydra's spellings, if only to their defaults."""
    own: Any = HydraConfig.get()
    packaged = leaves(model_defaults())
    typed = leaves(asdict(config.model) if config.network is None else config.network)
    keys = {key for key, value in typed.items() if packaged.get(key) != value}
    groups = [line for line in as_typed(own.overrides.hydra) if line.startswith("hydra.searchpath=")]
    for override in OverridesParser.create().parse_overrides(as_typed(own.overrides.task)):
        first, *rest = override.key_or_group.split(".")
        value = functools.reduce(lambda inner, key: {key: inner}, rest[::-1], override.value())
        if first == "model" and isinstance(value, dict):
            keys |= leaves(value).keys()
        elif first != "model" and override.key_or_group in own.runtime.choices:
            groups.append(str(override.input_line))
    for source in own.runtime.config_sources:
        file = Path(source.path, "model", f"{own.runtime.choices['model']}.yaml")
        if source.provider != "main" and file.is_file():
            keys |= {"n_streams"} & set(OmegaConf.load(file))
    # With the group `model` left out, what remains under that key comes from experiments and data.
    rest_of_config: Any = OmegaConf.to_container(hydra.compose("config", ["~model", *groups]))
    return frozenset(keys | leaves(rest_of_config.get("model", {})).keys())


if __name__ == "__main__":
    quieten_lightning()
    given: Any = OmegaConf.load(sys.argv[1])
    whole = Config.of(given.config)
    alone = Job(whole, Path(given.folder), given.training, frozenset(given.model_keys))
    _finish(alone, build_trainer(alone.config.trainer, alone.folder))
