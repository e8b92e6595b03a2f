"""A network as a plain function of tensors, which `torch.export`, `torch.compile` and `vmap` can follow."""

from __future__ import annotations

import contextlib
import operator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.rates import without_autocast
from risbf_torch.descent.loop import Descent
from risbf_torch.descent.starts import spectral_phases
from risbf_torch.multistart.passes import SMALL_PANEL
from risbf_torch.multistart.restarts import random_precoders, soft_phases
from risbf_torch.problem.arguments import check_streams
from risbf_torch.problem.paths import Paths
from risbf_torch.problem.problem import Problem
from risbf_torch.problem.relaxation import Relaxation, relaxation_of
from risbf_torch.problem.schedule import NORMALISED, Schedule
from risbf_torch.problem.wiring import wiring_of

if TYPE_CHECKING:
    from risbf_torch.core.panel import Panel

# A traced graph holds every step of several users' final precoder, so it gets only as many as it needs: few
# where each stream has an antenna, and more where streams or subcarriers must be shared out.
_FEW_CLOSING_STEPS, _MORE_CLOSING_STEPS = 10, 48


class _Constants(NamedTuple):
    """What NumPy works out for a size of panel, before tracing begins."""

    relaxation: Relaxation
    static: Tensor  # [1, n_controls], the setting of a static RIS
    start: Tensor  # [1, n_controls], the first setting, or the phases of a soft start
    precoders: Tensor  # [n, K, U * S, n_rx], further starts of the final precoder


