"""The schema of `conf/`, whose files explain each key."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from risbf_torch import checks


@dataclass
class DataConfig:
    """Where channels come from. The defaults are those of `conf/data/fig3.yaml`.

    A single value may stand for a list of choices or for a range.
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
    estimation_error: float = 0.0
    file: str | None = None
    wideband: bool = False
    read: dict[str, Any] = field(default_factory=dict)
    split: list[float] = field(default_factory=lambda: [0.8, 0.1, 0.1])
    batch_size: int = 16
    val_batches: int = 24
    test_batches: int = 64
    eval_seed: int = 0
    num_workers: int = 0

    def __post_init__(self) -> None:
        for name in ("scenarios", "n_tx", "n_rx", "n_ris", "n_streams", "n_subcarriers"):
            value = getattr(self, name)
            setattr(self, name, list(value) if isinstance(value, list | tuple) else [value])
            if not getattr(self, name) and name != "scenarios":
                raise ValueError(f"data.{name} must list at least one choice, got []")
        if not self.scenarios and self.file is None:
            raise ValueError("data.file must be set, since data.scenarios lists nothing to draw")
        for name in ("rx_distance_m", "ris_distance_share", "ris_offset_m", "snr_offset_db"):
            if getattr(self, name) is not None or name == "snr_offset_db":
                setattr(self, name, _range(f"data.{name}", getattr(self, name)))
        if self.rx_distance_m is not None:
            checks.positive("data.rx_distance_m", self.rx_distance_m[0])
        for name in ("batch_size", "val_batches", "test_batches"):
            checks.whole(f"data.{name}", getattr(self, name))
        for name in ("eval_seed", "num_workers"):
            checks.whole(f"data.{name}", getattr(self, name), 0)
        checks.number("data.estimation_error", self.estimation_error, 0)
        if self.snr_db is not None:
            checks.number("data.snr_db", self.snr_db, -900, 900)
        elif self.file is not None:
            raise ValueError("data.file needs data.snr_db, the transmit power over the noise power in dB")
        if self.wideband and self.file is None and None in self.n_subcarriers:
            raise ValueError("data.wideband describes data.file; for drawn channels set data.n_subcarriers")
        if len(self.split) != 3 or min(self.split) < 0 or not abs(sum(self.split) - 1) < 1e-6:
            raise ValueError(f"data.split must be three shares that sum to 1, got {self.split}")


def _range(name: str, value: Any) -> list[float]:
    ends = [checks.number(name, end) for end in (value if isinstance(value, list | tuple) else [value] * 2)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a number or [low, high], got {value!r}")
    return ends


@dataclass
class ModelConfig:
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


@dataclass
class OptimizerConfig:
    lr: float
    half_life: float
    gradient: str

    def __post_init__(self) -> None:
        checks.one_of("optimizer.gradient", self.gradient, ("autograd", "smoothed"))
        checks.positive("optimizer.lr", self.lr)
        checks.positive("optimizer.half_life", self.half_life)


@dataclass
class TrainerConfig:
    accelerator: str
    devices: Any
    num_nodes: int
    strategy: str
    max_steps: int
    val_check_interval: int
    log_every_n_steps: int
    gradient_clip_val: float | None
    enable_progress_bar: bool

    def __post_init__(self) -> None:
        # "auto" is missing on purpose: it would pick Apple's MPS, whose complex algebra is unreliable.
        checks.one_of("trainer.accelerator", self.accelerator, ("cpu", "cuda", "gpu", "mps"))
        checks.one_of("trainer.strategy", self.strategy, ("auto", "ddp"))
        for name in ("num_nodes", "max_steps", "val_check_interval", "log_every_n_steps"):
            checks.whole(f"trainer.{name}", getattr(self, name))
        if self.accelerator == "cpu":
            checks.whole("trainer.devices", self.devices)
        if self.gradient_clip_val is not None:
            checks.number("trainer.gradient_clip_val", self.gradient_clip_val, 0)


@dataclass
class Config:
    model: ModelConfig
    data: DataConfig
    trainer: TrainerConfig
    optimizer: OptimizerConfig
    seed: int
    checkpoint: str | None
    export: str | None

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed, 0)
