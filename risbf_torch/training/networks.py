"""The model of a run: new, shipped, or from a checkpoint."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.models.checkpoints import decode, load_checkpoint, pretrained_path
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.training.config import ModelConfig

SHIPPED = "shipped"
_STATES = {"bits", "alphabet", "amplitude"}


def new_network(config: ModelConfig) -> DACBPG:
    return DACBPG(**_arguments(config))


def saved_network(
    path: str, config: ModelConfig, chosen: frozenset[str], multiuser: bool
) -> tuple[DACBPG, ModelConfig]:
    """A trained network with the keys `chosen` of `config`, and the config that describes the result.

    Args:
        path: A checkpoint, or "shipped" for the one that suits `config` and `multiuser`.
    """
    keys = set(chosen)
    file: Any = path
    if path == SHIPPED:
        file = pretrained_path(new_network(config)._alphabet)
        keys |= {"n_streams", "utility", "backend", *_STATES}
    keys |= _STATES if keys & {"bits", "alphabet"} else set()
    saved = load_checkpoint(file)._arguments
    for key in keys & {"step_size", "extrapolation"}:
        if getattr(config, key) != saved[key] and saved["learnable"]:
            raise ValueError(f"model.{key} sets an untrained network's weights, which {path} would replace")
    config = replace(config, **{key: saved[key] for key in asdict(config).keys() & saved.keys() - keys})
    return load_checkpoint(file, **_arguments(config)), config


def _arguments(config: ModelConfig) -> dict[str, Any]:
    """Those of `DACBPG`."""
    arguments = asdict(config)
    for key in ("panel", "utility", "effort"):
        del arguments[key]
    if isinstance(config.alphabet, str):
        return arguments | {"alphabet": read_alphabet(config.alphabet)}
    return decode(arguments)
