import numpy as np
import pytest
import reference_pilots
import scipy.special
import torch
from helpers import gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.priors.mixture import GaussianMixture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BENCHMARK = rb.scenarios.preset("pilots")
RAYLEIGH = rb.scenarios.preset("rayleigh", n_tx=2, n_rx=1, n_ris=6)


def complex_of(pairs):
    return pairs.detach().double().numpy() @ [1, 1j]


def random_mixture(n_levels, n_components):
    """5 elements, 2 subcarriers, 1 x 3 antennas."""
    prior, rng = (
        GaussianMixture((5, 2, 1, 3), [2, 4], n_levels, n_components, 4, 2, 1.0, True).double(),
        np.random.default_rng(0),
    )
    values = {name: torch.from_numpy(0.5 * rng.normal(size=p.shape)) for name, p in prior.named_parameters()}
    for name, size in (("delays", 2), ("rx", 1), ("tx", 3)):
        values[name] = torch.view_as_real(
            torch.from_numpy(
                np.linalg.qr(gaussian(rng, size, size))[0] if size > 1 else np.ones((1, 1), complex)
            )
        )
    values |= {
        "profile": torch.from_numpy(rng.uniform(0.5, 2, 5)),
        "order": torch.from_numpy(rng.permutation(6)),
    }
    prior.load_state_dict(values)
    return prior


def dense_posterior(prior, patterns, y, noise):
    """The textbook formulas, on full covariance matrices: the mean [6, 6] and the covariance's trace."""
    rotation = np.kron(complex_of(prior.delays), complex_of(prior.tx))[:, prior.order]
    to_physical, design = (
        np.kron(np.eye(6), rotation),
        np.kron(np.c_[patterns, np.ones(len(patterns))], np.eye(6)),
    )
    basis, scores, means, traces = complex_of(prior.basis).reshape(36, -1), [], [], []
    for c, logit in enumerate(prior.logits.tolist()):
        level = (
            prior.log_diffuse[c * len(prior.log_diffuse) // len(prior.logits)]
            .detach()
            .exp()
            .numpy()
            .repeat([2, 4], 0)
        )
        factor = basis @ complex_of(prior.factors[c])
        diffuse = np.r_[np.outer(prior.profile, level[:, 0]).ravel(), level[:, 1]]
        covariance = to_physical @ (factor @ factor.conj().T + np.diag(diffuse)) @ to_physical.conj().T
        mean = to_physical @ basis @ complex_of(prior.means[c])
        seen = design @ covariance @ design.conj().T + noise * np.eye(len(design))
        gain, surprise = covariance @ design.conj().T @ np.linalg.inv(seen), y - design @ mean
        scores.append(
            logit - np.linalg.slogdet(seen)[1] - (surprise.conj() @ np.linalg.solve(seen, surprise)).real
        )
        means.append(mean + gain @ surprise)
        traces.append(np.trace(covariance - gain @ design @ covariance).real)
    shares = scipy.special.softmax(scores)
    mean = shares @ np.array(means)
    return mean.reshape(6, 6), shares @ (traces + np.linalg.norm(means - mean, axis=1) ** 2)


@pytest.mark.parametrize("n_levels", [1, 3])
def test_the_estimate_is_the_posterior_mean(n_levels):
    prior, rng = random_mixture(n_levels, 6), np.random.default_rng(1)
    patterns, observed = np.exp(7j * rng.random((3, 5))), 2 * gaussian(rng, 2, 3, 1, 3)
    found = rb.estimate_channels(patterns, observed, True, prior=prior, pilot_snr_db=3.0)
    mean, trace = dense_posterior(prior, patterns, observed.swapaxes(0, 1).ravel(), 10**-0.3)
    assert_allclose(found.cascaded.detach().transpose(0, 1).flatten(1), mean[:5], atol=1e-9)
    assert_allclose(found.h_sd.detach().flatten(), mean[5], atol=1e-9)
    assert_allclose(found.error.item(), trace / 6, rtol=1e-9 if n_levels == 1 else 0.15)


def test_parameters_are_real_and_get_gradients_in_training_mode():
    prior, rng = random_mixture(3, 6), np.random.default_rng(1)
    arguments = np.exp(7j * rng.random((3, 5))), 3 * gaussian(rng, 2, 3, 1, 3), True
    rb.estimate_channels(*arguments, prior=prior, pilot_snr_db=3.0).cascaded.abs().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in prior.parameters())
    assert not any(value.is_complex() for value in prior.state_dict().values())
    assert not rb.estimate_channels(*arguments, prior=prior.eval(), pilot_snr_db=3.0).cascaded.requires_grad


