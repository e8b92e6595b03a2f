"""The network of a run: new, shipped, from a checkpoint, or the user's own."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.core.star import PROTOCOLS
from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.panel import read_panel
from risbf_torch.models.checkpoints import decode, load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.models.pretrained import load_shipped, pretrained_path
from risbf_torch.multistart.backends import BACKENDS
from risbf_torch.training.config import ModelConfig, PanelConfig, choices, model_defaults
from risbf_torch.training.runner import Runner
from risbf_torch.training.targets import build_module, parameter_names

SHIPPED = "shipped"
# Setting one key of either group discards what a checkpoint says of the others.
_STATES = {"bits", "alphabet", "panel.states", "panel.frequencies"}
_LINES = {"panel.groups", "panel.tile"}
# The keys that describe the problem, and so apply to any network, by the argument of `Runner` that they set.
_PROBLEM = {
    "n_streams": {"n_streams"},
    "utility": {"utility"},
    "panel": {"bits", "alphabet", "amplitude", "panel"},
}


def new_network(config: ModelConfig) -> DACBPG:
    """An untrained network, or exact mode."""
    return DACBPG(**_arguments(config))


def own_network(given: dict[str, Any], config: ModelConfig, chosen: frozenset[str], seed: int) -> Runner:
    """The module that `given["_target_"]` names, with the problem that `config` describes.

    Its constructor gets every key that `DACBPG` lacks, and those of the others that it names.

    Args:
        given: The group `model` as the user gave it.
        chosen: The keys that the user set, as `leaves` names them.
        seed: Of the first weights.
    """
    named, defaults = parameter_names("model", given["_target_"]), model_defaults()
    shared = set().union(*_PROBLEM.values())
    for key in given.keys() & defaults.keys() - named - shared:
        if given[key] != defaults[key]:
            raise ValueError(f"model.{key} belongs to DACBPG; {given['_target_']} has no such argument")
    arguments = _arguments(config)
    stand_in = DACBPG(**{key: arguments[key] for key in shared})
    problem = {name: getattr(stand_in, name) for name in _PROBLEM}
    objects = {key: value for key, value in (arguments | problem).items() if key in named & shared}
    plain = {key: value for key, value in given.items() if key in named - shared or key not in defaults}
    model = build_module("model", plain, seed, **objects)

    # What the module says of itself outranks the config's defaults, but not a key that the user set.
    defines = Runner(model).model_defines
    outranked = without_chosen({name: None for name in problem if defines(name)}, chosen)
    return Runner(model, **(problem | outranked))


def without_chosen(problem: dict[str, Any], chosen: frozenset[str]) -> dict[str, Any]:
    """Those of the arguments `panel`, `n_streams` and `utility` that no key in `chosen` sets."""
    keys = {key.split(".")[0] for key in chosen}
    return {name: value for name, value in problem.items() if not _PROBLEM[name] & keys}


def saved_network(
    path: str, config: ModelConfig, chosen: frozenset[str], multiuser: bool
) -> tuple[DACBPG, ModelConfig]:
    """A trained network with the keys `chosen` of `config`, and the config that describes the result.

    Args:
        path: A checkpoint, or "shipped" for the one that suits `config` and `multiuser`.
        chosen: Names as `leaves` gives them.
    """
    keys = set(chosen)
    file: Any = path
    if path == SHIPPED:
        file = pretrained_path(new_network(config).panel, multiuser, config.utility)
        keys |= {"n_streams", "utility", "effort", "backend", *_STATES}
    keys |= {"amplitude", *_STATES} if keys & _STATES else set()
    keys |= _LINES if keys & _LINES else set()
    saved = _settings(load_checkpoint(file))
    for key in keys & {"step_size", "extrapolation"}:
        if getattr(config, key) != saved[key] and saved["learnable"]:
            raise ValueError(f"model.{key} sets an untrained network's weights, which {path} would replace")
    panel = {key: value for key, value in saved.pop("panel").items() if f"panel.{key}" not in keys}
    kept = {key: saved[key] for key in asdict(config).keys() & saved.keys() - keys}
    config = replace(config, **kept, panel=replace(config.panel, **panel))
    load = load_shipped if path == SHIPPED else load_checkpoint
    return load(file, **_arguments(config)), config


def chain_network_config(model: DACBPG, config: ModelConfig, chosen: frozenset[str]) -> ModelConfig:
    """The config of a saved chain's network, of which the keys `chosen` may change only the back end."""
    if "backend" in chosen:
        checks.one_of("model.backend", config.backend, BACKENDS)
        model.backend = config.backend
    saved: dict[str, Any] = _settings(model) | {"backend": model.backend}
    own = {key: saved[key] for key in asdict(config).keys() - {"panel"}}
    result = replace(config, **own, panel=PanelConfig(**saved["panel"]))
    wanted, found = leaves(asdict(config)), leaves(asdict(result))
    for key in sorted(chosen):
        if wanted[key] != found[key]:
            raise ValueError(
                f"the saved chain has model.{key}={found[key]}, which cannot change to {wanted[key]}"
            )
    return result


