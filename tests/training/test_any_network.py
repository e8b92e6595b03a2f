"""Networks with no DACBPG inside, from Python and by Hydra's `_target_`."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian, water_filled_rate
from torch import nn
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.training import RateModule, Sample, losses
from risbf_torch.training.runner import Runner
from tests.training.test_own_parts import DRAWN, data, fit, trainer
from tests.training.test_sweeps import TINY, results, saved

pytestmark = [pytest.mark.usefixtures("risbf"), pytest.mark.filterwarnings("ignore:::lightning")]


class Phases(nn.Module):
    """One setting for every channel. `finish` turns its coefficients into what the module returns."""

    def __init__(self, finish=None):
        super().__init__()
        self.angles, self.finish = nn.Parameter(torch.linspace(0.1, 6, 16)), finish

    def forward(self, channels, snr_db):
        phi = torch.exp(1j * self.angles)
        return self.finish(phi, channels, snr_db) if self.finish else phi


def whole(phi, channels, snr_db):
    return rb.precode(channels, phi, snr_db, 2)


def score(module, channels=DRAWN):
    return trainer().test(module, DataLoader([Sample(channels, None, -21.0)], None), verbose=False)[0]


@pytest.mark.parametrize(
    ("finish", "problem"),
    [
        (None, {"n_streams": 2}),
        (None, {"n_streams": 2, "panel": rb.Panel(2, shape=(4, 4), groups="rows", stuck={0: 3})}),
        (whole, {}),
    ],
    ids=["phases", "rounded", "solution"],
)
def test_a_network_trains_is_scored_on_its_panel_and_opens_again(finish, problem):
    module = RateModule(Phases(finish), **problem)
    fit(module).save_checkpoint("a.ckpt")
    panel = problem.get("panel", rb.Panel(None))
    phi = rb.round_to_panel(torch.exp(1j * module.model.angles.detach()), panel)
    restored = RateModule.load_from_checkpoint("a.ckpt", model=Phases(finish))
    for metrics in (score(module), score(restored)):
        assert metrics["test/rate"] == pytest.approx(water_filled_rate(DRAWN, phi, -21.0, 2).mean(), rel=1e-4)
        exact = rb.solve(DRAWN, -21.0, 2, panel=panel).rate.mean()
        assert metrics["test/exact_rate"] == pytest.approx(float(exact), rel=1e-4)


@pytest.mark.parametrize(("n_users", "utility"), [(None, "sum"), (2, "sum"), (2, "log")])
def test_the_gradient_without_the_precoders_is_that_of_the_whole_rate(n_users, utility):
    drawn = rb.scenarios.preset("rayleigh", n_ris=16, n_rx=1, n_users=n_users).draw(3).to(torch.complex128)
    runner, gradients = Runner(Phases().double(), utility=utility), []
    # An estimate that is another object, though an equal one, takes the long way.
    for estimate in (None, drawn[:]):
        loss = losses.autograd_loss(runner, Sample(drawn, estimate, -10.0))[0]
        gradients += torch.autograd.grad(loss, runner.model.angles)
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


def test_wideband_users_with_weights_on_states_that_vary_with_frequency():
    panel = rb.Panel(states=gaussian(np.random.default_rng(0), 2, 1, 4))
    source = data(n_users=2, n_rx=1, n_subcarriers=2, weight_range=[1, 2], batch_size=2)
    for finish in (None, lambda phi, channels, _: rb.round_to_panel(phi.expand(len(channels), -1), panel)):
        module = RateModule(Phases(finish), panel=panel)
        fit(module, source).test(module, source, verbose=False)


def test_integer_states_are_scored_like_their_coefficients():
    module = RateModule(Phases(lambda *_: torch.zeros(16, dtype=torch.int64)), panel=rb.Panel(2))
    static = rb.solve(DRAWN, -21.0, 1, bits=2, method="static").rate.mean()
    assert score(module)["test/rate"] == pytest.approx(float(static), rel=1e-4)


@pytest.mark.parametrize(
    ("finish", "panel", "message"),
    [
        (lambda phi, *_: phi.angle(), None, r"torch.exp\(1j"),
        (lambda phi, *_: phi[:5], None, "the model's output must have shape"),
        (lambda phi, *_: (phi, phi), None, "must return a Solution"),
        (lambda *_: torch.full((16,), 2), rb.Panel(1), "each state"),
        (whole, rb.Panel(1), "cannot set"),
        (lambda phi, *rest: whole(2 * phi, *rest), None, "cannot set"),
        (lambda *given: replace(found := whole(*given), precoder=1.1 * found.precoder), None, "power budget"),
    ],
)
def test_an_answer_that_the_hardware_cannot_use_is_refused(finish, panel, message):
    with pytest.raises(ValueError, match=message):
        score(RateModule(Phases(finish), panel=panel))


def test_a_problem_that_contradicts_the_network_is_refused():
    RateModule(rb.DACBPG(2, 2), panel=rb.Panel(2), n_streams=2)
    with pytest.raises(ValueError, match="contradicts"):
        RateModule(rb.DACBPG(2, 2), panel=rb.Panel(1))


def test_the_graph_network_learns_and_is_compared(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["graph_network.py", "--steps", "15", "--count", "30"])
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "examples" / "graph_network.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "±" in line][1:]
    rates = {row[1]: float(row[2]) for row in rows}
    assert rates["unfolded"] > rates["graph"] > max(rates["untrained"], rates["static"]) + 1


MINE = """
import torch

