"""Block diagonalisation with water-filling, and sweeps that give each control line its best state for it."""

from __future__ import annotations

import torch
from torch import Tensor

from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.problem.problem import Problem
from risbf_torch.solvers.downlink import (
    as_downlink,
    best_of,
    by_user,
    downlink_outcome,
    for_each_channel,
    solve_with,
    user_channels,
)
from risbf_torch.solvers.options import Options
from risbf_torch.solvers.precoders import Nulling, combiners, select_streams

MAX_SWEEPS = 10


def zero_forcing(batch: Batch, options: Options) -> Outcome:
    """The better of two runs of sweeps.

    A sweep serves the streams that were chosen before it, so one that was left out seldom returns. One run
    therefore starts from the static RIS, and another from a fixed random setting with every stream that fits.
    """
    return solve_with(_optimise, batch, "zero_forcing")


def _optimise(problem: Problem) -> Outcome:
    downlink, relaxation = as_downlink(problem, 1e40), problem.relaxation
    values, *results = zip(
        _run(downlink, relaxation.static, False), _run(downlink, relaxation.random(0), True), strict=True
    )
    setting, precoder, sweeps = (best_of(values, each) for each in results)
    return downlink_outcome(problem, setting, precoder, iterations=sweeps)


def _run(downlink: Problem, start: Tensor, fill: bool) -> list[Tensor]:
    """The value, setting and precoder of the best point that the sweeps meet, and their number."""
    setting = for_each_channel(downlink, start)
    moving = torch.ones(len(setting), dtype=torch.bool, device=setting.device)
    sweeps = torch.zeros_like(moving, dtype=torch.int64)
    best: list[Tensor] = []
    for sweep in range(MAX_SWEEPS + 1):
        h = user_channels(downlink, downlink.relaxation.phi_of(setting))
        directions = combiners(h, downlink.n_streams)
        rows = (directions @ h).flatten(-3, -2)
        gram = rows @ rows.mH
        chosen = select_streams(gram, downlink.weights)
        nulling = Nulling.of(gram, chosen, downlink.weights)
        point = [nulling.value.mean(1), setting, nulling.precoder(rows)]
        best = (
            [best_of([best[0], point[0]], pair) for pair in zip(best, point, strict=True)] if best else point
        )
        if sweep == MAX_SWEEPS or not moving.any():
            break
        filling = fill and not sweep
        if filling:
            chosen = select_streams(gram, downlink.weights, fill=True)
        swept = torch.where(moving[:, None], _sweep(downlink, setting, directions, rows, chosen), setting)
        sweeps += moving
        setting, moving = swept, (swept != setting).any(1) | filling
    return [*best, sweeps]


def _sweep(downlink: Problem, setting: Tensor, directions: Tensor, rows: Tensor, chosen: Tensor) -> Tensor:
    """Visit each control once, with the users' receive `directions` and the `chosen` streams fixed."""
    link, relaxation = downlink.link.linear(), downlink.relaxation
    phi, setting = relaxation.phi_of(setting), setting.clone()
    receive = (directions @ by_user(downlink, link.receive)).flatten(-3, -2)
    every = torch.arange(len(setting), device=rows.device)
    for control, paths in enumerate(relaxation.wiring.control_paths()):
        # The first axis of these, and of the trials, counts the control's options.
        settings, options, current = relaxation.alternatives(setting[:, control], paths)
        changes = receive[..., paths] * (options - phi[..., paths])[..., None, :]
        trials = rows + changes @ link.transmit[:, :, 0, paths]
        nulling = Nulling.of(trials @ trials.mH, chosen.expand(trials.shape[:-1]), downlink.weights)
        values = nulling.value.mean(-1)
        top, option = values.max(0)
        option = torch.where(top > values[current, every] + 1e-7 * top.abs(), option, current)
        rows, setting[:, control] = trials[option, every], settings[option, every]
    return setting
