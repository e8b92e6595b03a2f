"""Block diagonalisation with water-filling, and sweeps that give each control line its best state for it."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome
from risbf_torch.solvers.cascade import Cascade, Found, best_of, solve_with
from risbf_torch.solvers.downlink import Nulling, combiners, select_streams
from risbf_torch.solvers.options import Options

MAX_SWEEPS = 10
# A continuous phase is offered these turns, in half circles.
_TURNS = (0, 1, *(sign / 2**n for n in range(1, 6) for sign in (1, -1)))


def zero_forcing(batch: Batch, options: Options) -> Outcome:
    """The better of two runs of sweeps.

    A sweep serves the streams that were chosen before it, so one that was left out seldom returns. One run
    therefore starts from the static RIS, and another from a fixed random setting with every stream that fits.
    """
    return solve_with(_optimise, batch, "zero_forcing")


def _optimise(cascade: Cascade) -> Found:
    cascade, wiring = cascade.within(1e40), cascade.hull.wiring
    values, *results = zip(
        _run(cascade, wiring.static, False), _run(cascade, wiring.random(0), True), strict=True
    )
    return Found(*(best_of(values, each) for each in results))


def _run(cascade: Cascade, start: Tensor, fill: bool) -> list[Tensor]:
    """The value, setting and precoder of the best point that the sweeps meet, and their number."""
    setting = cascade.each(start)
    moving = torch.ones(len(setting), dtype=torch.bool, device=setting.device)
    sweeps = torch.zeros_like(moving, dtype=torch.int64)
    best: list[Tensor] = []
    for sweep in range(MAX_SWEEPS + 1):
        h = cascade.matrix(cascade.phi(setting))
        directions = combiners(h, cascade.n_streams)
        rows = (directions @ h).flatten(-3, -2)
        gram = rows @ rows.mH
        chosen = select_streams(gram, cascade.weights)
        nulling = Nulling.of(gram, chosen, cascade.weights)
        point = [nulling.value.mean(1), setting, nulling.precoder(rows)]
        best = (
            [best_of([best[0], point[0]], pair) for pair in zip(best, point, strict=True)] if best else point
        )
        if sweep == MAX_SWEEPS or not moving.any():
            break
        filling = fill and not sweep
        if filling:
            chosen = select_streams(gram, cascade.weights, fill=True)
        swept = torch.where(moving[:, None], _sweep(cascade, setting, directions, rows, chosen), setting)
        sweeps += moving
        setting, moving = swept, (swept != setting).any(1) | filling
    return [*best, sweeps]


def _sweep(cascade: Cascade, setting: Tensor, directions: Tensor, rows: Tensor, chosen: Tensor) -> Tensor:
    """Visit each control once, with the users' receive `directions` and the `chosen` streams held."""
    wiring, phi, setting = cascade.hull.wiring, cascade.phi(setting), setting.clone()
    receive = (directions @ cascade.users(cascade.receive)).flatten(-3, -2)
    # The first axis of these, and of the trials, counts a control's options.
    turns = torch.exp(1j * math.pi * torch.tensor(_TURNS, dtype=torch.float64, device=rows.device))
    states = torch.from_numpy(wiring.basis).to(rows.device).transpose(0, 1)[:, None]
    states = states.expand(-1, -1, -1, phi.shape[-1])
    every = torch.arange(len(setting), device=rows.device)
    for control, ends in enumerate(itertools.pairwise([*wiring.first_paths.tolist(), phi.shape[-1]])):
        paths = slice(*ends)
        options = turns[:, None, None, None] * phi[..., paths] if wiring.continuous else states[..., paths]
        changes = receive[..., paths] * (options - phi[..., paths])[..., None, :]
        trials = rows + changes @ cascade.transmit[:, :, paths]
        nulling = Nulling.of(trials @ trials.mH, chosen.expand(trials.shape[:-1]), cascade.weights)
        values = nulling.value.mean(-1)
        current = torch.zeros_like(every) if wiring.continuous else setting[:, control]
        top, option = values.max(0)
        option = torch.where(top > values[current, every] + 1e-7 * top.abs(), option, current)
        rows = trials[option, every]
        setting[:, control] = setting[:, control] * turns[option] if wiring.continuous else option
    return setting