def leaves(model: dict[str, Any]) -> dict[str, Any]:
    """Any part of the config's `model`, with the panel's keys as "panel.groups" and so on."""
    flat = dict(model)
    return {f"panel.{key}": value for key, value in (flat.pop("panel", None) or {}).items()} | flat


def _arguments(config: ModelConfig) -> dict[str, Any]:
    """The arguments of `DACBPG` that `config` describes, with any files that it names read."""
    arguments: dict[str, Any] = asdict(config) | {"panel": None}
    if isinstance(config.alphabet, str):
        arguments["alphabet"] = read_alphabet(config.alphabet)
    else:
        arguments = decode(arguments)
    if config.panel == PanelConfig():
        return arguments
    short = (arguments.pop(key) for key in ("bits", "alphabet", "amplitude"))
    return arguments | {"panel": _panel(config.panel, *short)}


def _panel(config: PanelConfig, bits: int | None, alphabet: Any, amplitude: float) -> Panel:
    for first, second, given in (
        ("panel.states", "alphabet", alphabet),
        ("panel.groups", "panel.tile", config.tile),
    ):
        if given is not None and getattr(config, first.removeprefix("panel.")) is not None:
            raise ValueError(f"model.{first} and model.{second} are both set; give one of them")
    states: Any = config.states
    star: dict[str, Any] = {}
    if isinstance(states, str) and states in PROTOCOLS:
        states = {"protocol": states}
    if isinstance(states, dict) and "protocol" in states and states.keys() <= {"protocol", "splits"}:
        if amplitude != 1 or config.frequencies is not None:
            raise ValueError("model.amplitude and model.panel.frequencies cannot go with a STAR protocol")
        model = Panel.star(bits=bits, **states)  # type: ignore[arg-type]
        bits, states, star = 1, model.states, {"transmission": model.transmission}
    elif isinstance(states, dict):
        if states.keys() != {"reflection", "transmission"}:
            raise ValueError(
                "model.panel.states, as a dict, must have the keys reflection and transmission, or protocol "
                f"and splits; got {list(states)}"
            )
        star = {"transmission": _state_table(states["transmission"], config.frequencies)}
        states = _state_table(states["reflection"], config.frequencies)
    else:
        states = _state_table(states, config.frequencies)
    try:
        stuck = dict(config.stuck or {})
    except (TypeError, ValueError):
        raise ValueError(f"model.panel.stuck must list [element, state], got {config.stuck!r}") from None
    if config.tile is not None and len(choices(config.tile)) != 2:
        raise ValueError(f"model.panel.tile must be [rows, columns], got {config.tile!r}")
    return Panel(
        bits,
        states=alphabet if states is None else states,
        amplitude=amplitude,
        shape=config.shape,
        groups=config.groups if config.tile is None else tuple(config.tile),
        stuck=stuck,
        **star,
    )


def _state_table(states: Any, frequencies: Any) -> Tensor | None:
    """The complex table that `states` gives: as the names of files, or as [real, imaginary] pairs."""
    if states is not None and all(isinstance(each, str) for each in choices(states)):
        return read_panel(states, frequencies, report=None).states
    if frequencies is not None:
        raise ValueError("model.panel.frequencies needs model.panel.states to name the files to read")
    try:
        return None if states is None else torch.view_as_complex(torch.tensor(states, dtype=torch.float64))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            "model.panel.states must name files, hold [real, imaginary] pairs, or be one of "
            + ", ".join(PROTOCOLS)
        ) from None


def _settings(model: DACBPG) -> dict[str, Any]:
    """The config's `model` that builds this network."""
    settings, own = dict(model._arguments), model._arguments["panel"] or {}
    settings |= {key: own[key] for key in own.keys() & {"bits", "amplitude"}}
    plain = {
        "shape": own.get("shape") and list(own["shape"]),
        "groups": None if own.get("groups") is None else own["groups"].tolist(),
        "stuck": [list(pair) for pair in own.get("stuck", {}).items()] or None,
        "states": torch.view_as_real(own["states"]).tolist() if "states" in own else None,
    }
    if "transmission" in own:
        back = torch.view_as_real(own["transmission"]).tolist()
        plain["states"] = {"reflection": plain["states"], "transmission": back}
    return settings | {"panel": plain}
