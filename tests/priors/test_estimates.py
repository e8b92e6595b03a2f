"""What every prior promises, whatever it assumes."""

import functools
import warnings

import numpy as np
import pytest
import torch
from helpers import UNEVEN
from numpy.testing import assert_allclose

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = {"n_tx": (1, 4), "n_rx": (1, 2), "n_ris": (3, 4), "n_rays": 2, "n_users": 2}
NARROW = rb.scenarios.preset("fig4", **SIZES, direct_link=True, nlos_exponent=4.0)
WIDE = rb.scenarios.preset("fig4", **SIZES, direct_link=True, nlos_exponent=4.0, n_subcarriers=4)
WORDS = ["learned", "linear_mmse", "sparse", "two_hops"]
PILOT_SNR_DB = 158.0


@functools.cache
def prior_of(word, scenario=NARROW):
    if word in ("learned", "linear_mmse"):
        return getattr(rb.priors, word.replace("learned", "learn"))(scenario, n_draws=400)
    return rb.priors.named(word, scenario)


def estimated(truth, prior, panel=None, count=16, level=PILOT_SNR_DB, **options):
    panel = panel or rb.Panel(None)
    patterns = rb.design_pilots(panel, truth.n_ris, count, random=True).patterns
    observed = rb.scenarios.observe(truth, patterns, level)
    options = {"pilot_snr_db": level, "groups": panel, "multiuser": truth.multiuser} | options
    return rb.estimate_channels(patterns, observed, truth.wideband, prior=prior, **options)


def squared_errors(found, truth, panel=None):
    """[batch, users] under settings that were not measured, and the mean power of the truth."""
    settings = rb.design_pilots(panel or rb.Panel(None), truth.n_ris, 24, random=True, seed=9).patterns
    ours, true = (rb.scenarios.observe(each, settings, None).to(torch.complex128) for each in (found, truth))
    errors = (ours - true).abs().square().mean((-3, -2, -1))
    return errors.mean(1) if truth.wideband else errors, true.abs().square().mean()


