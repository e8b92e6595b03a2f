"""A new objective is one small file, and the torch layers climb it."""

from dataclasses import replace

import pytest
import torch
from helpers import channels

import risbf_torch as rb
from risbf_torch.descent.loop import Descent, layers_of
from risbf_torch.multistart.restarts import soft_starts
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.problem.schedule import EXACT, NORMALISED, Schedule, network_layers
from tests.problem.received_power import ReceivedPower


@pytest.mark.parametrize("schedule", [EXACT, Schedule(NORMALISED, network_layers(12, 1.0), polish=True)])
def test_the_layers_climb_an_objective_from_outside_the_package(schedule):
    given = channels((8,), n_ris=8)
    batch = checked_batch(given, 20.0, 2, rb.Panel(bits=1))
    problem = batch.problem(slice(0, 8))
    problem = replace(problem, objective=ReceivedPower(problem.objective.root_gain))
    found = Descent(problem, schedule, layers_of(schedule)).best(soft_starts(batch, 0, count=8), width=8)

    def power(phi, precoder):
        return (given.matrix(phi) @ precoder).abs().square().sum((-2, -1))

    # All the power belongs on the strongest mode of the best of the 256 settings.
    settings = 1.0 - 2 * (torch.arange(256)[:, None] >> torch.arange(8) & 1)
    best = 2 * torch.linalg.matrix_norm(given.matrix(settings[:, None]), 2).square().amax(0)
    reached, for_rate = power(found.phi[:, 0], found.precoder[:, 0, 0]), rb.solve(given, 20.0, 2)
    assert (reached <= best * (1 + 1e-9)).all()
    assert reached.mean() >= 0.97 * best.mean()
    assert reached.mean() >= 1.3 * power(for_rate.phi, for_rate.precoder).mean()
