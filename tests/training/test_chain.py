"""Patterns, prior and layers as one chain: its gradient, its training and its checkpoints."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.priors.chain import PilotChain
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule, Sample, losses
from risbf_torch.training.runner import Runner
from tests.training.test_own_parts import fit
from tests.training.test_sweeps import results, saved
from tests.training.test_users import interval

pytestmark = [
    pytest.mark.usefixtures("risbf"),
    pytest.mark.filterwarnings("ignore:::lightning", "ignore:the prior .* does not fit"),
]
SIZES = {"n_ris": 16, "n_tx": 2, "n_users": 2, "batch_size": 8, "val_batches": 1, "test_batches": 2}
SMALL = [
    "experiment=pilots",
    "pilots.prior=learned",
    "pilots.n_draws=200",
    *(f"data.{key}={size}" for key, size in SIZES.items()),
]
TRAIN = ["train", *SMALL, "model.n_layers=2"]
SCENARIO = rb.scenarios.preset("pilots", n_ris=16, n_tx=2, n_users=2)
KEPT = ROOT / "tests" / "formats" / "v3" / "chain.ckpt"


@pytest.fixture(autouse=True)
def quick_designs(monkeypatch):
    monkeypatch.setattr("risbf_torch.priors.design._STEPS", 10)


@pytest.fixture(scope="module")
def prior():
    return rb.priors.learn(SCENARIO, n_draws=200).to_dict()


def chain_of(prior, panel):
    prior, network = rb.priors.from_dict(prior), rb.DACBPG(1, panel=panel, n_layers=2, learnable=True)
    patterns = rb.design_pilots(panel, 16, 2, random=True)
    return PilotChain(patterns, prior, network, SCENARIO.pilot_snr_db, multiuser=True)


def delivered(model, truth, snr_db=105.0, **options):
    found = model(truth, snr_db, **options)
    return rb.achievable_rate(truth, found.precoder, found.phi, snr_db)


def test_the_gradient_of_the_true_rate_reaches_all_three_parts(prior):
    chain, truth = chain_of(prior, rb.Panel(None)).double().train(), SCENARIO.draw(2).to(torch.complex128)
    delivered(chain, truth).sum().backward()
    for parameter in (chain.patterns, chain.prior.factors, chain.network.layers[1].extrapolation):
        direction, rates = 1e-6 * parameter.grad / parameter.grad.norm(), []
        for sign in (1, -2):
            parameter.data += sign * direction
            rates.append(delivered(chain, truth).sum().item())
        parameter.data += direction
        assert (rates[0] - rates[1]) / 2e-6 == pytest.approx(parameter.grad.norm().item(), rel=0.02)


def test_one_wild_channel_cannot_take_over_a_batchs_gradient(prior):
    chain, gradients = chain_of(prior, rb.Panel(None)).train(), []
    for factor in (1e3, 1e6):

        def loss(solution, sample, factor=factor):
            return solution.rate * torch.tensor([factor, 1, 1, 1, 1])

        value = losses.autograd_loss(Runner(chain), Sample(SCENARIO.draw(5), None, 105.0), loss)[0]
        gradients += torch.autograd.grad(value, chain.patterns)
    assert (gradients[0] - gradients[1]).norm() < 1e-2 * gradients[0].norm()
    assert not chain.network._forward_pre_hooks


def test_trained_patterns_stay_on_the_panel_and_the_chain_opens_again(prior):
    panel = rb.Panel(2, shape=(4, 4), groups=(2, 1), stuck={5: 3})
    chain, truth = chain_of(prior, panel).eval(), SCENARIO.draw(8)
    before = chain.pilots().states
    loader = DataLoader([(each, 105.0) for each in SCENARIO.draw(12, 1)], batch_size=4)
    fit(RateModule(chain, lr=0.5), loader, max_steps=3).save_checkpoint("a.ckpt")
    states, patterns = chain.pilots()
    assert not torch.equal(states, before)
    assert torch.equal(patterns, panel.states[0, 0, states])
    assert (states[:, 5] == 3).all()
    assert torch.equal(states[:, 8:12], states[:, 12:])
    assert not any(part.training for part in chain.modules())

    observed = rb.scenarios.observe(truth, patterns, chain.pilot_snr_db, seed=3)
    for opened in (PilotChain.load("a.ckpt"), RateModule.load_from_checkpoint("a.ckpt").model):
        assert torch.equal(opened.solve(observed, 105.0).rate, chain(truth, 105.0, seed=3).rate)
    assert torch.equal(rb.priors.load("a.ckpt").factors, chain.prior.factors)
    with pytest.raises(ValueError, match=r"PilotChain\.load"):
        rb.load_checkpoint("a.ckpt")


def test_a_run_gives_its_paired_gains_resumes_and_is_evaluated(risbf):
    out = risbf(*TRAIN, "trainer.max_steps=3", "hydra.run.dir=whole")
    found, shipped = results("whole"), rb.load_pretrained(None, 1, multiuser=True)
    batches = list(ChannelDataModule(DataConfig("pilots", **SIZES)).test_dataloader())

    def rates(model):
        seeds = [{"seed": each.seed} if isinstance(model, PilotChain) else {} for each in batches]
        return torch.cat([delivered(model, b.truth, **seed) for b, seed in zip(batches, seeds, strict=True)])

    def untrained(fitted, network):
        prior, snr_db = fitted(SCENARIO, n_draws=200), SCENARIO.pilot_snr_db
        patterns = rb.design_pilots(network.panel, 16, 2, prior=prior, pilot_snr_db=snr_db)
        return PilotChain(patterns, prior, network.eval(), snr_db, multiuser=True)

    trained = PilotChain.load("whole/model.ckpt")
    start = untrained(rb.priors.learn, rb.DACBPG(1, None, n_layers=2, learnable=True))
    for name, other in (("start", start), ("lmmse", untrained(rb.priors.linear_mmse, shipped))):
        gains = (rates(trained) - rates(other)).double().numpy()
        assert found["paired"][f"gain_over_{name}"] == pytest.approx(gains.mean(), abs=1e-4)
        assert found["paired"][f"gain_over_{name}_interval"] == pytest.approx(interval(gains), abs=1e-4)
    share = float(100 * rates(trained).sum() / rates(shipped).sum())
    assert found["paired"]["percent_of_known"] == pytest.approx(share, rel=1e-4)
    assert all(words in out for words in ("starting chain", "linear MMSE", f"{share:.2f}% of the rate"))
    for part in ("patterns", "prior.factors", "network.layers.1.extrapolation"):
        assert not torch.equal(trained.get_parameter(part), start.get_parameter(part))

    risbf(*TRAIN, "trainer.max_steps=1", "hydra.run.dir=parts")
    again = ["checkpoint=parts/last.ckpt", "hydra.run.dir=parts", "trainer.max_steps=3"]
    assert "pilots.n_patterns=2" in risbf.refuses(*TRAIN, *again, "pilots.n_patterns=3")
    risbf(*TRAIN, *again)
    assert results("parts") == found
    test = ["evaluate", "data=pilots", *SMALL[2:], "search_batches=0", "checkpoint=whole/model.ckpt"]
    risbf(*test, "hydra.run.dir=test")
    assert results("test")["test"]["model"] == found["test"]["trained"]
    assert "cannot change" in risbf.refuses(*test, "model.bits=2")
    assert "cannot replace" in risbf.refuses(*test, "pilots.prior=two_hops")


MINE = """
import torch

