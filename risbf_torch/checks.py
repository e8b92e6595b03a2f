"""Checks of arguments. Each error names the argument, what it got and what it wanted."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import get_interpreter_stack, is_batchedtensor
from torch.autograd.forward_ad import unpack_dual

_HALF = (torch.float16, torch.bfloat16, torch.complex32)
_CHOICE = str | int | None
_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # since torch 2.7


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int within [least, most]."""
    if type(value) is int and least <= value <= most:  # abstract classes are slow to test
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {wanted}, got {value!r}")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a finite float within [least, most]."""
    if type(value) is float and least < value < most:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not least <= float(value) <= most:
        wanted = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among `choices`."""
    if not isinstance(value, _CHOICE) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def tensor(name: str, value: Any) -> Tensor:
    """Return a tensor, array or nested list of numbers as a tensor, sharing memory where it can."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            if array.dtype.kind not in "biufc":
                raise TypeError(array.dtype)
            if not (array.flags.writeable and array.dtype.isnative) or any(s < 0 for s in array.strides):
                array = array.astype(array.dtype.newbyteorder("="), order="C")
            value = torch.from_numpy(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a tensor or array of numbers, got {type(value).__name__}"
            ) from error
    if value.dtype in _HALF:
        raise ValueError(
            f"{name} is in half precision ({value.dtype}), too coarse for channels; "
            "use complex64 or complex128"
        )
    return value if value.layout == torch.strided else value.to_dense()


def complex_dtype(*tensors: Tensor) -> torch.dtype:
    """The complex type that holds all of `tensors` without loss."""
    double = any(t.dtype in (torch.float64, torch.complex128) for t in tensors)
    return torch.complex128 if double else torch.complex64


def has_values(value: Tensor) -> bool:
    """Whether Python may look at the entries."""
    return not (value.is_meta or _exporting() or is_batchedtensor(value))


def untraced() -> None:
    """Refuse the transforms that would replay one example's branches, or cannot branch at all."""
    if torch.jit.is_tracing():
        name = "torch.jit.trace"
    elif _exporting():
        name = "torch.export"
    elif (stack := get_interpreter_stack()) and any(layer.key().name == "Vmap" for layer in stack):
        name = "torch.vmap"
    else:
        return
    raise ValueError(
        f"the solvers branch on their data, which {name} cannot follow; call them directly, "
        "with any batch dimensions, or under torch.compile"
    )


def no_tangents(*values: Tensor) -> None:
    """The solvers' derivatives are written for backward mode. Forward mode would get wrong ones."""
    if any(unpack_dual(value).tangent is not None for value in values):
        raise ValueError("the solvers have no forward-mode derivatives (jvp, jacfwd); use backward mode")


def finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinite entries."""
    if not has_values(value):
        return
    value = value.detach()
    if value.is_conj():
        value = value.conj()
    # A sum allocates nothing and is finite for nearly every good input; only an overflow needs the full test.
    if math.isfinite((torch.view_as_real(value) if value.is_complex() else value).sum().item()):
        return
    bad = ~torch.isfinite(value)
    if bad.any():
        first = [int(i) for i in np.unravel_index(int(bad.flatten().byte().argmax()), value.shape)]
        place = f" (the first at index {first})" if first else ""
        raise ValueError(f"{name} has NaN or infinite entries{place}; all must be finite")


def broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common shape of named batch shapes."""
    distinct = set(shapes.values()) - {()}
    if len(distinct) < 2:
        return tuple(distinct.pop()) if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch dimensions do not broadcast: {found}") from None


def check_memory(what: str, n_bytes: float) -> None:
    """Refuse, before allocating, what could not fit."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for cgroup in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(cgroup).read_text()))
    limit = min(limits, default=2**40)
    if n_bytes > limit:
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:.3g} GB, more than the {limit / 1e9:.3g} GB of memory; "
            "split it into smaller parts"
        )
