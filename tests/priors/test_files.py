import numpy as np
import pytest
import torch
from helpers import ROOT, Bomb
from numpy.testing import assert_allclose

import risbf_torch as rb

SCENARIO = rb.scenarios.preset("rician", n_tx=2, n_rx=1, n_ris=(2, 3))
SAMPLES = ROOT / "tests" / "formats" / "priors-v1"


def estimate(prior):
    patterns, observed = np.exp(1j * np.arange(48).reshape(8, 6) ** 2), np.exp(0.3j * np.arange(16) ** 2)
    found = rb.estimate_channels(patterns, 2 * observed.reshape(8, 1, 2), prior=prior, pilot_snr_db=0.0)
    return np.r_[found.cascaded.flatten(), found.h_sd.flatten(), found.error.flatten()]


@pytest.mark.filterwarnings("ignore:the prior")
@pytest.mark.parametrize("word", ["learned", "sparse", "two_hops"])
def test_a_saved_prior_is_plain_versioned_and_the_same(word, tmp_path):
    prior, path = (
        rb.priors.named(word, SCENARIO.draw(400) if word == "learned" else SCENARIO),
        tmp_path / "p.pt",
    )
    prior.save(path)
    assert torch.load(path, weights_only=True)["format_version"] == 1
    loaded = rb.priors.named(path)
    assert type(loaded) is type(prior) and not loaded.training
    assert (estimate(loaded) == estimate(prior)).all()


@pytest.mark.filterwarnings("ignore:the prior")
def test_files_of_format_1_still_open():
    assert_allclose(
        estimate(rb.priors.load(SAMPLES / "learned.pt")), np.load(SAMPLES / "estimate.npy"), rtol=1e-6
    )
    assert rb.priors.load(SAMPLES / "sparse.pt").arguments() == rb.priors.Sparse((2, 3), 2).arguments()


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda c: c.update(format_version=2), "version 2 is newer"),
        (lambda c: c.pop("format_version"), "damaged prior"),
        (lambda c: c.pop("format"), "not a risbf prior"),
        (lambda c: c.update(kind="other"), "damaged prior"),
        (lambda c: c["state_dict"].pop("means"), "damaged prior"),
        (lambda c: c["state_dict"]["means"].fill_(np.nan), "not finite"),
        (lambda c: c["state_dict"]["order"].fill_(7), "damaged prior"),
        (lambda c: c["arguments"].update(n_latent=10**15), "memory"),
    ],
)
def test_damaged_files_are_refused_by_name(change, message, tmp_path):
    contents = rb.priors.load(SAMPLES / "learned.pt").to_dict()
    change(contents)
    torch.save(contents, tmp_path / "p.pt")
    with pytest.raises(ValueError, match=f"p.pt: .*{message}"):
        rb.priors.load(tmp_path / "p.pt")


def test_pickled_code_is_never_run(tmp_path):
    torch.save({"prior": Bomb(tmp_path / "ran")}, tmp_path / "p.pt")
    with pytest.raises(ValueError, match="never loaded"):
        rb.priors.load(tmp_path / "p.pt")
    assert not (tmp_path / "ran").exists()


def test_a_subclass_is_not_saved_as_its_parent(tmp_path):
    class Own(rb.priors.TwoHops):
        pass

    with pytest.raises(ValueError, match="cannot hold the code of Own"):
        Own().save(tmp_path / "p.pt")


def test_words_give_priors():
    assert (
        rb.priors.named("sparse:ris=4x8,tx=16").arguments() == rb.priors.Sparse((4, 8), (1, 16)).arguments()
    )
    assert rb.priors.named("sparse", SCENARIO).ris == (2, 3)
    for word, message in [
        ("sparse", "arrays' shapes"),
        ("sparse:ris=4x4,ris=2", "arrays' shapes"),
        ("learned", "needs a scenario"),
        ("lerned", "must be one of learned"),
    ]:
        with pytest.raises(ValueError, match=message):
            rb.priors.named(word)
