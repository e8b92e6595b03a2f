"""The choice between torch and the fused kernel."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from types import ModuleType

import torch

from risbf_torch import checks
from risbf_torch.descent import loop
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome

BACKENDS = ("auto", "torch", "numba")
# (batch, schedule, start, history=False), as `loop.descend`
Descend = Callable[..., Outcome]


def choose(backend: str, batch: Batch, obstacle: str | None = None) -> Descend:
    """The function that runs descents. "auto" takes the kernel wherever that gives the same result.

    Args:
        obstacle: Why the caller cannot use the kernel, to follow "backend='numba'" in a sentence.
    """
    checks.one_of("backend", backend, BACKENDS)
    if backend == "torch":
        return loop.descend
    if callable(batch.utility):
        obstacle = "cannot run a utility of your own"
    if not batch.link_kind.IS_LINEAR:
        obstacle = "cannot solve coupled channels"
    if obstacle is None:
        kernel = kernel_for(batch)
        if not isinstance(kernel, str):
            return kernel.descend
        obstacle = f"is not available: {kernel}"
        if backend == "auto":
            _warn_once(f"the fused kernel {obstacle}. Using backend='torch', which is much slower")
    if backend == "numba":
        raise ValueError(f"backend='numba' {obstacle}; use backend='torch'")
    return loop.descend


def gradient_or_device(batch: Batch, trains: bool = False) -> str | None:
    """What keeps a differentiable method off the kernel, if anything does."""
    if batch.device.type != "cpu":
        return f"needs channels on the CPU, got {batch.device}"
    if checks.is_transformed():
        return "cannot run under torch.func's transforms"
    inputs = (*batch.hops, batch.snr_db, batch.weights, *batch.given.values())
    if torch.is_grad_enabled() and (trains or any(value.requires_grad for value in inputs)):
        return "gives no gradients, but an input or parameter requires one outside torch.no_grad()"
    return None


def kernel_for(batch: Batch) -> ModuleType | str:
    """`kernels.run`, ready for this kind of batch; or why it cannot be."""
    kernel = _load_kernel()
    return kernel if isinstance(kernel, str) else kernel.prepare(batch) or kernel


@functools.cache
def _load_kernel() -> ModuleType | str:
    """`kernels.run`, or why there is none. Numba is slow to import, so this waits until needed."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        from risbf_torch.kernels import run
    except Exception as error:  # a broken install raises OSError, SystemError and others
        return f"Numba cannot be imported ({error})"
    return run


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
