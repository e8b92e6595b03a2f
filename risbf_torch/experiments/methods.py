"""Built-in methods, networks, checkpoints and users' functions, as solvers with one signature."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.solution import Solution
from risbf_torch.core.utility import Utility, check_utility
from risbf_torch.experiments.feasibility import InfeasibleError, checked_precoder, checked_setting
from risbf_torch.experiments.text import counted
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG, MAX_EFFORT
from risbf_torch.multistart.backends import BACKENDS
from risbf_torch.solvers.dispatch import METHODS, check_method, solve
from risbf_torch.solvers.precode import precode

Solver = Callable[[Channels, float], Solution]
WITH_EFFORT = ("unfolded", "search")


@dataclass(frozen=True)
class Setup:
    """What every method is given beside the channels and the SNR.

    `n_users` is None for one-user channels. The other fields are the arguments of `solve` with those names.
    """

    n_streams: int
    panel: Panel
    n_users: int | None = None
    weights: list[float] | None = None
    utility: Utility = "sum"
    seed: int = 0
    backend: str | None = None

    def precode(self, channels: Channels, setting: Solution, snr_db: float) -> Solution:
        """Keep the RIS setting of a solution, and give it the best precoder for `channels`."""
        found = self._precode(channels, setting.phi, snr_db)
        return replace(found, states=setting.states, iterations=setting.iterations)

    def _precode(self, channels: Channels, phi: torch.Tensor, snr_db: float) -> Solution:
        shared: dict[str, Any] = {"weights": self.weights, "utility": self.utility}
        return precode(channels, phi, snr_db, self.n_streams, **shared, backend=self.backend or "auto")

    def record(self) -> dict[str, Any]:
        """As plain types, for a file of settings."""
        own: dict[str, Any] = {"bits": 1, "amplitude": 1.0} | self.panel.arguments()
        table, labels = own.pop("states", None), own.pop("groups")
        own["alphabet"] = None if table is None else table.squeeze().tolist()
        if "transmission" in own:
            own["transmission"] = own["transmission"].squeeze().tolist()
        own["groups"] = None if labels is None else labels.tolist()
        utility = self._utility_name() if self.n_users else None
        return {"n_streams": self.n_streams, **own, "utility": utility, "weights": self.weights}

    def facts(self) -> dict[str, str]:
        """A few words on each setting, for a title."""
        panel, own = self.panel, self.panel.arguments()
        facts = {"streams": counted(self.n_streams, "stream") + " each" * bool(self.n_users)}
        if "states" in own:
            facts["bits"] = f"{panel.n_states} {'measured' if panel.transmission is None else 'STAR'} states"
        else:
            facts["bits"] = "continuous phases" if panel.continuous else counted(own["bits"], "bit")
        if own["groups"] is not None:
            facts["groups"] = counted(int(own["groups"].max()) + 1, "control line")
        if panel.stuck:
            facts["stuck"] = counted(len(panel.stuck), "stuck element")
        return facts | ({"utility": f"utility {self._utility_name()}"} if self.n_users else {})

    def _utility_name(self) -> str:
        return self.utility if isinstance(self.utility, str) else getattr(self.utility, "__name__", "own")

    def __str__(self) -> str:
        return ", ".join(self.facts().values())


def is_checkpoint(method: Any) -> bool:
    """Whether `method` names an existing file, and not a built-in method."""
    named = isinstance(method, os.PathLike) or (isinstance(method, str) and method not in METHODS)
    return named and Path(method).expanduser().is_file()


def takes_effort(method: Any) -> bool:
    return is_checkpoint(method) or (isinstance(method, str) and method in WITH_EFFORT)


def check_solver(method: Any, setup: Setup, one: Channels, effort: Any) -> None:
    """Refuse what `solve` would refuse for channels like `one`, without solving them."""
    checks.one_of("backend", setup.backend, (None, *BACKENDS))
    if check_utility(setup.utility) != "sum" and not one.multiuser:
        raise ValueError(f"utility={setup.utility!r} weighs users, and needs channels with several users")
    if effort is not None:
        checks.whole("effort", effort, 1, MAX_EFFORT)
    if not callable(method):
        check_method("unfolded" if is_checkpoint(method) else method, setup.panel, one)


def make_solver(name: str, method: Any, setup: Setup, effort: int | None = None) -> Solver:
    """A function of (channels, snr_db) that returns a feasible solution.

    Args:
        name: What messages call the method.
        method: The name of a method of `solve`, the path of a checkpoint, a network or any other callable.
        setup: The problem that it must solve.
        effort: For the methods that take one.
    """
    if isinstance(method, DACBPG):
        _warn_of_another_problem(name, method, setup)
    if callable(method):
        return partial(_call_own, name, _with_arguments(method, setup), setup)
    optional = {"backend": setup.backend, "effort": effort if takes_effort(method) else None}
    arguments: dict[str, Any] = {"n_streams": setup.n_streams, "panel": setup.panel, "utility": setup.utility}
    arguments |= {key: value for key, value in optional.items() if value is not None}
    if is_checkpoint(method):
        return partial(load_checkpoint(method, **arguments).requires_grad_(False), weights=setup.weights)
    return partial(solve, **arguments, method=method, weights=setup.weights, seed=setup.seed)


def _warn_of_another_problem(name: str, network: DACBPG, setup: Setup) -> None:
    """A network keeps its own panel and utility, so its row may answer another question than the title's."""
    differences = [f"has {network.panel}, not {setup.panel}"] * (
        network.panel.n_states != setup.panel.n_states
    )
    if setup.n_users and network.utility != setup.utility:
        differences.append(f"maximises {network.utility!r}, not {setup.utility!r}")
    if differences:
        warnings.warn(
            f"the network {name!r} {', and '.join(differences)}; build it with the comparison's settings, or "
            "give the path of its checkpoint, which then takes them",
            stacklevel=2,
        )


