"""Derivatives through the rates and the solvers."""

import numpy as np
import pytest
import torch
from helpers import UNEVEN, channels, gaussian, hops
from torch.autograd import forward_ad

import risbf_torch as rb
from risbf_torch.kernels import run


def leaves(*args, **kwargs):
    return [torch.tensor(hop, requires_grad=True) for hop in hops(*args, **kwargs)]


@pytest.mark.parametrize("wideband", [False, True])
def test_gradcheck_of_the_rate(wideband):
    rng = np.random.default_rng(0)
    others = (gaussian(rng, 2, 2, 2), gaussian(rng, 3), np.array(3.0))
    inputs = leaves((2,), 2, 3, 2) + [torch.tensor(value, requires_grad=True) for value in others]
    assert torch.autograd.gradcheck(
        lambda *x: rb.achievable_rate(rb.Channels(*x[:3], wideband), *x[3:]), inputs
    )


@pytest.mark.parametrize("states", [{"bits": 1}, {"bits": 2}, {"bits": None}, {"alphabet": UNEVEN}])
@pytest.mark.parametrize("wideband", [False, True])
def test_gradcheck_of_a_shallow_networks_relaxed_output(states, wideband):
    model = rb.DACBPG(2, n_layers=2, step_size=0.1, learnable=True, **states).double()
    names = [name for name, _ in model.named_parameters()]

    def relaxed(*x):
        given = rb.Channels(*x[:3], wideband)
        return torch.func.functional_call(model, dict(zip(names, x[3:], strict=True)), (given, 0.0)).relaxed

    assert torch.autograd.gradcheck(relaxed, [*leaves((2,), 3, 4, 2), *model.parameters()], fast_mode=True)


@pytest.mark.parametrize("kind", ["full", "rank one", "zero"])
@pytest.mark.parametrize("bits", [1, 2, None])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_every_parameter_and_channel_gets_a_finite_gradient(kind, bits, dtype):
    parts = hops((8,), n_ris=40, direct=False, dtype=dtype)
    if kind != "full":
        parts = [hop[..., :1] * hop[..., :1, :] * (kind != "zero") for hop in parts]
    inputs = [torch.tensor(1e-4 * hop, requires_grad=True) for hop in parts]
    model = rb.DACBPG(2, bits, learnable=True)
    model(rb.Channels(*inputs), 150.0).rate.sum().backward()
    for value in (*inputs, *model.parameters()):
        assert value.grad.isfinite().all()
        assert kind != "full" or value.grad.any()


@pytest.mark.parametrize("method", ["exact", "unfolded", "static"])
def test_gradients_reach_the_channels_through_solve(method):
    inputs = leaves()
    with torch.inference_mode():
        rb.solve(channels(), 0.0, 3, method=method)
    rate = rb.solve(rb.Channels(*inputs), 0.0, 3, method=method).rate.sum()
    direction = torch.autograd.grad(rate, inputs)
    moved = rb.Channels(*(hop + 1e-4 * change for hop, change in zip(inputs, direction, strict=True)))
    assert rb.solve(moved, 0.0, 3, method=method).rate.sum() > rate


def test_auto_takes_the_kernel_exactly_when_no_gradient_is_wanted(monkeypatch):
    calls, iterate = [], run.descend
    monkeypatch.setattr(run, "descend", lambda *args: calls.append(1) or iterate(*args))

    def on_kernel(model, given):
        calls.clear()
        model(given, 0.0)
        return bool(calls)

    assert on_kernel(rb.DACBPG(2), channels())
    assert on_kernel(rb.load_pretrained(), channels())
    assert not on_kernel(rb.load_pretrained().train(), channels())
    assert not on_kernel(rb.load_pretrained(), rb.Channels(*leaves()))
    with torch.no_grad():
        assert on_kernel(rb.load_pretrained().train(), rb.Channels(*leaves()))
    with pytest.raises(ValueError, match="gives no gradients"):
        rb.DACBPG(2, backend="numba")(rb.Channels(*leaves()), 0.0)


@pytest.mark.parametrize("n_ris", [2, 8, 32])
@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("shipped", [False, True])
def test_a_loss_on_discrete_phi_reaches_the_channels_and_the_weights(n_ris, bits, shipped):
    inputs = leaves((32,), n_ris=n_ris, dtype=np.complex64)
    model = rb.load_pretrained(bits).train() if shipped else rb.DACBPG(2, bits)
    solution = model(rb.Channels(*inputs), 0.0)
    assert torch.equal(solution.phi, rb.Panel(bits).states.flatten().to(torch.complex64)[solution.states])
    (solution.phi * torch.tensor(gaussian(np.random.default_rng(0), 32, n_ris))).real.sum().backward()
    assert inputs[0].grad.isfinite().all()
    assert inputs[0].grad.flatten(1).any(1).float().mean() >= 0.9
    assert not shipped or model.layers[-1].step.log_size.grad.all()


def test_the_history_carries_a_gradient():
    model = rb.DACBPG(2, n_layers=3, learnable=True)
    model(channels(), 0.0, history=True).history[:, 1].sum().backward()
    assert model.layers[0].step.log_size.grad.all()


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("alone", [False, True])
def test_forward_mode_is_refused(backend, alone):
    h_sr, *rest = (hop[0] if alone else hop for hop in map(torch.tensor, hops()))

    def rate(h_sr):
        return rb.solve(rb.Channels(h_sr, *rest), 0.0, 2, backend=backend).rate

    rate(h_sr)
    with forward_ad.dual_level(), pytest.raises(ValueError, match="forward-mode"):
        rate(forward_ad.make_dual(h_sr, h_sr.flip(-1)))
    with pytest.raises(ValueError, match="forward-mode"):
        torch.func.jvp(rate, (h_sr,), (h_sr.flip(-1),))


def test_exact_results_from_torch_can_enter_a_graph():
    solution = rb.DACBPG(2, backend="torch")(channels(), 0.0)
    assert not any(value.is_inference() for value in vars(solution).values() if value is not None)