class Matched(torch.nn.Module):
    def __init__(self, n_ris):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.full((n_ris, 1, 1), 0.1))

    def forward(self, measurement):
        seen = measurement.observed
        matched = torch.einsum("pn,bkuprt->bkunrt", measurement.patterns[0].conj().to(seen), seen)
        return measurement.channels(self.gains * matched)
"""


def test_an_estimator_of_the_users_own_trains_on_a_file(risbf):
    Path("my_estimator.py").write_text(MINE)
    np.savez("a.npz", **{name: part.numpy() for name, part in SCENARIO.draw(40).parts.items()})
    data = ["data=file", "data.file=a.npz", "data.multiuser=true", "data.snr_db=105", "search_batches=0"]
    pilots = [
        "pilots.n_patterns=3",
        "pilots.snr_db=120",
        "pilots.prior={_target_:my_estimator.Matched,n_ris:16}",
    ]
    frozen = ["pilots.lr_factors.patterns=0", "model.n_layers=2"]
    out = risbf("train", *data, *pilots, *frozen, "trainer.max_steps=2", "hydra.run.dir=run")
    assert "3 patterns at 120.0 dB, the prior Matched" in out
    assert "lmmse" in results("run")["test"]
    mine = sys.modules.pop("my_estimator").Matched(16)
    assert "estimator of your own" in risbf.refuses("evaluate", *data, "checkpoint=run/model.ckpt")
    assert "my_estimator" not in sys.modules
    chain = PilotChain.load("run/model.ckpt", prior=mine)
    assert (mine.gains != 0.1).all()
    assert torch.equal(chain.patterns, saved("run/last.ckpt")["start"]["patterns"])


def test_patterns_keep_their_states_where_those_vary_with_frequency():
    panel = rb.Panel(states=gaussian(np.random.default_rng(0), 3, 1, 4))
    pilots = rb.design_pilots(panel, 4, 6, random=True)
    chain = PilotChain(pilots, rb.priors.TwoHops(), rb.DACBPG(1, panel=panel), 30.0, wideband=True)
    torch.testing.assert_close(tuple(chain.pilots()), tuple(pilots))


def test_a_chain_of_format_3_still_opens():
    chain = PilotChain.load(KEPT)
    assert chain.pilots().states[0, :8].tolist() == [2, 1, 2, 0, 0, 2, 3, 2]
    assert float(delivered(chain, SCENARIO.draw(20)).mean()) == pytest.approx(1.1530, rel=1e-3)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("pilots.n_patterns=0", "pilots.n_patterns must"),
        ("pilots.n_patterns=null", "no effect"),
        ("pilots.prior=nothing", "prior must be one of"),
        ("pilots.prior=pilots", "was learned for"),
        ("pilots.lr_factors.prior=-1", "pilots.lr_factors.prior must"),
        ("data.scenarios=rayleigh", "pilots.snr_db must be set"),
        ("data.n_ris=[16,25]", "same n_ris"),
        ("data.estimation_error=0.1", "data.estimation_error cannot"),
        ("+model._target_=torch.nn.Identity", "pilots.prior"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(risbf, override, message):
    assert message in risbf.refuses(*TRAIN, override)
    assert not list(Path().iterdir())