class Net(torch.nn.Module):
    def __init__(self, n_streams, width=2, n_layers=1):
        super().__init__()
        self.angles = torch.nn.Parameter(torch.randn(n_layers, width, 16))

    def forward(self, channels, snr_db):
        return torch.exp(1j * self.angles.sum((0, 1)))
"""
TARGET = ["+model._target_=my_network.Net", "+model.width=3", "model.bits=2"]


@pytest.fixture
def my_network():
    Path("my_network.py").write_text(MINE)
    yield
    sys.modules.pop("my_network", None)


def test_a_target_trains_resumes_and_is_only_ever_imported_on_request(risbf, my_network):
    common = ["train", *TINY, *TARGET]
    out = risbf(*common, "trainer.max_steps=4", "hydra.run.dir=whole")
    assert "Net with 384 parameters, n_streams 2, 4 states" in out
    risbf(*common, "trainer.max_steps=2", "hydra.run.dir=parts")
    again = ["checkpoint=parts/last.ckpt", "hydra.run.dir=parts", "trainer.max_steps=4"]
    assert "model.bits=2" in risbf.refuses(*common[:-1], *again)
    risbf(*common, *again)
    assert results("parts") == results("whole")
    risbf("evaluate", *TINY, *TARGET[:-1], "checkpoint=whole/model.ckpt", "hydra.run.dir=test")
    assert results("test")["test"]["model"] == results("whole")["test"]["trained"]
    assert "does not fit" in risbf.refuses("evaluate", *TINY, TARGET[0], "checkpoint=whole/model.ckpt")

    del sys.modules["my_network"]
    assert saved("whole/last.ckpt")["config"]["network"]["_target_"] == "my_network.Net"
    for words in (["evaluate", "checkpoint"], ["train", "checkpoint"], ["train", "finetune"]):
        assert "of your own" in risbf.refuses(words[0], *TINY, f"{words[1]}=whole/last.ckpt")
    with pytest.raises(ValueError, match="give model="):
        RateModule.load_from_checkpoint("whole/last.ckpt")
    assert "my_network" not in sys.modules


def test_a_config_file_needs_only_the_networks_own_keys(risbf, my_network):
    Path("own/model").mkdir(parents=True)
    Path("own/model/mine.yaml").write_text("_target_: my_network.Net\nwidth: 5\n")
    out = risbf("train", *TINY, "--config-dir", "own", "model=mine", "trainer.max_steps=1")
    assert "Net with 80 parameters, n_streams 1, continuous phases" in out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("++model._target_=my_network.Other", "must name a class"),
        ("+model.depth=3", "depth"),
        ("model.effort=2", "model.effort belongs to DACBPG"),
        ("data.n_ris=8", "must have shape"),
        ("finetune=shipped", "fit only DACBPG"),
    ],
)
def test_a_bad_target_fails_before_anything_is_written(risbf, my_network, override, message):
    assert message in risbf.refuses("train", *TINY, *TARGET, override)
    assert not Path("outputs").exists()
