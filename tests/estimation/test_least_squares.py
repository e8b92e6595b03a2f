import re
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import UNEVEN, gaussian, outside_file
from numpy.testing import assert_allclose

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def observe(patterns, cascaded, h_sd):
    return np.einsum("pn,...nrt->...prt", patterns, cascaded) + h_sd[..., None, :, :]


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("multiuser", [False, True])
def test_it_is_least_squares(wideband, multiuser):
    warnings.filterwarnings("ignore", "the fit explains")  # the observations are noise
    rng = np.random.default_rng(0)
    lead = (2,) + (4,) * wideband + (3,) * multiuser
    patterns, observed = gaussian(rng, 9, 5), 1e-7 * gaussian(rng, *lead, 9, 2, 3)
    found = rb.estimate_channels(patterns, observed, wideband=wideband, multiuser=multiuser)
    want = np.einsum("np,...prt->...nrt", np.linalg.pinv(np.c_[patterns, np.ones(9)]), observed)
    assert (found.batch_shape, found.wideband, found.multiuser) == ((2,), wideband, multiuser)
    assert_allclose(found.cascaded, want[..., :5, :, :])
    assert_allclose(found.h_sd, want[..., 5, :, :])


def test_the_tap_limit_is_the_joint_least_squares_fit():
    warnings.filterwarnings("ignore", "the fit explains")  # the observations are noise
    rng = np.random.default_rng(0)
    patterns, observed = gaussian(rng, 6, 3), gaussian(rng, 16, 6, 1, 1)
    found = rb.estimate_channels(patterns, observed, wideband=True, n_taps=4, direct=False)
    fourier = scipy.linalg.dft(16)[:, :4]
    taps = np.linalg.lstsq(np.kron(fourier, patterns), observed.ravel(), rcond=None)[0]
    assert_allclose(found.cascaded[..., 0, 0], fourier @ taps.reshape(4, 3))
    assert found.h_sd is None


def test_a_tap_limit_that_cuts_the_channel_warns():
    rng = np.random.default_rng(0)
    patterns, taps = gaussian(rng, 6, 3), np.zeros((32, 3, 1, 1))
    taps[[1, 9]] = 1
    observed = observe(patterns, np.fft.fft(taps, axis=0), 0.01 * gaussian(rng, 32, 1, 1))
    with pytest.warns(UserWarning, match="n_taps=8 drops at least 50% .* delay 9"):
        rb.estimate_channels(patterns, observed, wideband=True, n_taps=8)


