"""To and from Sionna 2. Nothing here imports Sionna, whose import reseeds torch."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.link import widen
from risbf_torch.core.problem import (
    Problem,
    banded,
    check_channels,
    check_phi,
    check_precoder,
    snr_tensor,
    without_autocast,
)
from risbf_torch.core.solution import Solution

__all__ = ["from_ofdm", "from_paths", "precoded_channel"]
_LAYOUT = "[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]"


def from_ofdm(
    h_sr: Tensor | ArrayLike, h_rd: Tensor | ArrayLike, h_sd: Tensor | ArrayLike | None = None
) -> Channels:
    """Wideband channels with the batch shape [batch, rx, time]. Gradients pass through.

    Args:
        h_sr, h_rd, h_sd: Frequency responses [batch, rx, rx_ant, tx, tx_ant, time, subcarrier], with or
            without the batch axis. The RIS is the one receiver of `h_sr` and the one transmitter of
            `h_rd`. Each receiver and each time step is a problem of its own.
    """
    hops = []
    for name, given in {"h_sr": h_sr, "h_rd": h_rd, "h_sd": h_sd}.items():
        if name == "h_sd" and given is None:
            continue
        hop = checks.tensor(name, given)
        if hop.ndim not in (6, 7):
            raise ValueError(f"{name} must have shape {_LAYOUT}, got {list(hop.shape)}")
        if hop.shape[-4] != 1 or (name == "h_sr" and hop.shape[-6] != 1):
            raise ValueError(
                f"{name} must have one transmitter{' and one RIS' * (name == 'h_sr')}, "
                f"got {hop.shape[-4]} tx and {hop.shape[-6]} rx; slice the others away"
            )
        hops.append((hop if hop.ndim == 7 else hop[None])[:, :, :, 0].permute(0, 1, 4, 5, 2, 3))
    return Channels(hops[0], hops[1], hops[2] if len(hops) > 2 else None, wideband=True)


def from_paths(paths_sr: Any, paths_rd: Any, paths_sd: Any = None, *, frequencies: ArrayLike) -> Channels:
    """Wideband channels with the batch shape [1, rx, 1], from each hop's ray-traced `Paths`.

    Trace the hops one by one, with the RIS as the same array in both. Delays and path loss are
    kept as traced: normalising either would put the hops out of step.

    Args:
        frequencies: [n_subcarriers], in Hz from the carrier, as `subcarrier_frequencies` gives them.
    """
    offsets = np.asarray(frequencies.numpy() if hasattr(frequencies, "numpy") else frequencies, np.float32)
    if offsets.ndim != 1 or not offsets.size:
        raise ValueError(f"frequencies must have shape [n_subcarriers], got {list(offsets.shape)}")

    def response(name: str, paths: Any) -> np.ndarray:
        if not hasattr(paths, "cfr"):
            raise ValueError(f"{name} must be the Paths of Sionna RT, got {type(paths).__name__}")
        return paths.cfr(offsets, normalize_delays=False, normalize=False, out_type="numpy")

    direct = None if paths_sd is None else response("paths_sd", paths_sd)
    return from_ofdm(response("paths_sr", paths_sr), response("paths_rd", paths_rd), direct)


def precoded_channel(channels: Channels, solution: Solution, snr_db: Tensor | ArrayLike) -> Tensor:
    """sqrt(snr / n_streams) H F, for symbols of unit energy and noise of unit power (`no=1`).

    Args:
        channels: From `from_ofdm` or `from_paths`, or with the batch shape [batch]. They may have
            more time steps than those that were solved, if only one was.
        solution: Its precoder and `phi` are applied.
        snr_db: Transmit power over noise power in dB, a number or one for each channel.

    Returns:
        [batch, rx, rx_ant, 1, n_streams, time, subcarrier], in which each stream is a transmit antenna.
    """
    check_channels(channels)
    like = channels.h_sr
    precoder, snr = check_precoder(solution.precoder, channels), snr_tensor(snr_db, like.device)
    phi = check_phi("solution.phi", solution.phi, channels).to(like.dtype)
    shape = checks.broadcast(channels=channels.batch_shape, solution=phi.shape[:-1], snr_db=snr.shape)
    if len(shape) not in (0, 1, 3):
        raise ValueError(f"the batch shape must be [batch, rx, time] or [batch], got {list(shape)}")
    with without_autocast(like.device):
        problem = Problem.of(banded(channels), snr, precoder.shape[-1])
        signal = problem.link.signal(problem.link.beams(precoder.mT), phi)
        signal = (widen(signal) * problem.objective.root_gain[..., None, None, None]).to(like.dtype)
    lead = shape if len(shape) == 3 else (math.prod(shape), 1, 1)
    return signal.reshape(*lead, *signal.shape[-3:]).permute(0, 1, 5, 4, 2, 3).unsqueeze(3)