@pytest.mark.parametrize("scenario", [NARROW, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("word", WORDS)
def test_it_beats_least_squares_and_knows_its_error(word, scenario):
    truth = scenario.draw(24, seed=1)
    found = estimated(truth, prior_of(word, scenario))
    errors, plain = squared_errors(found, truth)[0], squared_errors(estimated(truth, None), truth)[0]
    assert found.error.shape == (24, 2)
    assert errors.mean() < 0.85 * plain.mean()
    assert 0.6 < found.error.mean() / errors.mean() < 1.6


PANELS = {
    "columns": rb.Panel(2, shape=(3, 4), groups="columns"),
    "stuck": rb.Panel(None, stuck={0: 1.0, 5: -1j}),
    "uneven": rb.Panel(states=UNEVEN, groups=[7, 7, 7, 2, 2, 9, 4, 4, 4, 4, 2, 0], stuck={0: 1, 5: 2}),
}


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize("word", ["learned", "sparse", "two_hops"])
def test_groups_and_stuck_elements(word, name):
    truth, panel = NARROW.draw(8, seed=1), PANELS[name]
    found = estimated(truth, prior_of(word), panel, count=24, level=170.0)
    errors, strength = squared_errors(found, truth, panel)
    assert errors.mean() < 0.02 * strength
    assert 0.3 < found.error.mean() / errors.mean() < 3


@pytest.mark.parametrize("word", ["sparse", "two_hops"])
def test_states_that_vary_with_frequency(word):
    band = np.linspace(-1, 1, 4)
    panel = rb.Panel(states=np.stack([np.exp(0.2j * band), -np.exp(0.5j * band)], -1)[:, None])
    truth = WIDE.draw(4, seed=1)
    errors, strength = squared_errors(estimated(truth, prior_of(word, WIDE), panel, 24, 170.0), truth, panel)
    assert errors.mean() < 0.02 * strength


@pytest.mark.parametrize("word", ["learned", "sparse", "two_hops"])
@pytest.mark.parametrize("given", [True, False], ids=["given", "estimated"])
def test_an_estimate_does_not_depend_on_its_batch(word, given):
    truth, levels = NARROW.draw(6, seed=2).to(torch.complex128), torch.tensor([158.0, 150.0, 165.0] * 2)
    patterns = rb.design_pilots(rb.Panel(2), 12, 16, random=True).patterns
    observed = rb.scenarios.observe(truth, patterns, levels).unflatten(0, (2, 3))
    levels = levels.view(2, 3) if given else None
    estimate = functools.partial(rb.estimate_channels, patterns, multiuser=True, prior=prior_of(word))
    whole = estimate(observed, pilot_snr_db=levels)
    alone = estimate(observed[1, 0], pilot_snr_db=158.0 if given else None)
    assert (whole.batch_shape, alone.batch_shape, alone.dtype) == ((2, 3), (), torch.complex128)
    assert_allclose(whole.cascaded[1, 0], alone.cascaded, atol=1e-6 * alone.cascaded.abs().max())
    assert_allclose(whole.error[1, 0], alone.error, rtol=1e-5)


@pytest.mark.parametrize("word", ["learned", "sparse", "two_hops"])
def test_the_noise_is_estimated_if_it_is_not_given(word):
    truth = NARROW.draw(12, seed=1)
    told, untold = (estimated(truth, prior_of(word), pilot_snr_db=level) for level in (PILOT_SNR_DB, None))
    assert squared_errors(untold, truth)[0].mean() < 1.5 * squared_errors(told, truth)[0].mean()
    # Sparse cannot then tell its weakest paths from noise.
    assert (0.3 if word == "sparse" else 0.5) < untold.error.mean() / told.error.mean() < 2


@pytest.mark.parametrize("word", ["learned", "sparse", "two_hops"])
@pytest.mark.parametrize("count", [1, 2, 16])
@pytest.mark.parametrize("direct", [False, True])
def test_silence_and_noiseless_pilots_are_ordinary(word, count, direct):
    warnings.filterwarnings("ignore", "the prior")
    patterns = rb.design_pilots(rb.Panel(1), 12, count, random=True).patterns.requires_grad_()
    gains = torch.tensor([[0.0, 0.0], [1.0, 0.0]])
    truth = NARROW.draw(2).with_gains(gains)
    observed = rb.scenarios.observe(truth if direct else truth.with_parts(h_sd=None), patterns, None)
    found = rb.estimate_channels(
        patterns, observed, multiuser=True, direct=direct, prior=prior_of(word), pilot_snr_db=400.0
    )
    assert (found.h_sd is not None) == direct
    assert found.cascaded[0].abs().max() < 1e-7 and found.error.max() < 1e-10
    (1e14 * (found.cascaded.abs().square().sum() + found.error.sum())).backward()
    assert patterns.grad.isfinite().all()


@pytest.mark.parametrize("word, count", [("learned", 3), ("two_hops", 8), ("two_hops", None)])
def test_gradients_match_finite_differences(word, count):
    truth, rng = NARROW.draw(1, seed=3).to(torch.complex128), np.random.default_rng(0)
    patterns = rb.design_pilots(rb.Panel(None), 12, count, random=count is not None).patterns
    probe, step = (torch.from_numpy(np.exp(7j * rng.random(shape))) for shape in (12, patterns.shape))

    def value(patterns):
        observed = rb.scenarios.observe(truth, patterns, PILOT_SNR_DB)
        found = rb.estimate_channels(
            patterns, observed, multiuser=True, prior=prior_of(word), pilot_snr_db=PILOT_SNR_DB
        )
        return 1e7 * found.matrix(probe).real.sum() + 1e16 * found.error.sum()

    (slope,) = torch.autograd.grad(value(patterns.requires_grad_()), patterns)
    with torch.no_grad():
        difference = (value(patterns + 1e-4 * step) - value(patterns - 1e-4 * step)) / 2e-4
    # With orthogonal patterns, TwoHops takes one round on both sides of the difference too.
    assert_allclose((slope.conj() * step).real.sum(), difference, rtol=1e-3)


def test_a_module_of_ones_own_takes_the_place_of_a_prior():
    class MatchedFilter(torch.nn.Module):
        def forward(self, measurement):
            patterns = measurement.patterns[0].to(measurement.observed.dtype)
            cascaded = torch.einsum("pn,bkuprt->bkunrt", patterns.conj(), measurement.observed)
            return measurement.channels(cascaded / len(patterns))

    truth = NARROW.draw(3)
    patterns = rb.design_pilots(rb.Panel(None), 12, prior=MatchedFilter()).patterns
    observed = rb.scenarios.observe(truth, patterns, None)
    ours, plain = (
        rb.estimate_channels(patterns, observed, multiuser=True, prior=p) for p in (MatchedFilter(), None)
    )
    assert_allclose(ours.cascaded, plain.cascaded, atol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"prior": "sparse"}, "prior must be an nn.Module.* got 'sparse'"),
        ({"prior": torch.nn.Identity()}, "prior must return Channels.* Identity returned Measurement"),
        ({"pilot_snr_db": "high"}, "pilot_snr_db must be a number, an array, 'auto' or None"),
        ({"pilot_snr_db": float("nan")}, "pilot_snr_db must be a number of dB"),
        ({"pilot_snr_db": [1.0, 2.0]}, r"pilot_snr_db must .* batch shape \[3\], got shape \[2\]"),
        ({"groups": rb.Panel.star("mode_switching")}, "STAR"),
        ({"prior": rb.priors.TwoHops()}, "pilot_snr_db must be given"),
        ({"prior": rb.priors.Sparse(5)}, "pilot_snr_db must be given"),
        ({"prior": rb.priors.Sparse((2, 2))}, r"prior has ris=\(2, 2\).* n_ris=5"),
        ({"prior": rb.priors.Sparse(5, tx=2)}, "prior has tx=.* n_tx=1"),
    ],
)
def test_refusals_name_the_cause(options, message):
    patterns = rb.design_pilots(rb.Panel(None), 5, 3, random=True).patterns
    with pytest.raises(ValueError, match=message):
        rb.estimate_channels(patterns, 1j * np.ones((3, 3, 1, 1)), **options)