def test_linear_mmse_is_as_good_as_the_one_that_knows_the_covariance():
    rng = np.random.default_rng(0)
    root, mean = gaussian(rng, 18, 18) * 0.6 ** np.arange(18), gaussian(rng, 18)
    x = (mean + gaussian(rng, 2400, 18) @ root.T).reshape(-1, 9, 1, 2)
    channels, patterns = rb.Channels.from_cascaded(x[:, :8], x[:, 8]), np.exp(7j * rng.random((3, 8)))
    observed = rb.scenarios.observe(channels[2000:], patterns, 10.0)
    found = rb.estimate_channels(
        patterns, observed, prior=rb.priors.linear_mmse(channels[:2000]), pilot_snr_db=10.0
    )
    design = np.kron(np.c_[patterns, np.ones(3)], np.eye(2))
    seen = design @ root
    gain = root @ seen.conj().T @ np.linalg.inv(seen @ seen.conj().T + 0.1 * np.eye(6))
    best = (mean + (observed.flatten(1).numpy() - design @ mean) @ gain.T).reshape(-1, 9, 1, 2)
    ours, least = (np.linalg.norm(each - x[2000:, :8]) ** 2 for each in (found.cascaded.numpy(), best[:, :8]))
    assert ours < 1.05 * least


def benchmark_rate(prior, patterns, count=200):
    rng = np.random.default_rng(0)
    links, noise = reference_pilots.draw(count, rng), reference_pilots.pilot_noise(3)
    observed = reference_pilots.observe(links, patterns.numpy(), noise, rng).astype(np.complex64)
    found = rb.estimate_channels(
        patterns, observed, multiuser=True, prior=prior, pilot_snr_db=-10 * np.log10(noise)
    )
    solution = rb.solve(found, 105.0, bits=None, method="unfolded")
    truth = rb.Channels(*links, multiuser=True).to(torch.complex64)
    return rb.achievable_rate(
        truth, solution.precoder, solution.phi, 105.0
    ).mean(), solution.expected_rate.mean()


def test_the_shipped_prior_reaches_its_rate_from_three_patterns():
    prior = rb.priors.load("pilots")
    delivered, expected = benchmark_rate(
        prior, rb.design_pilots(rb.Panel(None), n_patterns=3, prior=prior).patterns
    )
    assert delivered > 4.75
    assert abs(expected / delivered - 1) < 0.05


def test_a_mixture_from_few_examples_beats_linear_mmse():
    examples, patterns = (
        BENCHMARK.draw(800, seed=4),
        rb.design_pilots(rb.Panel(None), 100, 10, random=True).patterns,
    )
    mixture, linear = (
        benchmark_rate(fit(examples), patterns)[0] for fit in (rb.priors.learn, rb.priors.linear_mmse)
    )
    assert mixture > 1.1 * linear > 1.1 * reference_pilots.PUBLISHED["linear MMSE"][10]


def test_a_learned_prior_uses_the_delays():
    scenario = rb.scenarios.preset("rayleigh", n_tx=1, n_rx=1, n_ris=7, n_subcarriers=32, bandwidth_hz=20e6)
    truth, patterns = scenario.draw(20), rb.design_pilots(rb.Panel(1), 7).patterns
    observed = rb.scenarios.observe(truth, patterns, 0.0)
    priors = rb.priors.learn(scenario, n_draws=300), None
    ours, plain = (rb.estimate_channels(patterns, observed, True, prior=p, pilot_snr_db=0.0) for p in priors)
    errors = [
        (each.matrix(patterns[1]) - truth.matrix(patterns[1])).abs().square().mean() for each in (ours, plain)
    ]
    assert errors[0] < 0.2 * errors[1]


