"""The Lightning data module."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader

from risbf_torch import checks
from risbf_torch.training.config import DataConfig
from risbf_torch.training.sources import TEST, TRAIN, VALIDATION, Drawn, Sample, Source, Stored


class ChannelDataModule(lightning.LightningDataModule):
    """Endless fresh training batches, and fixed validation and test sets.

    It deals batches to the ranks itself, so give the Trainer `use_distributed_sampler=False`.

    Args:
        config: Where the channels come from; the paper's Fig. 3 layout by default.
        seed: Of the training batches.
    """

    def __init__(self, config: DataConfig | None = None, seed: int = 0) -> None:
        super().__init__()
        config = config or DataConfig()
        self._source: Source = (Drawn if config.file is None else Stored)(
            config, checks.whole("seed", seed, 0)
        )
        # The first batch of this run, and the step at which it is used.
        self._first_batch = self._first_step = 0

    def check(self, n_streams: int, training: bool) -> None:
        """Refuse now what would otherwise fail in the middle of a run."""
        source = self._source
        limit = source.fewest_antennas()
        for count in source.config.n_streams:
            name = "model.n_streams" if count is None else "data.n_streams"
            checks.whole(
                f"{name}, with as few as {limit} antennas,", n_streams if count is None else count, 1, limit
            )
        needed = (TRAIN, VALIDATION, TEST) if training else (TEST,)
        if not all(source.n_batches(split) for split in needed):
            raise ValueError(f"data.split={source.config.split} leaves a set that this run needs empty")
        source[TEST, 0]

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(_Endless(self))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._fixed(VALIDATION)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._fixed(TEST)

    def state_dict(self) -> dict[str, int]:
        return {"next_batch": self._next_batch(), "step": self._position()[2]}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._first_batch, self._first_step = state_dict["next_batch"], state_dict["step"]

    def _position(self) -> tuple[int, int, int]:
        """This process's rank, the number of ranks, and the steps taken so far."""
        trainer = self.trainer
        return (
            (0, 1, 0) if trainer is None else (trainer.global_rank, trainer.world_size, trainer.global_step)
        )

    def _next_batch(self) -> int:
        _, n_ranks, step = self._position()
        return self._first_batch + max(step - self._first_step, 0) * n_ranks

    def _fixed(self, split: int) -> DataLoader[Any]:
        # Unlike a DistributedSampler, this repeats no batch, so no channel counts twice.
        rank, n_ranks, _ = self._position()
        keys = [(split, index) for index in range(rank, self._source.n_batches(split), n_ranks)]
        # Lightning would let a rank without batches skip the epoch's end, where the others wait for it.
        return self._loader(keys) if keys else DataLoader([None], None, generator=torch.Generator())  # type: ignore[arg-type]

    def _loader(self, keys: Iterable[tuple[int, int]]) -> DataLoader[Any]:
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


class _Endless:
    """This rank's training keys, from wherever the run stands when iteration begins."""

    def __init__(self, data: ChannelDataModule) -> None:
        self.data = data

    def __iter__(self) -> Iterator[tuple[int, int]]:
        rank, n_ranks, _ = self.data._position()
        return ((TRAIN, index) for index in itertools.count(self.data._next_batch() + rank, n_ranks))


def _as_is(sample: Sample) -> Sample:
    return sample
