"""DA-CBPG as an unrolled module."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility, check_utility
from risbf_torch.descent import loop, readout
from risbf_torch.descent.layer import Layer
from risbf_torch.descent.steps import Backtracking, FixedStep, NormalisedStep
from risbf_torch.multistart import backends, shortcut
from risbf_torch.multistart.annealing import FAIR_SHARPNESS, FAMILIES, tuned_layers
from risbf_torch.multistart.passes import STARTS, Passes
from risbf_torch.problem.arguments import checked_batch, eagerly
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.results import solve_batch
from risbf_torch.problem.schedule import (
    BACKTRACKING,
    EXACT_LAYERS,
    FIXED,
    NORMALISED,
    PRECODER_EXTRAPOLATION,
    PULL,
    SHARPNESS,
    TOLERANCE,
    Schedule,
    network_layers,
    paper_layers,
)

NETWORK_LAYERS = {None: 8, "annealed": 8, "multiuser": 32, "fair": 64}  # by `init`
FIRST_STEP, DEFAULT_STREAMS = 2.0, 2
MAX_LAYERS, MAX_EFFORT = 100_000, 10_000
KINDS = ("step", "extrapolation", "annealing")


class DACBPG(nn.Module):
    """Choose a MIMO precoder and discrete RIS states together, one layer for each iteration.

    By default this is the exact mode: Algorithm 1 with backtracking and no parameters. With
    `learnable`, it is a network of fixed depth that takes normalised steps from a spectral start
    and ends with the best precoder for the rounded RIS.

    Args:
        n_streams: The number of data streams, for each user.
        bits: 1 to 8 for 2**bits evenly spaced phases, or None for continuous phases.
        alphabet: 2 to 256 complex states, in place of `bits`.
        amplitude: The modulus of the states that `bits` describes.
        panel: In place of those three: groups, stuck elements, and states that vary.
        utility: For several users: "sum", "min", "log", or a differentiable function from their
            rates [..., n_users] to [...].
        n_layers: The depth; in exact mode, the most iterations. By default 8 if learnable, and
            otherwise 50, of which several users repeat the last until they converge, up to 1,000 in all.
        step_size: A fixed step in place of backtracking. If learnable, the first normalised step (2).
        learnable: True; or the kinds of parameter to learn, one or a list of "step", "extrapolation"
            and "annealing" (each layer's pull and SNR).
        init: With `learnable=True`, the initial parameters: "annealed" for a tuned schedule that suits one
            user; "multiuser" for several users' sum, with 32 layers; or "fair" for "min", with 64.
            The last two take the soft start.
        extrapolation: False sets the extrapolation weights to 0 (learnable ones start there).
        start: "static", "hadamard", "random", "spectral" or "soft". By default static, or spectral
            if learnable.
        effort: For a network: each unit above 1 adds an annealed descent from a random start. On a
            large panel, if the first of those only finds the network's optimum again, it counts as three.
        tolerance: With backtracking, a channel stops once its objective has twice in a row changed
            by less than this fraction. 0 runs every layer.
        seed: Of the random starts.
        backend: "torch", "numba" (the fused CPU kernel), or "auto" for the kernel wherever it gives
            the same result.
    """

    def __init__(
        self,
        n_streams: int,
        bits: int | None = 1,
        *,
        alphabet: Tensor | ArrayLike | None = None,
        amplitude: float = 1.0,
        panel: Panel | None = None,
        utility: Utility = "sum",
        n_layers: int | None = None,
        step_size: float | None = None,
        learnable: bool | str | Sequence[str] = False,
        init: str | None = None,
        extrapolation: bool = True,
        start: str | None = None,
        effort: int = 1,
        tolerance: float = TOLERANCE,
        seed: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        kinds = learned_kinds(learnable)
        checks.one_of("extrapolation", extrapolation, (False, True))
        checks.one_of("start", start, (*STARTS, None))
        checks.one_of("backend", backend, backends.BACKENDS)
        checks.one_of("init", init, (*FAMILIES, None))
        if init and (kinds != list(KINDS) or step_size is not None or not extrapolation):
            raise ValueError(
                f"init={init!r} sets every parameter, so it needs learnable=True, without step_size or "
                "extrapolation=False"
            )
        multiuser = init in ("multiuser", "fair")
        self._until_converged = n_layers is None and not kinds
        if n_layers is None:
            n_layers = NETWORK_LAYERS[init] if kinds else EXACT_LAYERS
        self.n_streams = checks.whole("n_streams", n_streams)
        self.backend, self.utility = backend, check_utility(utility)
        self._panel = Panel._of(bits, alphabet, amplitude, panel)
        # `load_pretrained` sets these two. See `_for_users` and `_streams_for`.
        self._users_network: Callable[[DACBPG], DACBPG] | None = None
        self._default_streams = False
        self._start = start or ("soft" if multiuser else "spectral" if kinds else "static")
        self._seed, self._effort = (
            checks.whole("seed", seed, 0),
            checks.whole("effort", effort, 1, MAX_EFFORT),
        )
        if effort > 1 and not kinds:
            raise ValueError(f"effort belongs to a network, got effort={effort} with learnable=False")
        self._rule = NORMALISED if kinds else BACKTRACKING if step_size is None else FIXED
        tolerance = checks.number("tolerance", tolerance, 0)
        self._tolerance = tolerance if self._rule == BACKTRACKING else 0.0
        size = FIRST_STEP if step_size is None else checks.positive("step_size", step_size)

        def step() -> nn.Module:
            if kinds:
                return NormalisedStep(size, "step" in kinds)
            return Backtracking() if step_size is None else FixedStep(size)

        rows = (network_layers if kinds else paper_layers)(
            checks.whole("n_layers", n_layers, 1, MAX_LAYERS), size
        )
        rows[:, PRECODER_EXTRAPOLATION:PULL] *= extrapolation
        if init == "fair":
            rows[:, SHARPNESS] = np.geomspace(*FAIR_SHARPNESS, len(rows))
        self.layers = nn.ModuleList(Layer(step(), row, kinds) for row in rows.tolist())
        if init:
            readout.assign(self.layers, tuned_layers(self._panel.n_states, init, n_layers))
        # What a checkpoint needs to build this model again, in plain types.
        self._arguments: dict[str, Any] = {
            "n_streams": self.n_streams,
            "bits": None if bits is None else int(bits),
            "alphabet": None
            if alphabet is None
            else [[z.real, z.imag] for z in self._panel.states.flatten().tolist()],
            "amplitude": float(amplitude),
            "panel": None if panel is None else panel.arguments(),
            "utility": utility if isinstance(utility, str) else None,
            "n_layers": None if self._until_converged else len(self.layers),
            "step_size": None if step_size is None else size,
            "learnable": learnable if isinstance(learnable, int | str) else kinds,
            "init": init,
            "extrapolation": extrapolation,
            "start": start,
            "effort": self._effort,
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
        weights: Tensor | ArrayLike | None = None,
        start: Solution | Tensor | ArrayLike | None = None,
        precoder: Tensor | ArrayLike | None = None,
        history: bool = False,
    ) -> Solution:
        """Solve each channel.

        Args:
            channels: The links.
            snr_db: Transmit power over noise power in dB, a number or [...].
            weights: The users', [..., n_users]; 1 by default.
            start: In place of the model's start: an earlier solution's RIS setting, integer states
                [..., n_ris], or coefficients [..., n_ris], which are rounded to the panel's states.
            precoder: One user's first precoder, shaped like `Solution.precoder`. By default, the
                strongest modes of the channel at the starting RIS.
            history: Whether to record the rate after each layer.
        """
        check_channels(channels)
        if (network := self._for_users(channels.n_users > 1)) is not self:
            return network(channels, snr_db, weights=weights, start=start, precoder=precoder, history=history)
        usual = precoder is None and not history and shortcut.is_one_channel(channels)
        if usual and (found := self._solve_one(channels, snr_db, weights, start)):
            return found
        batch = checked_batch(
            channels, snr_db, self._streams_for(channels), self._panel, weights, self.utility, start, precoder
        )
        return solve_batch(batch, partial(self._outcome, history=history))

    def traceable(self, multiuser: bool = False, wideband: bool = False) -> nn.Module:
        """The same layers and weights, as a module for `torch.export`, `torch.compile` and `vmap`.

        It is called as ``precoder, phi, states, rate = plain(h_sr, h_rd, h_sd, snr_db)``, on tensors with any
        batch axes or none. `h_sd` may be None, and a fifth argument gives the users' weights.

        Args:
            multiuser, wideband: What the hops' axes mean, as in `Channels`.
        """
        from risbf_torch.models.traceable import (
            TraceableNetwork,
        )  # it imports torch's compiler, which is slow

        checks.one_of("multiuser", multiuser, (False, True))
        checks.one_of("wideband", wideband, (False, True))
        network = self._for_users(multiuser)
        obstacles = {
            "backtracking, which branches on the data; give learnable or step_size": self._rule
            == BACKTRACKING,
            f"effort={self._effort}, whose further starts depend on the data": self._effort > 1,
            "start='hadamard'": self._start == "hadamard",
            "a utility of your own": callable(self.utility),
            "a STAR panel": self._panel.transmission is not None,
            f"utility={self.utility!r} without multiuser=True": self.utility != "sum" and not multiuser,
        }
        for obstacle, found in obstacles.items():
            if found:
                raise ValueError(f"traceable cannot take {obstacle}")
        return TraceableNetwork(
            network.layers,
            network._passes(np.zeros((0, 7))).schedule,
            self._panel,
            n_streams=self.n_streams,
            fewer_streams=self._default_streams and self.n_streams == DEFAULT_STREAMS,
            utility=str(self.utility),
            start=network._start,
            seed=self._seed,
            multiuser=multiuser,
            wideband=wideband,
        ).train(self.training)

    def schedule(self) -> Tensor:
        """[n_layers, 4]: each layer's precoder and RIS step, then their extrapolation weights.

        Steps that are found anew for each channel, as by backtracking, are NaN.
        """
        return torch.from_numpy(readout.numbers(self.layers)[:, :PULL].copy())

    @property
    def panel(self) -> Panel:
        """The hardware, also where `bits` or `alphabet` described it."""
        return self._panel

    @property
    def effort(self) -> int:
        """1, plus the most further starts that a channel gets."""
        return self._effort

    def extra_repr(self) -> str:
        return f"n_streams={self.n_streams}, {self._panel}, start={self._start!r}, backend={self.backend!r}"

    def _for_users(self, multiuser: bool) -> DACBPG:
        """This network, unless it has one user's shipped weights, and those for several users are needed."""
        return self._users_network(self) if multiuser and self._users_network else self

    def _streams_for(self, channels: Channels) -> int:
        """`n_streams`; but the default of `load_pretrained` falls to 1 where an end has a single antenna."""
        if self._default_streams and self.n_streams == DEFAULT_STREAMS:
            return min(DEFAULT_STREAMS, channels.n_tx, channels.n_rx)
        return self.n_streams

    def _trains(self) -> bool:
        return self._rule == NORMALISED and self.training and any(p.requires_grad for p in self.parameters())

    def _passes(self, rows: np.ndarray, history: bool = False) -> Passes:
        schedule = Schedule(self._rule, rows, self._tolerance, self._rule == NORMALISED)
        training = self.training and self._rule == NORMALISED
        return Passes(
            schedule, self._start, self._effort, self._seed, history, training, self._until_converged
        )

    def _solve_one(self, channels: Channels, snr_db: Any, weights: Any, start: Any) -> Solution | None:
        if (
            self.backend not in ("auto", "numba")
            or self._effort > 1
            or self._trains()
            or checks.is_transformed()
        ):
            return None
        if (rows := readout.kernel_numbers(self.layers, self._rule)) is None:
            return None
        return shortcut.solve_one(
            self._passes(rows),
            channels,
            snr_db,
            self._streams_for(channels),
            self._panel,
            weights,
            self.utility,
            start,
        )

    def _outcome(self, batch: Batch, history: bool) -> Outcome:
        obstacle, rows = backends.gradient_or_device(batch, self._trains()), None
        if obstacle is None and (self.backend != "torch" or self._rule != NORMALISED):
            rows = readout.kernel_numbers(self.layers, self._rule)
            obstacle = "cannot run a layer, step rule or hook of your own" if rows is None else None
        own = descend = backends.choose(self.backend, batch, obstacle)
        if descend is loop.descend or rows is None:
            inference = rows is not None and self._rule != NORMALISED and not callable(self.utility)
            own, rows = partial(descend, layers=self.layers, inference=inference), np.zeros((0, 7))
        return self._passes(rows, history).run(batch, descend, own)


def learned_kinds(learnable: Any) -> list[str]:
    """Check the argument `learnable`, and list the kinds of parameter that it names."""
    if isinstance(learnable, str) or not isinstance(learnable, Sequence):
        checks.one_of("learnable", learnable, (False, True, *KINDS))
        return [learnable] if isinstance(learnable, str) else list(KINDS) * learnable
    for kind in learnable:
        checks.one_of("each kind in learnable", kind, KINDS)
    return [kind for kind in KINDS if kind in learnable]
