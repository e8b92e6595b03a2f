"""The iteration, against the NumPy reference, against autograd, and back end against back end."""

import numpy as np
import pytest
import reference
import torch
from helpers import BACKENDS, UNEVEN, channels, gaussian, hops, stacked
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.core.numerics import project_simplex
from risbf_torch.descent.blocks import PrecoderBlock, SurfaceBlock
from risbf_torch.problem.arguments import checked_batch


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("step_size", [0.3, None])
@pytest.mark.parametrize("name", ["fig3-256-2bit", "fig4-16-1bit", "rayleigh-100-2bit"])
def test_twelve_iterations_match_the_reference(name, step_size, backend):
    row = reference.ROWS[name]
    links = row.links(3, seed=5)
    first = np.linalg.qr(gaussian(np.random.default_rng(0), 3, links[0][0].shape[1], row.n_streams))[0]
    model = rb.DACBPG(row.n_streams, row.bits, n_layers=12, step_size=step_size, tolerance=0, backend=backend)
    ours = model(stacked(links, complex), row.snr_db, precoder=first)
    for i, link in enumerate(links):
        theirs = reference.dacbpg(link, row.snr_db, row.n_streams, row.bits, 12, step_size, first[i])
        for field in ("precoder", "relaxed", "phi", "rate"):
            assert_allclose(getattr(ours, field)[i], getattr(theirs, field), rtol=0, atol=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_default_first_precoder_is_the_references(backend):
    link = hops(lead=())
    ours = rb.DACBPG(2, 3, n_layers=12, step_size=0.3, backend=backend)(rb.Channels(*link), 0.0)
    assert_allclose(ours.relaxed, reference.dacbpg(link, 0.0, 2, 3, 12, 0.3).relaxed, atol=1e-8)


@pytest.mark.parametrize("panel", [rb.Panel(2), rb.Panel(None), rb.Panel(states=UNEVEN)])
def test_closed_form_gradients_agree_with_autograd(panel):
    basis = torch.tensor([1, 1j]) if panel.continuous else panel.states.flatten()
    given = channels((2, 3), wideband=True)
    rng = np.random.default_rng(1)
    precoder = torch.tensor(gaussian(rng, 2, 3, 4, 2), requires_grad=True)
    weights = torch.tensor(rng.random((2, len(basis), 9)), requires_grad=True)
    phi = (weights * basis[:, None]).sum(1)
    signal = (given.h_sd + (given.h_rd * phi[:, None, None]) @ given.h_sr) @ precoder
    nats = torch.logdet(torch.eye(2) + 10**0.3 / 2 * signal.mH @ signal).real
    in_precoder, in_weights = torch.autograd.grad(nats.sum(), [precoder, weights])

    problem = checked_batch(given, 3.0, 2, panel).problem(slice(0, 2))
    beams = problem.link.beams(precoder.detach().mT)
    block = PrecoderBlock.at(problem.link, problem.objective, beams, problem.link.at(phi.detach()[:, None]))
    assert_allclose(2 * block.gradient[..., :4].mT, in_precoder, atol=1e-10)
    block = SurfaceBlock.at(problem.link, problem.objective, problem.relaxation, beams, weights.detach())
    # The simplex ignores a shift of all of an element's weights.
    expected = in_weights if panel.continuous else in_weights - in_weights.mean(1, keepdim=True)
    assert_allclose(block.gradient, expected / 3, atol=1e-10)


@pytest.mark.parametrize("n_states", [2, 3, 8, 9, 256])
@pytest.mark.parametrize("wants_gradient", [False, True])
def test_simplex_projection_matches_the_reference(n_states, wants_gradient):
    x = np.random.default_rng(n_states).standard_normal((n_states, 50)) * np.logspace(-3, 3, 50)
    ours = project_simplex(torch.tensor(x, requires_grad=wants_gradient)).detach()
    assert_allclose(ours.T, reference.project_simplex(x.T), atol=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_the_back_ends_agree(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n_tx, n_rx, wideband = pick(1, 2, 5, 17), pick(1, 3, 9), pick(False, True)
    given = channels(
        (2, 3) if wideband else (2,), n_tx, pick(10, 16, 33), n_rx, pick(True, False), seed, wideband=wideband
    )
    settings = {
        "n_streams": int(rng.integers(min(n_tx, n_rx, 5))) + 1,
        "n_layers": 6,
        "start": pick("static", "hadamard", "random", "spectral"),
        "extrapolation": pick(True, False),
        **pick({"bits": 1}, {"bits": 3, "amplitude": 0.7}, {"bits": 8}, {"bits": None}, {"alphabet": UNEVEN}),
        **pick({"step_size": 0.1}, {"tolerance": 1e-2}, {"learnable": True}),
    }
    model = rb.DACBPG(**settings).eval().requires_grad_(False)
    for parameter in model.parameters():
        parameter += torch.tensor(rng.uniform(-0.3, 0.3, 2))
    kernel = model(given, -5.0, history=True)
    model.backend = "torch"
    batched = model(given, -5.0, history=True)
    for field in ("relaxed", "phi", "rate", "history", "iterations", "precoder"):
        assert_allclose(getattr(kernel, field), getattr(batched, field), atol=1e-6, err_msg=field)


@pytest.mark.parametrize("backend", BACKENDS)
def test_history_is_the_rate_of_stopping_there(backend):
    given = channels()
    whole = rb.DACBPG(2, 2, n_layers=5, backend=backend)(given, 0.0, history=True)
    assert whole.history.shape == (3, 6)
    for depth in range(1, 6):
        stopped = rb.DACBPG(2, 2, n_layers=depth, backend=backend)(given, 0.0)
        assert_allclose(whole.history[:, depth], stopped.rate)
        assert stopped.history is None


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_channel_stops_for_itself(backend):
    solution = rb.DACBPG(2, 2, backend=backend)(channels((16,), n_ris=30), 0.0)
    assert len(solution.iterations.unique()) > 3
    assert solution.iterations.float().median() < 30


@pytest.mark.parametrize("backend", BACKENDS)
def test_tracking_from_an_earlier_solution(backend):
    given, model = channels((16,), n_ris=30), rb.DACBPG(2, 2, backend=backend)
    best = rb.solve(given, 0.0, 2, 2, "search")
    for start in (best, best.states, best.phi.numpy()):
        again = model(given, 0.0, start=start, precoder=best.precoder)
        assert again.rate.mean() >= best.rate.mean() * 0.999
        assert again.iterations.float().mean() < 5


def test_exact_mode_has_no_parameters_and_each_kind_can_be_learned_alone():
    kinds = (False, "step", "extrapolation", "annealing", ["step", "annealing"], True)
    counts = [sum(p.numel() for p in rb.DACBPG(2, n_layers=8, learnable=kind).parameters()) for kind in kinds]
    assert counts == [0, 16, 16, 16, 32, 48]
    assert_allclose(rb.DACBPG(2, n_layers=3, step_size=0.3).schedule()[:, 2], [0, 1 / 4, 2 / 5])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("sine", [0.5, 1.0])
def test_exact_mode_leaves_a_start_that_is_a_null(sine, dtype, backend):
    # Lines of sight on the DFT grid: the static panel cancels itself, and 2 bits can align every path.
    steering = np.exp(1j * np.pi * sine * np.arange(64)).round(12)
    given = rb.Channels(np.ones((64, 4), dtype), np.outer(np.ones(2), steering).astype(dtype))
    rate = rb.DACBPG(1, 2, backend=backend)(given, -20.0).rate
    assert float(rate) == pytest.approx(np.log2(1 + 0.01 * 4 * 2 * 64**2), abs=1e-4)
