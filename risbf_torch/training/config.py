"""The schema of `conf/`, whose files explain each key."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from typing import Any

from omegaconf import OmegaConf

from risbf_torch import checks
from risbf_torch.io.disk import bundled
from risbf_torch.scenarios import Clustered
from risbf_torch.scenarios.presets import PRESETS

GRADIENTS = ("autograd", "smoothed")
# The learning rates of a PilotChain's parts, as multiples of the optimiser's. The basis of a learned prior
# has many small entries, so it takes smaller steps than the rest of that prior.
CHAIN_LR_FACTORS = {"patterns": 1.0, "prior": 0.3, "basis": 0.1, "network": 0.2}
SIZES = ("n_tx", "n_rx", "n_ris", "n_subcarriers", "n_users")
GEOMETRY = ("rx_distance_m", "ris_distance_share", "ris_offset_m")
_SHARED_BY_GROUPS = ("groups", "val_batches", "test_batches", "eval_seed", "num_workers")


@dataclass
class DataConfig:
    """Where channels come from. The defaults are those of `conf/data/fig3.yaml`.

    A single value may stand for a list of choices or for a range. `scenarios` holds presets' names,
    or objects with a method `draw(count, seed)` that returns `Channels`.
    """

    scenarios: Any = "fig3"
    n_tx: Any = None
    n_rx: Any = None
    n_ris: Any = None
    n_streams: Any = None
    n_subcarriers: Any = None
    rx_distance_m: Any = None
    ris_distance_share: Any = None
    ris_offset_m: Any = None
    snr_db: float | None = None
    snr_offset_db: Any = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    estimation_error: Any = 0.0
    file: str | None = None
    wideband: bool = False
    read: dict[str, Any] = field(default_factory=dict)
    split: list[float] = field(default_factory=lambda: [0.8, 0.1, 0.1])
    batch_size: int = 16
    val_batches: int = 24
    test_batches: int = 64
    eval_seed: int = 0
    num_workers: int = 0
    n_users: Any = None
    multiuser: bool = False
    weights: Any = None
    weight_range: Any = None
    groups: Any = None

    def __post_init__(self) -> None:
        for name in ("scenarios", "n_streams", *SIZES):
            setattr(self, name, choices(getattr(self, name)))
            if not getattr(self, name) and name != "scenarios":
                raise ValueError(f"data.{name} must list at least one choice, got []")
        for name in (*GEOMETRY, "snr_offset_db", "weight_range"):
            if getattr(self, name) is not None or name == "snr_offset_db":
                setattr(self, name, _range(f"data.{name}", getattr(self, name)))
        if self.rx_distance_m is not None:
            checks.positive("data.rx_distance_m", self.rx_distance_m[0])
        for name in ("batch_size", "val_batches", "test_batches"):
            checks.whole(f"data.{name}", getattr(self, name))
        for name in ("eval_seed", "num_workers"):
            checks.whole(f"data.{name}", getattr(self, name), 0)
        errors = [
            checks.number("data.estimation_error", e, 0) for e in choices(self.estimation_error) or [[]]
        ]
        self.estimation_error = errors if len(errors) > 1 else errors[0]
        if self.snr_db is not None:
            checks.number("data.snr_db", self.snr_db, -900, 900)
        if len(self.split) != 3 or min(self.split) < 0 or not abs(sum(self.split) - 1) < 1e-6:
            raise ValueError(f"data.split must be three shares that sum to 1, got {self.split}")
        if self.groups:
            self.members()
        else:
            self._check_origin()
            self._check_weights()

    @property
    def from_files(self) -> bool:
        """Whether the channels are read: from `file`, or from a file for each hop that `read` names."""
        return self.file is not None or bool(not self.scenarios and self.read)

    def members(self) -> list[DataConfig]:
        """The whole config of each group; without groups, this one."""
        if not self.groups:
            return [self]
        if not isinstance(self.groups, list | tuple) or not all(isinstance(g, dict) for g in self.groups):
            raise ValueError(f"data.groups must list dicts of data keys, got {self.groups!r}")
        allowed = [each.name for each in fields(self) if each.name not in _SHARED_BY_GROUPS]
        members = []
        for number, group in enumerate(self.groups):
            try:
                for key in group:
                    checks.one_of("each key", key, allowed)
                merged = {key: getattr(self, key) | group.get(key, {}) for key in ("settings", "read")}
                members.append(replace(self, **(group | merged), groups=None))
            except (TypeError, ValueError) as error:
                raise ValueError(f"data.groups[{number}]: {error}") from error
        return members

    def unused(self) -> list[str]:
        """The keys that were set, but that apply to none of the files or scenarios in use."""
        stored = {member.from_files for member in self.members()}
        keys = {True: ("read", "split"), False: (*SIZES, *GEOMETRY, "settings")}
        idle, plain = [key for kind in keys.keys() - stored for key in keys[kind]], DataConfig()
        scenarios = [each for member in self.members() for each in member.scenarios]
        if False in stored and not any(isinstance(scenario_of(each), Clustered) for each in scenarios):
            idle += GEOMETRY
        return [f"data.{key}" for key in idle if getattr(self, key) != getattr(plain, key)]

    def _check_origin(self) -> None:
        if self.from_files:
            if self.snr_db is None:
                raise ValueError("data.file needs data.snr_db, the transmit power over the noise power in dB")
            if self.n_users != [None]:
                raise ValueError("data.n_users is for drawn channels; for a file set data.multiuser=true")
        elif not self.scenarios:
            raise ValueError("data.file must be set, since data.scenarios lists nothing to draw")
        elif self.wideband and None in self.n_subcarriers:
            raise ValueError("data.wideband describes data.file; for drawn channels set data.n_subcarriers")
        elif self.multiuser and None in self.n_users:
            raise ValueError("data.multiuser describes data.file; for drawn channels set data.n_users")

    def _check_weights(self) -> None:
        if self.weight_range is not None:
            checks.number("data.weight_range", self.weight_range[0], 0)
        if self.weights is not None:
            self.weights = [checks.number("data.weights", weight, 0) for weight in choices(self.weights)]
            if self.weight_range is not None:
                raise ValueError("data.weights and data.weight_range are both set; give one of them")


def scenario_of(entry: Any) -> Any:
    """The scenario that an entry of `data.scenarios` names or is."""
    return PRESETS[entry].scenario if isinstance(entry, str) and entry in PRESETS else entry


def choices(value: Any) -> list[Any]:
    """`value` as a list of choices; a single value is a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _range(name: str, value: Any) -> list[float]:
    """[low, high], from such a pair or from one number."""
    limits = [
        checks.number(name, each) for each in (value if isinstance(value, list | tuple) else [value] * 2)
    ]
    if len(limits) != 2 or limits[0] > limits[1]:
        raise ValueError(f"{name} must be a number or [low, high], got {value!r}")
    return limits


