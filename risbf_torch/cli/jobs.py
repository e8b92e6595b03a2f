"""`risbf train` and `risbf evaluate`: Hydra runs the jobs, through any launcher and sweeper.

`@hydra.main` is not used, since it would own the arguments, print tracebacks, and write into a run's
folder before the config is checked.
"""

from __future__ import annotations

import argparse
import contextlib
import difflib
import functools
import logging
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from risbf_torch.io.disk import bundled

_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_PATHS = (
    "checkpoint",
    "finetune",
    "export",
    "data.file",
    "model.alphabet",
    "model.panel.states",
    "pilots.prior",
    *_FOLDERS,
)
_ARRAYS = tuple(f"data.read.{name}" for name in ("h_sr", "h_rd", "h_sd", "cascaded", "coupling", "behind"))
_ONLY_FOR_TRAINING = ("export", "seed", "optimizer", "trainer.max_steps", "trainer.max_time")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as trainer.max_steps=10")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="sweep, as in model.bits=1,2, with Hydra's launcher"
    )
    parser.add_argument(
        "--cfg", nargs="?", const="job", choices=["job", "hydra", "all"], help="print the config and stop"
    )
    parser.add_argument(
        "--config-dir", type=Path, help="a folder with more model/, data/ or experiment/ files"
    )


def run(args: argparse.Namespace) -> None:
    from hydra import initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    try:
        overrides = [_as_hydra_reads(word) for word in args.overrides]
        if args.config_dir is not None:
            if not args.config_dir.is_dir():
                raise ValueError(f"--config-dir must be a folder, got {args.config_dir}")
            overrides.append(f"hydra.searchpath=[{_quoted(f'file://{args.config_dir.resolve()}')}]")
        with (
            initialize_config_dir(str(bundled("conf")), args.command, version_base="1.3"),
            _root_logger_kept(),
        ):
            _launch(GlobalHydra.instance().hydra, args, overrides)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ValueError(_explain(error)) from error


def _launch(hydra: Any, args: argparse.Namespace, overrides: list[str]) -> None:
    """Check every job, then print their configs or hand them to Hydra."""
    from hydra.types import RunMode
    from omegaconf import OmegaConf

    from risbf_torch.training.config import Config
    from risbf_torch.training.task import as_typed, prepare, task
    from risbf_torch.training.trainer import build_trainer

    training = args.command == "train"
    sweeps = args.multirun or hydra.get_mode("config", overrides) == RunMode.MULTIRUN
    overrides = [*overrides, "hydra.mode=MULTIRUN"] if sweeps else overrides
    whole = hydra.compose_config("config", overrides, RunMode.MULTIRUN if sweeps else RunMode.RUN)
    if args.cfg in ("hydra", "all"):
        print(OmegaConf.to_yaml(hydra.get_sanitized_cfg(whole, args.cfg)), end="")
        return
    jobs = _grid_jobs(hydra, whole) if sweeps else [whole]
    if args.cfg and not jobs:
        print(OmegaConf.to_yaml(hydra.get_sanitized_cfg(whole, "job")), end="")
    exports = []
    # No job starts, and nothing is written, unless all are sound.
    for number, job in enumerate(jobs):
        with _as_current_job(job, number if sweeps else None) as (composed, folder):
            if args.cfg:
                print(f"Job {number}: {' '.join(as_typed(job.hydra.overrides.task))}\n" * sweeps, end="")
                print(OmegaConf.to_yaml(asdict(Config.of(composed))), end="")
            else:
                config = prepare(composed, folder, training).config
                exports += [config.export] * bool(training and config.export)
                if not sweeps or whole.hydra.runtime.choices["hydra/launcher"] == "basic":
                    # Only here, since another launcher's machines may have other devices.
                    build_trainer(config.trainer, folder)
    if args.cfg:
        return
    if len(set(exports)) < len(exports):
        print(
            "risbf: note: several jobs export to one file, which keeps the last; each also writes model.ckpt",
            file=sys.stderr,
        )
    keys = [word.lstrip("+").partition("=")[0] for word in overrides]
    if not training and (unused := [key for key in keys if key.startswith(_ONLY_FOR_TRAINING)]):
        print(
            f"risbf: note: evaluate trains nothing, so it does not use {', '.join(unused)}", file=sys.stderr
        )
    (hydra.multirun if sweeps else hydra.run)("config", functools.partial(task, training=training), overrides)


