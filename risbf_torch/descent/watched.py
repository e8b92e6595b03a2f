"""Modules that tell when they are changed, so that a model need not inspect every layer on every call."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn


class _Edits:
    count = 0


edits = _Edits()


class Watched(nn.Module):
    """Setting or deleting an attribute, or adding a hook, on any such module, increments `edits.count`."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        edits.count += 1

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        edits.count += 1

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        edits.count += 1

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        edits.count += 1

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(name, module)
        edits.count += 1

    def register_forward_hook(self, *args: Any, **kwargs: Any) -> Any:
        handle = super().register_forward_hook(*args, **kwargs)
        edits.count += 1
        return handle

    def register_forward_pre_hook(self, *args: Any, **kwargs: Any) -> Any:
        handle = super().register_forward_pre_hook(*args, **kwargs)
        edits.count += 1
        return handle
