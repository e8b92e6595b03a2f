"""Corners in which a number could be wrong, infeasible or needlessly poor."""

import os

import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, channels, gaussian, python
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.solvers.dispatch import METHODS


def single(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [gaussian(rng, *shape).astype(np.complex64) for shape in shapes]


@pytest.mark.parametrize("seed", range(48))
def test_a_slice_of_the_soundness_sweep(seed):
    case = oracle.random_case(seed, 6, [METHODS[seed % len(METHODS)]])
    assert oracle.faults(case)[1] == []


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["exact", "unfolded", "static"])
def test_rounding_noise_is_not_counted_as_rate(method, backend):
    left, right, h_rd = single(0, (8, 8, 1), (8, 1, 4), (8, 4, 8))
    given, snr_db = rb.Channels(left @ right, h_rd), np.linspace(20, 150, 8)
    solution = rb.solve(given, snr_db, 2, 2, method, backend=backend)
    truth = oracle.user_rates(given, solution.precoder, solution.phi, snr_db)[:, 0]
    assert solution.precoder.dtype == torch.complex64
    assert_allclose(solution.rate, truth, atol=1e-3)
    assert_allclose(rb.achievable_rate(given, solution.precoder, solution.phi, snr_db), truth, atol=1e-3)
    with pytest.raises(ValueError, match="precision of complex128"):
        rb.solve(given, 300.0, 2, 2, method, backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("options", [{}, {"step_size": 1e20}, {"learnable": True}])
def test_very_weak_links_keep_the_budget_and_are_still_optimised(options, backend):
    given, model = (
        rb.Channels(*single(0, (60, 5, 2), (60, 3, 5))),
        rb.DACBPG(2, backend=backend, **options).eval(),
    )
    snr_db = np.linspace(-250, -100, 60)
    with torch.no_grad():
        solution, audible = model(given, snr_db), model(given, -50.0)
    assert (solution.precoder.abs().square().sum((-2, -1)) <= 2.0001).all()
    if "step_size" not in options:
        assert (solution.rate.numpy() * 10 ** (-snr_db / 10)).mean() >= 0.99e5 * audible.rate.mean()


@pytest.mark.parametrize("n_ris", [1, 4, 16, 64])
@pytest.mark.parametrize("n_users", [None, 3])
def test_optimising_is_never_worse_than_a_static_panel(n_ris, n_users):
    given = rb.scenarios.preset("rayleigh", n_ris=n_ris, n_tx=4, n_rx=2, n_users=n_users, gain_sd_db=15).draw(
        64
    )
    static = rb.solve(given, 0.0, 2, 1, "static").rate
    for method in ("unfolded", "search", "refinement"):
        assert (rb.solve(given, 0.0, 2, 1, method).rate >= static * (1 - 1e-5)).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("bits", "least"), [(2, 0.92), (None, 0.97)])
def test_exact_mode_leaves_the_real_axis(bits, least, backend):
    given = rb.Channels(*(hop.real for hop in single(1, (128, 16, 4), (128, 4, 16))))
    exact, search = rb.solve(given, -2.0, 4, bits, backend=backend), rb.solve(given, -2.0, 4, bits, "search")
    assert exact.rate.mean() >= least * search.rate.mean()
    assert rb.DACBPG(4, 2, step_size=0.1, n_layers=3, backend=backend)(given, -2.0).phi.imag.abs().max() == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_dead_stream_revives(backend):
    beams = np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(16)) / 16).astype(np.complex64)
    given, model = rb.Channels(beams[:, [0, 3]], beams[[0, 5]]), rb.DACBPG(2, 2, backend=backend)
    assert model(given, 10.0).rate >= 0.8 * rb.solve(given, 10.0, 2, 2, "search").rate
    for dead in ([[1, 0]] * 4, [[0.5, 0.5]] * 4, [[0, 0]] * 4):
        assert (
            model(channels(), 10.0, precoder=np.array(dead) / 2).rate >= model(channels(), 10.0).rate
        ).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_channel_of_low_rank_is_no_saddle(backend):
    left, right, h_rd = single(0, (8, 20, 1), (8, 1, 4), (8, 3, 20))
    model = rb.DACBPG(2, 2, n_layers=4, tolerance=0, backend=backend)
    assert (model(rb.Channels(left @ right, h_rd), 0.0).iterations == 4).all()


@pytest.mark.parametrize("n_users", [None, 3])
def test_more_effort_never_lowers_a_networks_rate(n_users):
    given = rb.scenarios.preset("rayleigh", n_users=n_users).draw(24)
    rates = [rb.solve(given, -21.0, 2, 1, "unfolded", effort=effort).rate for effort in (1, 2, 4, 7)]
    assert (torch.stack(rates).diff(dim=0) >= 0).all()
    assert rates[2].mean() > rates[0].mean()
    model = rb.load_pretrained(multiuser=bool(n_users), effort=4)
    assert torch.equal(model(given, -21.0).rate, rates[2])


def test_one_snr_for_each_example_is_not_silently_put_on_another_axis():
    with pytest.warns(UserWarning, match=r"snr_db \[3\].*\[3, 1\]"):
        rb.solve(channels((3, 1, 2), wideband=True), np.zeros(3), 1)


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


SMALL_KERNEL = """
import numpy
from risbf_torch.kernels.jit.compiler import Kernel

@Kernel
def double(values):
    values[0] *= 2

values = numpy.ones(1)
double("a test", values)
assert values[0] == 2
"""


def test_a_cut_cache_file_is_a_miss(tmp_path):
    (tmp_path / "small.py").write_text(SMALL_KERNEL)

    def compiles():
        done = python(tmp_path / "small.py", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        return "compiling" in done.stderr

    assert compiles()
    for suffix in ("nbc", "nbi"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        os.truncate(file, file.stat().st_size // 2)
        assert compiles()
    assert not compiles()
