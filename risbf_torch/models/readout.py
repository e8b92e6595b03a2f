"""A model's layers as plain numbers, which the kernel can run if they are still the layers that it knows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules import module

from risbf_torch.core.settings import BACKTRACKING, FIXED, NORMALISED
from risbf_torch.models.layer import Layer
from risbf_torch.models.steps import Backtracking, FixedStep, NormalisedStep

_STEPS = {FIXED: FixedStep, BACKTRACKING: Backtracking, NORMALISED: NormalisedStep}
_FORWARDS = {kind: kind.forward for kind in (Layer, *_STEPS.values())}


def is_stock(layers: nn.ModuleList, rule: int) -> bool:
    """Whether no layer or step rule was replaced, patched or hooked. This runs on every call."""
    step_type = _STEPS[rule]
    if module._global_forward_hooks or module._global_forward_pre_hooks:
        return False
    if Layer.forward is not _FORWARDS[Layer] or step_type.forward is not _FORWARDS[step_type]:
        return False
    for layer in layers._modules.values():
        if type(layer) is not Layer or type(step := layer._modules.get("step")) is not step_type:
            return False
        for own in (vars(layer), vars(step)):
            if own["_forward_hooks"] or own["_forward_pre_hooks"] or "forward" in own:
                return False
    return True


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