@pytest.mark.parametrize("count", [4, 12])
def test_a_handful_of_examples_makes_a_humble_prior(count):
    truth, patterns = RAYLEIGH.draw(200, seed=1), rb.design_pilots(rb.Panel(None), 6, 3, random=True).patterns
    prior = rb.priors.learn(RAYLEIGH.draw(count)).train()  # which keeps it from warning
    found = rb.estimate_channels(
        patterns, rb.scenarios.observe(truth, patterns, 20.0), prior=prior, pilot_snr_db=20.0
    )
    phi = np.exp(1j * np.arange(6) ** 2)
    assert found.error.mean() > 0.3 * (found.matrix(phi) - truth.matrix(phi)).abs().square().mean()


def test_learning_is_seeded_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (rb.priors.learn(RAYLEIGH, seed, n_draws=400).state_dict() for seed in (0, 0, 1))
    assert all(first[name].equal(again[name]) for name in first)
    assert not first["log_diffuse"].equal(other["log_diffuse"])
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    "gain, shuffle, message",
    [(30.0, False, "lie far from"), (0.01, False, "vary far less"), (1.0, True, "lie far from")],
)
def test_a_prior_that_does_not_fit_warns(gain, shuffle, message):
    prior, truth = rb.priors.load("pilots"), BENCHMARK.draw(40)
    patterns = rb.design_pilots(rb.Panel(None), 100, 20, random=True).patterns
    observed = gain * rb.scenarios.observe(truth, patterns.flip(0) if shuffle else patterns, 120.0)
    with pytest.warns(UserWarning, match=message) as caught:
        rb.estimate_channels(patterns, observed, multiuser=True, prior=prior, pilot_snr_db=120.0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "panel",
    [
        rb.Panel(1, shape=(2, 3), groups="columns", stuck={4: 1}),
        rb.Panel(None, amplitude=0.7, stuck={1: 0.2j}),
    ],
)
def test_designed_patterns_are_in_the_panels_states(panel, monkeypatch):
    monkeypatch.setattr("risbf_torch.priors.design._STEPS", 10)
    prior = rb.priors.learn(RAYLEIGH, n_draws=200)
    for count in (1, 9):
        with torch.inference_mode():
            states, patterns = rb.design_pilots(panel, n_patterns=count, prior=prior)
        assert patterns.shape == (count, 6) and not patterns.requires_grad
        if panel.continuous:
            assert_allclose(patterns.abs(), np.tile([0.7, 0.2, 0.7, 0.7, 0.7, 0.7], (count, 1)))
        else:
            assert patterns.equal(panel.states[0, 0, states])
            assert states[:, [0, 2]].equal(states[:, [3, 5]]) and (states[:, 4] == 1).all()


def test_refusals_name_the_cause():
    prior, ones = random_mixture(1, 1), 1j * np.ones((2, 3, 1, 3))
    coupled = RAYLEIGH.draw(8).with_coupling(0.1 * np.eye(6))
    calls = {
        "learned for n_subcarriers=2, got n_subcarriers=1": lambda: rb.estimate_channels(
            np.ones((3, 5)), ones, prior=prior
        ),
        "learned for n_ris=5, got n_ris=4": lambda: rb.estimate_channels(
            np.ones((3, 4)), ones, True, prior=prior
        ),
        "n_taps cannot go with": lambda: rb.estimate_channels(np.ones((3, 5)), ones, True, 1, prior=prior),
        "vary with frequency": lambda: rb.estimate_channels(
            np.arange(30.0).reshape(2, 3, 5), ones, True, prior=prior
        ),
        "prior is for 5 elements, got n_ris=6": lambda: rb.design_pilots(rb.Panel(shape=(2, 3)), prior=prior),
        "source must be a scenario or Channels": lambda: rb.priors.learn("fig4"),
        "at least 4 links .* got 3": lambda: rb.priors.learn(RAYLEIGH.draw(3)),
        "at least 4 links .* got 0": lambda: rb.priors.learn(RAYLEIGH.draw(9).with_gains(torch.zeros(1))),
        "n_components must be at most the 9": lambda: rb.priors.learn(RAYLEIGH.draw(9), n_components=10),
        "mutual coupling": lambda: rb.priors.learn(coupled),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
