"""Calls any module on a batch, and turns what it returns into a `Solution` that the hardware could use."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.numerics import energy
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_precoder, user_rates
from risbf_torch.core.rounding import coefficients_of, nearest_setting
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility, check_utility
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.priors.chain import PilotChain
from risbf_torch.solvers.precode import precode
from risbf_torch.training.sample import Sample

# Relative. It allows for single precision.
_TOLERANCE = 1e-4


class Runner:
    """A module, with the panel, the number of streams and the utility that it is meant for.

    Each of those three comes from the argument if it is given, and otherwise from the module's attribute
    of that name. Failing both, they are continuous phases, one stream and the sum rate. A module that
    holds a `DACBPG` has those of its last one.

    Attributes:
        solvers: Every `DACBPG` inside the module.
    """

    def __init__(
        self,
        model: nn.Module,
        panel: Panel | None = None,
        n_streams: int | None = None,
        utility: Utility | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        if not isinstance(panel, Panel | None):
            raise ValueError(f"panel must be a Panel, such as Panel(bits=1), got {type(panel).__name__}")
        self.model = model
        self.solvers = [each for each in model.modules() if isinstance(each, DACBPG)]
        self._given = {
            "panel": panel,
            "n_streams": None if n_streams is None else checks.whole("n_streams", n_streams),
            "utility": None if utility is None else check_utility(utility),
        }
        for name, value in self._given.items():
            own = getattr(self.solvers[-1], name) if self.solvers else value
            if value is not None and comparable(value) != comparable(own):
                raise ValueError(f"{name}={value!r} contradicts the model's DACBPG, which has {own!r}")

    def model_defines(self, name: str) -> bool:
        """Whether the module says for itself what its "panel", "n_streams" or "utility" is."""
        return bool(self.solvers) or hasattr(self.model, name)

    def _setting(self, name: str, kinds: Any, default: Any) -> Any:
        own = getattr(self.solvers[-1] if self.solvers else self.model, name, None)
        return self._given[name] or (own if isinstance(own, kinds) else default)

    @property
    def panel(self) -> Panel:
        return self._setting("panel", Panel, Panel(bits=None))

    @property
    def n_streams(self) -> int:
        return self._setting("n_streams", int, 1)

    @property
    def utility(self) -> Utility:
        return self._setting("utility", str | Callable, "sum")

    @property
    def problem(self) -> dict[str, Any]:
        """Those three, as keyword arguments."""
        return {name: getattr(self, name) for name in self._given}

    def __call__(
        self,
        sample: Sample,
        history: bool = False,
        state: dict[str, Tensor] | None = None,
        precoder_gradient: bool = True,
    ) -> Solution:
        """Solve `sample.estimate`.

        Args:
            sample: The batch.
            history: Whether to ask the module for the rate after each layer.
            state: Parameters and buffers to use in place of the module's own.
            precoder_gradient: False leaves the precoder that completes bare phases out of the graph.
        """
        # A user's module may take no keywords, so it gets none that the batch does not need.
        options = sample.options() if self.solvers or _accepts(self.model, "weights") else {}
        options |= {"history": True} if history else {}
        if isinstance(self.model, PilotChain) and sample.seed is not None:
            options["seed"] = sample.seed
        arguments = (sample.estimate, sample.snr_db)
        with self._streams_of(sample):
            if state is None:
                answer = self.model(*arguments, **options)
            else:
                answer = torch.func.functional_call(self.model, state, arguments, options, tie_weights=False)
        is_star, has_sides = self.panel.transmission is not None, sample.estimate.behind is not None
        if is_star != has_sides and (isinstance(answer, Tensor) or not self.solvers):
            raise ValueError(
                "a STAR panel and channels with `behind` go together, got "
                f"{self.panel} and channels {'with' if has_sides else 'without'} it"
            )
        if isinstance(answer, Tensor):
            return self._complete(answer, sample, precoder_gradient)
        if not isinstance(answer, Solution):
            raise ValueError(
                "the model must return a Solution, or the RIS's coefficients [..., n_ris], "
                f"got {type(answer).__name__}"
            )
        if not self.solvers:
            self._check_feasible(answer, sample)
        return answer

    def true_rates(self, solutions: list[Solution], sample: Sample) -> Tensor:
        """Each user's bit/s/Hz [len(solutions), ..., n_users] on the true channels."""
        # Any other module may have changed the channels or the power, and so the rate that it reports.
        model = self.model
        plain = type(model) is DACBPG and not (model._forward_pre_hooks or model._forward_hooks)
        if plain and sample.estimate is sample.truth:
            return torch.stack(
                [s.rate[..., None] if s.user_rates is None else s.user_rates for s in solutions]
            )
        if not self.solvers:  # its solutions may lack batch dimensions, so they cannot be stacked
            return torch.stack(
                [user_rates(sample.truth, s.precoder, s.phi, sample.snr_db) for s in solutions]
            )
        precoder, phi = (torch.stack([getattr(s, name) for s in solutions]) for name in ("precoder", "phi"))
        return user_rates(sample.truth, precoder, phi, sample.snr_db)

    @contextlib.contextmanager
    def _streams_of(self, sample: Sample) -> Iterator[None]:
        """Give every `DACBPG` the sample's number of streams for the duration of one call."""
        before = {solver: solver.n_streams for solver in self.solvers}
        try:
            for solver, own in before.items():
                solver.n_streams = sample.n_streams or own
            yield
        finally:
            for solver, own in before.items():
                solver.n_streams = own

    def _complete(self, answer: Tensor, sample: Sample, precoder_gradient: bool) -> Solution:
        """Round the module's RIS setting to the panel, and add the best precoder for it."""
        seen, panel = sample.estimate, self.panel
        if answer.is_complex() or answer.is_floating_point():
            given = seen.check_phi("the model's output", answer)
            states, phi = nearest_setting(given.mean(-2), panel)
            if not given.is_complex() and not _equal(given, seen.check_phi("phi", phi)):
                raise ValueError(
                    "the model returned real numbers that are not the panel's coefficients; if they are "
                    "phases in radians, return torch.exp(1j * phases)"
                )
        else:
            if panel.continuous:
                raise ValueError("the model returned integer states, which need a panel with states")
            if answer.shape[-1:] != (seen.n_ris,):
                raise ValueError(f"the model's states must be [..., {seen.n_ris}], got {list(answer.shape)}")
            for extreme in answer.aminmax():
                checks.whole("each state that the model returns", int(extreme), 0, panel.n_states - 1)
            states, phi = nearest_setting(
                seen.check_phi("phi", coefficients_of(answer.long(), panel)).mean(-2), panel
            )
        shared: dict[str, Any] = {"weights": sample.weights, "utility": self.utility}
        with torch.set_grad_enabled(precoder_gradient and torch.is_grad_enabled()):
            found = precode(seen, phi, sample.snr_db, sample.n_streams or self.n_streams, **shared)
        phi = phi.to(found.phi.dtype).expand_as(found.phi)
        states = None if states is None else states.expand(*found.rate.shape, -1)
        return replace(found, states=states, phi=phi, relaxed=phi)

    def _check_feasible(self, solution: Solution, sample: Sample) -> None:
        """Refuse a solution that would beat the baselines by breaking their constraints."""
        seen = sample.estimate
        precoder = check_precoder(solution.precoder, seen, sample.n_streams).detach()
        budget = seen.n_users * precoder.shape[-1]
        if (power := float(energy(precoder.to(torch.complex128), 3).max())) > budget * (1 + _TOLERANCE):
            raise ValueError(
                f"the model's precoder is over the power budget: its squared norm reaches {power:.6g}, and "
                f"must be at most n_users * n_streams = {budget}"
            )
        # While it trains, a network may use a relaxation of its own.
        if not self.model.training and not _is_settable(solution.phi, self.panel, seen):
            raise ValueError(
                f"the model's phi has coefficients that {self.panel} cannot set; use round_to_panel, or "
                "name the model's panel (panel= in Python, model.bits in a config)"
            )


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put `model` in eval mode, and each of its parts back in its own mode afterwards."""
    modes = [(part, part.training) for part in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def _is_settable(phi: Tensor, panel: Panel, channels: Channels) -> bool:
    given = channels.check_phi("the model's phi", phi).detach()
    nearest = nearest_setting(given.mean(-2), panel)[1]
    return _equal(given, nearest.reshape(*given.shape[:-2], -1, given.shape[-1]))


def _equal(first: Tensor, second: Tensor) -> bool:
    return bool(((first - second).abs() <= _TOLERANCE * second.abs().max()).all())


def _accepts(model: nn.Module, keyword: str) -> bool:
    parameters = inspect.signature(model.forward).parameters
    return keyword in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def comparable(value: Any) -> Any:
    """`value` with panels and tensors turned into plain types, so that `==` gives one answer."""
    if isinstance(value, Panel):
        value = value.arguments()
    if isinstance(value, dict):
        return {key: comparable(each) for key, each in value.items()}
    return value.tolist() if isinstance(value, Tensor) else value
