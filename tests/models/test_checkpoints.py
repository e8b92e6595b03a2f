import pytest
import torch
from helpers import ROOT, Bomb, channels

import risbf_torch as rb

SHIPPED = {"1bit": 1, "2bit": 2, "3bit": 3, "continuous": None}
# What release 0.1.0 gave with its own networks.
RELEASED = {"1bit": 12.8064406, "2bit": 13.9046778, "3bit": 14.2622145, "continuous": 14.4247737}
KEPT = ROOT / "tests" / "formats" / "v1" / "last.ckpt"


@pytest.mark.parametrize(("prefix", "n_layers"), [("", 8), ("users-", 32), ("fair-", 64)])
@pytest.mark.parametrize(("name", "bits"), SHIPPED.items())
def test_shipped_files_are_small_plain_and_made_by_their_experiment(name, bits, prefix, n_layers, risbf):
    from omegaconf import OmegaConf

    name, multiuser, utility = prefix + name, bool(prefix), "min" if prefix == "fair-" else "sum"
    path = ROOT / "checkpoints" / f"{name}.ckpt"
    contents = torch.load(path, weights_only=True)
    assert path.stat().st_size < 2500 * n_layers
    assert contents["format_version"] == 2
    config = OmegaConf.create(risbf("train", f"experiment={name}", "--cfg"))
    for group in ("model", "data", "optimizer"):
        assert contents["config"][group] == OmegaConf.to_container(config[group])
    assert contents["config"]["trainer"]["max_steps"] == config.trainer.max_steps

    model = rb.load_pretrained(bits, n_streams=3, multiuser=multiuser, utility=utility)
    assert not model.training
    assert len(model.layers) == n_layers
    assert torch.equal(model.schedule(), rb.load_checkpoint(path).schedule())
    given = rb.scenarios.preset("rician", n_users=2 if multiuser else None).draw(3)
    assert torch.equal(
        model(given, 0.0).rate, rb.solve(given, 0.0, 3, bits, "unfolded", utility=utility).rate
    )


@pytest.mark.parametrize(("name", "rate"), RELEASED.items())
def test_the_released_networks_give_the_rates_that_they_gave(name, rate):
    model, given = rb.load_checkpoint(KEPT.parent / "shipped" / f"{name}.ckpt"), channels(n_ris=70)
    assert float(model(given, -10.0).rate.mean()) == pytest.approx(rate, abs=1e-6)
    # Their weights also fit a network of today, which then does no annealing.
    today = rb.load_pretrained(SHIPPED[name])
    today.load_state_dict(model.state_dict())
    assert torch.equal(today(given, -10.0).rate, model(given, -10.0).rate)


def test_format_2_still_opens():
    model = rb.load_checkpoint(ROOT / "tests" / "formats" / "v2" / "model.ckpt")
    assert (model.utility, model.effort, dict(model.panel.stuck)) == ("min", 2, {3: 1})
    assert model.panel.labels(16).tolist() == [0, 1, 2, 3] * 4
    assert model.layers[1].annealing.any()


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
        (lambda c: c | {"format_version": 4}, "version 4 is newer"),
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


def test_the_default_network_runs_the_weights_that_suit_the_channels():
    given = rb.scenarios.preset("rayleigh", n_users=3, n_rx=1).draw(4)
    network = rb.load_pretrained()
    assert torch.equal(network(given, -10.0).rate, rb.solve(given, -10.0, method="unfolded").rate)
    assert network(channels(), 0.0).precoder.shape == (3, 4, 2)
    with pytest.warns(UserWarning, match="multiuser=True"):
        network.train()(given, -10.0)
    # Weights that were tuned are the user's own, whatever they are run on.
    network.layers[0].extrapolation.data += 0.1
    assert (network.eval()(given, -10.0).iterations == 8).all()
    with pytest.raises(ValueError, match="n_streams must be at most 1"):
        rb.load_pretrained(n_streams=2)(given, -10.0)
