"""Trained networks on disk."""

from __future__ import annotations

from typing import Any

from risbf_torch.core.panel import Panel
from risbf_torch.io.disk import PathLike, existing, load_torch
from risbf_torch.models.dacbpg import DACBPG, KINDS, learned_kinds

FORMAT = "risbf-checkpoint"
# Version 3 adds pilot patterns and a prior. A network alone is still written as version 2, so that older
# releases open it.
NETWORK_VERSION, CHAIN_VERSION = 2, 3


def header(model: DACBPG, config: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds beside its `state_dict`."""
    return {"format": FORMAT, "format_version": NETWORK_VERSION, "model": model._arguments, "config": config}


def decode(arguments: dict[str, Any]) -> dict[str, Any]:
    """Arguments of `DACBPG` from plain types, in which each state of an alphabet is [real, imaginary]."""
    if isinstance(arguments.get("panel"), dict):
        arguments = arguments | {"panel": Panel(**arguments["panel"])}
    if arguments.get("alphabet") is None:
        return arguments
    try:
        return arguments | {
            "alphabet": [complex(real, imaginary) for real, imaginary in arguments["alphabet"]]
        }
    except (TypeError, ValueError):
        raise ValueError(
            f"alphabet must list [real, imaginary] pairs, got {arguments['alphabet']!r}"
        ) from None


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """The contents of a checkpoint, checked to be ours and of a format that this release reads."""
    path = existing(path)
    contents = load_torch(path)
    if isinstance(contents, dict) and "own_parts" in contents and "format" not in contents:
        raise ValueError(
            f"{path} was trained with parts of your own, which a file cannot hold; "
            "give them again, by model._target_ or by RateModule.load_from_checkpoint(path, model=...)"
        )
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{path}: not a risbf checkpoint; give a .ckpt file that `risbf train` wrote")
    version = contents.get("format_version")
    if isinstance(version, int) and version > CHAIN_VERSION:
        raise ValueError(
            f"{path}: checkpoint format version {version} is newer than this release reads "
            f"({CHAIN_VERSION}); upgrade risbf-torch"
        )
    whole = all(isinstance(contents.get(key), dict) for key in ("model", "state_dict"))
    if version not in (1, 2, 3) or not whole:
        raise ValueError(f"{path}: damaged checkpoint, without its format version, model or weights")
    if version == 1 and contents["model"].get("learnable") is True:
        # Format 1 had no annealing, and its optimiser's state has no place for it.
        contents["model"]["learnable"] = ["step", "extrapolation"]
    return contents


def load_checkpoint(path: PathLike, **changes: Any) -> DACBPG:
    """A trained network, in eval mode.

    Args:
        path: A .ckpt file that `risbf train` wrote.
        changes: Arguments of `DACBPG` to replace the saved ones, such as `n_streams` or `backend`.
    """
    contents = read_checkpoint(path)
    if "chain" in contents:
        raise ValueError(
            f"{path} holds pilot patterns and a prior too, which its layers were trained with; "
            "open it with PilotChain.load(path)"
        )
    try:
        saved = decode(contents["model"])
        weights = {key.removeprefix("model."): value for key, value in contents["state_dict"].items()}
        probe: dict[str, Any] = saved | {"utility": "sum"}
        DACBPG(**probe).load_state_dict(weights)
        if not all(value.isfinite().all() for value in weights.values()):
            raise ValueError("its weights are not finite")
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged checkpoint: {' '.join(str(error).split())[:200]}") from error
    if changes.keys() & {"bits", "alphabet", "panel"}:
        saved = saved | {"bits": 1, "alphabet": None, "amplitude": 1.0, "panel": None}
    if (saved | changes).get("utility", "sum") is None:
        raise ValueError(
            f"{path} was trained for a utility that a file cannot hold; give it again as utility="
        )
    cannot_change = ValueError(
        f"{path} has n_layers={saved['n_layers']} and learnable={saved['learnable']}, "
        "which cannot change, except to learn more kinds of parameter"
    )
    if saved.get("init") and learned_kinds(changes.get("learnable", True)) != list(KINDS):
        raise cannot_change
    model = DACBPG(**(saved | changes))
    own = model.state_dict()
    if (
        (len(model.layers) != saved["n_layers"] and (own or weights))
        or not own.keys() >= weights.keys()
        or (own and not weights)
    ):
        raise cannot_change
    model.load_state_dict(own | weights)
    return model.eval()
