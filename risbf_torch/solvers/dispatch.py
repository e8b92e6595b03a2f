"""`solve`, which runs any method by its name."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility, check_utility
from risbf_torch.models.dacbpg import MAX_EFFORT
from risbf_torch.multistart import shortcut
from risbf_torch.multistart.backends import BACKENDS
from risbf_torch.problem.arguments import checked_batch, eagerly
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.results import solve_batch
from risbf_torch.solvers import fixed_ris, networks
from risbf_torch.solvers.alternating import alternating
from risbf_torch.solvers.exhaustive import check_size, exhaustive
from risbf_torch.solvers.options import Options
from risbf_torch.solvers.pgm import pgm
from risbf_torch.solvers.search import refine, search
from risbf_torch.solvers.zero_forcing import zero_forcing

_SOLVERS: dict[str, Callable[[Batch, Options], Outcome]] = {
    "exact": networks.exact,
    "unfolded": networks.unfolded,
    "search": search,
    "pgm": pgm,
    "alternating": alternating,
    "zero_forcing": zero_forcing,
    "refinement": refine,
    "hadamard": fixed_ris.hadamard,
    "exhaustive": exhaustive,
    "static": fixed_ris.static,
    "random": fixed_ris.random,
    "no_ris": fixed_ris.static,
}
METHODS = tuple(_SOLVERS)
NETWORKS = ("exact", "unfolded")
ON_KERNEL = (*NETWORKS, "search", "refinement")
_TORCH_ONLY = ("pgm", "alternating", "zero_forcing")


def check_method(method: str, panel: Panel, channels: Channels) -> None:
    """Refuse a method that cannot solve this kind of problem."""
    if method in ("refinement", "exhaustive") and panel.continuous:
        raise ValueError(f"method={method!r} tries every state of an element, so it needs bits, got None")
    if method in _TORCH_ONLY and channels.coupling is not None:
        raise ValueError(
            f"method={method!r} needs a channel that is linear in the coefficients, so it cannot solve "
            "channels with coupling; use exact, unfolded, search or refinement"
        )
    if method in ("pgm", "alternating") and channels.behind is not None and panel.transmission is not None:
        raise ValueError(
            f"method={method!r} relaxes each element to one phase, which cannot stand for the two sides of a "
            "STAR panel; use exact, unfolded, search, refinement or zero_forcing"
        )
    if method == "exhaustive":
        check_size(panel, channels)
    if method == "pgm" and channels.n_subcarriers > 1:
        raise ValueError("method='pgm' is narrowband; for wideband channels use exact, search or refinement")
    if method == "pgm" and channels.n_users > 1:
        raise ValueError("method='pgm' serves one user; for several users use exact, search or alternating")


@eagerly
def solve(
    channels: Channels,
    snr_db: Tensor | ArrayLike,
    n_streams: int = 1,
    bits: int | None = 1,
    method: str = "exact",
    *,
    alphabet: Tensor | ArrayLike | None = None,
    amplitude: float = 1.0,
    panel: Panel | None = None,
    weights: Tensor | ArrayLike | None = None,
    utility: Utility = "sum",
    effort: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Choose a precoder and a RIS setting for each channel.

    Args:
        channels: The links.
        snr_db: Transmit power over noise power in dB, a number or [...].
        n_streams, bits, alphabet, amplitude, panel, utility, backend: As in `DACBPG`.
        method: "exact", "unfolded", "search", "pgm", "alternating", "zero_forcing", "refinement",
            "hadamard", "exhaustive", "static", "random" or "no_ris".
        weights: The users', [..., n_users]; 1 by default.
        effort: For "unfolded" (1 by default) and "search" (2). The rate never falls as it grows.
        seed: Of the random starts, and of "random". Every channel gets the same draws, so that its
            result does not depend on its place in the batch.
        history: For "exact" and "unfolded": whether to record the rate after each layer.
        progress: Whether to show a progress bar over the channels.
    """
    checks.one_of("method", method, METHODS)
    checks.one_of("backend", backend, BACKENDS)
    if effort is not None and method not in ("search", "unfolded"):
        raise ValueError(f"effort belongs to method='search' and 'unfolded', got it with method={method!r}")
    checks.one_of("history", history, (False, True))
    checks.one_of("progress", progress, (False, True))
    if history and method not in NETWORKS:
        raise ValueError(f"history belongs to method='exact' and 'unfolded', got it with method={method!r}")
    if backend == "numba" and method in _TORCH_ONLY:
        raise ValueError(f"method={method!r} runs in torch only, got backend='numba'")
    panel = Panel._of(bits, alphabet, amplitude, panel)
    effort = None if effort is None else checks.whole("effort", effort, 1, MAX_EFFORT)
    options = Options(effort, checks.whole("seed", seed, 0), backend, history)
    usual = method in NETWORKS and backend != "torch" and not (history or progress)
    if usual and shortcut.is_one_channel(channels):
        passes = networks.passes_of(method, panel.n_states, channels.multiuser, utility, options)
        if found := shortcut.solve_one(passes, channels, snr_db, n_streams, panel, weights, utility):
            return found
    batch = checked_batch(
        channels, snr_db, n_streams, None if method == "no_ris" else panel, weights, check_utility(utility)
    )
    check_method(method, panel, channels)
    return solve_batch(batch, lambda part: _SOLVERS[method](part, options), progress)
