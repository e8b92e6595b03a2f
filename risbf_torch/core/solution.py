"""What every method returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A precoder and a RIS setting for each channel.

    Attributes:
        precoder: [..., n_tx, n_streams]. Subcarriers and users, where there are any, come before n_tx,
            in that order. On each subcarrier its squared norm is at most n_users * n_streams in all.
        states: [..., n_ris], indices into the alphabet. None for continuous phases or no RIS.
        phi: [..., n_ris], the reflection coefficients of those states; [..., n_subcarriers, n_ris]
            where a panel's states vary with frequency. For a STAR panel on channels with `behind`, the last
            axis has 2 * n_ris entries: `reflection`, and then `transmission`.
        relaxed: Like `phi`, the point before rounding; `phi` itself if the method does not relax.
        rate: [...], bit/s/Hz of (precoder, phi), averaged over the subcarriers. With several users,
            the sum of their weights times their rates.
        iterations: [...], how many iterations the method took; 0 if it does not iterate.
        history: [..., n_layers + 1] if asked for: the rate of stopping after 0, 1, ... layers.
        user_rates: [..., n_users], bit/s/Hz; None for one-user channels.
        expected_rate: [...], where the channels are an estimate with a known `error`: the rate with that
            error counted as noise, which the true channel should deliver. `rate` and `user_rates` are
            then those on the estimate, and `history` follows the expected rate. None for known channels.
        snr_db: [...], from `least_power`: the least that meets the targets, or inf. Otherwise None.
        transmission: Shaped like `reflection`: what a STAR panel passes to its back. Otherwise None.
    """

    precoder: Tensor
    states: Tensor | None
    phi: Tensor
    relaxed: Tensor
    rate: Tensor
    iterations: Tensor
    history: Tensor | None = None
    user_rates: Tensor | None = None
    expected_rate: Tensor | None = None
    snr_db: Tensor | None = None
    transmission: Tensor | None = None

    @property
    def reflection(self) -> Tensor:
        """The reflection coefficients alone, [..., n_ris]: `phi` without any transmission coefficients."""
        return self.phi if self.transmission is None else self.phi[..., : self.transmission.shape[-1]]

    def __repr__(self) -> str:
        facts = [f"batch_shape={tuple(self.rate.shape)}"]
        for name, value in vars(self).items():
            if name in ("rate", "expected_rate", "snr_db") and value is not None and checks.has_values(value):
                facts.append(f"{'mean ' * (value.numel() > 1)}{name}={value.detach().mean():.4g}")
            elif value is not None:
                facts.append(f"{name} {list(value.shape)}")
        return f"Solution({', '.join(facts)})"

    def __getitem__(self, index: Any) -> Solution:
        """Index the batch dimensions."""
        n_lead = self.rate.ndim
        if not n_lead:
            raise IndexError("this solution is for one realisation, with no batch dimension to index")
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda value: value[(*index, *(slice(None),) * (value.ndim - n_lead))])

    def to(self, *args: Any, **kwargs: Any) -> Solution:
        """Move to another device or precision, as `Tensor.to` does. Each field keeps its kind of number."""
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if dtype not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be single or double precision, got {dtype}")

        def moved(value: Tensor) -> Tensor:
            if dtype is None or not (value.is_complex() or value.is_floating_point()):
                return value.to(device)
            return value.to(device, dtype.to_complex() if value.is_complex() else dtype.to_real())

        return self._map(moved)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Solution:
        fields: dict[str, Any] = {n: None if x is None else change(x) for n, x in vars(self).items()}
        return Solution(**fields)
