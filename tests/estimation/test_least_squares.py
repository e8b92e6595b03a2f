import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import UNEVEN, gaussian, outside_file
from numpy.testing import assert_allclose

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error:n_taps")


def observe(patterns, cascaded, h_sd):
    return np.einsum("pn,...nrt->...prt", patterns, cascaded) + h_sd[..., None, :, :]


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("multiuser", [False, True])
def test_it_is_least_squares(wideband, multiuser):
    rng = np.random.default_rng(0)
    lead = (2,) + (4,) * wideband + (3,) * multiuser
    patterns, observed = gaussian(rng, 9, 5), 1e-7 * gaussian(rng, *lead, 9, 2, 3)
    found = rb.estimate_channels(patterns, observed, wideband=wideband, multiuser=multiuser)
    want = np.einsum("np,...prt->...nrt", np.linalg.pinv(np.c_[patterns, np.ones(9)]), observed)
    assert (found.batch_shape, found.wideband, found.multiuser) == ((2,), wideband, multiuser)
    assert_allclose(found.cascaded, want[..., :5, :, :])
    assert_allclose(found.h_sd, want[..., 5, :, :])


def test_the_tap_limit_is_the_joint_least_squares_fit():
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


@pytest.mark.parametrize("bits", [1, 2, None])
def test_designed_pilots_are_orthogonal_and_few(bits):
    for n_ris in [*range(1, 70), 256]:
        patterns = rb.design_pilots(rb.Panel(bits), n_ris).patterns
        design = np.c_[patterns, np.ones(len(patterns))]
        assert_allclose(design.conj().T @ design, len(design) * np.eye(n_ris + 1), atol=1e-9)
        assert len(design) <= n_ris + 12
    for count in range(12, 40):
        design = np.c_[rb.design_pilots(rb.Panel(bits), 10, count).patterns, np.ones(count)]
        assert np.trace(np.linalg.inv(design.conj().T @ design)).real < 1.2 * 11 / count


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


def test_bad_designs_are_refused():
    with pytest.raises(ValueError, match="n_ris must be given"):
        rb.design_pilots(rb.Panel())
    with pytest.raises(ValueError, match="n_patterns must be a whole number of at least 68"):
        rb.design_pilots(rb.Panel(), 64, 64)


def test_the_signal_processing_cup_from_pilots():
    data, rng = np.load(outside_file("spcup_2021.npz")), np.random.default_rng(0)
    direct, cascaded = (np.fft.fft(data[f"{name}_taps"], 500, axis=1) for name in ("direct", "cascaded"))
    truth = rb.Channels.from_cascaded(cascaded[..., None, None], direct[..., None, None], wideband=True)
    patterns = data["states"][rng.integers(2, size=(128, 64))]
    observed = cascaded @ patterns.T + direct[..., None] + 10**-5.25 * gaussian(rng, 25, 500, 128)
    found = rb.estimate_channels(patterns, observed[..., None, None], wideband=True, n_taps=20)
    solution = rb.solve(found, 125.0, 1, alphabet=data["states"], method="search")
    assert rb.achievable_rate(truth, solution.precoder, solution.phi, 125.0).mean() > 0.99 * 11.454


def test_states_that_differ_within_a_group_are_refused_by_name():
    states = np.exp(0.1j * np.arange(4))[:, None] * [1, -1]
    with pytest.raises(ValueError, match="differ between the elements of a group"):
        rb.design_pilots(rb.Panel(states=states, groups=[0, 0, 1, 1]))
    assert len(rb.design_pilots(rb.Panel(states=states[[0, 0, 1, 1]], groups=[0, 0, 1, 1])).states) == 4


def test_a_limit_on_the_taps_spares_the_response_of_stuck_elements():
    band = np.linspace(-1, 1, 32)
    states = np.stack([np.exp(0.2j * band), -np.exp(1j * band)], -1)[:, None]
    panel = rb.Panel(states=states, shape=(2, 2), stuck={0: 1})
    cascaded = np.fft.fft(gaussian(np.random.default_rng(0), 3, 4, 1, 1), 32, axis=0)
    patterns = rb.design_pilots(panel).patterns.numpy()
    observed = np.einsum("knrt,kpn->kprt", cascaded, patterns)
    found = rb.estimate_channels(patterns, observed, True, 3, panel)
    assert_allclose(found.matrix(patterns[:, 1]), observed[:, 1], atol=1e-9)
