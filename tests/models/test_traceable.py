"""`DACBPG.traceable`, and the rate, under torch's tracers and transforms."""

import shutil

import pytest
import torch
from helpers import python
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import risbf_torch as rb

PANEL = rb.Panel(2, shape=(4, 4), groups="rows", stuck={5: 1})


def drawn(count, n_users=None, **sizes):
    sizes = {"n_ris": 16, "n_tx": 4, "n_rx": 1 if n_users else 2} | sizes
    return rb.scenarios.preset("rician", n_users=n_users, **sizes).draw(count)


def shallow(n_users, **options):
    """A network that is quick to trace."""
    init = "multiuser" if n_users else "annealed"
    return rb.DACBPG(1 if n_users else 2, learnable=True, init=init, n_layers=1, **options).eval()


@pytest.fixture
def few_steps(monkeypatch):
    """Tracing costs as much for every step of the final precoder as for the first."""
    monkeypatch.setattr("risbf_torch.models.traceable._FEW_CLOSING_STEPS", 1)


@pytest.mark.parametrize("n_users", [None, 3])
@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ({"n_ris": 100}, {}),
        ({"n_subcarriers": 3}, {"panel": PANEL}),
        ({"direct_link": False, "n_ris": 2}, {"bits": None}),
    ],
)
def test_it_reaches_the_networks_rate_and_that_rate_is_true(n_users, sizes, options):
    given, network = drawn(16, n_users, **sizes), rb.load_pretrained(**options)
    plain = network.traceable(given.multiuser, given.wideband)
    with torch.no_grad():
        precoder, phi, states, rate = plain(given.h_sr, given.h_rd, given.h_sd, -5.0)
    solution = network(given, -5.0)
    assert rate.mean() >= 0.995 * solution.rate.mean()
    assert_allclose(rb.achievable_rate(given, precoder, phi, -5.0), rate, rtol=1e-4)
    assert (precoder.shape, phi.shape) == (solution.precoder.shape, solution.phi.shape)
    assert states is None if solution.states is None else (states == solution.states).float().mean() > 0.95


def test_it_shares_its_weights_and_takes_the_users_weights():
    given, network = drawn(16, 6), rb.load_pretrained(multiuser=True, utility="min")
    plain, weights = network.traceable(multiuser=True), torch.linspace(1, 2, 6)
    assert all(a is b for a, b in zip(plain.parameters(), network.parameters(), strict=True))
    with torch.no_grad():
        precoder, phi, _, _ = plain(*given.hops, 0.0, weights)
    ours, theirs = rb.user_rates(given, precoder, phi, 0.0), network(given, 0.0, weights=weights).user_rates
    assert (ours / weights).amin(-1).mean() >= 0.99 * (theirs / weights).amin(-1).mean()


@pytest.mark.parametrize("n_users", [None, 2])
def test_a_saved_export_takes_any_batch_and_runs_without_this_package(n_users, tmp_path, few_steps):
    plain, batch = shallow(n_users).traceable(bool(n_users)), {0: torch.export.Dim("batch")}
    example, other = ((*drawn(count, n_users).hops, torch.full((count,), -5.0)) for count in (3, 7))
    torch.export.save(
        torch.export.export(plain, example, dynamic_shapes=[batch] * 4), tmp_path / "network.pt2"
    )
    with torch.no_grad():
        torch.save((other, plain(*other)[3]), tmp_path / "case.pt")
    python(
        "-c",
        "import sys, torch\n"
        "inputs, expected = torch.load('case.pt')\n"
        "torch.testing.assert_close(torch.export.load('network.pt2').module()(*inputs)[3], expected)\n"
        "assert 'risbf_torch' not in sys.modules",
        cwd=tmp_path,
    )


@pytest.mark.parametrize(("n_users", "options"), [(None, {"panel": PANEL}), (2, {})])
def test_it_compiles_as_one_graph_and_can_be_mapped(n_users, options, few_steps):
    plain, hops = shallow(n_users, **options).traceable(bool(n_users)), drawn(3, n_users).hops
    with torch.no_grad():
        compiled = torch.compile(plain, fullgraph=True, backend="eager")(*hops, -5.0)
        mapped = torch.vmap(plain, (0, 0, 0, None))(*hops, -5.0)
        for found in (compiled, mapped):
            assert_allclose(found[3], plain(*hops, -5.0)[3], rtol=1e-4)


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_the_default_compiler_takes_users_with_one_antenna(monkeypatch):
    monkeypatch.setattr("risbf_torch.models.traceable._FEW_CLOSING_STEPS", 2)
    plain, hops = shallow(2).traceable(multiuser=True), drawn(3, 2, n_ris=70).hops
    with torch.no_grad():
        assert_allclose(
            torch.compile(plain, fullgraph=True)(*hops, -5.0)[3], plain(*hops, -5.0)[3], rtol=1e-4
        )


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits, self.most_eigh, self.complex_sums = 0, 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.waits += function.__name__.startswith(("_local_scalar_dense", "nonzero"))
        if function is torch.ops.aten.add.Tensor:
            self.complex_sums += all(torch.is_tensor(each) and each.is_complex() for each in args[:2])
        if "eigh" in function.__name__:
            self.most_eigh = max(self.most_eigh, args[0].shape[:-2].numel())
        return function(*args, **(kwargs or {}))


