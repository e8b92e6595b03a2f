"""The kernel's side of the short path: one descent of one plain channel, again and again."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray

from risbf_torch.core.solution import Solution
from risbf_torch.kernels.jit.stored import StoredRecord
from risbf_torch.kernels.run import KernelLayout, inputs_of, is_slow, start_at
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.results import NEGLIGIBLE_RATE
from risbf_torch.problem.schedule import MOST_SINGLE_SNR, Schedule, Start

_FIRST_OF_EACH_HOP = np.zeros((3, 1), np.int64)


class Repeat:
    """A descent that is prepared for any number of channels of the same shapes, one at a time.

    Checking and arranging a call takes Python longer than the kernel takes to solve it.
    """

    def __init__(self, batch: Batch, start: Start) -> None:
        self.layout, channels = KernelLayout(batch), batch.channels
        self.given = inputs_of(batch, start, self.layout.dtype)
        self.states = batch.relaxation.basis[0, : batch.relaxation.n_states, 0].astype(self.layout.dtype)
        self.hops = [(1, batch.n_subcarriers * hop.shape[-2], 2 * hop.shape[-1]) for hop in batch.hops]
        k, n_users, *matrix = self.layout.precoder
        self.shape, self.multiuser = batch.shape, channels.multiuser
        self.precoder = (*batch.shape, *[k] * channels.wideband, *[n_users] * channels.multiuser, *matrix)
        self._idle: list[_Buffers] = []  # as many as threads have called at once

    def __call__(
        self,
        hops: list[ndarray],
        snr_db: float,
        schedule: Schedule,
        weights: ndarray | None = None,
        setting: ndarray | None = None,
    ) -> Solution | None:
        """None where anything is out of the ordinary, which the long way then deals with.

        Args:
            hops: As `Channels.hops`, but contiguous arrays.
            weights: [n_users], if they are not all 1.
            setting: [n_ris] or [1, n_ris], in place of the prepared start.
        """
        layout = self.layout
        if is_slow(layout.channel_bytes, schedule):
            return None
        arrays = [ndarray(shape, layout.real, hop) for shape, hop in zip(self.hops, hops, strict=True)]
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = _Buffers(self)
        buffers.snr_db[0], given, workspace = snr_db, buffers.own_start, layout.borrow()
        if self.multiuser:
            buffers.weights[:] = 1 if weights is None else weights
        if setting is not None:
            buffers.setting[:], given = setting, buffers.given_start
        layout.run(workspace, schedule, given, buffers.out, 0, _FIRST_OF_EACH_HOP, arrays)
        layout.give_back(workspace)
        solution = self._solution(buffers)
        self._idle.append(buffers)
        return solution

    def _solution(self, buffers: _Buffers) -> Solution | None:
        out, tensor = buffers.out.fields, torch.from_numpy
        if self.multiuser:
            buffers.rate[...] = out.user_rates[0] @ buffers.weights[0]
        if (
            not NEGLIGIBLE_RATE < buffers.rate.item() < math.inf
            or out.snr_bound.item() > MOST_SINGLE_SNR
            or out.saddle.item()
        ):
            return None
        return Solution(
            tensor(buffers.precoder.copy()),
            tensor(buffers.states.copy()) if len(self.states) else None,
            tensor(buffers.phi.copy()),
            tensor(buffers.relaxed.copy()),
            tensor(buffers.rate.copy()),
            tensor(buffers.iterations.copy()),
            user_rates=tensor(buffers.user_rates.copy()) if self.multiuser else None,
        )


class _Buffers:
    """The inputs and outputs of one call, for the next to use again. The outputs have the caller's shapes.

    Attributes:
        own_start, given_start: The kernel's `Inputs`, with the prepared start and with `setting`.
        out: Its `Outcome`.
    """

    def __init__(self, repeat: Repeat) -> None:
        layout, shape = repeat.layout, repeat.shape
        self.snr_db, self.weights = np.zeros(1), np.ones((1, layout.sizes.n_users))
        self.setting = np.zeros(
            (1, layout.sizes.n_controls), np.int64 if len(repeat.states) else layout.dtype
        )
        given, out = repeat.given._replace(snr_db=self.snr_db, weights=self.weights), layout.outcome(1)
        self.own_start, self.out = StoredRecord(given), StoredRecord(out)
        self.given_start = StoredRecord(given._replace(**start_at(self.setting, layout.dtype)))
        self.precoder, self.iterations = out.precoder.reshape(repeat.precoder), out.iterations.reshape(shape)
        self.states, self.phi, self.relaxed, self.user_rates = (
            field.reshape(*shape, -1) for field in (out.setting, out.phi, out.relaxed, out.user_rates)
        )
        self.rate = np.zeros(shape, layout.real) if repeat.multiuser else out.user_rates.reshape(shape)
