"""Training on groups, several users and panels; fine-tuning; and a run's verdict."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import ROOT, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule, Sample
from tests.training.test_own_parts import trainer
from tests.training.test_sweeps import TINY, results

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
USERS = [*TINY, "data=users", "data.n_users=3", "data.n_tx=4"]


def interval(values):
    return scipy.stats.sem(values) * scipy.stats.t.ppf(0.975, len(values) - 1)


def test_groups_take_turns_with_their_own_settings(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "a.npz", cascaded=gaussian(rng, 20, 5, 6, 2, 3))
    groups = [
        {"n_users": 4, "n_rx": 1, "weight_range": [2, 3], "estimation_error": [0, 0.1]},
        {"scenarios": "fig4", "n_users": 2, "batch_size": 3, "settings": {"direct_link": True}},
        {"file": str(tmp_path / "a.npz"), "multiuser": True, "snr_db": 7.0, "weights": [1, 2, 3, 4, 5]},
    ]
    data = ChannelDataModule(DataConfig("rayleigh", n_ris=4, batch_size=2, val_batches=1, groups=groups))
    batches = list(itertools.islice(data.train_dataloader(), 24))
    drawn, clustered, stored = (batches[number::3] for number in range(3))
    assert {(each.truth.n_users, len(each.truth)) for each in drawn} == {(4, 2)}
    assert {each.estimate is each.truth for each in drawn} == {True, False}
    assert all(2 <= each.weights.min() < each.weights.max() <= 3 for each in drawn)
    assert all(each.truth.h_sd.shape == (3, 2, 16, 64) and each.weights is None for each in clustered)
    assert len({z for each in stored for z in each.truth.cascaded[:, 0, 0, 0, 0].tolist()}) == 16
    assert stored[0].weights.tolist() == [1, 2, 3, 4, 5]
    assert [each.truth.n_users for each in data.val_dataloader()] == [4, 2, 5]


@pytest.mark.parametrize("gradient", ["autograd", "smoothed"])
def test_training_climbs_the_models_utility(risbf, gradient):
    sizes = ["data.batch_size=16", "data.test_batches=8", "model.n_layers=3", "trainer.max_steps=8"]
    options = [
        "model.utility=min",
        "model.step_size=0.1",
        "optimizer.lr=0.1",
        f"optimizer.gradient={gradient}",
    ]
    out = risbf("train", *USERS, *sizes, *options, "model.bits=null", "data.snr_db=-10", "hydra.run.dir=run")
    paired = results("run")["paired"]
    assert paired["gain_over_start"] > paired["gain_over_start_interval"]
    assert "least rate over weight" in out


@pytest.mark.parametrize("utility", ["min", "log"])
def test_a_fair_utility_leaves_out_users_with_no_channel_or_weight(risbf, utility):
    drawn = rb.scenarios.preset("rayleigh", n_users=4, n_rx=1, n_ris=8, direct_link=False).draw(5)
    drawn.h_rd[:, 0] = 0
    model, weights = rb.DACBPG(1, utility=utility), np.array([1.0, 0.0, 1.0, 3.0])
    (metrics,) = trainer().test(
        RateModule(model), DataLoader([Sample(drawn, None, 0.0, weights=weights)], None), verbose=False
    )
    rates = model(drawn, 0.0, weights=weights).user_rates.numpy()[:, 2:]
    wanted = (rates / [1, 3]).min(1) if utility == "min" else scipy.stats.gmean(rates, 1, weights=[1, 3])
    assert metrics["test/utility"] == pytest.approx(wanted.mean(), rel=1e-4)
    assert metrics["test/rate"] == pytest.approx((rates @ [1, 3]).mean(), rel=1e-4)


@pytest.mark.parametrize("n_ris", [[16], [8, 32]], ids=["alike", "mixed"])
def test_fine_tuning_reports_its_paired_gains(risbf, n_ris):
    sizes = [f"data.n_ris={n_ris}", "data.test_batches=4", "search_batches=2", "trainer.max_steps=3"]
    out = risbf("train", *USERS, *sizes, "finetune=shipped", "optimizer.lr=0.2", "hydra.run.dir=run")
    config = DataConfig("rayleigh", 4, 1, n_ris, n_users=3, batch_size=4, test_batches=4)
    batches = list(ChannelDataModule(config).test_dataloader())

    def rates(solver):
        return np.stack([solver(each.truth, each.snr_db).rate.double() for each in batches])

    tuned, found = rates(rb.load_checkpoint("run/model.ckpt")), results("run")
    for name, other in (("start", rb.load_pretrained(1, 1, multiuser=True)), ("exact", rb.DACBPG(1))):
        gains = tuned - rates(other)
        # Channels that share their batch's size are not independent.
        units = gains.ravel() if len(n_ris) == 1 else gains.mean(1)
        assert found["paired"][f"gain_over_{name}"] == pytest.approx(gains.mean(), abs=1e-4)
        assert found["paired"][f"gain_over_{name}_interval"] == pytest.approx(interval(units), abs=1e-4)
        assert f"± {interval(units):.3f}" in out
    searched = rates(lambda channels, snr_db: rb.solve(channels, snr_db, 1, method="search"))
    share = 100 * tuned[:2].sum() / searched[:2].sum()
    assert found["paired"]["percent_of_search"] == pytest.approx(share, rel=1e-4)

    kept = json.loads((ROOT / "tests/formats/v2/results.json").read_text())
    assert all(found[key].keys() == kept[key].keys() for key in ("test", "paired"))
    assert found.keys() == kept.keys()
    tags = sorted(EventAccumulator("run").Reload().Tags()["scalars"])
    assert tags[:3] == [f"0_summary/val_{name}" for name in ("gain_over_exact", "gain_over_start", "rate")]
    assert "epoch" not in tags


def test_a_fine_tuning_from_a_checkpoint_on_a_file_resumes(risbf):
    drawn = rb.scenarios.preset("rayleigh", n_ris=16).draw(20)
    np.savez("a.npz", **{name: part.numpy() for name, part in drawn.parts.items()})
    start = ROOT / "tests/formats/v1/last.ckpt"
    common = [
        "train",
        "data=file",
        "data.file=a.npz",
        "data.snr_db=-21",
        "search_batches=0",
        f"finetune={start}",
    ]
    risbf(*common, "trainer.max_steps=4", "hydra.run.dir=whole")
    risbf(*common, "trainer.max_steps=1", "hydra.run.dir=parts")
    moved = rb.load_checkpoint("parts/model.ckpt").schedule() - rb.load_checkpoint(start).schedule()
    assert 0 < moved.abs().max() < 0.05
    risbf(*common, "trainer.max_steps=4", "hydra.run.dir=parts", "checkpoint=parts/last.ckpt")
    assert results("parts") == results("whole")
    assert "finetune=" in risbf.refuses(*common[:-1], "checkpoint=parts/model.ckpt")


def test_a_panel_is_trained_kept_and_changed_key_by_key(risbf):
    Path("states.csv").write_text("amplitude (linear),phase (deg)\n1,0\n0.5,100\n0.8,220\n")
    panel = "model.panel={shape:[4,4],groups:columns,stuck:[[1,2]],states:states.csv}"
    risbf("train", *TINY, panel, "model.effort=2", "trainer.max_steps=1", "hydra.run.dir=run")
    drawn = next(iter(ChannelDataModule(DataConfig("rayleigh", n_ris=16, batch_size=4)).test_dataloader()))
    states = rb.load_checkpoint("run/model.ckpt")(drawn.truth, drawn.snr_db).states.reshape(4, 4, 4)
    assert (states[:, 0, 1] == 2).all()
    assert torch.equal(states[:, 1], states[:, 3])

    risbf("evaluate", *TINY, "checkpoint=run/model.ckpt", "model.panel.tile=[2,2]", "hydra.run.dir=tiles")
    tiled = rb.Panel(states=rb.read_alphabet("states.csv"), shape=(4, 4), groups=(2, 2), stuck={1: 2})
    wanted = rb.load_checkpoint("run/model.ckpt", panel=tiled)(drawn.truth, drawn.snr_db).rate.mean()
    assert results("tiles")["test"]["model"]["rate"] == pytest.approx(float(wanted), rel=1e-5)
    exact = rb.solve(drawn.truth, drawn.snr_db, 2, panel=tiled).rate.mean()
    assert results("tiles")["test"]["exact"]["rate"] == pytest.approx(float(exact), rel=1e-5)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.groups=[{n_user:2}]", "data.groups[0]: each key must"),
        ("data.groups=[{},{n_rx:1}]", "data.groups[1]: model.n_streams"),
        ("data.groups=[3]", "data.groups must"),
        ("data.weight_range=[-1,1]", "data.weight_range must"),
        ("data.weights=[1,2]", "need data.n_users"),
        ("data.estimation_error=[0,-1]", "data.estimation_error must"),
        ("data.multiuser=true", "data.n_users"),
        ("model.utility=max", "utility"),
        ("model.panel.shape=[3,3]", "9 elements"),
        ("model.panel.stuck=3", "model.panel.stuck must"),
        ("optimizer.pairs=0", "optimizer.pairs must"),
        ("trainer.max_time=5", "trainer.max_time must"),
        ("finetune=missing.ckpt", "no such file"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(risbf, override, message):
    assert message in risbf.refuses("train", *TINY, override)
    assert not list(Path().iterdir())


def test_a_run_says_how_it_read_a_file_and_what_it_tested(risbf):
    rng = np.random.default_rng(0)
    np.savez("a.npz", h_sr=gaussian(rng, 20, 6, 4), h_rd=gaussian(rng, 20, 3, 6))
    common = ["evaluate", "data=file", "data.file=a.npz", "data.snr_db=0", "search_batches=0"]
    code, out, err = risbf.run([*common, "data.n_ris=64", "hydra.run.dir=one"])
    assert code == 0
    assert err.count("one receiver's antennas") == 1
    assert "data.multiuser=true" in err
    assert "do not use data.n_ris" in err
    assert "Tested on 2 channels: n_users 1, n_tx 4, n_rx 3, n_ris 6" in out
    out = risbf(*common, "data.multiuser=true", "hydra.run.dir=three")
    assert "n_users 3, n_tx 4, n_rx 1" in out
    assert "n_layers 32, n_streams 1" in out


def test_the_data_leave_a_checkpoints_streams_alone(risbf):
    common = [*USERS, "data.n_rx=2"]
    out = risbf("train", *common, "trainer.max_steps=1", "model.n_streams=2", "hydra.run.dir=run")
    assert "n_streams 2" in out
    assert "n_streams 2" in risbf("evaluate", *common, "checkpoint=run/model.ckpt", "hydra.run.dir=saved")
    assert "n_streams 1" in risbf("evaluate", *common, "hydra.run.dir=shipped")
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/two.yaml").write_text("defaults: [unfolded]\nn_streams: 2")
    assert "n_streams 2" in risbf(
        "evaluate", *common, "--config-dir", "mine", "model=two", "hydra.run.dir=own"
    )
    assert "cannot change" in risbf.refuses("train", *common, "finetune=shipped", "model.learnable=step")


def test_a_sweep_warns_of_one_export_for_all_jobs(risbf):
    sweep = ["train", "--multirun", *TINY, "trainer.max_steps=1", "model.bits=1,2", "export=all.ckpt"]
    assert "several jobs export to one file" in risbf.run(sweep)[2]


def test_items_keep_their_own_weights_and_snr_through_a_data_loader():
    drawn = rb.scenarios.preset("rayleigh", n_users=3, n_rx=1, n_ris=4).draw(3)
    items = [{"truth": one, "snr_db": torch.tensor([-10.0]), "weights": [1, 2.5, 3]} for one in drawn]
    sample = Sample.of(next(iter(DataLoader(items, batch_size=3))))
    assert sample.weights.tolist() == [[1, 2.5, 3]] * 3
    assert sample.snr_db.shape == (3,)
