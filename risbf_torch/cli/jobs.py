"""`risbf train` and `risbf evaluate`: Hydra overrides in, jobs out.

This uses Hydra's compose API, not `@hydra.main`: errors stay one line, and each job of a sweep
gets a process of its own, which DDP needs.
"""

from __future__ import annotations

import argparse
import difflib
import itertools
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from risbf_torch.io.disk import atomic, bundled

if TYPE_CHECKING:
    from risbf_torch.training.config import Config
    from risbf_torch.training.run import Job

# The other ranks of a DDP job run the same command, and must not read the clock again.
_FOLDER_VARIABLE = "RISBF_RUN_DIR"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as trainer.max_steps=10")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run every combination, as in model.bits=1,2"
    )
    parser.add_argument("--cfg", nargs="?", const="job", choices=["job"], help="print the config and stop")
    parser.add_argument(
        "--config-dir", type=Path, help="a folder with more model/, data/ or experiment/ files"
    )


def run(args: argparse.Namespace) -> None:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    try:
        (_sweep if args.multirun else _single)(args)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ValueError(_explain(error)) from error


def _explain(error: BaseException) -> str:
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
    return f"{key}: {str(cause).splitlines()[0]}" if key else " ".join(lines)


def _compose(args: argparse.Namespace, overrides: list[str]) -> tuple[Config, Any]:
    """The checked config, and Hydra's own."""
    from hydra import compose, initialize_config_dir
    from omegaconf import OmegaConf

    from risbf_torch.training.config import Config

    if args.config_dir is not None:
        if not args.config_dir.is_dir():
            raise ValueError(f"--config-dir must be a folder, got {args.config_dir}")
        overrides = [*overrides, f"hydra.searchpath=[{_quoted(f'file://{args.config_dir.resolve()}')}]"]
    with initialize_config_dir(str(bundled("conf")), version_base="1.3"):
        composed = compose("config", overrides, return_hydra_config=True)
    own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    config: Any = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), own))
    return config, composed.hydra


def _quoted(text: object) -> str:
    return "'" + str(text).replace("'", "\\'") + "'"


def _job(args: argparse.Namespace, overrides: list[str], config: Config, folder: Path) -> Job:
    from risbf_torch.training.run import Job, quieten_lightning

    quieten_lightning()
    keys = (override.lstrip("+").partition("=")[0].split(".") for override in overrides)
    model_keys = frozenset(key[1] for key in keys if key[0] == "model" and len(key) > 1)
    return Job(config, folder, args.command == "train", model_keys)


def _single(args: argparse.Namespace) -> None:
    from omegaconf import OmegaConf

    config, hydra = _compose(args, args.overrides)
    text = OmegaConf.to_yaml(asdict(config))
    if args.cfg:
        print(text, end="")
        return
    folder = Path(os.environ.get(_FOLDER_VARIABLE) or hydra.run.dir).expanduser()
    job = _job(args, args.overrides, config, folder)
    if job.trainer.world_size > 1:
        os.environ[_FOLDER_VARIABLE] = str(folder)
    if job.trainer.is_global_zero:
        for name, contents in (("config", text), ("overrides", OmegaConf.to_yaml(args.overrides))):
            with atomic(folder / ".hydra" / f"{name}.yaml") as file:
                file.write(contents.encode())
    results = job.run()
    if job.trainer.is_global_zero:
        print(f"\n{'test set':10} {'bit/s/Hz':>8}  {'± 95%':>6}  {'% of exact':>10}")
        for name, row in results.items():
            print(
                f"{name:10} {row['rate']:8.3f}  {row['rate_interval']:6.3f}  {row['percent_of_exact']:10.2f}"
            )
        print(f"Files are in {folder}; see them with: tensorboard --logdir {folder}")


def _sweep(args: argparse.Namespace) -> None:
    from hydra.core.override_parser.overrides_parser import OverridesParser

    choices = [
        [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
        if override.is_sweep_override()
        else [str(override.input_line)]
        for override in OverridesParser.create().parse_overrides(args.overrides)
    ]
    jobs = [list(overrides) for overrides in itertools.product(*choices)]
    folders: list[Path] = []
    root = None
    for number, overrides in enumerate(jobs):
        config, hydra = _compose(args, overrides)
        hydra.job.num, root = number, root or Path(hydra.sweep.dir)
        folders.append(root / str(hydra.sweep.subdir))
        _job(args, overrides, config, folders[-1])  # so that no job starts unless all are sound
    extra = [] if args.config_dir is None else ["--config-dir", str(args.config_dir)]
    for number, (overrides, folder) in enumerate(zip(jobs, folders, strict=True)):
        print(f"Job {number}: {' '.join(overrides)}", flush=True)
        place = f"hydra.run.dir={_quoted(folder)}"
        command = [sys.executable, "-m", "risbf_torch", args.command, *extra, *overrides, place]
        if subprocess.run(command + ["--cfg"] * bool(args.cfg), check=False).returncode:
            raise ValueError(f"job {number} failed: {' '.join(overrides)}")