def test_several_users_do_not_wait_for_the_host():
    given, network = drawn(4, 2), shallow(2, backend="torch")
    with torch.no_grad(), Operations() as seen:
        network.traceable(multiuser=True)(*given.hops, 0.0)
    assert seen.waits == 0
    assert network(given.to("meta"), 0.0).rate.is_meta


@pytest.mark.parametrize("n_users", [None, 2, 6])
@pytest.mark.parametrize("options", [{}, {"bits": None}, {"panel": PANEL}])
def test_it_holds_no_complex_sum_which_inductor_cannot_always_compile(n_users, options):
    given, plain = (
        drawn(2, n_users, n_subcarriers=2),
        shallow(n_users, **options).traceable(bool(n_users), True),
    )
    plain(*given.hops, 0.0)  # works out the constants
    with Operations() as seen:
        precoder, phi, _, _ = plain(*given.hops, 0.0)
        rb.achievable_rate(given, precoder, phi, 0.0)
    assert seen.complex_sums == 0


@pytest.mark.parametrize("n_ris", [16, 128])
@pytest.mark.parametrize("effort", [1, 4])
def test_func_grad_of_the_unfolded_method_is_autograds(effort, n_ris):
    given = drawn(4, n_ris=n_ris).to(torch.complex128)

    def rate(h_sr):
        return rb.solve(given.with_parts(h_sr=h_sr), -10.0, 2, 2, "unfolded", effort=effort).rate.sum()

    tracked = given.h_sr.clone().requires_grad_()
    assert_allclose(
        torch.func.grad(rate)(given.h_sr), torch.autograd.grad(rate(tracked), tracked)[0], atol=1e-9
    )


def test_eigh_gets_batches_that_cuda_accepts():
    hops = [torch.empty(1024, 64, *shape, dtype=torch.complex64, device="meta") for shape in ((4, 2), (2, 4))]
    with torch.no_grad(), Operations() as seen:
        assert shallow(None)(rb.Channels(*hops, wideband=True), 0.0).precoder.shape == (1024, 64, 2, 2)
    assert 0 < seen.most_eigh < 2**15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "backtracking"),
        ({"learnable": True, "effort": 2}, "effort=2"),
        ({"learnable": True, "utility": "min"}, "multiuser=True"),
        ({"learnable": True, "panel": rb.Panel.star("mode_switching")}, "STAR"),
    ],
)
def test_what_cannot_be_traced_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        rb.DACBPG(1, **options).traceable()


@pytest.mark.parametrize("n_users", [None, 2])
def test_func_grad_of_a_loaded_network_is_autograds(n_users):
    given, network = drawn(2, n_users, n_ris=70), rb.load_pretrained(bits=None, multiuser=bool(n_users))
    parameters = dict(network.named_parameters())
    found = torch.func.grad(lambda p: torch.func.functional_call(network, p, (given, -10.0)).rate.sum())(
        parameters
    )
    network.train()(given, -10.0).rate.sum().backward()
    assert any(slope.any() for slope in found.values())
    for name, parameter in parameters.items():
        assert_allclose(found[name].detach(), parameter.grad, rtol=1e-3, atol=1e-5)


class Rate(torch.nn.Module):
    def __init__(self, multiuser):
        super().__init__()
        self.multiuser = multiuser

    def forward(self, h_sr, h_rd, h_sd, precoder, phi, snr_db):
        return rb.achievable_rate(
            rb.Channels(h_sr, h_rd, h_sd, multiuser=self.multiuser), precoder, phi, snr_db
        )


@pytest.mark.parametrize("n_users", [None, 2])
def test_the_rate_works_under_every_tool(n_users):
    given, rate = drawn(5, n_users), Rate(bool(n_users))
    solution = rb.solve(given, 0.0)
    inputs = (*given.hops, solution.precoder, solution.phi, torch.zeros(5))
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(rate, tuple(x[:3] for x in inputs), dynamic_shapes=[batch] * 6).module()
    for tool in (exported, torch.compile(rate, fullgraph=True, backend="eager"), torch.vmap(rate)):
        assert_allclose(tool(*inputs), solution.rate, rtol=1e-5)
    slope = torch.func.grad(
        lambda angle: rb.achievable_rate(given[0], solution.precoder[0], (1j * angle).exp(), 0.0)
    )
    angles = torch.arange(48.0).reshape(3, 16)
    assert_allclose(torch.vmap(slope)(angles), torch.stack([slope(angle) for angle in angles]), atol=1e-5)
