"""Modules of the user's own, which a config names by Hydra's `_target_`.

Only the config that the user gives reaches this file, and never the one inside a checkpoint.
"""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra._internal.utils import _locate  # `get_object` would also log its errors
from hydra.errors import InstantiationException
from torch import nn


def parameter_names(key: str, target: Any) -> set[str]:
    """The names of the arguments that the class or function `target`, such as "my_file.MyNet", takes."""
    try:
        with _current_folder_importable():
            return set(inspect.signature(_locate(target)).parameters)
    except (ImportError, TypeError, ValueError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise ValueError(
            f"{key}._target_ must name a class, as in my_file.MyNet, got {target!r} ({reason})"
        ) from error


def build_module(key: str, config: dict[str, Any], seed: int, **objects: Any) -> nn.Module:
    """Call `config["_target_"]` with the other keys of `config` and with `objects`.

    Args:
        key: Where `config` stands in the whole config, for messages.
        seed: Of the first weights. The global random state is left as it was.
    """
    try:
        with _current_folder_importable(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            module = hydra.utils.instantiate(config, _convert_="all", _partial_=True)(**objects)
    except (InstantiationException, TypeError) as error:
        raise ValueError(f"{key}: cannot build {config['_target_']}: {error.__cause__ or error}") from error
    if not isinstance(module, nn.Module):
        raise ValueError(f"{key}._target_ must build a torch.nn.Module, got {type(module).__name__}")
    return module


@contextlib.contextmanager
def _current_folder_importable() -> Iterator[None]:
    """`python -m` puts the current folder on the import path, but the `risbf` command does not."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)
