"""Batches as pure functions of (seed, split, index): no worker, rank or restart can repeat one."""

from __future__ import annotations

import inspect
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.io.channels import read_channels
from risbf_torch.scenarios import Clustered, Scenario, estimate, preset
from risbf_torch.scenarios.presets import PRESETS
from risbf_torch.training.config import DataConfig

TRAIN, VALIDATION, TEST = 0, 1, 2
_SIZES = ("n_tx", "n_rx", "n_ris", "n_subcarriers")


class Sample(NamedTuple):
    """One batch. The model sees `estimate` and is scored on `truth`; `n_streams` None keeps its own."""

    truth: Channels
    estimate: Channels
    snr_db: Tensor
    n_streams: int | None


class Source(Dataset[tuple[Any, ...]]):
    """A dataset whose keys are (split, index) and whose items are whole batches."""

    def __init__(self, config: DataConfig, seed: int) -> None:
        self.config, self.seed = config, seed

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        config, (split, index) = self.config, key
        seed = (self.seed if split == TRAIN else config.eval_seed, split, index)
        rng = np.random.default_rng(seed)
        truth, snr_db, powers = self._channels(rng, seed)
        error = config.estimation_error
        seen = estimate(truth, error, seed, mean_powers=powers) if error else truth
        low, high = config.snr_offset_db
        offsets = torch.from_numpy(rng.uniform(low, high, truth.batch_shape))
        return Sample(truth, seen, (snr_db + offsets).float(), _pick(rng, config.n_streams))

    def _channels(self, rng: np.random.Generator, seed: tuple[int, int, int]) -> tuple[Channels, float, Any]:
        """The true channels, their snr_db, and their hops' expected powers if those are known."""
        raise NotImplementedError

    def n_batches(self, split: int) -> int:
        """How many batches the validation or test set has."""
        return self.config.val_batches if split == VALIDATION else self.config.test_batches

    def fewest_antennas(self) -> int:
        raise NotImplementedError


class Drawn(Source):
    """Channels from the scenarios, with a new geometry and size for each batch."""

    def fewest_antennas(self) -> int:
        config = self.config
        every = itertools.product(config.scenarios, *(getattr(config, name) for name in _SIZES))
        grids = [self._scenario(name, sizes).grids() for name, *sizes in every]
        return min(math.prod(end) for tx, _, rx in grids for end in (tx, rx))

    def _scenario(self, name: str, sizes: list[Any], **geometry: Any) -> Scenario:
        chosen = {key: size for key, size in zip(_SIZES, sizes, strict=True) if size is not None}
        return preset(name, **(chosen | geometry | self.config.settings))

    def _channels(self, rng: np.random.Generator, seed: tuple[int, int, int]) -> tuple[Channels, float, Any]:
        config = self.config
        name = _pick(rng, config.scenarios)
        own, snr_db = PRESETS[name]
        geometry = {}
        if isinstance(own, Clustered):
            (x, y), length = own.ris_position, own.rx_position[0]
            ranges = (config.rx_distance_m, config.ris_distance_share, config.ris_offset_m)
            distance, share, offset = (
                rng.uniform(*ends) if ends else kept
                for ends, kept in zip(ranges, (length, x / length, y), strict=True)
            )
            geometry = {"rx_position": (distance, 0.0), "ris_position": (share * distance, offset)}
        scenario = self._scenario(name, [_pick(rng, getattr(config, key)) for key in _SIZES], **geometry)
        snr_db = snr_db if config.snr_db is None else config.snr_db
        return scenario.draw(config.batch_size, seed), snr_db, scenario.mean_powers()


class Stored(Source):
    """A file's realisations, shuffled once into three disjoint sets."""

    def __init__(self, config: DataConfig, seed: int) -> None:
        super().__init__(config, seed)
        for key in config.read:
            checks.one_of("a key of data.read", key, list(inspect.signature(read_channels).parameters)[2:])
        self.channels = read_channels(str(config.file), config.wideband, **config.read)
        count = math.prod(self.channels.batch_shape)
        held = [max(round(share * count), share > 0) for share in config.split[1:]]
        if sum(held) + (config.split[0] > 0) > count:
            raise ValueError(
                f"{config.file}: {count} realisation(s) are too few for data.split={config.split}"
            )
        order = np.random.default_rng(config.eval_seed).permutation(count)
        self.sets = np.split(order, [count - sum(held), count - held[1]])

    def fewest_antennas(self) -> int:
        return min(self.channels.n_tx, self.channels.n_rx)

    def n_batches(self, split: int) -> int:
        return -(-len(self.sets[split]) // self.config.batch_size)

    def _channels(self, rng: np.random.Generator, seed: tuple[int, int, int]) -> tuple[Channels, float, Any]:
        (_, split, index), size = seed, self.config.batch_size
        rows = self.sets[split]
        if split == TRAIN:
            epoch, index = divmod(index, self.n_batches(TRAIN))
            rows = np.random.default_rng([self.seed, epoch]).permutation(rows)
        chosen = flat_rows(self.channels, rows[index * size : (index + 1) * size])
        return chosen, float(self.config.snr_db or 0), None


def _pick(rng: np.random.Generator, choices: list[Any]) -> Any:
    return choices[rng.integers(len(choices))]