class TraceableNetwork(nn.Module):
    """What `DACBPG.traceable` returns: the same layers, with no branch on data and no wait for the host.

    It cannot look at its inputs' values, so it does not refuse NaN, and does not turn to double precision
    above 80 dB at the receiver. Give it complex128 there.
    """

    def __init__(
        self,
        layers: nn.ModuleList,
        schedule: Schedule,
        panel: Panel,
        *,
        n_streams: int,
        fewer_streams: bool,
        utility: str,
        start: str,
        seed: int,
        multiuser: bool,
        wideband: bool,
    ) -> None:
        super().__init__()
        self.layers, self._schedule, self._panel, self._start, self._seed = (
            layers,
            schedule,
            panel,
            start,
            seed,
        )
        self.n_streams, self._fewer_streams, self.utility = n_streams, fewer_streams, utility
        self.multiuser, self.wideband = multiuser, wideband
        self._constants: dict[str, _Constants] = {}

    def forward(
        self,
        h_sr: Tensor,
        h_rd: Tensor,
        h_sd: Tensor | None,
        snr_db: Tensor | float,
        weights: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """Solve each channel.

        Args:
            h_sr, h_rd, h_sd: Complex tensors as in `Channels`, with any batch axes or none.
            snr_db: Transmit power over noise power in dB, a number or [...].
            weights: The users', [..., n_users]; 1 by default.

        Returns:
            `precoder`, `phi`, `states` and `rate`, as in `Solution`.
        """
        hops = self._canonical([h_sr, h_rd] if h_sd is None else [h_sr, h_rd, h_sd])
        like, n_users = hops[0], hops[1].shape[-3]
        snr = _in_double(snr_db, like)
        weights = None if weights is None else _in_double(weights, like)
        if weights is not None and not (self.multiuser and weights.shape[-1:] == (n_users,)):
            raise ValueError(
                f"weights need multiuser=True and shape [..., n_users], got {list(weights.shape)}"
            )
        weights = snr.new_ones(n_users) if weights is None else weights
        hops = [hops[0], *[hop.flatten(-3, -2) for hop in hops[1:]]]
        leads = {name: hop.shape[:-2] for name, hop in zip(("h_sr", "h_rd", "h_sd"), hops, strict=False)}
        lead = checks.broadcast(**leads, snr_db=(*snr.shape, 1), weights=(*weights.shape[:-1], 1))
        shape = lead[:-1]
        hops = [hop.expand(*lead, -1, -1).reshape(-1, lead[-1], *hop.shape[-2:]) for hop in hops]
        snr, weights = snr.expand(shape).reshape(-1), weights.expand(*shape, -1).reshape(-1, n_users)
        blind = contextlib.nullcontext() if torch.compiler.is_compiling() else checks.without_values()
        with blind, without_autocast(like.device):
            precoder, phi, states, rate = self._solve(hops, snr, weights)

        precoder = precoder if self.multiuser else precoder[:, :, 0]
        precoder = precoder if self.wideband else precoder[:, 0]

        def shaped(value: Tensor) -> Tensor:
            return value.reshape((*shape, *value.shape[1:]))

        return (
            shaped(precoder),
            shaped(phi.squeeze(1)),
            None if states is None else shaped(states),
            shaped(rate),
        )

    def _canonical(self, hops: list[Tensor]) -> list[Tensor]:
        """Check the hops' shapes, and give each a subcarrier axis, and all but the first a user axis."""
        least = [2 + self.wideband + (self.multiuser and i > 0) for i in range(len(hops))]
        if not all(isinstance(hop, Tensor) and hop.ndim >= n for hop, n in zip(hops, least, strict=True)):
            raise ValueError(f"h_sr, h_rd and h_sd must be tensors with at least {least} axes")
        (n_ris, n_tx), n_rx = hops[0].shape[-2:], hops[1].shape[-2]
        if hops[1].shape[-1] != n_ris or (len(hops) > 2 and hops[2].shape[-2:] != (n_rx, n_tx)):
            raise ValueError(
                "h_sr, h_rd and h_sd must end in [n_ris, n_tx], [n_rx, n_ris] and [n_rx, n_tx], "
                f"got {[list(hop.shape) for hop in hops]}"
            )
        dtype = checks.complex_dtype(*hops)
        first, *others = [hop.to(dtype) for hop in hops]
        others = others if self.multiuser else [hop.unsqueeze(-3) for hop in others]
        return (
            [first, *others] if self.wideband else [first.unsqueeze(-3), *[h.unsqueeze(-4) for h in others]]
        )

    def _solve(
        self, hops: list[Tensor], snr_db: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """`forward` for a flat batch of hops [batch, K, rows, columns], with the users' rows stacked."""
        # Only the batch may be symbolic: the loops over streams and users are unrolled.
        n_subcarriers, n_ris, n_tx = [operator.index(size) for size in hops[0].shape[1:]]
        n_users = operator.index(weights.shape[-1])
        n_rx = operator.index(hops[1].shape[-2]) // n_users
        n_streams = min(self.n_streams, n_tx, n_rx) if self._fewer_streams else self.n_streams
        check_streams(n_streams, n_tx, n_rx, self.multiuser)
        key = self._prepare(n_subcarriers, n_ris, n_tx, n_users, n_rx, n_streams)
        relaxation, static, start, precoders = self._constants[key]
        hops, relaxation = relaxation.wiring.lower(*hops), relaxation.on(hops[0])
        problem = Problem.of(Paths.of(hops, n_users), relaxation, snr_db, n_streams, weights, self.utility)

        def for_each_channel(row: Tensor) -> Tensor:
            return row.to(snr_db.device, hops[0].dtype if row.is_complex() else row.dtype).expand(
                snr_db.shape[0], -1
            )

        if self._start in ("static", "random"):
            mix = relaxation.vertex(for_each_channel(start))
        else:
            mix = relaxation.soft_mix(
                for_each_channel(start) if self._start == "soft" else spectral_phases(problem)
            )
        overloaded = n_users * n_streams > n_tx
        shares_out = overloaded or (n_subcarriers > 1 and self.utility != "sum")
        steps = _MORE_CLOSING_STEPS if shares_out else _FEW_CLOSING_STEPS
        rival = None
        if self._schedule.rule == NORMALISED and relaxation.n_controls <= SMALL_PANEL:
            rival = relaxation.vertex(for_each_channel(static))
        further = []
        if overloaded:  # which streams to serve is then a choice among local optima
            served = (problem.weights > 0).repeat_interleave(n_streams, 1)[:, None, :, None]
            further = [each * served for each in precoders.to(hops[0]).unbind()]
        found = Descent(problem, self._schedule._replace(closing_steps=steps), self.layers).once(
            mix, rival, further
        )
        precoder, rates = found.precoder, found.user_rates
        if n_users == 1:  # solved as one user, whose weight may be 0
            precoder = precoder * (weights > 0)[..., None, None, None]
        rate = (rates * weights).sum(-1).to(rates.dtype)
        return (
            precoder,
            relaxation.wiring.element_phi(found.phi),
            relaxation.element_states(found.setting),
            rate,
        )

    @torch.compiler.assume_constant_result
    def _prepare(
        self, n_subcarriers: int, n_ris: int, n_tx: int, n_users: int, n_rx: int, n_streams: int
    ) -> str:
        """Work out the constants for these sizes, outside any trace, and return their key."""
        key = f"{n_subcarriers} {n_ris} {n_tx} {n_users} {n_rx} {n_streams}"
        with checks.outside_transforms():
            relaxation = relaxation_of(wiring_of(self._panel, n_ris, 1, min(n_tx, n_users * n_rx)))
            if len(relaxation.basis) not in (1, n_subcarriers):
                raise ValueError(
                    f"the panel's states are for {len(relaxation.basis)} subcarriers, "
                    f"but the channels have {n_subcarriers}"
                )
            if key not in self._constants:
                start = relaxation.random(self._seed) if self._start == "random" else relaxation.static
                if self._start == "soft":
                    start = torch.from_numpy(soft_phases(self._seed, 0, 1, relaxation.n_controls))
                precoders = random_precoders(n_subcarriers, n_users * n_streams, n_rx)[::2].clone()
                self._constants[key] = _Constants(relaxation, relaxation.static, start, precoders)
        return key


def _in_double(value: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(value, int | float):
        return torch.full((), value, dtype=torch.float64, device=like.device)
    return torch.as_tensor(value, dtype=torch.float64, device=like.device)
