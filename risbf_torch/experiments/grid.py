"""From the arguments of `compare` to the points of its grid, each checked before any is run."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import MAX_SNR_DB, check_weights
from risbf_torch.experiments.knowledge import PILOT_SETTINGS, Knowledge, KnowledgePlanner
from risbf_torch.experiments.methods import (
    WITH_EFFORT,
    Setup,
    check_solver,
    is_checkpoint,
    make_solver,
    required_arguments,
    takes_effort,
)
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.sweep import Curve, Point
from risbf_torch.experiments.text import counted, value_text
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.scenarios import Scenario
from risbf_torch.solvers.dispatch import METHODS

_SWITCHES = ("known_channels", "ignore_coupling", "new_precoder")
# How deeply one value is nested, for the attributes that are None by default.
_NESTED_ATTRIBUTES = {"behind": 1, "user_positions": 2}
_OWN_SETTINGS = ("effort", "estimation_error", *PILOT_SETTINGS, *_SWITCHES)


class ComparedMethod(NamedTuple):
    """One of the methods of a comparison, with the settings that it has for itself."""

    name: str
    method: Any
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class GridPoint:
    """One point of the grid.

    Attributes:
        labels: The value or name of `snr_db` and of each swept setting, as the table shows it.
        setup: What the methods are given there.
        point: The work to run.
        data_shares: For each method, the share of a coherence block that its pilots leave, or None.
    """

    labels: dict[str, Any]
    setup: Setup
    point: Point
    data_shares: dict[str, float | None]

    def facts(self) -> dict[str, str]:
        """A few words on each setting, for a title."""
        facts = {"n_users": counted(self.setup.n_users, "user")} if self.setup.n_users else {}
        facts |= self.setup.facts() | {"snr_db": f"snr_db {self.point.snr_db:g}"}
        known = [curve.knowledge for curve in self.point.curves]
        # Methods that are given the true channels do not keep the others' pilots out of the title.
        first, *others = (each.facts() for each in [k for k in known if k.pilots] or known)
        return facts | {key: fact for key, fact in first.items() if all(o.get(key) == fact for o in others)}


def read_methods(methods: Any) -> list[ComparedMethod]:
    """Check the argument `methods`."""
    if isinstance(methods, Mapping):
        named = list(methods.items())
    else:
        given = methods if isinstance(methods, list | tuple) else [methods]
        named = [(_default_name(method), method) for method in given]
    names = [name for name, _ in named]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"methods must be a dict of one or more different names and their methods, got {names}"
        )
    listed = []
    for name, method in named:
        settings = dict(method) if isinstance(method, Mapping) else {"method": method}
        method = settings.pop("method", None)
        if not (callable(method) or is_checkpoint(method) or (isinstance(method, str) and method in METHODS)):
            raise ValueError(
                f"method {name!r} must be a function, a network, a checkpoint file or one of "
                f"{', '.join(METHODS)}; got {method!r:.60}"
            )
        for key, value in settings.items():
            checks.one_of(f"a setting of method {name!r}", key, _OWN_SETTINGS)
            if key in _SWITCHES:
                checks.one_of(key, value, (False, True))
        if settings.get("effort") is not None and not takes_effort(method):
            raise ValueError(f"effort belongs to {' and '.join(WITH_EFFORT)}, not to method {name!r}")
        listed.append(ComparedMethod(name, method, settings))
    return listed


def _default_name(method: Any) -> str:
    method = method.get("method") if isinstance(method, Mapping) else method
    if isinstance(method, str | os.PathLike):
        return os.fspath(method)
    return getattr(method, "__name__", type(method).__name__)


def plan(
    methods: Sequence[ComparedMethod],
    supply: Supply,
    settings: dict[str, Any],
    changes: dict[str, Any],
    fixed: dict[str, Any],
) -> tuple[list[str], list[GridPoint]]:
    """The names of the swept settings, and every combination of their values.

    Args:
        methods: From `read_methods`.
        supply: The channels, before any change of size.
        settings: The arguments of `compare` that can be swept.
        changes: Likewise, the attributes of the scenario.
        fixed: The arguments that cannot be swept.
    """
    changes = {key: _as_one_value(key, value, supply) for key, value in changes.items()}
    axes = {key: _sweep(key, value, key in changes) for key, value in (settings | changes).items()}
    swept = {key: values for key, values in axes.items() if values is not None}
    if "n_ris" in swept and "gain_sd_db" not in changes:
        supply = supply.with_fixed_direct_link()
    supplies: dict[Any, Supply] = {}
    chosen = []
    for combination in itertools.product(*(values.items() for values in swept.values())):
        labels = {key: label for key, (label, _) in zip(swept, combination, strict=True)}
        values = (
            settings
            | changes
            | fixed
            | {key: value for key, (_, value) in zip(swept, combination, strict=True)}
        )
        values["snr_db"] = checks.number("snr_db", _scalar(values["snr_db"]), -MAX_SNR_DB, MAX_SNR_DB)
        # Points that differ in nothing else share their channels, and so the design of their pilots.
        key = tuple(labels.get(name) for name in changes)
        if key not in supplies:
            supplies[key] = supply.changed(**{name: values[name] for name in changes})
        chosen.append(({"snr_db": values["snr_db"]} | labels, values, supplies[key]))
    most_users = max(own.part(0, 1).n_users for own in supplies.values())
    planner = KnowledgePlanner()
    return list(swept), [_grid_point(methods, *each, most_users, planner) for each in chosen]


def _as_one_value(key: str, given: Any, supply: Supply) -> Any:
    """`given` as a tuple, if it is a list that makes only one value of an attribute such as a position."""
    is_vector = not key.startswith("n_") and isinstance(getattr(supply.source, key, None), tuple)
    depth, inner = _NESTED_ATTRIBUTES.get(key, int(is_vector)), given
    while isinstance(inner, list | tuple) and inner:
        depth, inner = depth - 1, inner[0]
    return tuple(given) if isinstance(given, list) and given and not depth else given


def _sweep(key: str, given: Any, tuple_is_one_value: bool) -> dict[Any, Any] | None:
    """{label: value} if `given` sweeps the setting `key`, and otherwise None."""
    if isinstance(given, np.ndarray | Tensor) and given.ndim:
        given = given.tolist()
    if isinstance(given, Mapping):
        pairs = [(_scalar(label), value) for label, value in given.items()]
    elif isinstance(given, list | range) or (isinstance(given, tuple) and not tuple_is_one_value):
        values = [tuple(value) if isinstance(value, list) else _scalar(value) for value in given]
        pairs = [(_label(value), value) for value in values]
    else:
        return None
    labels = [label for label, _ in pairs]
    if not labels:
        raise ValueError(f"{key} must have at least one value, got none")
    for label in (label for label in labels if labels.count(label) > 1):
        raise ValueError(
            f"each point of a sweep needs its own {key}, got {value_text(key, label)} twice; "
            "a dict {name: value} can name them"
        )
    return dict(pairs)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and not value.ndim else value


def _label(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str | tuple):
        return value
    return repr(value) if isinstance(value, Panel) else getattr(value, "__name__", type(value).__name__)


def _grid_point(
    methods: Sequence[ComparedMethod],
    labels: dict[str, Any],
    values: dict[str, Any],
    supply: Supply,
    most_users: int,
    planner: KnowledgePlanner,
) -> GridPoint:
    one = supply.part(0, 1)
    n_streams = values["n_streams"]
    if n_streams is None:
        n_streams = next((m.method._streams_for(one) for m in methods if isinstance(m.method, DACBPG)), 1)
    setup = Setup(
        checks.whole("n_streams", n_streams, 1, min(one.n_tx, one.n_rx)),
        _panel(values, "bits" in labels, supply, one.n_ris),
        one.n_users if one.multiuser else None,
        _weights(values["weights"], one, most_users),
        values["utility"],
        supply.seed,
        values["backend"],
    )
    if values["effort"] is not None and not any(takes_effort(each.method) for each in methods):
        raise ValueError(f"effort belongs to {' and '.join(WITH_EFFORT)}, and methods has neither")
    if one.behind is not None and one.behind.any() and setup.panel.transmission is None:
        raise ValueError("users behind the panel need a STAR panel, such as panel=rb.Panel.star()")
    curves = []
    for name, method, own_settings in methods:
        own = values | dict(own_settings)
        knowledge = planner.plan(own, supply, setup.panel)
        uncoupled = knowledge.ignore_coupling or knowledge.pilots is not None
        check_solver(method, setup, one.with_coupling(None) if uncoupled else one, own["effort"])
        new_precoder = setup.precode if own.get("new_precoder") else None
        curves.append(
            Curve(
                name,
                make_solver(name, method, setup, own["effort"]),
                "",
                knowledge,
                new_precoder,
                callable(method),
            )
        )
    shares = _data_shares(values["coherence"], {curve.label: curve.knowledge for curve in curves}, one)
    return GridPoint(labels, setup, Point(supply, values["snr_db"], curves, setup.weights), shares)


@functools.lru_cache(maxsize=16, typed=True)
def _ideal_panel(bits: int | None) -> Panel:
    """One object for each resolution, so that points with equal panels share their pilots."""
    return Panel(bits)


def _panel(values: Mapping[str, Any], bits_are_swept: bool, supply: Supply, n_ris: int) -> Panel:
    panel, bits, uses_bits = values["panel"], values["bits"], True
    if panel is None:
        panel = _ideal_panel(bits)
    elif callable(panel):
        shape = supply.source.grids()[1] if isinstance(supply.source, Scenario) else None
        offered, wanted = {"bits": bits, "n_ris": n_ris, "shape": shape}, required_arguments(panel)
        for key in wanted:
            checks.one_of("each parameter of the function panel", key, offered)
        panel, uses_bits = panel(**{key: offered[key] for key in wanted}), "bits" in wanted
    else:
        uses_bits = False
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, or a function that returns one; got {type(panel).__name__}")
    if not uses_bits and (bits_are_swept or bits != 1):
        raise ValueError("bits cannot go with a panel, which has its own states; give panel=lambda bits: ...")
    panel.labels(n_ris)
    return panel


def _weights(weights: Any, one: Channels, most_users: int) -> list[float] | None:
    if weights is None:
        return None
    given = checks.tensor("weights", weights)
    if one.multiuser and given.shape != (most_users,):
        raise ValueError(
            f"weights must be one for each of the {most_users} users, got shape {list(given.shape)}"
        )
    return check_weights(given.reshape(-1)[: one.n_users], one).tolist()


def _data_shares(
    coherence: Any, knowledge: Mapping[str, Knowledge], one: Channels
) -> dict[str, float | None]:
    if coherence is None:
        return dict.fromkeys(knowledge)
    if all(each.pilots is None for each in knowledge.values()):
        raise ValueError(
            "coherence counts the time that pilots take, so it needs n_patterns, pilot_snr_db or prior"
        )
    length = math.inf if coherence == math.inf else checks.positive("coherence", coherence)
    return {name: max(0.0, 1 - each.pilot_symbols(one) / length) for name, each in knowledge.items()}
