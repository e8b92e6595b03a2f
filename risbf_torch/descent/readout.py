"""A model's layers as plain numbers, which the kernel can run if they are still the layers that it knows."""

from __future__ import annotations

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module

from risbf_torch.descent.layer import Layer
from risbf_torch.descent.steps import Backtracking, FixedStep, NormalisedStep
from risbf_torch.descent.watched import edits
from risbf_torch.problem.schedule import BACKTRACKING, FIXED, NORMALISED

_STEPS: dict[int, Any] = {FIXED: FixedStep, BACKTRACKING: Backtracking, NORMALISED: NormalisedStep}
_FORWARDS = {kind: kind.forward for kind in (Layer, *_STEPS.values())}


class _Reading:
    """What was last read from a list of layers, all of which were found unchanged.

    Attributes:
        state: The count of edits at that time, and the layers.
        places: Where each of their tensors is kept: a module's dictionary, and the key.
        last: Those tensors' values, and the `numbers` that they gave.
    """

    def __init__(self, layers: nn.ModuleList, state: tuple[Any, ...]) -> None:
        self.state = state
        self.last: tuple[Any, np.ndarray] = None, np.zeros((0, 7))
        self.places: list[tuple[Any, str]] = [
            (holder, name)
            for part in layers.modules()
            for holder in (part._parameters, part._buffers, vars(part))
            for name, value in holder.items()
            if isinstance(value, Tensor)
        ]


_inspected: WeakKeyDictionary[nn.ModuleList, _Reading] = WeakKeyDictionary()


def kernel_numbers(layers: nn.ModuleList, rule: int) -> np.ndarray | None:
    """`numbers`, or None if a layer or step rule was replaced, patched or hooked."""
    step_type = _STEPS[rule]
    if module._global_forward_hooks or module._global_forward_pre_hooks:
        return None
    if Layer.forward is not _FORWARDS[Layer] or step_type.forward is not _FORWARDS[step_type]:
        return None
    state, known = (edits.count, *layers._modules.values()), _inspected.get(layers)
    if known is None or known.state != state:
        if not all(_is_unchanged(layer, Layer) and _is_unchanged(layer.step, step_type) for layer in layers):
            return None
        if rule != NORMALISED and list(layers.parameters()):
            return None
        known = _inspected[layers] = _Reading(layers, state)
    # Parameters change in place, and torch counts no change that is made through `.data`.
    values, (before, rows) = [holder[name].tolist() for holder, name in known.places], known.last
    if values != before:
        rows = numbers(layers)
        if rule == NORMALISED and not np.isfinite(rows).all():
            raise ValueError("the model has NaN or infinite parameters")
        known.last = values, rows
    return rows


def _is_unchanged(part: Any, kind: Any) -> bool:
    """Whether `part` is exactly of the class `kind`, with no hook and no patched `forward`."""
    if type(part) is not kind:
        return False
    own = vars(part)
    return not (own["_forward_hooks"] or own["_forward_pre_hooks"] or "forward" in own)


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
        for parameter, value in zip(
            (layer.step.log_size, layer.extrapolation, layer.annealing), values, strict=True
        ):
            parameter.copy_(parameter.new_tensor(value))
