"""Training on placed arrays, coupled elements, STAR panels, and files whose axes are stated."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.training import ChannelDataModule, DataConfig, RateModule
from tests.training.test_any_network import Phases
from tests.training.test_own_parts import fit
from tests.training.test_sweeps import results, saved

pytestmark = [pytest.mark.usefixtures("risbf"), pytest.mark.filterwarnings("ignore:::lightning")]
SIZES = {"n_ris": 8, "n_tx": 2, "n_rx": 1, "batch_size": 2, "val_batches": 1, "test_batches": 1}
SMALL = [*(f"data.{key}={size}" for key, size in SIZES.items()), "model.n_streams=1", "search_batches=0"]
TRAIN = ["train", *SMALL, "model.n_layers=2", "trainer.max_steps=2", "hydra.run.dir=run"]
SIDES = ["data=users", "data.n_users=2", "+data.settings.behind=[false,true]"]


@pytest.mark.parametrize(
    ("words", "config"),
    [
        (["data=geometry"], {"scenarios": "geometry"}),
        (["data=coupled", "data.estimation_error=0.1"], {"scenarios": "coupled", "estimation_error": 0.1}),
        (
            [*SIDES, "model.panel.states=mode_switching", "model.bits=2", "optimizer.gradient=autograd"],
            {"scenarios": "rayleigh", "n_users": 2, "settings": {"behind": [False, True]}},
        ),
    ],
    ids=["geometry", "coupled", "star"],
)
def test_a_run_trains_scores_the_truth_and_keeps_its_panel(risbf, words, config):
    risbf(*TRAIN, *words)
    model = rb.load_checkpoint("run/model.ckpt")
    truth, seen, snr_db, _ = ChannelDataModule(DataConfig(**config, **SIZES)).first_test_batch()
    start = saved("run/last.ckpt")["start"]
    assert any(not torch.equal(value, start[name]) for name, value in model.state_dict().items())
    found = model.requires_grad_(False)(seen, snr_db)
    assert (found.transmission is None) == (truth.behind is None)
    wanted = float(rb.achievable_rate(truth, found.precoder, found.phi, snr_db).mean())
    assert results("run")["test"]["trained"]["rate"] == pytest.approx(wanted, rel=1e-4)
    data = [word for word in words if word.lstrip("+").startswith("data")]
    risbf("evaluate", *SMALL, *data, "checkpoint=run/model.ckpt", "hydra.run.dir=test")
    assert results("test")["test"]["model"]["rate"] == pytest.approx(wanted, rel=1e-4)


def test_a_network_of_the_users_own_trains_for_a_star_panel_and_for_coupling():
    sides = rb.scenarios.preset("rayleigh", n_ris=8, n_tx=2, n_rx=1, n_users=2, behind=[False, True]).draw(4)
    coupled = rb.scenarios.preset("coupled", n_ris=16).draw(4)
    for drawn, panel in ((sides, rb.Panel.star("independent_phases")), (coupled, rb.Panel(2))):
        loader, module = DataLoader([(each, 0.0) for each in drawn], 2), RateModule(Phases(), panel=panel)
        (metrics,) = fit(module, loader).test(module, loader, verbose=False)
        phi = rb.round_to_panel(torch.exp(1j * module.model.angles.detach()), panel)
        assert metrics["test/rate"] == pytest.approx(float(rb.precode(drawn, phi, 0.0).rate.mean()), rel=1e-4)
    with pytest.raises(ValueError, match="STAR"):
        fit(RateModule(Phases(), panel=rb.Panel.star("mode_switching")), loader)


@pytest.mark.parametrize(
    "words",
    [SIDES, [*SIDES, "model.panel.states=mode_switching", "pilots.n_patterns=2", "pilots.snr_db=0"]],
    ids=["no STAR panel", "pilots"],
)
def test_what_cannot_serve_both_sides_is_refused_before_anything_is_written(risbf, words):
    assert "STAR" in risbf.refuses(*TRAIN, *words)
    assert not list(Path().iterdir())


def test_stated_axes_and_a_file_for_each_hop(risbf):
    drawn = rb.scenarios.preset("rayleigh", n_ris=4, n_tx=4, n_rx=1, n_users=3).draw(20)
    np.save("G.npy", drawn.h_sr.numpy())
    np.savez("users.npz", Hr=drawn.h_rd[:, :, 0].permute(2, 1, 0).numpy())
    read = {"h_sr": "G.npy", "h_rd": "users.npz:Hr: element user realisation"}
    batch = ChannelDataModule(DataConfig([], read=read, snr_db=0.0)).first_test_batch()
    assert batch.truth.multiuser
    assert any(torch.equal(batch.truth.h_rd[0], each) for each in drawn.h_rd)
    words = ["data=file", "data.snr_db=0", *(f"+data.read.{key}={value}" for key, value in read.items())]
    out = risbf("train", *words, "search_batches=0", "model.n_layers=2", "trainer.max_steps=1")
    assert "n_users 3, n_tx 4, n_rx 1, n_ris 4" in out