def _grid_jobs(hydra: Any, whole: Any) -> list[Any]:
    """The config of each job of a grid; none for sweepers such as Optuna, which choose jobs as they go."""
    from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
    from hydra.core.override_parser.overrides_parser import OverridesParser

    from risbf_torch.training.task import as_typed

    if whole.hydra.runtime.choices["hydra/sweeper"] != "basic":
        return []
    words = [f"{key}={value}" for key, value in (whole.hydra.sweeper.params or {}).items()]
    parsed = OverridesParser.create(hydra.config_loader).parse_overrides(
        [*words, *as_typed(whole.hydra.overrides.task)]
    )
    (grid,) = BasicSweeper.split_arguments(parsed, None)
    return [hydra.config_loader.load_sweep_config(whole, job) for job in grid]


@contextlib.contextmanager
def _as_current_job(job: Any, number: int | None) -> Iterator[tuple[Any, Path]]:
    """Let ${hydra:...} resolve as it will in the job; yield its own config and its folder."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf, read_write

    own, before = job.hydra, HydraConfig.instance().cfg
    try:
        HydraConfig.instance().set_config(job)
        with read_write(own):
            own.job.num, own.job.id = number or 0, str(number or 0)
            folder = Path(own.run.dir) if number is None else Path(own.sweep.dir, str(own.sweep.subdir))
            own.runtime.output_dir = str(folder.absolute())
        HydraConfig.instance().set_config(job)
        yield OmegaConf.masked_copy(job, [str(key) for key in job if key != "hydra"]), folder
    finally:
        HydraConfig.instance().cfg = before


@contextlib.contextmanager
def _root_logger_kept() -> Iterator[None]:
    """Restore the root logger's handlers afterwards: Hydra replaces them, but they belong to the caller."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)


def _as_hydra_reads(word: str) -> str:
    """Quote a path that Hydra's grammar would refuse, such as "run (2)" or "snr=10.npz"."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    key, _, value = word.partition("=")
    if key.lstrip("+") not in (*_PATHS, *_ARRAYS):
        return word
    if key in _FOLDERS and value.startswith("~"):
        value = str(Path(value).expanduser())
    try:
        OverridesParser.create().parse_overrides([f"{key}={value}"])
    except HydraException:
        value = _quoted(value)
    return f"{key}={value}" if value else word


def _quoted(text: object) -> str:
    return "'" + str(text).replace("'", "\\'") + "'"


def _explain(error: BaseException) -> str:
    """One line that names the key or the override behind an error of Hydra or OmegaConf."""
    from hydra.errors import OverrideParseException
    from omegaconf.errors import ConfigAttributeError, ConfigKeyError, MissingMandatoryValue

    cause: Any = error if hasattr(error, "full_key") else error.__cause__
    key = getattr(cause, "full_key", None)
    if isinstance(cause, MissingMandatoryValue):
        return f"{key} must be set"
    if isinstance(cause, ConfigAttributeError | ConfigKeyError):
        known = list(getattr(cause.parent_node, "keys", list)())
        close = difflib.get_close_matches(str(cause.key), known, 1)
        return f"unknown config key {key}" + (f"; did you mean {close[0]}?" if close else "")
    lines = str(error).split("Config search path")[0].split("See https")[0].strip().splitlines()
    if isinstance(error, OverrideParseException):
        return f"{' '.join(lines)}; to pass special characters, quote the value, as in \"key='a (1)'\""
    return f"{key}: {str(cause).splitlines()[0]}" if key else " ".join(lines)
