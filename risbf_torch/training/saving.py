"""What a training run's checkpoints say about its model, whichever kind of model that is.

A checkpoint holds only tensors and plain types. Code of the user's own is listed in it under
"own_parts", and must be given again: no name in a file is ever imported.
"""

from __future__ import annotations

from typing import Any

from torch import nn

from risbf_torch.core.panel import Panel
from risbf_torch.io.disk import PathLike, existing, load_torch
from risbf_torch.models.checkpoints import decode, header, read_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.priors.chain import PilotChain
from risbf_torch.training.runner import Runner


def description(runner: Runner, config: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds beside the weights and the optimiser's state."""
    model, own_utility = runner.model, callable(runner.utility)
    if is_stock(model):
        return header(runner.solvers[0], config) | {"own_parts": ["model"] * own_utility}
    if type(model) is PilotChain and is_stock(model.network) and not own_utility:
        chain = model.description(config)
        return chain | {"own_parts": ["prior"] * (chain["prior"] is None)}
    # Without the header, `rb.load_checkpoint` refuses what it would rebuild as another network.
    contents: dict[str, Any] = {"config": config, "own_parts": ["model"]}
    if not runner.solvers:
        contents["problem"] = {"panel": runner.panel.arguments(), "n_streams": runner.n_streams}
        contents["problem"]["utility"] = None if own_utility else runner.utility
        contents["own_parts"] += ["utility"] * (own_utility and not hasattr(model, "utility"))
    return contents


def problem(contents: dict[str, Any]) -> dict[str, Any]:
    """The arguments `panel`, `n_streams` and `utility` of `RateModule`, if a checkpoint keeps them."""
    saved = contents.get("problem")
    return saved | {"panel": Panel(**saved["panel"])} if saved else {}


def read_any(path: PathLike) -> dict[str, Any]:
    """The contents of a checkpoint, whether of a `DACBPG` or of any other model."""
    contents = load_torch(existing(path))
    if not isinstance(contents, dict) or not isinstance(contents.get("state_dict"), dict):
        raise ValueError(f"{path}: not a checkpoint, since it has no state_dict")
    return read_checkpoint(path) if "format" in contents else contents


def load_weights(model: nn.Module, contents: dict[str, Any], path: PathLike, strict: bool = True) -> None:
    """Put the weights of a checkpoint into `model`."""
    weights = {key.removeprefix("model."): value for key, value in contents["state_dict"].items()}
    try:
        model.load_state_dict(weights, strict=strict)
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} does not fit this {type(model).__name__}: {detail}") from error


def is_stock(model: nn.Module) -> bool:
    """Whether `model` is a `DACBPG` that its arguments and weights describe fully, with no part replaced."""
    if type(model) is not DACBPG:
        return False

    def parts(network: nn.Module) -> list[Any]:
        return [(name, type(part)) for name, part in network.named_modules()] + list(network.state_dict())

    return parts(model) == parts(DACBPG(**decode(model._arguments | {"utility": "sum"})))
