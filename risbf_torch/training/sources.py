"""Sources of batches. A batch depends only on (seed, split, index), so no worker or restart repeats one."""

from __future__ import annotations

import inspect
import itertools
import math
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.io.channels import read_channels
from risbf_torch.scenarios import Clustered, Scenario, estimate
from risbf_torch.scenarios.presets import PRESETS
from risbf_torch.training.config import GEOMETRY, SIZES, DataConfig, choices, scenario_of
from risbf_torch.training.sample import Sample

TRAIN, VALIDATION, TEST = 0, 1, 2
Seed = tuple[int, int, int]
_FLAGS_AS_KEYS = (
    "in a config, the flags are data.multiuser=true, data.wideband=true and data.weights; "
    "the others go under data.read, as in +data.read.layout=last"
)


class Source(Dataset[Sample]):
    """A dataset whose keys are (split, index) and whose items are whole batches.

    Attributes:
        notes: What the user should be told of how the data were understood.
    """

    def __init__(self, config: DataConfig, seed: int) -> None:
        self.config, self.seed = config, seed
        self.notes: list[str] = []

    def n_batches(self, split: int) -> int:
        """How many batches the validation or test set has."""
        return self.config.val_batches if split == VALIDATION else self.config.test_batches

    def check(self, n_streams: int, splits: tuple[int, ...]) -> list[Channels]:
        """Refuse now what would otherwise fail in the middle of a run; return one channel of each shape."""
        raise NotImplementedError

    def fixed_scenario(self) -> Scenario | None:
        """The scenario that every batch is drawn from, if there is just one."""
        return None

    def training_channels(self, count: int) -> Channels:
        """Up to about `count` channels of the training set, with the number of users of the first."""
        batches = [self[TRAIN, 0].truth]
        for index in range(1, -(-count // len(batches[0]))):
            batches.append(self[TRAIN, index].truth)
        return Channels.cat(each for each in batches if each.n_users == batches[0].n_users)


class _Uniform(Source):
    """A source without groups. It gives its channels an SNR, an estimation error and the users' weights."""

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        config, (split, index) = self.config, key
        seed = (self.seed if split == TRAIN else config.eval_seed, split, index)
        rng = np.random.default_rng(seed)
        truth, snr_db, powers = self._channels(rng, seed)
        low, high = config.snr_offset_db
        offsets = torch.from_numpy(rng.uniform(low, high, truth.batch_shape))
        n_streams, error = _pick(rng, config.n_streams), _pick(rng, choices(config.estimation_error))
        seen = estimate(truth, error, seed, mean_powers=powers) if error else truth
        weights = config.weights
        if config.weight_range is not None:
            low, high = config.weight_range
            weights = rng.uniform(low, high, (*truth.batch_shape, truth.n_users))
        return Sample(truth, seen, (snr_db + offsets).float(), n_streams, weights, not self._varies(), seed)

    def check(self, n_streams: int, splits: tuple[int, ...]) -> list[Channels]:
        config, examples = self.config, self._examples
        limit = min(min(each.n_tx, each.n_rx) for each in examples)
        for count in config.n_streams:
            name = "model.n_streams" if count is None else "data.n_streams"
            checks.whole(
                f"{name}, with as few as {limit} antennas,", n_streams if count is None else count, 1, limit
            )
        for each in examples:
            if (config.weights or config.weight_range) and not each.multiuser:
                raise ValueError("data.weights and data.weight_range need data.n_users or data.multiuser")
            if config.weights is not None and len(config.weights) != each.n_users:
                raise ValueError(f"data.weights must list {each.n_users} weights, got {config.weights}")
        if not all(self.n_batches(split) for split in splits):
            raise ValueError(f"data.split={config.split} leaves a set that this run needs empty")
        self[TEST, 0]
        return examples

    def _varies(self) -> bool:
        """Whether the channels of a batch share a random choice, and so are not independent."""
        return _several(self.config.n_streams) or _several(choices(self.config.estimation_error))

    def _channels(self, rng: np.random.Generator, seed: Seed) -> tuple[Channels, float, Any]:
        """The true channels, their snr_db, and their hops' expected powers if those are known."""
        raise NotImplementedError

    @cached_property
    def _examples(self) -> list[Channels]:
        raise NotImplementedError


class Drawn(_Uniform):
    """Channels from the scenarios, with a new geometry and size for each batch."""

    def __init__(self, config: DataConfig, seed: int) -> None:
        super().__init__(config, seed)
        for entry in config.scenarios:
            if not callable(getattr(entry, "draw", None)):
                checks.one_of("each of data.scenarios, unless it has a method draw,", entry, PRESETS)
            elif config.snr_db is None:
                raise ValueError(f"data.snr_db must be set, since a {type(entry).__name__} has none")

    def _varies(self) -> bool:
        return super()._varies() or self._scenario_varies()

    def _scenario_varies(self) -> bool:
        return any(_several(getattr(self.config, name) or []) for name in ("scenarios", *SIZES, *GEOMETRY))

    def fixed_scenario(self) -> Scenario | None:
        scenario = None if self._scenario_varies() else self._pick_scenario(np.random.default_rng(0))[1]
        return scenario if isinstance(scenario, Scenario) else None

    @cached_property
    def _examples(self) -> list[Channels]:
        config = self.config
        entries, *sizes = (_distinct(getattr(config, name)) for name in ("scenarios", *SIZES))
        every = itertools.product(entries, itertools.product(*sizes))
        return [_draw(self._scenario(entry, list(chosen)), 1, (0, 0, 0)) for entry, chosen in every]

    def _scenario(self, entry: Any, sizes: list[Any], **geometry: Any) -> Any:
        chosen = {key: size for key, size in zip(SIZES, sizes, strict=True) if size is not None}
        scenario, changes = scenario_of(entry), chosen | geometry | self.config.settings
        if not changes:
            return scenario
        name = entry if isinstance(entry, str) else type(entry).__name__
        if not isinstance(scenario, Scenario):
            raise ValueError(f"a {name} is no Scenario, so the config cannot set its {', '.join(changes)}")
        for key in changes:
            checks.one_of(f"a setting of {name}", key, [field.name for field in fields(scenario)])
        return replace(scenario, **changes)

    def _pick_scenario(self, rng: np.random.Generator) -> tuple[Any, Any]:
        """A random entry of `data.scenarios`, and its scenario with random sizes and geometry."""
        config = self.config
        entry = _pick(rng, config.scenarios)
        own, geometry = scenario_of(entry), {}
        ranges = [getattr(config, name) for name in GEOMETRY]
        if isinstance(own, Clustered) and any(ranges):
            (x, y, *ris_height), (length, *rx_rest) = own.ris_position, own.rx_position
            distance, share, offset = (
                rng.uniform(*limits) if limits else kept
                for limits, kept in zip(ranges, (length, x / length, y), strict=True)
            )
            geometry["rx_position"] = (distance, *rx_rest)
            geometry["ris_position"] = (share * distance, offset, *ris_height)
        return entry, self._scenario(entry, [_pick(rng, getattr(config, key)) for key in SIZES], **geometry)

    def _channels(self, rng: np.random.Generator, seed: Seed) -> tuple[Channels, float, Any]:
        config, (entry, scenario) = self.config, self._pick_scenario(rng)
        snr_db = PRESETS[entry].snr_db if config.snr_db is None else config.snr_db
        powers = scenario.mean_powers() if isinstance(scenario, Scenario) else None
        return _draw(scenario, config.batch_size, seed), snr_db, powers


class Stored(_Uniform):
    """A file's realisations, shuffled once into three disjoint sets."""

    def __init__(self, config: DataConfig, seed: int) -> None:
        super().__init__(config, seed)
        for key in config.read:
            checks.one_of("a key of data.read", key, list(inspect.signature(read_channels).parameters)[2:-1])
        options: dict[str, Any] = {"multiuser": config.multiuser} | config.read
        try:
            self.channels = read_channels(
                config.file and str(config.file), config.wideband, **options, report=self.notes.append
            )
        except ValueError as error:
            raise ValueError(f"{error}{f' ({_FLAGS_AS_KEYS})' * (' --' in str(error))}") from error
        self.notes += [f"  {_FLAGS_AS_KEYS}"] * (any(" --" in note for note in self.notes))
        count = math.prod(self.channels.batch_shape)
        held_out = [max(round(share * count), share > 0) for share in config.split[1:]]
        if sum(held_out) + (config.split[0] > 0) > count:
            origin = config.file or "data.read"
            raise ValueError(f"{origin}: {count} realisation(s) are too few for data.split={config.split}")
        order = np.random.default_rng(config.eval_seed).permutation(count)
        self.sets = np.split(order, [count - sum(held_out), count - held_out[1]])
        self.notes.append(
            "  data.split gives {} to training, {} to validation and {} to the test".format(
                *map(len, self.sets)
            )
        )

    def n_batches(self, split: int) -> int:
        return -(-len(self.sets[split]) // self.config.batch_size)

    def training_channels(self, count: int) -> Channels:
        if not len(self.sets[TRAIN]):
            raise ValueError(f"data.split={self.config.split} leaves no channels to fit a prior to")
        return flat_rows(self.channels, self.sets[TRAIN][:count])

    @cached_property
    def _examples(self) -> list[Channels]:
        return [flat_rows(self.channels, np.arange(1))]

    def _channels(self, rng: np.random.Generator, seed: Seed) -> tuple[Channels, float, Any]:
        (_, split, index), size = seed, self.config.batch_size
        rows = self.sets[split]
        if split == TRAIN:
            epoch, index = divmod(index, self.n_batches(TRAIN))
            rows = np.random.default_rng([self.seed, epoch]).permutation(rows)
        chosen = flat_rows(self.channels, rows[index * size : (index + 1) * size])
        return chosen, float(self.config.snr_db or 0), None


class Grouped(Source):
    """Several sources that take turns, one batch each. Every one appears in the validation and test sets."""

    def __init__(self, config: DataConfig, seed: int) -> None:
        super().__init__(config, seed)
        self.members = [source(member, seed) for member in config.members()]
        self.notes = [note for member in self.members for note in member.notes]
        self._turns = {split: self._order(split) for split in (VALIDATION, TEST)}

    def _order(self, split: int) -> list[tuple[int, int]]:
        """For each batch of `split`, its number within its source, and the number of that source."""
        count, turns = len(self.members), []
        for number, member in enumerate(self.members):
            own = member.n_batches(split)
            share = own if isinstance(member, Stored) else max(len(range(number, own, count)), 1)
            turns += [(turn, number) for turn in range(share)]
        return sorted(turns)

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        (split, index), count = key, len(self.members)
        turn, number = divmod(index, count) if split == TRAIN else self._turns[split][index]
        member = self.members[number]
        # Drawn groups must not share a seed, and a file must not skip rows.
        sample = member[split, turn if isinstance(member, Stored) else turn * count + number]
        sample.independent &= count == 1
        return sample

    def n_batches(self, split: int) -> int:
        return len(self._turns[split])

    def check(self, n_streams: int, splits: tuple[int, ...]) -> list[Channels]:
        examples = []
        for number, member in enumerate(self.members):
            try:
                examples += member.check(n_streams, splits)
            except ValueError as error:
                raise ValueError(f"data.groups[{number}]: {error}") from error
        return examples


def source(config: DataConfig, seed: int) -> Source:
    """The source that `config` describes; `seed` is that of the training batches."""
    return (Grouped if config.groups else Stored if config.from_files else Drawn)(config, seed)


def _draw(scenario: Any, count: int, seed: Seed) -> Channels:
    if isinstance(scenario, Scenario):
        return scenario.draw(count, seed)
    # Every library's generator takes one whole number.
    drawn = scenario.draw(count, int(np.random.SeedSequence(seed).generate_state(1)[0]))
    if not isinstance(drawn, Channels):
        raise ValueError(f"{type(scenario).__name__}.draw must return Channels, got {type(drawn).__name__}")
    return drawn


def _pick(rng: np.random.Generator, options: list[Any]) -> Any:
    return options[rng.integers(len(options))]


def _distinct(options: list[Any]) -> list[Any]:
    return [each for place, each in enumerate(options) if each not in options[:place]]


def _several(options: list[Any]) -> bool:
    return len(_distinct(options)) > 1
