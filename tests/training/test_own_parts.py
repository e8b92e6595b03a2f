"""A user's own Trainer, loss, data, step rule and wrapping module."""

import copy
import itertools

import lightning
import numpy as np
import pytest
import torch
from helpers import ROOT, plain_rate, python
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule, Sample, Step, losses
from risbf_torch.training.runner import Runner

pytestmark = [pytest.mark.usefixtures("risbf"), pytest.mark.filterwarnings("ignore:::lightning")]
GRADIENTS = ["autograd", "smoothed"]
DRAWN = rb.scenarios.preset("rayleigh", n_ris=16).draw(12)


def network(**options):
    return rb.DACBPG(2, n_layers=2, learnable=True, **options)


def data(**options):
    small = {"scenarios": "rayleigh", "n_ris": 16, "batch_size": 4, "val_batches": 1, "test_batches": 2}
    return ChannelDataModule(DataConfig(**(small | options)))


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return lightning.Trainer(accelerator="cpu", **(dict.fromkeys(quiet, False) | {"max_steps": 2} | options))


def fit(module, source=None, **options):
    """Train, which must move the weights."""
    before, own = parameters_to_vector(module.parameters()).detach(), trainer(**options)
    own.fit(module, source or data())
    after = parameters_to_vector(module.parameters())
    assert after.isfinite().all()
    assert (after - before).abs().max() > 0.01
    return own


class Amplified(nn.Module):
    """Its solver sees a stronger link than there is, and so reports too high a rate."""

    def __init__(self):
        super().__init__()
        self.gain, self.solver = nn.Parameter(torch.full((1, 8), 3.0)), network()

    def forward(self, channels, snr_db):
        return self.solver(channels.with_parts(h_sr=self.gain * channels.h_sr), snr_db)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_wrapping_module_trains_and_is_scored_on_the_truth(gradient):
    module = RateModule(Amplified(), gradient=gradient)
    own = fit(module)
    assert (module.model.gain != 3).all()
    rates = []
    with torch.no_grad():
        for truth, _, snr_db, _ in data().test_dataloader():
            solution = module.model(truth, snr_db)
            rates.append(plain_rate(truth, solution.precoder, solution.phi, snr_db))
    assert own.test(module, data(), verbose=False)[0]["test/rate"] == pytest.approx(np.mean(rates), rel=1e-4)

    own.save_checkpoint("a.ckpt")
    with pytest.raises(ValueError, match="give model="):
        RateModule.load_from_checkpoint("a.ckpt")
    assert torch.equal(
        RateModule.load_from_checkpoint("a.ckpt", model=Amplified()).model.gain, module.model.gain
    )


def test_the_smoothed_gradient_is_the_true_one_for_parameters_of_any_shape():
    model = network().requires_grad_(False)
    model.extra = nn.ParameterList([torch.ones(2, 2), torch.ones(()), torch.ones(1, dtype=torch.complex64)])
    before = copy.deepcopy(model.state_dict())

    def loss(solution, sample):
        matrix, scalar, wave = model.extra
        return (matrix * torch.tensor([[1.0, 0], [-1, 2]])).sum() - scalar.square() + wave.imag.sum()

    sample = Sample(DRAWN[:1], None, 0.0)
    losses.smoothed_loss(Runner(model), sample, np.random.default_rng(0), loss, pairs=400)[0].backward()
    for parameter, wanted in zip(model.extra, ([[1, 0], [-1, 2]], -2, [1j]), strict=True):
        np.testing.assert_allclose(parameter.grad, wanted, atol=0.5)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_loss_on_every_layers_rate_is_what_gets_minimised(gradient):
    ends = []
    for sign in (1, -1):

        def loss(solution, sample, sign=sign):
            return sign * solution.history[..., 1:]

        model = network(bits=None)
        fit(RateModule(model, loss=loss, history=True, gradient=gradient, lr=0.1), max_steps=8)
        ends.append(model.eval()(DRAWN, -21.0, history=True).history[:, 1:].mean())
    assert ends[0] < network(bits=None).eval()(DRAWN, -21.0, history=True).history[:, 1:].mean() < ends[1]


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.full((2,), 0.1))

    def forward(self, block, which, last):
        return Step(self.factor[which] * block.unit_step())


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_an_own_step_rule_trains_and_is_never_loaded_as_a_stock_network(gradient):
    model = network(bits=None).requires_grad_(False)
    model.layers[1].step = Scaled()
    fit(
        RateModule(model, gradient=gradient), logger=lightning.pytorch.loggers.TensorBoardLogger(".")
    ).save_checkpoint("a.ckpt")
    with pytest.raises(ValueError, match="parts of your own"):
        rb.load_checkpoint("a.ckpt")


