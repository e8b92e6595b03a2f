"""DA-CBPG as an unrolled module."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.batch import Batch, eagerly
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.problem import Problem, check_channels, check_precoder
from risbf_torch.core.settings import (
    BACKTRACKING,
    EXACT_LAYERS,
    FIXED,
    NORMALISED,
    TOLERANCE,
    Schedule,
    paper_layers,
    warm_up,
)
from risbf_torch.core.solution import Solution
from risbf_torch.models.codebook import solve_codebook
from risbf_torch.models.layer import Layer
from risbf_torch.models.starts import STARTS, first_iterate, given_start
from risbf_torch.models.steps import Backtracking, FixedStep, NormalisedStep
from risbf_torch.models.unroll import Unrolled

LEARNED_LAYERS = 8
FIRST_STEP = 2.0
MAX_LAYERS = 100_000
BACKENDS = ("auto", "torch", "numba")


class DACBPG(nn.Module):
    """Choose a MIMO precoder and discrete RIS states together, one layer for each iteration.

    By default this is the exact mode: Algorithm 1 with backtracking and no parameters. With
    `learnable`, it is a network of fixed depth that takes normalised steps from a spectral start
    and ends with water-filling.

    Args:
        n_streams: The number of data streams.
        bits: 1 to 8 for 2**bits evenly spaced phases, or None for continuous phases.
        alphabet: 2 to 256 complex states, in place of `bits`.
        amplitude: The modulus of the states that `bits` describes.
        n_layers: The depth; in exact mode, the most iterations. By default 50, or 8 if learnable.
        step_size: A fixed step in place of backtracking. If learnable, the first normalised step (2).
        learnable: True, or "step" or "extrapolation" to learn only that kind of parameter.
        extrapolation: False sets the extrapolation weights to 0 (learnable ones start there).
        start: "static", "hadamard", "random" or "spectral". By default static, or spectral if learnable.
        tolerance: With backtracking, a channel stops once its objective has twice in a row changed
            by less than this fraction. 0 runs every layer.
        seed: Of the random start.
        backend: "torch", "numba" (the fused CPU kernel), or "auto" for the kernel wherever it can serve.
    """

    def __init__(
        self,
        n_streams: int,
        bits: int | None = 1,
        *,
        alphabet: Tensor | ArrayLike | None = None,
        amplitude: float = 1.0,
        n_layers: int | None = None,
        step_size: float | None = None,
        learnable: bool | Literal["step", "extrapolation"] = False,
        extrapolation: bool = True,
        start: str | None = None,
        tolerance: float = TOLERANCE,
        seed: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        checks.one_of("learnable", learnable, (False, True, "step", "extrapolation"))
        checks.one_of("extrapolation", extrapolation, (False, True))
        checks.one_of("start", start, (*STARTS, None))
        checks.one_of("backend", backend, BACKENDS)
        if n_layers is None:
            n_layers = LEARNED_LAYERS if learnable else EXACT_LAYERS
        self.n_streams = checks.whole("n_streams", n_streams)
        self.backend = backend
        self._alphabet = Alphabet.of(bits, alphabet, amplitude)
        self._start = start or ("spectral" if learnable else "static")
        self._seed = checks.whole("seed", seed, 0)
        self._rule = NORMALISED if learnable else BACKTRACKING if step_size is None else FIXED
        tolerance = checks.number("tolerance", tolerance, 0)
        self._tolerance = tolerance if self._rule == BACKTRACKING else 0.0
        size = FIRST_STEP if step_size is None else checks.positive("step_size", step_size)

        def layer(weight: float) -> Layer:
            step: nn.Module
            if learnable:
                step = NormalisedStep(size, learnable in (True, "step"))
            else:
                step = Backtracking() if step_size is None else FixedStep(size)
            return Layer(step, weight, learnable in (True, "extrapolation"))

        self._constants = paper_layers(checks.whole("n_layers", n_layers, 1, MAX_LAYERS), size, size)
        self._constants[:, 2:] *= extrapolation
        self.layers = nn.ModuleList(map(layer, self._constants[:, 2].tolist()))
        self._boosts = warm_up(n_layers) if learnable else np.ones(n_layers)
        # What a checkpoint needs to build this model again, in plain types.
        self._arguments: dict[str, Any] = {
            "n_streams": self.n_streams,
            "bits": None if bits is None else int(bits),
            "alphabet": None if alphabet is None else [[z.real, z.imag] for z in self._alphabet.basis],
            "amplitude": float(amplitude),
            "n_layers": len(self.layers),
            "step_size": None if step_size is None else size,
            "learnable": learnable,
            "extrapolation": extrapolation,
            "start": start,
            "tolerance": tolerance,
            "seed": self._seed,
            "backend": backend,
        }

    @eagerly
    def forward(
        self,
        channels: Channels,
        snr_db: Tensor | ArrayLike,
        *,
        start: Solution | Tensor | ArrayLike | None = None,
        precoder: Tensor | ArrayLike | None = None,
        history: bool = False,
    ) -> Solution:
        """Solve each channel.

        Args:
            channels: The links.
            snr_db: Transmit power over noise power in dB, a number or [...].
            start: In place of the model's start: an earlier solution's RIS setting, integer states
                [..., n_ris], or coefficients [..., n_ris], which are rounded to the alphabet.
            precoder: The first precoder, shaped like `Solution.precoder`. By default, the strongest
                modes of the channel at the starting RIS.
            history: Whether to record the rate after each layer.
        """
        check_channels(channels)
        given = {}
        if start is not None:
            start = given_start(start, channels, self._alphabet)
            given["start"] = start.shape[:-1]
        if precoder is not None:
            precoder = check_precoder(precoder, channels, self.n_streams)
            precoder = precoder.expand(*precoder.shape[:-3], channels.n_subcarriers, -1, -1).mT
            given["precoder"] = precoder.shape[:-3]
        batch = Batch(channels, snr_db, self.n_streams, **given)
        phi = self._own_start(batch) if start is None else start

        if self._takes_kernel(batch, precoder):
            from risbf_torch.kernels import run  # Numba is slow to import

            return run.iterate(batch, self._alphabet, self._schedule(), phi, precoder, history)

        unrolled = Unrolled(
            self.layers, self._boosts.tolist(), self._alphabet, self._tolerance, self._rule == NORMALISED
        )

        def solve(problem: Problem, chunk: slice) -> Solution:
            first = first_iterate(
                problem,
                self._alphabet,
                None if phi is None else batch.rows(phi, 1, chunk),
                None if precoder is None else batch.rows(precoder, 3, chunk),
                leave_nulls=self._rule == BACKTRACKING,
            )
            return unrolled(problem, first, history)

        return batch.map(solve, extra_bytes=32 * len(self._alphabet.basis) * channels.n_ris, loops=True)

    def schedule(self) -> Tensor:
        """[n_layers, 4]: each layer's precoder and RIS step, then their extrapolation weights.

        Steps that backtracking finds anew for each channel are NaN.
        """
        layers = torch.tensor(self._schedule().layers)
        if self._rule == BACKTRACKING:
            layers[:, :2] = torch.nan
        return layers

    def extra_repr(self) -> str:
        states = "continuous" if self._alphabet.continuous else f"{len(self._alphabet.basis)} states"
        return f"n_streams={self.n_streams}, {states}, start={self._start!r}, backend={self.backend!r}"

    def _schedule(self) -> Schedule:
        if self._rule != NORMALISED:
            return Schedule(self._rule, self._constants, self._boosts, self._tolerance)
        layers: Any = self.layers
        values = np.array([layer.step.sizes() + layer.extrapolation_weights() for layer in layers])
        if not np.isfinite(values).all():
            raise ValueError("the model has NaN or infinite parameters")
        return Schedule(self._rule, values, self._boosts, self._tolerance)

    def _own_start(self, batch: Batch) -> Tensor | None:
        """The starting coefficients [..., n_ris]; None for the spectral start, which each back end makes."""
        channels, alphabet = batch.channels, self._alphabet
        if self._start == "static":
            return channels.h_sr.new_full((channels.n_ris,), alphabet.static)
        if self._start == "random":
            return (
                alphabet.random(channels.n_ris, self._seed).to(channels.h_sr.dtype).to(channels.h_sr.device)
            )
        if self._start == "hadamard":
            with torch.no_grad():
                return solve_codebook(batch, alphabet).phi
        return None

    def _takes_kernel(self, batch: Batch, precoder: Tensor | None) -> bool:
        checks.one_of("backend", self.backend, BACKENDS)
        if self.backend == "torch":
            return False
        inputs = [*batch.channels.hops, batch.snr_db] + ([] if precoder is None else [precoder])
        wants_input_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        on_cpu = batch.snr_db.device.type == "cpu"
        if self.backend == "numba":
            if not on_cpu:
                raise ValueError(f"backend='numba' needs channels on the CPU, got {batch.snr_db.device}")
            if wants_input_gradient or self._wants_gradient():
                raise ValueError(
                    "backend='numba' gives no gradients, but an input or parameter requires one; "
                    "use backend='torch', or call under torch.no_grad()"
                )
        return on_cpu and not wants_input_gradient and not self._wants_gradient()

    def _wants_gradient(self) -> bool:
        trains = self._rule == NORMALISED and self.training and torch.is_grad_enabled()
        return trains and any(parameter.requires_grad for parameter in self.parameters())
