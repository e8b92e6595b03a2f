"""Problem (3) for a flat batch of channels, as the torch solvers see it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from risbf_torch.core.utility import Utility
from risbf_torch.problem.link import Link, Response
from risbf_torch.problem.objective import MimoRate, Objective
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.relaxation import Relaxation
from risbf_torch.problem.uplink import Uplink
from risbf_torch.problem.water_filling import best_precoder

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Problem:
    """The link, the relaxation and the objective of each channel.

    Attributes:
        n_streams: For each user.
        weights: [batch, U], the users' priorities as they were given.
        snr_bound: [batch], an upper bound on the received SNR.
    """

    SHARED: ClassVar = ("relaxation", "utility")

    link: Link
    relaxation: Relaxation
    objective: Objective
    n_streams: int
    weights: Tensor
    utility: Utility
    snr_bound: Tensor

    @staticmethod
    def of(
        link: Link, relaxation: Relaxation, snr_db: Tensor, n_streams: int, weights: Tensor, utility: Utility
    ) -> Problem:
        """The problem of maximising the rate, or with several users `utility`, at `snr_db` [batch]."""
        amplitude = 10 ** (snr_db / 20) * link.scale
        root_gain = amplitude / (link.n_users * n_streams) ** 0.5
        objective = MimoRate(root_gain) if link.n_users == 1 else Uplink.of(link, root_gain, weights, utility)
        snr_bound = (amplitude.detach() * relaxation.max_modulus).square() * link.gain_bound()
        return Problem(link, relaxation, objective, n_streams, weights, utility, snr_bound)

    def response(self, setting: Tensor) -> Response:
        """The link with the RIS at `setting` [batch, n_controls]."""
        return self.link.at(self.relaxation.phi_of(setting))

    def outcome(
        self,
        setting: Tensor,
        ris: Response,
        precoder: Tensor,
        relaxed: Tensor | None = None,
        iterations: Tensor | None = None,
    ) -> Outcome:
        """Score `setting`, whose response is `ris`, with the downlink `precoder` [batch, K, U * S, n_tx]."""
        phi, zeros = ris.phi, torch.zeros_like(self.snr_bound, dtype=torch.int64)
        precoder = precoder.to(phi.dtype)
        rates = self.objective.user_rates(self.link, ris, precoder).to(phi.real.dtype)
        return Outcome(
            precoder=precoder.unflatten(-2, (self.link.n_users, -1)).mT,
            setting=setting.to(phi.dtype) if setting.is_complex() else setting,
            phi=phi,
            relaxed=phi if relaxed is None else relaxed.to(phi.dtype),
            user_rates=rates,
            iterations=zeros if iterations is None else iterations,
            history=rates[:, :0],
            snr_bound=self.snr_bound,
            saddle=zeros.bool(),
            few_rays=zeros.bool(),
        )

    def water_filled(self, setting: Tensor, **extras: Tensor) -> Outcome:
        """One user's `setting` [batch, n_controls] with its best precoder. `extras` go to `outcome`."""
        ris = self.response(setting)
        precoder = best_precoder(ris.matrix(), self.objective.root_gain, self.n_streams)[:, :, 0]
        return self.outcome(setting, ris, precoder, **extras)


def take(batch: T, rows: Tensor | slice) -> T:
    """The same tensor, or dataclass of them, with only `rows` of the first dimension.

    Fields that a dataclass lists in `SHARED` have no batch dimension and are kept whole.
    """
    part: Any = batch
    if isinstance(rows, Tensor) and rows.dtype == torch.bool:
        rows = rows.nonzero()[:, 0]
    if isinstance(part, Tensor):
        part = part[rows] if isinstance(rows, slice) else part.index_select(0, rows)
    elif hasattr(part, "__dataclass_fields__"):
        names = [field.name for field in fields(part) if field.name not in getattr(part, "SHARED", ())]
        part = replace(part, **{name: take(getattr(part, name), rows) for name in names})
    return part