def test_the_step_predictor_beats_a_constant_step():
    last = python(ROOT / "examples/step_predictor.py", "--steps", 40).stdout.splitlines()[-1].split()
    assert float(last[-4]) > float(last[-2])


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
@pytest.mark.parametrize(
    "item",
    [lambda each: (each, -21.0), lambda each: {"truth": each, "estimate": each, "snr_db": -21.0}],
    ids=["pair", "dict"],
)
def test_an_own_dataset(item, precision):
    loader, module = DataLoader([item(each) for each in DRAWN], batch_size=5), RateModule(network())
    (metrics,) = fit(module, loader, precision=precision).test(module, loader, verbose=False)
    assert metrics["test/rate"] == pytest.approx(
        float(module.model.eval()(DRAWN, -21.0).rate.mean()), rel=1e-3
    )
    with pytest.raises(ValueError, match=r"\(channels, snr_db\)"):
        trainer().test(module, DataLoader(DRAWN, batch_size=4))


class Keyhole:
    def draw(self, count, seed):
        generator = torch.Generator().manual_seed(seed)
        shapes = ((count, 6, 3), (count, 2, 6))
        return rb.Channels(
            *(torch.randn(shape, dtype=torch.complex64, generator=generator) for shape in shapes)
        )


@pytest.mark.parametrize("scenario", [Keyhole(), rb.scenarios.Rician(n_tx=3, n_rx=2, n_ris=6)], ids=type)
def test_an_own_scenario_object(scenario):
    own = data(scenarios=scenario, n_ris=None, snr_db=0.0, estimation_error=0.1)
    first, second = (batch.truth.h_sr for batch in itertools.islice(own.train_dataloader(), 2))
    assert first.shape == (4, 6, 3)
    assert not torch.equal(first, second)
    fit(RateModule(network(bits=None)), own)
    with pytest.raises(ValueError, match="snr_db must be set"):
        data(scenarios=scenario)


def test_a_plain_trainer_validates_and_its_best_checkpoint_loads():
    best = ModelCheckpoint("best", monitor="val/rate", mode="max")
    module = RateModule(rb.load_pretrained(), lr=0.03)
    fit(module, callbacks=[best], enable_checkpointing=True)
    assert not module.model.training
    restored = RateModule.load_from_checkpoint(best.best_model_path)
    assert restored.lr == 0.03
    assert torch.equal(restored.model(DRAWN, -21.0).rate, module.model(DRAWN, -21.0).rate)


@pytest.mark.parametrize("options", [{}, {"val_check_interval": 4}, {"limit_train_batches": 3}], ids=str)
def test_no_batch_repeats_under_accumulation_across_epochs_and_a_restart(options):
    seen = []
    record = lightning.pytorch.callbacks.LambdaCallback(
        on_train_batch_start=lambda _, __, batch, ___: seen.append(batch.truth.h_sr[0, 0, 0].item())
    )
    options = options | {"accumulate_grad_batches": 2, "callbacks": [record]}
    fit(RateModule(network()), max_steps=3, **options).save_checkpoint("a.ckpt")
    trainer(max_steps=7, **options).fit(RateModule(network()), data(), ckpt_path="a.ckpt")
    assert len(seen) >= 10
    assert seen == [
        each.truth.h_sr[0, 0, 0] for each in itertools.islice(data().train_dataloader(), len(seen))
    ]


def test_precisions():
    seen = []
    model = network()
    model.register_forward_hook(lambda _, __, solution: seen.append(solution.phi.dtype))
    fit(RateModule(model), precision="64-true")
    assert set(seen) == {torch.complex128}
    fit(RateModule(network()), precision="bf16-mixed")
    with pytest.raises(ValueError, match="bf16-true"):
        fit(RateModule(network()), precision="bf16-true")


def test_a_step_rule_may_give_a_plain_number_but_not_a_bare_tensor():
    class Constant(torch.nn.Module):
        def __init__(self, result):
            super().__init__()
            self.result = result

        def forward(self, block, which, last):
            return self.result

    given, model = rb.scenarios.preset("rician").draw(2), rb.DACBPG(2, n_layers=1, step_size=0.5)
    wanted = model(given, -20.0).relaxed
    model.layers[0].step = Constant(Step(0.5))
    torch.testing.assert_close(model(given, -20.0).relaxed, wanted, atol=1e-4, rtol=0)
    model.layers[0].step = Constant(torch.ones(2))
    with pytest.raises(ValueError, match="must return Step"):
        model(given, -20.0)