@dataclass
class PanelConfig:
    """The arguments of `Panel`, in forms that YAML can hold."""

    shape: Any = None
    groups: Any = None
    tile: Any = None
    stuck: Any = None
    states: Any = None
    frequencies: Any = None


@dataclass
class ModelConfig:
    """The arguments of `DACBPG`."""

    n_streams: int
    bits: int | None
    alphabet: Any
    amplitude: float
    n_layers: int | None
    step_size: float | None
    learnable: Any
    extrapolation: bool
    start: str | None
    tolerance: float
    backend: str
    utility: str = "sum"
    init: str | None = None
    effort: int = 1
    panel: PanelConfig = field(default_factory=PanelConfig)


@dataclass
class OptimizerConfig:
    """The arguments of `RateModule` that steer the optimiser."""

    lr: float
    half_life: float
    gradient: str
    pairs: int = 6
    spread: float = 0.15

    def __post_init__(self) -> None:
        checks.one_of("optimizer.gradient", self.gradient, (*GRADIENTS, "auto"))
        checks.whole("optimizer.pairs", self.pairs)
        checks.positive("optimizer.spread", self.spread)
        checks.positive("optimizer.lr", self.lr)
        checks.positive("optimizer.half_life", self.half_life)


@dataclass
class PilotsConfig:
    """How a `PilotChain` is built. With `n_patterns` at None, the model sees the channels themselves."""

    n_patterns: int | None = None
    snr_db: float | None = None
    prior: Any = "learned"
    n_draws: int | None = None
    lr_factors: dict[str, float] = field(default_factory=lambda: dict(CHAIN_LR_FACTORS))

    def __post_init__(self) -> None:
        for name in ("n_patterns", "n_draws"):
            if getattr(self, name) is not None:
                checks.whole(f"pilots.{name}", getattr(self, name))
        if self.snr_db is not None:
            checks.number("pilots.snr_db", self.snr_db, -900, 900)
        if not (isinstance(self.prior, str) or (isinstance(self.prior, dict) and "_target_" in self.prior)):
            raise ValueError(
                f"pilots.prior must be a name, a file or a dict with _target_, got {self.prior!r}"
            )
        for name, factor in self.lr_factors.items():
            checks.one_of("each key of pilots.lr_factors", name, CHAIN_LR_FACTORS)
            checks.number(f"pilots.lr_factors.{name}", factor, 0)


