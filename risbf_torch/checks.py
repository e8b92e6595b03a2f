"""Checks of arguments. Each error names the argument, what it got and what it wanted."""

from __future__ import annotations

import contextlib
import contextvars
import math
import numbers
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import get_interpreter_stack, is_functorch_wrapped_tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

_HALF = (torch.float16, torch.bfloat16, torch.complex32)
# By the controller that /proc/self/cgroup names, which is empty in version 2.
_CGROUP_LIMITS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
_blind = contextvars.ContextVar("blind", default=False)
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
            if not _is_shareable(array):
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
    if value.layout != torch.strided:
        return value.to_dense()
    if value.dtype == torch.complex128 and value.is_cpu and _is_plain(value) and value.data_ptr() % 16:
        return torch.from_numpy(value.numpy().copy())
    return value


def _is_shareable(array: np.ndarray) -> bool:
    """Whether torch can use this memory. It crashes on entries that are not aligned to their size."""
    aligned = not any(offset < 0 or offset % array.itemsize for offset in (array.ctypes.data, *array.strides))
    return aligned and array.flags.writeable and array.dtype.isnative


def _is_plain(value: Tensor) -> bool:
    """Whether `value` is ordinary memory, outside autograd and torch's transforms."""
    return (
        type(value) is Tensor
        and has_values(value)
        and not (value.requires_grad or value.is_conj() or is_functorch_wrapped_tensor(value))
    )


def complex_dtype(*tensors: Tensor) -> torch.dtype:
    """The complex type that holds all of `tensors` without loss."""
    double = any(t.dtype in (torch.float64, torch.complex128) for t in tensors)
    return torch.complex128 if double else torch.complex64


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real type of a complex one. `torch.compile` cannot trace `dtype.to_real`."""
    return torch.float64 if dtype == torch.complex128 else torch.float32


def has_values(value: Tensor) -> bool:
    """Whether Python may look at the entries, which it cannot while torch traces or maps a function."""
    if value.is_meta or torch.compiler.is_compiling() or _exporting():
        return False
    return not (_blind.get() or _is_mapping())


@contextlib.contextmanager
def without_values() -> Iterator[None]:
    """A context in which `has_values` is false, so that nothing waits for a device or branches on data."""
    token = _blind.set(True)
    try:
        yield
    finally:
        _blind.reset(token)


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is running, under which no tensor can be seen as a NumPy array."""
    return bool(get_interpreter_stack())


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """A context in which tensors are ordinary ones, even while torch traces or transforms the caller.

    Constants are made here, since they pass through NumPy and outlive the call.
    """
    with _disable_current_modes(), torch._C.DisableTorchFunction(), torch._C._DisableFuncTorch():
        yield


def _is_mapping() -> bool:
    return any(layer.key().name == "Vmap" for layer in get_interpreter_stack() or ())


def untraced() -> None:
    """Refuse the transforms that would replay one example's branches, or cannot branch at all."""
    if torch.jit.is_tracing():
        name = "torch.jit.trace"
    elif _exporting():
        name = "torch.export"
    elif _is_mapping():
        name = "torch.vmap"
    else:
        return
    raise ValueError(
        f"the solvers branch on their data, which {name} cannot follow; call them directly, "
        "with any batch dimensions, or use network.traceable()"
    )


def no_tangents(*values: Tensor) -> None:
    """The solvers' derivatives are written for backward mode. Forward mode would get wrong ones."""
    if forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(value).tangent is not None for value in values
    ):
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
    if torch.compiler.is_compiling():  # a symbolic size can be neither hashed nor given to NumPy
        return tuple(torch.broadcast_shapes(*shapes.values()))
    distinct = set(shapes.values()) - {()}
    if len(distinct) < 2:
        return tuple(distinct.pop()) if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch dimensions do not broadcast: {found}") from None


def check_memory(what: str, n_bytes: float) -> None:
    """Refuse, before allocating, what could not fit in memory or within the process's limits."""
    if n_bytes < 2**24:  # not worth reading the limits for
        return
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limit = min([*limits, *_process_limits()], default=2**40)
    if n_bytes > limit:
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:.3g} GB, more than the {limit / 1e9:.3g} GB of memory; "
            "split it into smaller parts"
        )


def _process_limits() -> list[int]:
    """The bytes that `ulimit -v` and `ulimit -d` still allow, and the limits of the job's own cgroups."""
    limits = []
    with contextlib.suppress(ImportError):
        import resource

        used = [0] * 6
        with contextlib.suppress(OSError):
            used = [int(pages) for pages in Path("/proc/self/statm").read_text().split()]
        for kind, pages in ((resource.RLIMIT_AS, used[0]), (resource.RLIMIT_DATA, used[5])):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - pages * resource.getpagesize(), 0))
    # A batch scheduler puts its job in a cgroup below the root, and each level above it may have a limit.
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CGROUP_LIMITS:
                root, name = _CGROUP_LIMITS[controller]
                for level in (Path(group), *Path(group).parents):
                    with contextlib.suppress(ValueError, OSError):
                        limits.append(int(Path(f"{root}{level}", name).read_text()))
    return limits