PANELS = {
    "1 bit": rb.Panel(1),
    "3 bits": rb.Panel(3, amplitude=0.7),
    "continuous": rb.Panel(None, amplitude=0.7, stuck={3: 0.2j}),
    "uneven": rb.Panel(states=UNEVEN, groups=[7, 7, 7, 2, 2, 9, 4, 4, 4, 4, 2, 0], stuck={0: 1, 5: 2}),
    "columns": rb.Panel(2, shape=(3, 4), groups="columns"),
    "by element": rb.Panel(states=gaussian(np.random.default_rng(1), 12, 3)),
    "by subcarrier": rb.Panel(states=gaussian(np.random.default_rng(1), 4, 1, 3), groups=np.arange(12) // 2),
}


@pytest.mark.parametrize("name", PANELS)
def test_designed_pilots_predict_every_setting_of_the_panel(name):
    rng, panel = np.random.default_rng(0), PANELS[name]
    cascaded, h_sd = gaussian(rng, 4, 12, 2, 3), gaussian(rng, 4, 2, 3)
    states, patterns = rb.design_pilots(panel, 12)
    labels, table = panel.labels(12), panel.states.expand(4, 12, -1)
    assert patterns.shape[-2] <= len(labels.unique()) + 4
    if states is not None:
        assert_allclose(patterns.expand(4, -1, -1), table[:, np.arange(12), states])
        assert all((states[:, element] == state).all() for element, state in panel.stuck.items())
    observed = np.einsum("kpn,knrt->kprt", patterns.expand(4, -1, -1), cascaded) + h_sd[:, None]
    found = rb.estimate_channels(patterns, observed, wideband=True, groups=panel)

    chosen = (np.exp(1j * rng.random(12)) if panel.continuous else rng.integers(panel.n_states, size=12))[
        labels
    ]
    chosen[list(panel.stuck)] = list(panel.stuck.values())
    phi = np.tile(chosen, (4, 1)) if panel.continuous else table[:, np.arange(12), chosen]
    assert_allclose(found.matrix(phi), np.einsum("kn,knrt->krt", phi, cascaded) + h_sd)


def test_precision_and_gradients_follow_the_observations():
    patterns = rb.design_pilots(rb.Panel(shape=(1, 3))).patterns
    observed = torch.from_numpy(gaussian(np.random.default_rng(0), 3, 4, 1, 2)).requires_grad_()
    assert rb.estimate_channels(patterns, observed.to(torch.complex64)).dtype == torch.complex64
    assert torch.autograd.gradcheck(lambda y: rb.estimate_channels(patterns, y, True, 2).cascaded, observed)


HADAMARD = scipy.linalg.hadamard(8)
TWINS = np.c_[HADAMARD[:, 1:5], 1j * HADAMARD[:, 2]]
MIXED = np.c_[HADAMARD[:, 1:4], HADAMARD[:, 1:3] @ [0.3, 0.7j]].astype(np.complex64)


@pytest.mark.parametrize(
    "patterns, arguments, message",
    [
        (HADAMARD, {}, r"too few: 9 unknowns.* element 0 cannot be told apart from the direct link\."),
        (HADAMARD[:, :5], {}, r"dependent.* element 0 cannot be told apart from the direct link\."),
        (TWINS, {}, r"only 5 of 6 .* element 1 cannot be told apart from element 4\."),
        (MIXED, {}, r"element 0 cannot be told apart from element 1 and element 3\."),
        (np.c_[HADAMARD[:, 1:3], np.zeros(8)], {}, "element 2 never reflects"),
        (HADAMARD[:, [1, 1, 2, 2, 2]], {"groups": [0, 0, 1, 1, 2]}, "group of element 2 .* from element 4"),
        (HADAMARD[:, 1:5], {"groups": [0, 1, 1, 2]}, "pattern 1 differs on elements 1 and 2"),
        (HADAMARD[:, 1:5], {"groups": rb.Panel(stuck={2: 0})}, "stuck element 2"),
        (HADAMARD[:, 1:5], {"groups": [0, 1, 2]}, "3 elements in its groups"),
        (HADAMARD[:, 1:5] > 0, {}, "look like states"),
        (HADAMARD[:7, 1:5], {}, r"patterns must have shape \[8, n_ris\]"),
        (HADAMARD[:, 1:5] * np.nan, {}, "patterns has NaN"),
        (HADAMARD[:, 1:5], {"n_taps": 2}, "needs wideband=True"),
        (HADAMARD[:, 1:5], {"n_taps": 4, "wideband": True}, "n_taps must be a whole number from 1 to 3"),
        (HADAMARD[:, 1:5], {"wideband": True, "multiuser": True}, "observed must have shape"),
    ],
)
def test_refusals_name_the_cause(patterns, arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.estimate_channels(patterns, np.ones((3, 8, 1, 1)), **arguments)


def test_the_signal_processing_cup_from_pilots():
    data, rng = np.load(outside_file("spcup_2021.npz")), np.random.default_rng(0)
    direct, cascaded = (np.fft.fft(data[f"{name}_taps"], 500, axis=1) for name in ("direct", "cascaded"))
    truth = rb.Channels.from_cascaded(cascaded[..., None, None], direct[..., None, None], wideband=True)
    patterns = data["states"][rng.integers(2, size=(128, 64))]
    observed = cascaded @ patterns.T + direct[..., None] + 10**-5.25 * gaussian(rng, 25, 500, 128)
    found = rb.estimate_channels(patterns, observed[..., None, None], wideband=True, n_taps=20)
    solution = rb.solve(found, 125.0, 1, alphabet=data["states"], method="search")
    assert rb.achievable_rate(truth, solution.precoder, solution.phi, 125.0).mean() > 0.99 * 11.454


def test_a_limit_on_the_taps_spares_the_response_of_stuck_elements():
    band = np.linspace(-1, 1, 32)
    states = np.stack([np.exp(0.2j * band), -np.exp(1j * band)], -1)[:, None]
    panel = rb.Panel(states=states, shape=(2, 2), stuck={0: 1})
    cascaded = np.fft.fft(gaussian(np.random.default_rng(0), 3, 4, 1, 1), 32, axis=0)
    patterns = rb.design_pilots(panel).patterns.numpy()
    observed = np.einsum("knrt,kpn->kprt", cascaded, patterns)
    found = rb.estimate_channels(patterns, observed, True, 3, panel)
    assert_allclose(found.matrix(patterns[:, 1]), observed[:, 1], atol=1e-9)


@pytest.mark.parametrize("panel", [rb.Panel(None), rb.Panel(states=[0, 1]), PANELS["uneven"]])
@pytest.mark.parametrize("n_taps", [None, 2])
def test_the_error_is_what_unseen_settings_show(panel, n_taps):
    truth = rb.Channels.from_cascaded(np.ones((100, 8, 12, 1, 2)) * 1j, np.ones((100, 8, 1, 2)), True)
    patterns, unseen = (rb.design_pilots(panel, 12, 32, random=True, seed=seed).patterns for seed in (0, 1))
    observed = rb.scenarios.observe(truth, patterns, 20.0)
    plain, told, untold = (
        rb.estimate_channels(patterns, observed, True, n_taps, panel, pilot_snr_db=level)
        for level in (None, 20.0, "auto")
    )
    missed = rb.scenarios.observe(told, unseen, None) - rb.scenarios.observe(truth, unseen, None)
    assert plain.error is None and plain.cascaded.equal(told.cascaded)
    assert_allclose([told.error.mean(), untold.error.mean()], missed.abs().square().mean(), rtol=0.2)


def test_the_noise_cannot_be_estimated_without_spare_patterns():
    with pytest.raises(ValueError, match="'auto' needs more patterns than the 8 unknowns"):
        rb.estimate_channels(HADAMARD[:, 1:], 1j * np.ones((8, 1, 1)), pilot_snr_db="auto")


@pytest.mark.parametrize(
    "spoil, options, message",
    [
        (lambda h, turns: 20 * np.log10(abs(h)) - 90, {}, "dBm"),
        (lambda h, turns: 20 * np.log10(abs(h)) - 10, {}, "dBm"),
        (lambda h, turns: abs(h) ** 2 + 0j, {"prior": rb.priors.TwoHops()}, "dBm"),
        (lambda h, turns: h * turns, {}, "the fit explains only"),
        (lambda h, turns: h[::-1], {}, "the fit explains only"),
        (lambda h, turns: h * turns**0.1, {"pilot_snr_db": 30.0}, "more unexplained than the noise"),
        (lambda h, turns: h * turns, {"prior": rb.priors.TwoHops()}, "the fit explains only|does not fit"),
    ],
)
def test_observations_that_are_no_channels_draw_a_warning(spoil, options, message):
    rng = np.random.default_rng(0)
    patterns = rng.choice([-1.0, 1.0], (128, 16))
    observed = spoil(3 + patterns @ gaussian(rng, 16), np.exp(2j * np.pi * rng.random(128)))
    with pytest.warns(UserWarning) as caught:
        rb.estimate_channels(patterns, observed[:, None, None], **options)
    assert any(re.search(message, str(each.message)) and each.filename == __file__ for each in caught)
