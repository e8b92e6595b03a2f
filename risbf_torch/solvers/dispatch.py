"""One door to every method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.batch import Batch, eagerly
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.problem import Problem
from risbf_torch.core.solution import Solution
from risbf_torch.models.checkpoints import load_pretrained
from risbf_torch.models.codebook import solve_codebook
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.solvers.exhaustive import check_size, exhaustive
from risbf_torch.solvers.pgm import pgm
from risbf_torch.solvers.search import DEFAULT_EFFORT, refine, search


@dataclass(frozen=True)
class _Options:
    alphabet: Alphabet
    effort: int
    seed: int


def _held(batch: Batch, alphabet: Alphabet | None, phi: Tensor) -> Solution:
    """Water-filling for one RIS setting `phi` [n_ris], or for no RIS if there is no alphabet."""
    phi = phi.to(batch.channels.h_sr.dtype).to(batch.snr_db.device)

    def solve(problem: Problem, chunk: slice) -> Solution:
        each = phi.expand(chunk.stop - chunk.start, -1)
        return problem.solution(None, each) if alphabet is None else problem.solution(*alphabet.nearest(each))

    return batch.map(solve)


def _everywhere(batch: Batch, value: complex) -> Tensor:
    return torch.full((batch.channels.n_ris,), value, dtype=torch.complex128, device="cpu")


_SOLVERS: dict[str, Callable[[Batch, _Options], Solution]] = {
    "search": lambda batch, o: search(batch, o.alphabet, o.effort, o.seed),
    "pgm": lambda batch, o: pgm(batch, o.alphabet),
    "refinement": lambda batch, o: refine(batch, o.alphabet),
    "hadamard": lambda batch, o: solve_codebook(batch, o.alphabet),
    "exhaustive": lambda batch, o: exhaustive(batch, o.alphabet),
    "static": lambda batch, o: _held(batch, o.alphabet, _everywhere(batch, o.alphabet.static)),
    "random": lambda batch, o: _held(batch, o.alphabet, o.alphabet.random(batch.channels.n_ris, o.seed)),
    "no_ris": lambda batch, o: _held(batch, None, _everywhere(batch, 0)),
}
NETWORKS = ("exact", "unfolded")
METHODS = (*NETWORKS, *_SOLVERS)
ON_KERNEL = (*NETWORKS, "search", "refinement")


def check_method(method: str, alphabet: Alphabet, channels: Channels) -> None:
    """Refuse a method that cannot solve this kind of problem."""
    if method in ("refinement", "exhaustive") and alphabet.continuous:
        raise ValueError(f"method={method!r} tries every state of an element, so it needs bits, got None")
    if method == "exhaustive":
        check_size(len(alphabet.basis), channels.n_ris)
    if method == "pgm" and channels.n_subcarriers > 1:
        raise ValueError("method='pgm' is narrowband; for wideband channels use exact, search or refinement")


@eagerly
def solve(
    channels: Channels,
    snr_db: Tensor | ArrayLike,
    n_streams: int,
    bits: int | None = 1,
    method: str = "exact",
    *,
    alphabet: Tensor | ArrayLike | None = None,
    amplitude: float = 1.0,
    effort: int | None = None,
    seed: int = 0,
) -> Solution:
    """Choose a precoder and a RIS setting for each channel.

    Args:
        channels: The links.
        snr_db: Transmit power over noise power in dB, a number or [...].
        n_streams, bits, alphabet, amplitude: As in `DACBPG`.
        method: "exact", "unfolded", "search", "pgm", "refinement", "hadamard", "exhaustive",
            "static", "random" or "no_ris".
        effort: For "search" only; 2 by default. The time grows in proportion, and the rate never falls.
        seed: Of "search" and "random". Every channel gets the same draws, so that its result does
            not depend on its place in the batch.
    """
    checks.one_of("method", method, METHODS)
    if effort is not None and method != "search":
        raise ValueError(f"effort belongs to method='search', got it with method={method!r}")
    states, seed = Alphabet.of(bits, alphabet, amplitude), checks.whole("seed", seed, 0)
    if method in NETWORKS:
        return network(method, checks.whole("n_streams", n_streams), states)(channels, snr_db)
    options = _Options(states, DEFAULT_EFFORT if effort is None else effort, seed)
    batch = Batch(channels, snr_db, n_streams)
    check_method(method, states, channels)
    return _SOLVERS[method](batch, options)


@functools.lru_cache(maxsize=32)
def network(method: str, n_streams: int, alphabet: Alphabet) -> DACBPG:
    """The shared model behind "exact" or "unfolded": building one costs more than solving a channel."""
    # Parameters made in inference mode would be of no use to a later call that wants gradients.
    with torch.inference_mode(False), torch.device("cpu"):
        build = DACBPG if method == "exact" else load_pretrained
        return build(n_streams=n_streams, **alphabet.arguments()).requires_grad_(False)
