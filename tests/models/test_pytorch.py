"""The module inside other people's PyTorch code."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import BACKENDS, UNEVEN, channels, hops, python
from numpy.testing import assert_allclose
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.descent.steps import NormalisedStep
from risbf_torch.solvers.dispatch import METHODS


class Pipeline(nn.Module):
    def __init__(self, backend="auto"):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))
        self.solver = rb.load_pretrained(alphabet=UNEVEN, backend=backend)

    def forward(self, h_sr, h_rd, h_sd):
        return self.solver(rb.Channels(h_sr * self.gain, h_rd, h_sd), 0.0).rate * 2


INPUTS = [torch.tensor(hop) for hop in hops(dtype=np.complex64)]


@pytest.mark.parametrize("backend", BACKENDS)
def test_modes_copies_and_conversions_change_nothing(backend):
    model = Pipeline(backend).eval()
    with torch.no_grad():
        expected = model(*INPUTS)
        with torch.autocast("cpu", torch.bfloat16):
            assert torch.equal(model(*INPUTS), expected)
        for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), copy.deepcopy(model).double()):
            assert_allclose(other(*INPUTS), expected, rtol=1e-5)
        blank = Pipeline(backend).eval()
        blank.solver = rb.DACBPG(2, alphabet=UNEVEN, learnable=True, backend=backend)
        blank.load_state_dict(model.state_dict())
        assert torch.equal(blank(*INPUTS), expected)
    with torch.inference_mode():
        assert torch.equal(model(*INPUTS), expected)


@pytest.mark.parametrize("training", [False, True])
def test_under_torch_compile(training):
    model = Pipeline().train(training)
    with torch.set_grad_enabled(training):
        compiled = torch.compile(model, backend="aot_eager")(*INPUTS)
        assert_allclose(compiled.detach(), model(*INPUTS).detach(), rtol=1e-5)
    if training:
        compiled.sum().backward()
        assert model.gain.grad > 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_from_several_threads(backend, two_threads):
    model = rb.DACBPG(2, 2, backend=backend)
    problems = [channels((40,), n_ris=20 + seed % 2, seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda given: model(given, 0.0).rate, problems))
    for given, rate in zip(problems, together, strict=True):
        assert_allclose(model(given, 0.0).rate, rate)


def solve_seed(seed):
    return rb.solve(channels((70,), seed=seed), 0.0, 2).rate


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_in_data_loader_workers(context, two_threads):
    expected = [solve_seed(seed) for seed in range(4)]
    loader = DataLoader(
        range(4), None, num_workers=2, collate_fn=solve_seed, multiprocessing_context=context, timeout=120
    )
    assert all(torch.equal(*pair) for pair in zip(loader, expected, strict=True))


class Devices(TorchDispatchMode):
    """Records every operation that touches a tensor on the host."""

    def __init__(self):
        super().__init__()
        self.on_host, self.count = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in torch.utils._pytree.tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        self.count += 1
        self.on_host += [function for x in tensors if not x.is_meta]
        return result


@pytest.mark.parametrize("states", [{"bits": 1}, {"bits": 4}, {"bits": None}])
def test_the_network_never_waits_for_or_touches_the_host(states):
    """A meta tensor has no values, so any synchronisation raises."""
    model = rb.DACBPG(2, learnable=True, **states).to("meta")
    given, devices = channels((2, 3), wideband=True).to("meta"), Devices()
    for layer in model.layers:
        layer.register_forward_pre_hook(lambda *_: devices.__enter__() and None)
        layer.register_forward_hook(lambda *_: devices.__exit__(None, None, None))
    solution = model(given, 0.0, history=True)
    solution.rate.sum().backward()
    assert devices.count > 100
    assert devices.on_host == []
    assert all(value.is_meta for value in vars(solution).values() if value is not None)
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_the_cached_kernel_loads_without_scipys_linear_algebra():
    rb.solve(rb.scenarios.preset("rician").draw(1), 0.0, 2)
    solve = "import sys, risbf_torch as rb; rb.solve(rb.scenarios.preset('rician').draw(1), 0.0, 2)"
    assert python("-c", f"{solve}; print('scipy.linalg' in sys.modules)").stdout.strip() == "False"


def test_importing_is_light():
    loaded = python("-c", "import sys, risbf_torch; print(*sys.modules)").stdout.split()
    assert not {"lightning", "hydra", "matplotlib", "numba", "sionna", "scipy", "h5py"} & set(loaded)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_users", [None, 2])
def test_results_follow_the_inputs_and_not_the_default_device(method, n_users):
    given = rb.scenarios.preset("rician", n_ris=4, n_users=None if method == "pgm" else n_users).draw(2)
    panel = rb.Panel(2, groups=[0, 0, 1, 2], stuck={3: 1})
    with torch.device("meta"):
        found = [rb.solve(given, [0.0, 120.0], 2, method=method, **own) for own in ({}, {"panel": panel})]
    assert torch.equal(found[1].rate, rb.solve(given, [0.0, 120.0], 2, method=method, panel=panel).rate)
    assert all(value is None or value.device.type == "cpu" for value in vars(found[0]).values())


def test_weights_move_to_the_channels_device_before_the_loop():
    model, devices = rb.load_pretrained(), Devices()
    for layer in model.layers:
        layer.register_forward_pre_hook(lambda *_: devices.__enter__() and None)
        layer.register_forward_hook(lambda *_: devices.__exit__(None, None, None))
    assert model(channels().to("meta"), 0.0).rate.is_meta
    assert devices.count > 100
    assert devices.on_host == []
    assert not any(parameter.is_meta for parameter in model.parameters())


class Timid(NormalisedStep):
    def forward(self, *args):
        step = super().forward(*args)
        return step._replace(size=step.size / 20)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model.layers[7], "step", Timid(1.0, learnable=False)),
        lambda model: model.layers[7].step.register_forward_hook(
            lambda *x: x[2]._replace(size=x[2].size / 20)
        ),
        lambda model: model.layers[7].register_forward_hook(lambda _, inputs, output: inputs[3]),
        lambda model: setattr(model.layers[7], "forward", lambda link, objective, hull, at: at),
        lambda model: setattr(model, "layers", model.layers[:2]),
    ],
)
def test_auto_never_takes_the_kernel_where_that_would_change_the_result(change):
    given, (auto, torched) = channels(n_ris=70), (rb.load_pretrained(backend=b) for b in ("auto", "torch"))
    stock = auto(given, -15.0).relaxed
    change(auto), change(torched)
    with torch.no_grad():
        assert_allclose(auto(given, -15.0).relaxed, torched(given, -15.0).relaxed, atol=1e-6)
        assert not auto(given, -15.0).relaxed.allclose(stock)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("trace", lambda module: torch.jit.trace(module, tuple(INPUTS))),
        ("vmap", torch.vmap),
        ("export", lambda module: torch.export.export(module, tuple(INPUTS))),
    ],
)
def test_transforms_that_cannot_follow_branches_are_refused(name, transform):
    with pytest.raises(ValueError, match=name):
        transform(Pipeline().eval())(*INPUTS)


def test_channels_and_solutions_behave_like_batches():
    given = channels((5,))
    solution = rb.solve(given, 0.0, 2)
    assert len(given) == 5
    assert torch.equal(next(iter(DataLoader([given[i] for i in range(5)], 2))).h_rd, given.h_rd[:2])
    assert torch.equal(solution[..., 3].precoder, solution.precoder[3])
    narrowed = solution.to(torch.complex64)
    assert (narrowed.phi.dtype, narrowed.rate.dtype) == (torch.complex64, torch.float32)
    assert narrowed.states.dtype == torch.int64


def test_a_change_after_a_call_is_noticed():
    model, calls = rb.DACBPG(2, n_layers=3, step_size=0.3), []
    first = model(channels(), 0.0).relaxed
    model.layers[0].step.size = 0.01
    assert not model(channels(), 0.0).relaxed.allclose(first)
    model.layers[1].register_forward_hook(lambda *_: calls.append(1))
    model(channels()[0], 0.0)
    assert calls == [1]
