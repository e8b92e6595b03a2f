"""Norms, projections and determinants that stay accurate at any SNR, with finite gradients at zero."""

from __future__ import annotations

import torch
from numpy import ndarray
from torch import Tensor

_EIGH_BATCH = 2**14


def widen(x: Tensor) -> Tensor:
    """`x` in double precision."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def plus(a: Tensor, b: Tensor) -> Tensor:
    """a + b, for the complex tensors that `torch.compile` must be able to follow.

    Inductor rewrites a complex sum as a real one, which fails where the last dimension has size 1, as it
    does for a single antenna. It leaves a difference alone.
    """
    return torch.sub(a, b, alpha=-1)


def peak(x: Tensor, n_dims: int) -> Tensor:
    """The largest real or imaginary part over the last `n_dims` dimensions, without squaring anything."""
    parts, every = torch.view_as_real(x.detach().resolve_conj()), tuple(range(-n_dims - 1, 0))
    return widen(torch.maximum(parts.amax(every), -parts.amin(every)))


def power(x: Tensor) -> Tensor:
    """|x|^2 of each entry."""
    return x.real.square() + x.imag.square()


def energy(x: Tensor, n_dims: int = 1) -> Tensor:
    """The sum of |x|^2 over the last `n_dims` dimensions of a complex tensor."""
    return torch.view_as_real(x.resolve_conj()).square().sum(tuple(range(-n_dims - 1, 0)))


def inverse_root(x: Tensor) -> Tensor:
    """1 / sqrt(x), or 0 where x is so small that the derivative would overflow."""
    usable = x > torch.finfo(x.dtype).tiny ** 0.6
    return torch.where(usable, x, 1).rsqrt() * usable


def normalise(x: Tensor) -> Tensor:
    """Scale the vectors [..., n] to unit length. A zero vector stays zero."""
    return x * inverse_root(energy(x))[..., None]


def project_circle(x: Tensor) -> Tensor:
    """x / |x| of each entry, and 1 for zero."""
    scale = inverse_root(power(x))
    return torch.where(scale > 0, x * scale, 1)


def project_simplex(x: Tensor) -> Tensor:
    """Equation (9): project each column of [..., n_states, n] onto the probability simplex."""
    if x.shape[-2] == 2:
        first = ((x[..., :1, :] - x[..., 1:, :] + 1) / 2).clamp(0, 1)
        return torch.cat([first, 1 - first], -2)
    # Long steps make x huge; measured from its largest entry, the 1 below is not lost to rounding.
    x = x - x.detach().amax(-2, keepdim=True)
    with torch.no_grad():
        level = _level(x)
    if x.requires_grad:
        # The same level again from its support, which spares autograd the sort.
        support = x > level
        level = ((x * support).sum(-2, keepdim=True) - 1) / support.sum(-2, keepdim=True)
    return (x - level).relu()


def _level(x: Tensor) -> Tensor:
    """What (9) subtracts: the largest of (the sum of the k largest entries - 1) / k."""
    count = x.shape[-2]
    if count > 8:
        sizes = torch.arange(1, count + 1, dtype=x.dtype, device=x.device)[:, None]
        return ((x.sort(-2, descending=True).values.cumsum(-2) - 1) / sizes).amax(-2, keepdim=True)
    # For a few rows, compare-and-swap on whole rows beats `sort`, and a running sum beats `cumsum`.
    rows = list(x.unbind(-2))
    for last in range(1, len(rows)):
        for i in range(last, 0, -1):
            rows[i - 1], rows[i] = torch.maximum(rows[i - 1], rows[i]), torch.minimum(rows[i - 1], rows[i])
    level = excess = rows[0] - 1
    for size, row in enumerate(rows[1:], 2):
        excess = excess + row
        level = torch.maximum(level, excess / size)
    return level[..., None, :]


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for any batch. CUDA's solver refuses 32,768 matrices or more at once."""
    values, vectors = zip(*[torch.linalg.eigh(part) for part in _eigh_batches(matrices)], strict=True)
    if len(values) == 1:
        return values[0], vectors[0]
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """Likewise `torch.linalg.eigvalsh`."""
    values = [torch.linalg.eigvalsh(part) for part in _eigh_batches(matrices)]
    return values[0] if len(values) == 1 else torch.cat(values).view(matrices.shape[:-1])


def _eigh_batches(matrices: Tensor) -> tuple[Tensor, ...]:
    # A trace keeps its batch whole, since the size may be symbolic.
    if matrices.is_cpu or torch.compiler.is_compiling() or matrices.shape[:-2].numel() <= _EIGH_BATCH:
        return (matrices,)
    return matrices.flatten(0, -3).split(_EIGH_BATCH)


def orthonormalise(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the rows of [signal, I], for `signal` [..., n, columns].

    Unlike a Cholesky factor of the Gram matrix, it cannot fail at high SNR and low rank, and it never
    makes the host wait for the device.

    Returns:
        What each row adds to ln det(I + signal signal^H), [..., n]; and the rows [..., n, columns + n].
    """
    excesses, rows = _gram_schmidt(signal)
    rows[-1] = _unit(rows[-1], excesses[-1])
    return torch.cat(excesses, -1).log1p(), torch.cat(rows, -2)


def log_determinant(signal: Tensor) -> Tensor:
    """ln det(I + signal signal^H), [...], for `signal` [..., n, columns]."""
    return torch.cat(_gram_schmidt(signal)[0], -1).log1p().sum(-1)


def _unit(row: Tensor, excess: Tensor) -> Tensor:
    return row * (1 + excess).rsqrt()[..., None]


def _gram_schmidt(signal: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Each orthogonalised row's squared length less 1; and the rows, all but the last of unit length."""
    count, columns = signal.shape[-2:]
    eye = torch.eye(count, dtype=signal.dtype, device=signal.device)
    rest = torch.cat([signal, eye.expand(*signal.shape[:-2], -1, -1)], -1)
    excesses, rows = [], []
    for index in range(count):
        row, rest = rest.split_with_sizes([1, count - index - 1], -2)
        # Without the row's own 1, log1p keeps very low rates accurate.
        excesses.append(energy(row[..., : columns + index]))
        if index + 1 < count:
            row = _unit(row, excesses[-1])
            rest = rest - (rest * row.conj()).sum(-1, keepdim=True) * row
        rows.append(row)
    return excesses, rows


def as_array(value: Tensor) -> ndarray:
    """`value.numpy(force=True)`, without the extra steps that a plain tensor does not need."""
    try:
        return value.numpy()
    except (RuntimeError, TypeError):
        return value.numpy(force=True)