def required_arguments(function: Callable[..., Any], n_positional: int = 0) -> list[str]:
    """The names of the parameters that have no default, after the first `n_positional`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[n_positional:]
    except (TypeError, ValueError):  # compiled functions may have no signature
        return []
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [each.name for each in parameters if each.kind in named and each.default is each.empty]


def _with_arguments(method: Callable[..., Any], setup: Setup) -> Callable[[Channels, float], Any]:
    """`method` with the parts of `setup` that it asks for, and in inference mode if it is a network."""
    offered = {key: getattr(setup, key) for key in ("panel", "n_streams", "weights", "utility", "seed")}
    wanted = required_arguments(method.forward if isinstance(method, nn.Module) else method, 2)
    if unknown := [key for key in wanted if key not in offered]:
        raise ValueError(
            f"a method is called as method(channels, snr_db), and may also ask for {', '.join(offered)}; "
            f"got one that needs {', '.join(unknown)}"
        )
    arguments = {key: offered[key] for key in (["weights"] if isinstance(method, DACBPG) else wanted)}

    def call(channels: Channels, snr_db: float) -> Any:
        # A plain function keeps its gradients, since it may well optimise by autograd.
        with evaluating(method) if isinstance(method, nn.Module) else contextlib.nullcontext():
            return method(channels, snr_db, **arguments)

    return call


@contextlib.contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Run the block with `network` in eval mode and without gradients, and then restore its modes."""
    modes = [(module, module.training) for module in network.modules()]
    network.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


def _call_own(
    name: str, method: Callable[[Channels, float], Any], setup: Setup, channels: Channels, snr_db: float
) -> Solution:
    """Call a user's method, check its answer, and complete it with a precoder if it has none."""
    answer = method(channels, snr_db)
    try:
        if answer is None or isinstance(answer, tuple | dict):
            raise ValueError(
                f"it must return a Solution, integer states or coefficients, got {type(answer).__name__}"
            )
        whole = isinstance(answer, Solution)
        states, phi = checked_setting(answer.phi if whole else answer, setup.panel, channels)
        precoder = checked_precoder(answer.precoder, channels) if whole else None
    except ValueError as error:
        raise InfeasibleError(f"method {name!r} is refused: {error}") from error
    if precoder is None:
        return replace(setup._precode(channels, phi, snr_db), states=states)
    if precoder.shape[-1] != setup.n_streams:
        warnings.warn(
            f"method {name!r} sends {precoder.shape[-1]} streams, but the comparison has "
            f"n_streams={setup.n_streams}, which the built-in methods use",
            stacklevel=2,
        )
    rate = torch.full(channels.batch_shape, torch.nan, device=channels.device)  # the caller scores it
    has_count = isinstance(answer.iterations, torch.Tensor) and answer.iterations.shape == rate.shape
    iterations = answer.iterations if has_count else torch.zeros_like(rate, dtype=torch.int64)
    return Solution(precoder, states, phi, phi, rate, iterations)
