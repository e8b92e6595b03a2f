"""The best precoder for a RIS setting that was chosen elsewhere."""

from __future__ import annotations

from dataclasses import replace

from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import check_channels, check_weights, scored, snr_tensor, without_autocast
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility
from risbf_torch.solvers.dispatch import solve


def precode(
    channels: Channels,
    phi: Tensor | ArrayLike,
    snr_db: Tensor | ArrayLike,
    n_streams: int = 1,
    *,
    weights: Tensor | ArrayLike | None = None,
    utility: Utility = "sum",
    backend: str = "auto",
) -> Solution:
    """Find the best precoder for the RIS setting `phi`, as `solve(method="static")` does for its own.

    One user gets the strongest modes of H = `channels.matrix(phi)` with water-filling, which is optimal.
    Several users get an ascent of their utility on the dual uplink, which finds a local optimum.
    The `error` of estimated channels counts as noise, as it does in `solve`.
    The precoder and the rates are differentiable in `phi`, the channels, `snr_db` and `weights`.

    Args:
        channels: The links.
        phi: Reflection coefficients (not state indices) [..., n_ris], or [..., n_subcarriers, n_ris] as in
            `achievable_rate`. They are used as given, with no rounding to a panel's states.
            For a STAR panel they are n_ris reflection and then n_ris transmission coefficients.
        snr_db: Transmit power over noise power in dB, a number or [...].
        n_streams, weights, utility, backend: As in `solve`.

    Returns:
        A `Solution` whose `phi` is the given one for each channel, and whose `states` is None.
    """
    check_channels(channels)
    # Whether an axis of phi counts subcarriers depends on the batch, which snr_db and weights may widen.
    lead = checks.broadcast(
        channels=channels.batch_shape,
        snr_db=snr_tensor(snr_db, channels.device).shape,
        weights=check_weights(weights, channels).shape[:-1],
    )
    phi = channels.check_phi("phi", _coefficients(phi), lead).to(channels.dtype)
    checks.broadcast(channels=lead, phi=phi.shape[:-2])
    with without_autocast(channels.device):
        h = channels.received(phi)
    h = h.unflatten(-2, (channels.n_users, -1)) if channels.multiuser else h
    link = without_ris(
        h if channels.wideband else h.squeeze(-3 - channels.multiuser), channels.wideband, channels.multiuser
    )
    link = link.with_error(channels.error)
    found = solve(link, snr_db, n_streams, method="no_ris", weights=weights, utility=utility, backend=backend)
    phi = phi.expand(*found.rate.shape, -1, -1).squeeze(-2)
    transmission = phi[..., channels.n_ris :] if phi.shape[-1] > channels.n_ris else None
    # H was rounded to the channels' precision, so the rates come from the hops, in double precision.
    return scored(replace(found, phi=phi, relaxed=phi, transmission=transmission), channels, snr_db, weights)


def without_ris(h: Tensor, wideband: bool, multiuser: bool) -> Channels:
    """The channels whose direct link is `h`, and whose RIS is one element that carries nothing."""
    band, users = (1,) * wideband, h.shape[-3:-2] * multiuser
    h_sr, h_rd = h.new_zeros(*band, 1, h.shape[-1]), h.new_zeros(*band, *users, h.shape[-2], 1)
    return Channels(h_sr, h_rd, h, wideband, multiuser)


def _coefficients(phi: Tensor | ArrayLike) -> Tensor:
    given = checks.tensor("phi", phi)
    if not (given.is_complex() or given.is_floating_point() or (given.long().abs() == 1).all()):
        raise ValueError("phi must hold coefficients, got integers that look like states; give solution.phi")
    return given
