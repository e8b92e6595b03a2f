"""A model's layers as plain numbers, which the kernel can run if they are still the layers that it knows."""

from __future__ import annotations

import functools
import math
from itertools import repeat
from operator import attrgetter, contains, itemgetter
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules import module

from risbf_torch.core.settings import BACKTRACKING, FIXED, NORMALISED
from risbf_torch.models.layer import Layer
from risbf_torch.models.steps import Backtracking, FixedStep, NormalisedStep

_STEPS: dict[int, Any] = {FIXED: FixedStep, BACKTRACKING: Backtracking, NORMALISED: NormalisedStep}
_FORWARDS = {kind: kind.forward for kind in (Layer, *_STEPS.values())}
_MODULES, _STEP, _PARAMETERS = map(itemgetter, ("_modules", "step", "_parameters"))
_HOOKS, _PRE_HOOKS = itemgetter("_forward_hooks"), itemgetter("_forward_pre_hooks")
_CONSTANTS, _SIZE = itemgetter("weight", "boost", "sharpness"), attrgetter("size")


def stock_numbers(layers: nn.ModuleList, rule: int) -> np.ndarray | None:
    """`numbers`, or None if a layer or step rule was replaced, patched or hooked. This runs on every call."""
    step_type, each = _STEPS[rule], layers._modules.values()
    if module._global_forward_hooks or module._global_forward_pre_hooks:
        return None
    if Layer.forward is not _FORWARDS[Layer] or step_type.forward is not _FORWARDS[step_type]:
        return None
    # `map` keeps these passes over 50 layers out of the interpreter.
    if set(map(type, each)) != {Layer}:
        return None
    owns = list(map(vars, each))
    steps = list(map(_STEP, map(_MODULES, owns)))
    if set(map(type, steps)) != {step_type}:
        return None
    both = owns + list(map(vars, steps))
    if any(map(_HOOKS, both)) or any(map(_PRE_HOOKS, both)) or any(map(contains, both, repeat("forward"))):
        return None
    if rule != NORMALISED:
        if any(map(_PARAMETERS, owns)):
            return None
        sizes = map(_SIZE, steps) if rule == FIXED else ()
        return _constant_rows(tuple(sizes), tuple(map(_CONSTANTS, owns)))
    rows = numbers(layers)
    if not np.isfinite(rows).all():
        raise ValueError("the model has NaN or infinite parameters")
    return rows


@functools.lru_cache(maxsize=32)
def _constant_rows(sizes: tuple[float, ...], constants: tuple[tuple[float, ...], ...]) -> np.ndarray:
    (weight, boost, sharpness), size = np.array(constants).T, np.array(sizes or [np.nan] * len(constants))
    return np.stack([size, size, weight, weight, 0 * weight, boost, sharpness], 1)


def numbers(layers: Any) -> np.ndarray:
    """`Schedule.layers`, with NaN for what only running a layer would tell."""
    rows = []
    for layer in layers:
        sizes = getattr(getattr(layer, "step", None), "sizes", None)
        rows.append(
            (sizes() if sizes else [np.nan] * 2)
            + (layer.numbers() if isinstance(layer, Layer) else [np.nan] * 5)
        )
    return np.array(rows).reshape(-1, 7)


@torch.no_grad()
def assign(layers: Any, rows: np.ndarray) -> None:
    """Set every parameter of fully learnable layers to `Schedule.layers`."""
    for layer, (*steps, precoder, surface, pull, boost, _) in zip(layers, rows.tolist(), strict=True):
        values = [
            [math.log(step) for step in steps],
            [precoder, surface],
            [pull, math.log(boost / layer.boost)],
        ]
        for weight, value in zip(
            (layer.step.log_size, layer.extrapolation, layer.annealing), values, strict=True
        ):
            weight.copy_(weight.new_tensor(value))
