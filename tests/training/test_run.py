"""Training and evaluation, through the command and through Lightning."""

import itertools
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from helpers import ROOT, hops, python
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risbf_torch as rb
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule

SMALL = [
    "data=rayleigh", "data.n_ris=[16]", "data.batch_size=8", "data.val_batches=2", "data.test_batches=3",
    "model.n_layers=3", "trainer.enable_progress_bar=false",
]  # fmt: skip


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())["test"]


def weights(path):
    return rb.load_checkpoint(path).schedule()


def test_a_short_run_leaves_its_config_events_and_checkpoint(tmp_path):
    out = python(
        ROOT / "train.py", "trainer.max_steps=10", f"hydra.run.dir={tmp_path / 'run'}", cwd=tmp_path
    ).stdout
    assert [line.split()[0] for line in out.splitlines()[-4:-1]] == ["trained", "untrained", "exact"]
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert "max_steps: 10" in (tmp_path / "run/.hydra/config.yaml").read_text()
    assert torch.equal(weights(tmp_path / "run/last.ckpt"), weights(tmp_path / "run/model.ckpt"))
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    wanted = {
        "train/rate",
        "val/rate",
        "val/exact_rate",
        "val_rate_after_layer/08",
        "ris_step/01",
        "test/trained_rate",
    }
    assert wanted <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["layers"]
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize("gradient", ["autograd", "smoothed"])
def test_training_raises_the_held_out_rate(risbf, gradient):
    risbf(
        "train",
        *SMALL,
        "data.n_ris=[64]",
        "data.test_batches=32",
        "model.n_streams=4",
        "trainer.max_steps=100",
        f"optimizer.gradient={gradient}",
        "hydra.run.dir=run",
    )
    assert results("run")["trained"]["rate"] > 1.01 * results("run")["untrained"]["rate"]


@pytest.mark.parametrize("extra", ["data.num_workers=0", "data.num_workers=2", "optimizer.gradient=smoothed"])
def test_a_resumed_run_ends_as_one_never_stopped(risbf, extra):
    common = ["train", *SMALL, "trainer.val_check_interval=4", extra]
    risbf(*common, "trainer.max_steps=11", "hydra.run.dir=whole")
    risbf(*common, "trainer.max_steps=6", "hydra.run.dir=parts")
    assert not torch.equal(weights("whole/last.ckpt"), weights("parts/last.ckpt"))
    assert "already holds a run" in risbf.refuses(*common, "hydra.run.dir=parts")
    risbf(*common, "trainer.max_steps=11", "hydra.run.dir=parts", "checkpoint=parts/last.ckpt")
    assert torch.equal(weights("whole/last.ckpt"), weights("parts/last.ckpt"))


def test_a_run_keeps_its_data_and_its_record(risbf):
    risbf("train", *SMALL, "trainer.max_steps=2", "hydra.run.dir=run")
    before, again = results("run"), ["checkpoint=run/last.ckpt", "hydra.run.dir=run"]
    assert "data.scenarios=['rayleigh']" in risbf.refuses("train", "model.n_layers=3", *again)
    assert "seed=0 (not 1)" in risbf.refuses("train", *SMALL, "seed=1", *again)
    assert "holds a training run" in risbf.refuses("evaluate", *SMALL, *again)
    assert "add data=file" in risbf.refuses("train", "data.file=a.npz", "data.snr_db=0")
    assert results("run") == before


DIES_WHILE_SAVING = """
import os, signal, sys, torch
from risbf_torch.cli import main

save = torch.save
def dying(contents, file):
    if contents["global_step"] == 8:
        file.write(b"half a checkpoint")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    save(contents, file)
torch.save = dying
main(sys.argv[1:])
"""


def test_a_run_killed_while_it_saves_resumes_from_the_last_good_checkpoint(risbf):
    common = ["train", *SMALL, "trainer.val_check_interval=4", "trainer.max_steps=10"]
    killed = subprocess.run(
        [sys.executable, "-c", DIES_WHILE_SAVING, *common, "hydra.run.dir=run"], check=False
    )
    assert killed.returncode == -9
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 4
    risbf(*common, "hydra.run.dir=run", "checkpoint=run/last.ckpt")
    risbf(*common, "hydra.run.dir=whole")
    assert torch.equal(weights("run/last.ckpt"), weights("whole/last.ckpt"))


@pytest.mark.parametrize("workers", [0, 2])
def test_workers_ranks_and_splits_never_repeat_a_sample(workers):
    seen = []
    for rank in range(3):
        data = ChannelDataModule(
            DataConfig(n_ris=4, batch_size=2, val_batches=4, test_batches=5, num_workers=workers)
        )
        data.trainer = SimpleNamespace(global_rank=rank, world_size=3, global_step=0)
        batches = [
            *itertools.islice(data.train_dataloader(), 6),
            *data.val_dataloader(),
            *data.test_dataloader(),
        ]
        seen += [value for batch in batches for value in batch.truth.h_sr[:, 0, 0].tolist()]
    assert len(set(seen)) == len(seen) == 2 * (18 + 4 + 5)


