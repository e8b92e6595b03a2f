import pytest
import torch
from helpers import ROOT, Bomb, channels

import risbf_torch as rb

SHIPPED = {"1bit": 1, "2bit": 2, "3bit": 3, "continuous": None}
KEPT = ROOT / "tests" / "formats" / "v1" / "last.ckpt"


@pytest.mark.parametrize(("name", "bits"), SHIPPED.items())
def test_shipped_files_are_small_plain_and_made_by_their_experiment(name, bits, risbf):
    from omegaconf import OmegaConf

    path = ROOT / "checkpoints" / f"{name}.ckpt"
    contents = torch.load(path, weights_only=True)
    assert path.stat().st_size < 20_000
    assert contents["format_version"] == 2
    config = OmegaConf.create(risbf("train", f"experiment={name}", "--cfg"))
    for group in ("model", "data", "optimizer"):
        assert contents["config"][group] == OmegaConf.to_container(config[group])
    assert contents["config"]["trainer"]["max_steps"] == config.trainer.max_steps

    model = rb.load_pretrained(bits, n_streams=3)
    assert not model.training
    assert len(model.layers) == 8
    assert torch.equal(model.schedule(), rb.load_checkpoint(path).schedule())
    assert torch.equal(model(channels(), 0.0).rate, rb.solve(channels(), 0.0, 3, bits, "unfolded").rate)


def test_format_1_still_opens_and_resumes(risbf):
    weights = torch.load(KEPT, weights_only=True)["state_dict"]
    model = rb.load_checkpoint(KEPT)
    assert torch.equal(model.layers[2].extrapolation, weights["model.layers.2.extrapolation"])
    assert float(model(channels(), 0.0).rate.mean()) == pytest.approx(10.6070214, abs=1e-6)
    small = ["data=rayleigh", "data.test_batches=1", "data.val_batches=1", "hydra.run.dir=run"]
    risbf("train", f"checkpoint={KEPT}", "model.n_layers=3", "trainer.max_steps=6", *small)
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c | {"format_version": 3}, "version 3 is newer"),
        (lambda c: c["state_dict"], "not a risbf checkpoint"),
        (lambda c: torch.ones(3), "not a risbf checkpoint"),
        (lambda c: c | {"state_dict": {}}, "damaged checkpoint"),
        (lambda c: c | {"model": {"n_streams": "two"}}, "damaged checkpoint"),
        (lambda c: c | {"state_dict": {k: v / 0 for k, v in c["state_dict"].items()}}, "not finite"),
    ],
)
def test_foreign_and_spoilt_files(tmp_path, spoil, message):
    torch.save(spoil(torch.load(KEPT, weights_only=True)), tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=message):
        rb.load_checkpoint(tmp_path / "a.ckpt")


def test_truncated_flipped_missing_and_hostile_files(tmp_path):
    path, whole = tmp_path / "a.ckpt", KEPT.read_bytes()
    with pytest.raises(ValueError, match="no such file"):
        rb.load_checkpoint(path)
    weight = rb.load_checkpoint(KEPT).layers[1].extrapolation.numpy(force=True).tobytes()
    for spoilt in (whole[:1000], b"", whole.replace(weight, bytes(8))):
        path.write_bytes(spoilt)
        with pytest.raises(ValueError, match="damaged"):
            rb.load_checkpoint(path)
    torch.save({"model": Bomb(tmp_path / "exploded")}, path)
    with pytest.raises(ValueError, match="never loaded"):
        rb.load_checkpoint(path)
    assert not (tmp_path / "exploded").exists()
