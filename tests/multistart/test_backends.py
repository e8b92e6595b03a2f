"""The choice between torch and the kernel."""

import os

import pytest
import torch
from helpers import channels, python

import risbf_torch as rb

WITHOUT_KERNEL = """
import warnings, risbf_torch as rb
given = rb.scenarios.preset("rician", n_ris=4).draw(2)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    rates = [rb.solve(given, -20.0, 2, method=method).rate for method in ("exact", "refinement", "exact")]
assert rates[0].equal(rb.solve(given, -20.0, 2, backend="torch").rate)
print(len(caught), caught[0].message)
try:
    rb.solve(given, -20.0, 2, backend="numba")
except ValueError as error:
    print(error)
"""


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT", "needs an older NumPy"])
def test_without_numba_auto_uses_torch_with_one_warning(cause, tmp_path):
    (tmp_path / "numba.py").write_text(f"raise ImportError({cause!r})")
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | ({cause: "1"} if cause.isupper() else {"PYTHONPATH": paths})
    warning, refusal = python("-c", WITHOUT_KERNEL, env=environment).stdout.splitlines()
    assert warning.startswith("1 ")
    assert cause in warning
    assert cause in refusal


def test_a_kernel_that_does_not_compile_gives_way_to_torch(monkeypatch):
    from risbf_torch.kernels import loop, run
    from risbf_torch.multistart import shortcut

    def fail(*_):
        raise AttributeError("no such attribute in this Numba")

    monkeypatch.setattr(loop.descend, "_ready", {})
    monkeypatch.setattr(loop.descend, "_compile", fail)
    monkeypatch.setattr(run, "_failures", {})
    monkeypatch.setattr(shortcut, "_prepared", {})
    with pytest.warns(RuntimeWarning, match="does not compile.*this Numba"):
        found = rb.solve(channels(()), 0.0, 2)
    assert found.rate.equal(rb.solve(channels(()), 0.0, 2, backend="torch").rate)
    with pytest.raises(ValueError, match="does not compile"):
        rb.solve(channels(()), 0.0, 2, backend="numba")


@pytest.mark.parametrize(
    "change", ["in place", "through data", "replaced", "a buffer", "to double", "a plain number"]
)
def test_the_kernel_sees_each_change_of_a_networks_numbers(change):
    given, network = channels(), rb.load_pretrained(bits=2, n_streams=2).requires_grad_(False)
    before, layer = network(given, 0.0).relaxed, network.layers[-1]
    if change == "to double":
        network.double()
    if change == "replaced":
        layer.step.log_size = torch.nn.Parameter(layer.step.log_size - 5, requires_grad=False)
    elif change == "a buffer":
        frozen = layer.step.log_size - 5
        del layer.step.log_size
        layer.step.register_buffer("log_size", frozen)
    elif change == "a plain number":
        network.layers[0].boost *= 0.01
    else:
        (layer.step.log_size if change == "in place" else layer.step.log_size.data).sub_(5)
    after = network(given, 0.0).relaxed
    network.backend = "torch"
    assert not torch.equal(after, before)
    torch.testing.assert_close(after, network(given, 0.0).relaxed, atol=1e-5, rtol=0)
