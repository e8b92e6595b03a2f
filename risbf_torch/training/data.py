"""The Lightning data module."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, DistributedSampler

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.scenarios import Scenario
from risbf_torch.training.config import DataConfig
from risbf_torch.training.sample import Sample
from risbf_torch.training.sources import TEST, TRAIN, VALIDATION, source

EPOCH_STEPS = 50


class ChannelDataModule(lightning.LightningDataModule):
    """Supplies fresh training batches without end, and fixed validation and test sets, split over the ranks.

    Unless the Trainer counts batches with `val_check_interval` or `limit_train_batches`, an epoch is
    50 steps, or `max_steps` if that is fewer, so that whatever waits for an epoch's end gets one.

    Args:
        config: Where the channels come from; the paper's Fig. 3 layout by default.
        seed: The seed of the training batches.
    """

    def __init__(self, config: DataConfig | None = None, seed: int = 0) -> None:
        super().__init__()
        self._source = source(config or DataConfig(), checks.whole("seed", seed, 0))
        self._notes_printed = False
        # The first batch of this run, and how many each rank had used by then.
        self._first_batch = self._used_before = 0

    def prepare_data(self) -> None:
        """Print once how a file was read, since training would give no sign of a wrong reading."""
        if not self._notes_printed:
            self._notes_printed, unused = True, self._source.config.unused()
            warning = [f"These channels do not use {', '.join(unused)}."] if unused else []
            for note in self._source.notes + warning:
                print(note, file=sys.stderr)

    def check(self, n_streams: int, training: bool) -> list[Channels]:
        """Refuse now what would otherwise fail in the middle of a run; return one channel of each shape."""
        return self._source.check(n_streams, (TRAIN, VALIDATION, TEST) if training else (TEST,))

    def fixed_scenario(self) -> Scenario | None:
        """The scenario that every batch is drawn from, if there is just one."""
        return self._source.fixed_scenario()

    def training_channels(self, count: int) -> Channels:
        """Up to about `count` channels of the training set, in one batch, such as a prior is fitted to."""
        return self._source.training_channels(count)

    def first_test_batch(self) -> Sample:
        """A batch on which to try a model before a run starts."""
        return self._source[TEST, 0]

    @property
    def has_validation_set(self) -> bool:
        return self._source.n_batches(VALIDATION) > 0

    def train_dataloader(self) -> DataLoader[Any]:
        def indices() -> Iterable[int]:
            rank, n_ranks = self._rank_and_world_size()
            return itertools.count(self._next_batch() + rank, n_ranks)

        return self._loader(_Keys(TRAIN, indices, self._epoch_batches()))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._fixed(VALIDATION)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._fixed(TEST)

    def state_dict(self) -> dict[str, int]:
        """Where the training batches stand, so that a resumed run repeats none."""
        return {"next_batch": self._next_batch(), "step": self._used()}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._first_batch, self._used_before = state_dict["next_batch"], state_dict["step"]

    def _rank_and_world_size(self) -> tuple[int, int]:
        """This process's rank, and the number of ranks."""
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    def _used(self) -> int:
        return 0 if self.trainer is None else batches_used(self.trainer)

    def _next_batch(self) -> int:
        """The index of the first training batch that no rank has used."""
        return self._first_batch + max(self._used() - self._used_before, 0) * self._rank_and_world_size()[1]

    def _epoch_batches(self) -> int | None:
        """The length of an epoch in batches, or None if the Trainer counts them itself."""
        trainer = self.trainer
        if not isinstance(trainer, lightning.Trainer):
            return None
        if any(isinstance(count, int) for count in (trainer.val_check_interval, trainer.limit_train_batches)):
            return None
        steps = min(trainer.max_steps, EPOCH_STEPS) if trainer.max_steps > 0 else EPOCH_STEPS
        return steps * trainer.accumulate_grad_batches

    def _fixed(self, split: int) -> DataLoader[Any]:
        """This rank's share of the validation or test set."""
        rank, n_ranks = self._rank_and_world_size()
        own = range(rank, self._source.n_batches(split), n_ranks)
        if own:
            return self._loader(_Keys(split, lambda: own, len(own)))
        # Lightning would let a rank without batches skip the epoch's end, where the others wait for it.
        nothing: Any = {(split, 0): None}
        return DataLoader(nothing, None, sampler=_Keys(split, lambda: [0], 1), generator=torch.Generator())

    def _loader(self, keys: _Keys) -> DataLoader[Any]:
        workers = self._source.config.num_workers
        collate: Any = _as_is
        # With a generator of its own, the loader leaves the global random state alone.
        return DataLoader(
            self._source,
            None,
            sampler=keys,
            num_workers=workers,
            collate_fn=collate,
            generator=torch.Generator(),
        )


def batches_used(trainer: lightning.Trainer) -> int:
    """The batches that each rank has trained on; under accumulation, more than the steps."""
    if not trainer.global_step:
        return 0
    progress: Any = trainer.fit_loop.epoch_loop.batch_progress.total
    return progress.processed


class _Keys(DistributedSampler[Any]):
    """Yields this rank's (split, index) pairs, from wherever the run stands when iteration begins.

    Unlike its base class, it pads nothing, so no channel counts twice. The base tells Lightning not to
    split the keys over the ranks a second time.
    """

    def __init__(self, split: int, indices: Callable[[], Iterable[int]], length: int | None) -> None:
        self.split, self.indices, self.length, self.shuffle = split, indices, length, False

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((self.split, index) for index in itertools.islice(self.indices(), self.length))

    def __len__(self) -> int:
        if self.length is None:
            raise TypeError("the training batches are endless")
        return self.length


def _as_is(sample: Sample) -> Sample:
    return sample