@dataclass
class TrainerConfig:
    """The arguments of Lightning's `Trainer`."""

    accelerator: str
    devices: Any
    num_nodes: int
    strategy: str
    max_steps: int
    val_check_interval: int
    log_every_n_steps: int
    gradient_clip_val: float | None
    enable_progress_bar: bool
    accumulate_grad_batches: int = 1
    precision: str = "32-true"
    max_time: str | None = None

    def __post_init__(self) -> None:
        # "auto" is missing on purpose: it would pick Apple's MPS, whose complex algebra is unreliable.
        checks.one_of("trainer.accelerator", self.accelerator, ("cpu", "cuda", "gpu", "mps"))
        checks.one_of("trainer.strategy", self.strategy, ("auto", "ddp"))
        for name in ("num_nodes", "max_steps", "val_check_interval", "log_every_n_steps"):
            checks.whole(f"trainer.{name}", getattr(self, name))
        checks.whole("trainer.accumulate_grad_batches", self.accumulate_grad_batches)
        checks.one_of("trainer.precision", self.precision, ("32-true", "32", "64-true", "64"))
        if self.max_time is not None and not re.fullmatch(r"\d+(:\d\d){3}", self.max_time):
            raise ValueError(f"trainer.max_time must be DD:HH:MM:SS, got {self.max_time!r}")
        if self.accelerator == "cpu":
            checks.whole("trainer.devices", self.devices)
        if self.gradient_clip_val is not None:
            checks.number("trainer.gradient_clip_val", self.gradient_clip_val, 0)


@dataclass
class Config:
    """The whole config of a run.

    Attributes:
        network: If the group `model` names a module of the user's own by `_target_`, that group as it was
            given. `model` then holds only the problem that the module solves.
    """

    model: ModelConfig
    data: DataConfig
    trainer: TrainerConfig
    optimizer: OptimizerConfig
    seed: int
    checkpoint: str | None
    export: str | None
    finetune: str | None = None
    search_batches: int = 8
    pilots: PilotsConfig = field(default_factory=PilotsConfig)
    network: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed, 0)
        checks.whole("search_batches", self.search_batches, 0)

    @staticmethod
    def of(composed: Any) -> Config:
        """Check what Hydra composed, or the same in plain types."""
        plain: Any = OmegaConf.to_container(OmegaConf.create(composed), resolve=True, throw_on_missing=True)
        if "_target_" in (given := plain.get("model") or {}):
            defaults = model_defaults() | {"bits": None, "n_streams": 1}
            plain["network"] = given
            plain["model"] = {key: given.get(key, value) for key, value in defaults.items()}
        else:
            plain = composed
        config: Any = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), plain))
        return config


def model_defaults() -> dict[str, Any]:
    """The keys of `conf/model/unfolded.yaml`."""
    defaults: Any = OmegaConf.to_container(OmegaConf.load(bundled("conf") / "model" / "unfolded.yaml"))
    return defaults
