"""The coupled link, and the solvers on it."""

import numpy as np
import pytest
import reference_coupling
import surfaces
import torch
from helpers import UNEVEN
from numpy.testing import assert_allclose
from oracle import gaussian
from surfaces import coupled, drawn

import risbf_torch as rb
from risbf_torch.problem.arguments import checked_batch

GROUPS = [2, 0, 2, 1, 2, 1, 0]
VARYING = 0.9 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 7, 3)))
PANELS = {
    "groups": rb.Panel(bits=2, groups=GROUPS),
    "stuck": rb.Panel(states=UNEVEN, groups=GROUPS, stuck={0: 1, 5: 2}),
    "varying": rb.Panel(states=VARYING, groups=GROUPS, stuck={3: 0}),
    "all stuck": rb.Panel(groups=[0] * 7, stuck=dict.fromkeys(range(7), 1)),
}


def link_and_beams(n_users):
    given = coupled((2, 2), n_users=n_users, n_subcarriers=2)
    link = checked_batch(given, 0.0, 1, rb.Panel()).problem(slice(None)).link
    rng = np.random.default_rng(0)
    precoder = torch.from_numpy(gaussian(rng, 2, 2, n_users, link.n_in)).requires_grad_()
    return link, precoder, torch.from_numpy(0.8 * np.exp(6j * rng.random((2, 1, 5))))


@pytest.mark.parametrize("n_users", [1, 3])
def test_the_links_gradients_are_autograds(n_users):
    link, precoder, phi = link_and_beams(n_users)
    ris, beams = link.at(phi.requires_grad_()), link.beams(precoder)
    signal = ris.signal(beams)
    expected = torch.autograd.grad(signal.abs().square().sum() / 2, (precoder, phi))
    with torch.no_grad():
        found = ris.precoder_gradient(signal), 2 * ris.phi_gradient(signal, beams, False)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 1e-10


@torch.no_grad()
def test_a_sweep_agrees_with_a_new_factorisation_after_each_change():
    link, precoder, phi = link_and_beams(3)
    beams = link.beams(precoder)
    sweep, phi = link.at(phi).sweep(beams), phi.clone()
    for paths in (slice(0, 2), slice(2, 3), slice(3, 5)):
        options = torch.tensor([0, 0.7j, -1], dtype=phi.dtype)[:, None, None].expand(-1, 1, 5)[..., paths]
        tried, choice = sweep.signals(paths, options), torch.tensor([1, 2])
        sweep.accept(choice)
        phi[..., paths] = options[choice]
        assert_allclose(tried[[0, 1], choice], link.at(phi).signal(beams), atol=1e-12)


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize("method", ["exhaustive", "search"])
def test_the_optimum_is_that_of_brute_force(name, method):
    given = coupled((2,) if name == "groups" else (), n_ris=7, n_subcarriers=2, direct=name != "stuck")
    solution = rb.solve(
        given, 0.0, method=method, panel=PANELS[name], effort=1 if method == "search" else None
    )
    assert_allclose(solution.rate, surfaces.best_rate(given, PANELS[name], 0.0), rtol=1e-9)
    expected = surfaces.coefficients(PANELS[name], solution.states)
    assert_allclose(solution.phi.flatten(), expected.ravel(), atol=1e-12)


@pytest.mark.parametrize("n_users", [0, 2])
@pytest.mark.parametrize("method", ["exact", "unfolded", "refinement", "hadamard", "random", "no_ris"])
def test_each_method_reports_the_rate_of_the_reference(method, n_users):
    given = coupled((2, 1), n_ris=7, n_users=n_users, n_subcarriers=2).to(torch.complex64)
    solution = rb.solve(given, [0.0, 10.0], method=method, panel=PANELS["varying"])
    assert_allclose(solution.rate, surfaces.user_rates(given, solution, [0.0, 10.0]).sum(-1), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "n_users"), [("exact", 0), ("refinement", 0), ("unfolded", 0), ("unfolded", 2)]
)
def test_zero_coupling_gives_the_uncoupled_solution(method, n_users):
    plain = drawn(n_ris=9, n_users=n_users)
    both = (plain, plain.with_coupling(np.zeros((9, 9))))
    first, second = (rb.solve(c, 0.0, bits=2, method=method, backend="torch") for c in both)
    assert_allclose(first.relaxed, second.relaxed, atol=1e-6)
    assert_allclose(first.rate, second.rate, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "element_wise"), [("mimo-quarter-2bit", 10.566), ("users-quarter-2bit", 25.092)]
)
def test_unfolded_is_level_with_the_element_wise_search(name, element_wise):
    row = reference_coupling.ROWS[name]
    hops = map(np.stack, zip(*row.links(30, seed=1), strict=True))
    given = rb.Channels(*hops, multiuser=True, coupling=row.coupling).to(torch.complex64)
    assert rb.solve(given, row.snr_db, row.n_streams, row.bits, "unfolded").rate.mean() > 0.995 * element_wise


def test_a_channels_result_does_not_depend_on_the_coupling_of_the_others():
    given = coupled((3,), count=3, n_ris=9)
    given = given.with_coupling(given.coupling * torch.tensor([0, 1, 0])[:, None, None])
    together = rb.solve(given, 0.0, bits=2, method="unfolded")
    for one, solution in zip(given, together, strict=True):
        assert_allclose(rb.solve(one, 0.0, bits=2, method="unfolded").relaxed, solution.relaxed, atol=1e-9)


def test_one_coupled_channel_is_not_solved_as_an_uncoupled_one_of_its_shape():
    given = coupled(count=1)
    rb.solve(given.with_coupling(None), 0.0)
    solution = rb.solve(given, 0.0)
    assert_allclose(solution.rate, surfaces.user_rates(given, solution, 0.0)[:, 0])


def test_a_strong_estimate_is_solved_with_its_coupling():
    given = coupled().to(torch.complex64).with_error(1e-12)
    solution = rb.solve(given, 95.0, 2, bits=None, history=True)
    assert_allclose(solution.rate, surfaces.user_rates(given, solution, 95.0)[:, 0], rtol=1e-6)
    assert_allclose(solution.history[:, -1], solution.expected_rate)
    assert (solution.expected_rate < solution.rate).all()


def test_a_networks_rate_has_the_right_gradient_in_the_coupling():
    given = coupled(count=1, n_ris=3)
    model = rb.DACBPG(1, None, n_layers=2, step_size=0.3)
    coupling = given.coupling.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda s: model(given.with_coupling(s), 0.0).rate, [coupling])


def test_a_shared_coupling_is_not_repeated_for_the_batch():
    batch = checked_batch(coupled(count=50, n_ris=7, n_subcarriers=2), 0.0, 1, PANELS["stuck"])
    assert batch.hops[-1].shape == batch.flattened(torch.complex128).hops[-1].shape == (1, 5, 5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "pgm"}, "method='pgm'.*coupling"),
        ({"method": "alternating"}, "method='alternating'.*coupling"),
        ({"method": "zero_forcing"}, "method='zero_forcing'.*coupling"),
        ({"backend": "numba"}, "backend='numba' cannot solve coupled"),
        ({"method": "exhaustive", "bits": 5}, r"2\^20"),
        ({"amplitude": 1.5}, "more power than they take.*1.5"),
        ({"bits": None, "amplitude": 1.5}, "more power than they take.*1.5"),
        ({"panel": rb.Panel.star()}, "transmission cannot go with coupling"),
    ],
)
def test_what_cannot_solve_coupled_channels_refuses_by_name(arguments, words):
    with pytest.raises(ValueError, match=words):
        rb.solve(coupled(), 0.0, **arguments)