EACH_RANK_SAVES = """
import sys, torch
from risbf_torch.cli import main
from risbf_torch.training import RateModule

RateModule.on_train_end = lambda self: torch.save(self.model.schedule(), f"rank{self.global_rank}.pt")
sys.exit(main(sys.argv[1:]))
"""


def test_two_processes_end_with_the_same_weights_and_score_as_one(risbf):
    Path("ranks.py").write_text(EACH_RANK_SAVES)
    common = ["train", *SMALL, "trainer.max_steps=6", "trainer.val_check_interval=3", "data.val_batches=1"]
    python("ranks.py", *common, "trainer=ddp", cwd=".")
    (run,) = Path("outputs").glob("*/*")
    assert torch.equal(torch.load("rank0.pt"), torch.load("rank1.pt"))
    assert torch.equal(torch.load("rank0.pt"), weights(run / "last.ckpt"))
    risbf(*common, "hydra.run.dir=alone")
    assert not torch.equal(weights("alone/last.ckpt"), weights(run / "last.ckpt"))
    risbf("evaluate", *SMALL, f"checkpoint={run / 'last.ckpt'}", "hydra.run.dir=again")
    assert results("again")["model"] == pytest.approx(results(run)["trained"], rel=1e-5)


def test_a_sweep_runs_each_job_even_under_ddp(risbf):
    risbf(
        "evaluate",
        "--multirun",
        *SMALL,
        "model=exact",
        "model.bits=1,2",
        "trainer=ddp",
        "hydra.sweep.dir=sweep",
    )
    one, two = (results(f"sweep/{job}")["model"] for job in (0, 1))
    assert one["rate"] < two["rate"]


@pytest.mark.parametrize("learnable", [False, True])
def test_the_model_sees_the_estimate_and_is_scored_on_the_truth(learnable):
    data = ChannelDataModule(DataConfig(scenarios="rayleigh", estimation_error=1.0, test_batches=2))
    model, rates = rb.DACBPG(2, learnable=learnable).eval(), []
    for truth, seen, snr_db, _ in data.test_dataloader():
        solution = model(seen, snr_db)
        rates.append(rb.achievable_rate(truth, solution.precoder, solution.phi, snr_db))
        assert rates[-1].mean() < model(truth, snr_db).rate.mean() - 0.5
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (metrics,) = trainer.test(RateModule(model), data, verbose=False)
    assert metrics["test/rate"] == pytest.approx(float(torch.cat(rates).mean()), rel=1e-6)


def test_a_file_is_split_into_three_sets(risbf):
    h_sr, h_rd, h_sd = hops((20, 2))
    np.savez("a.npz", h_sr=h_sr, h_rd=h_rd, h_sd=h_sd)
    data = ChannelDataModule(DataConfig(file="a.npz", wideband=True, snr_db=0.0, batch_size=4))
    loaders = (itertools.islice(data.train_dataloader(), 8), data.val_dataloader(), data.test_dataloader())
    sets = [{z for batch in loader for z in batch.truth.h_sr[:, 0, 0, 0].tolist()} for loader in loaders]
    assert list(map(len, sets)) == [16, 2, 2]
    assert set.union(*sets) == set(h_sr[:, 0, 0, 0])

    Path("states.csv").write_text("amplitude (linear),phase (deg)\n1,0\n0.5,100\n0.8,220\n")
    risbf(
        "train",
        "data=file",
        "data.file=a.npz",
        "data.wideband=true",
        "data.snr_db=0",
        "model.alphabet=states.csv",
        "trainer.max_steps=3",
        "hydra.run.dir=run",
    )
    phi = rb.load_checkpoint("run/last.ckpt")(rb.read_channels("a.npz"), 0.0).phi
    assert phi.abs().round(decimals=6).unique().tolist() == [0.5, 0.8, 1.0]


def test_evaluate_tests_the_shipped_network_by_default(risbf):
    risbf(
        "evaluate",
        "data=fig4",
        "data.n_ris=16",
        "data.n_subcarriers=2",
        "data.test_batches=8",
        "hydra.run.dir=run",
    )
    assert results("run")["model"]["percent_of_exact"] > 100


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer.max_step=10", "unknown config key trainer.max_step; did you mean max_steps"),
        ("+model.depth=3", "unknown config key model.depth"),
        ("trainer.max_steps=ten", "trainer.max_steps"),
        ("trainer.max_steps=0", "trainer.max_steps must"),
        ("model.bits=9", "bits must"),
        ("model.n_streams=5", "model.n_streams"),
        ("model=exact", "nothing to train"),
        ("data=fig9", "fig9"),
        ("data=file", "must be set"),
        ("data.n_ris=[16,0]", "n_ris must"),
        ("+data.settings.rice=1", "rice"),
        ("optimizer.lr=-1", "optimizer.lr must"),
        ("optimizer.gradient=none", "optimizer.gradient must"),
        ("checkpoint=missing.ckpt", "no such file"),
        ("model.bits=1,2", "multirun"),
        ("model.bits", "model.bits"),
    ],
)
def test_a_bad_config_fails_in_one_line_before_anything_is_written(risbf, override, message):
    assert message in risbf.refuses("train", override)
    assert not list(Path().iterdir())
