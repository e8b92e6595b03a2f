"""Hydra's sweeps, plugins and spellings; signals and Slurm."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, hops
from omegaconf import OmegaConf

from risbf_torch.training import RateModule
from risbf_torch.training.slurm import cluster_environment

TINY = [
    "data=rayleigh", "data.n_ris=[16]", "data.batch_size=4", "data.val_batches=1", "data.test_batches=1",
    "search_batches=0", "trainer.enable_progress_bar=false",
]  # fmt: skip
TRAIN = ["train", *TINY, "model.n_layers=2"]
SWEEP = [*TRAIN, "--multirun", "trainer.max_steps=2", "hydra.sweep.dir=sweep"]


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


def saved(path):
    return torch.load(path, weights_only=True)


def write_experiment(text):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_text(f"# @package _global_\n{text}\n")
    return ["--config-dir", "own", "experiment=mine"]


@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
    ],
    ids=["joblib", "submitit"],
)
def test_a_launcher_gives_the_results_of_single_runs(risbf, plugin, launcher):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    own = write_experiment("seed: 3")
    risbf(*SWEEP, *own, *launcher, "model.bits=1,2")
    for job, bits in enumerate((1, 2)):
        risbf(*TRAIN, *own, "trainer.max_steps=2", f"model.bits={bits}", f"hydra.run.dir=alone{bits}")
        wanted = results(f"alone{bits}")["test"]["trained"]
        assert results(f"sweep/{job}")["test"]["trained"] == pytest.approx(wanted, rel=1e-4)


def test_optuna_finds_the_best_validation_rate(risbf):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.direction=maximize"]
    optuna += ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=lr"]
    risbf(
        *SWEEP, *optuna, "hydra.sweeper.sampler.seed=0", "model.bits=null", "optimizer.lr=interval(0.01,0.5)"
    )
    jobs = [results(f"sweep/{job}") for job in range(3)]
    rates = [job["validation_rate"] for job in jobs]
    best = OmegaConf.load("sweep/optimization_results.yaml")
    assert len(set(rates)) == 3
    study = pytest.importorskip("optuna").load_study("lr", "sqlite:///study.db")
    assert [trial.value for trial in study.trials] == pytest.approx(rates)
    assert best.best_value == max(rates) not in [job["test"]["trained"]["rate"] for job in jobs]
    assert best.best_params["optimizer.lr"] == saved(f"sweep/{np.argmax(rates)}/last.ckpt")["settings"]["lr"]


def test_a_sweep_in_a_file_runs_with_hydras_resolvers(risbf):
    own = write_experiment(
        "hydra: {mode: MULTIRUN, sweeper: {params: {model.bits: '1,3'}}, job: {chdir: true}}"
    )
    risbf(*TRAIN, *own, "trainer.max_steps=1", "export=job${hydra:job.num}.ckpt")
    assert [saved(f"job{job}.ckpt")["model"]["bits"] for job in (0, 1)] == [1, 3]
    assert risbf("train", "-m", "experiment=glob([1bi*,2bi*])", "--cfg").count("Job ") == 2


def test_no_job_of_a_grid_starts_unless_all_are_sound(risbf):
    assert "bits must" in risbf.refuses(*SWEEP, "model.bits=1,9")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("spelling", ["model={bits:1}", "++model.bits=1", "experiment=mine"])
def test_evaluate_applies_and_records_an_override_however_it_is_spelt(risbf, spelling):
    write_experiment("model: {bits: 1}")
    common = ["evaluate", *TINY, "--config-dir", "own", f"checkpoint={ROOT / 'checkpoints/3bit.ckpt'}"]
    for folder, extra in (("spelt", [spelling]), ("plain", ["model.bits=1"]), ("kept", [])):
        risbf(*common, *extra, f"hydra.run.dir={folder}")
    assert results("spelt") == results("plain") != results("kept")
    assert [OmegaConf.load(f"{each}/.hydra/config.yaml").model.bits for each in ("spelt", "kept")] == [1, 3]
    assert "model.step_size" in risbf.refuses(*common, "model.step_size=0.3")


def test_paths_need_no_quotes(risbf):
    np.savez("snr=10 (é).npz", **dict(zip(("h_sr", "h_rd", "h_sd"), hops((12,)), strict=True)))
    paths = ["data.file=snr=10 (é).npz", "hydra.run.dir=run [2]", "export=it's (1).ckpt"]
    risbf("train", "data=file", "data.snr_db=0", "trainer.max_steps=1", "search_batches=0", *paths)
    assert Path("run [2]/results.json").exists()
    assert Path("it's (1).ckpt").exists()
    assert "quote" in risbf.refuses("train", "+data.read.transpose=G (1)")


def signal_in_step(monkeypatch, number, step):
    original = RateModule.training_step

    def signalled(self, batch):
        if self.global_step == step:
            signal.raise_signal(number)
        return original(self, batch)

    monkeypatch.setattr(RateModule, "training_step", signalled)


@pytest.mark.parametrize("accumulate", [1, 3])
def test_a_killed_run_fails_and_loses_no_step(risbf, monkeypatch, accumulate):
    common = [*TRAIN, "trainer.max_steps=7", "trainer.val_check_interval=2", "optimizer.gradient=smoothed"]
    common.append(f"trainer.accumulate_grad_batches={accumulate}")
    risbf(*common, "hydra.run.dir=whole")
    with monkeypatch.context() as patch:
        signal_in_step(patch, signal.SIGTERM, 2)
        assert "SIGTERM at step 3" in risbf.refuses(*common, "hydra.run.dir=run")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    risbf(*common, "hydra.run.dir=run", "checkpoint=run/last.ckpt")
    assert results("run") == results("whole")


def test_a_requeued_slurm_job_resumes_by_itself(risbf, monkeypatch, tmp_path):
    common = [*TRAIN, "trainer.max_steps=6"]
    risbf(*common, "hydra.run.dir=whole")
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    for name, value in {
        "SLURM_NTASKS": "1",
        "SLURM_JOB_NAME": "a",
        "SLURM_JOB_ID": "7",
        "PATH": path,
    }.items():
        monkeypatch.setenv(name, value)
    with monkeypatch.context() as patch:
        signal_in_step(patch, signal.SIGUSR1, 2)
        assert "SIGUSR1" in risbf.refuses(*common, "hydra.run.dir=run")
    assert Path("asked").read_text() == "requeue 7\n"
    risbf(*common, "hydra.run.dir=run")
    assert results("run") == results("whole")
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert "already holds a run" in risbf.refuses(*common, "hydra.run.dir=run")


SCRIPT = {"ENVIRONMENT": "BATCH", "SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "a", "SLURM_PROCID": "0"}
SRUN = SCRIPT | {"SLURM_STEP_ID": "0"}


@pytest.mark.parametrize(
    ("variables", "tasks", "per_node", "devices", "num_nodes", "starter"),
    [
        (SCRIPT, 1, None, 2, 1, "run"),
        (SCRIPT, 4, None, 1, 1, "run"),
        (SCRIPT, 2, 2, 2, 1, "run"),
        (SCRIPT, 4, 2, 2, 2, None),
        (SRUN, 1, 1, 2, 1, "run"),
        (SRUN, 4, 2, 2, 2, "srun"),
        (SRUN, 4, 4, 2, 1, None),
        (SRUN, 4, 4, 2, 2, None),
        (SRUN, 2, None, 2, 1, None),
    ],
)
def test_the_config_and_not_slurm_counts_the_processes(
    monkeypatch, variables, tasks, per_node, devices, num_nodes, starter
):
    for name, value in (variables | {"SLURM_NTASKS": tasks, "SLURM_NTASKS_PER_NODE": per_node}).items():
        if value is not None:
            monkeypatch.setenv(name, str(value))
    if starter is None:
        with pytest.raises(ValueError, match=f"srun --nodes={num_nodes} --ntasks-per-node={devices}"):
            cluster_environment(devices, num_nodes)
    else:
        assert cluster_environment(devices, num_nodes).creates_processes_externally == (starter == "srun")


def test_a_plain_run_trains_in_a_job_of_several_tasks(risbf, monkeypatch):
    for name, value in (SRUN | {"SLURM_NTASKS": "4"}).items():
        monkeypatch.setenv(name, value)
    code, _, err = risbf.run([*TRAIN, "trainer.max_steps=2", "hydra.run.dir=run"])
    assert code == 0
    assert "4 tasks runs alone" in err
    assert saved("run/last.ckpt")["global_step"] == 2


def test_a_resumed_run_gets_its_time_anew_and_says_when_no_step_is_left(risbf):
    common = [*TRAIN, "trainer.max_time=00:01:00:00", "hydra.run.dir=run"]
    risbf(*common, "trainer.max_steps=1")
    contents = saved("run/last.ckpt")
    contents["callbacks"]["Timer"]["time_elapsed"]["train"] = 3601.0
    torch.save(contents, "run/last.ckpt")
    again = [*common, "trainer.max_steps=3", "checkpoint=run/last.ckpt"]
    risbf(*again)
    assert saved("run/last.ckpt")["global_step"] == 3
    assert "already reached trainer.max_steps" in risbf.run(again)[2]
