"""Several users' answers where they are hard to find: at a high SNR, with many streams, and on flat bands."""

import signal
import sys
import time

import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb
from benchmarks import quality
from risbf_torch.kernels.jit.compiler import Kernel
from risbf_torch.multistart import subspace
from risbf_torch.solvers import search

METHODS = ["exact", "unfolded", "search"]


def worst_user(solution):
    return solution.user_rates.amin(-1).mean()


@pytest.mark.parametrize("seed", [0, 2, 4, 9, 10, 14, 17])
def test_a_slice_of_the_quality_sweep(seed):
    assert list(quality.faults(quality.random_case(seed), ("exact", "unfolded"))) == []


@pytest.mark.parametrize("method", METHODS[:2])
def test_with_more_streams_than_antennas_each_antenna_gains_its_bits_from_more_power(method):
    given = rb.scenarios.preset("rayleigh", n_users=4).draw(3)
    low, high = (rb.solve(given, snr_db, 4, method=method).rate.mean() for snr_db in (10.0, 40.0))
    assert high - low >= 0.97 * 8 * np.log2(1000)
    assert high >= 1.02 * rb.solve(given, 40.0, 4, method="static").rate.mean()


@pytest.mark.parametrize("utility", ["min", "log"])
@pytest.mark.parametrize("method", [*METHODS, "static"])
def test_users_share_out_the_subcarriers_of_a_flat_channel(method, utility):
    rng = np.random.default_rng(0)
    h_sr, h_rd = gaussian(rng, 1, 16, 1).repeat(2, 0), gaussian(rng, 1, 2, 1, 16).repeat(2, 0) / 4
    solution = rb.solve(rb.Channels(h_sr, h_rd, None, True, True), 30.0, method=method, utility=utility)
    one_each = np.log2(1 + 1000 * abs((h_rd[0, :, 0] * solution.phi.numpy()) @ h_sr[0, :, 0]) ** 2) / 2
    assert worst_user(solution) >= 0.99 * one_each.min()


@pytest.mark.parametrize("backend", BACKENDS)
def test_of_two_equal_users_only_one_is_served(backend):
    one = rb.scenarios.preset("rayleigh", n_rx=1, n_ris=70).draw(2)
    twins = (hop[:, None].expand(-1, 2, -1, -1) for hop in (one.h_rd, one.h_sd))
    solution = rb.solve(rb.Channels(one.h_sr, *twins, multiuser=True), -10.0, backend=backend)
    assert_allclose(solution.rate, rb.precode(one, solution.phi, -10.0).rate, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_user_who_starts_with_no_signal_is_served(method):
    """Each line drives two elements, of which a state lights one. Each user sees only one of the two."""
    drawn = rb.scenarios.preset("rayleigh", n_ris=16, n_users=2, n_rx=1, direct_link=False).draw(4)
    sides = torch.eye(2).repeat_interleave(16, 1)[:, None]
    given = rb.Channels(drawn.h_sr.repeat(1, 2, 1), drawn.h_rd.repeat(1, 1, 1, 2) * sides, multiuser=True)
    states = np.repeat([[1, -1, 0, 0], [0, 0, 1, -1]], 16, 0).astype(complex)
    panel = rb.Panel(states=states, groups=np.tile(np.arange(16), 2))
    ours, best = (rb.solve(given, 0.0, method=m, panel=panel, utility="min") for m in (method, "search"))
    assert worst_user(ours) >= 0.9 * worst_user(best)


def test_under_min_more_bits_help_and_the_network_is_near_exact_mode():
    given = rb.scenarios.preset("fig4", n_users=8, n_rx=1).draw(8, seed=3)
    exact = [worst_user(rb.solve(given, 120.0, bits=bits, utility="min")) for bits in (1, 2, 5)]
    assert exact == sorted(exact)
    assert worst_user(rb.solve(given, 120.0, method="unfolded", utility="min")) >= 0.94 * exact[0]


@pytest.mark.parametrize(("n_rx", "utility"), [(1, "sum"), (2, "log")])
def test_the_receiver_for_many_users_is_the_plain_one(n_rx, utility):
    """The kernel changes its form beyond four streams for each antenna, and torch does not."""
    given = rb.scenarios.preset("rayleigh", n_users=9, n_tx=2, n_rx=n_rx, n_ris=12, n_subcarriers=2)
    given = given.draw(2, dtype=torch.complex128)
    kernel, plain = (
        rb.DACBPG(n_rx, n_layers=4, utility=utility, backend=b)(given, -8.0) for b in BACKENDS[::-1]
    )
    assert_allclose(kernel.relaxed, plain.relaxed, atol=1e-7)
    assert_allclose(kernel.user_rates, plain.user_rates, atol=1e-4)


def rays_and_rich_scattering(n_users):
    """Two channels of a few rays, around two whose scattering fills every direction."""
    sizes = {"n_users": n_users, "n_tx": 32, "n_rx": 1 if n_users else 16, "n_ris": 128, "direct_link": False}
    rays = rb.scenarios.preset("fig4", **sizes).draw(2)
    rich = rb.scenarios.preset("rician", **sizes, rice_factor=30.0, gain_sr_db=-85, gain_rd_db=-70).draw(2)
    return rb.Channels.cat([rays[:1], rich, rays[1:]])


@pytest.mark.parametrize(
    ("method", "backend"), [("search", "numba"), ("unfolded", "torch"), ("exact", "torch")]
)
def test_solving_within_the_row_space_loses_nothing(method, backend, monkeypatch):
    given, reduced, in_groups = rays_and_rich_scattering(3), [], subspace.in_groups

    def watched(chosen, *solvers):
        reduced.append(chosen.tolist())
        return in_groups(chosen, *solvers)

    def solve():
        return rb.solve(given, 135.0, 1, 2, method, backend=backend)

    monkeypatch.setattr(subspace, "in_groups", watched)
    fast = solve()
    assert reduced == [[True, False, False, True]]
    assert_allclose(fast.rate, oracle.user_rates(given, fast.precoder, fast.phi, 135.0).sum(-1), rtol=1e-4)
    monkeypatch.setattr(subspace, "_LEAST_PATHS", 10**9)
    assert fast.rate.mean() >= 0.997 * solve().rate.mean()


def test_the_shorter_search_is_only_for_a_few_rays_and_loses_next_to_nothing(monkeypatch):
    given = rays_and_rich_scattering(None)
    short = rb.solve(given, 115.0, 2, 2, "search")
    monkeypatch.setattr(search, "LARGE_PANEL", 10**9)
    full = rb.solve(given, 115.0, 2, 2, "search")
    assert torch.equal(short.precoder[1:3], full.precoder[1:3])
    assert (short.iterations < full.iterations).tolist() == [True, False, False, True]
    assert_allclose(short.rate, full.rate, rtol=1e-3)


@pytest.mark.parametrize("bits", [2, None])
@pytest.mark.parametrize("n_users", [None, 3])
@pytest.mark.parametrize("learnable", [False, True])
def test_tracking_one_channel_is_as_in_a_batch(bits, n_users, learnable, monkeypatch):
    given = rb.scenarios.preset("rician", n_users=n_users, n_ris=70).draw(2, dtype=torch.complex128)
    model = rb.DACBPG(1, bits, learnable=learnable).eval()
    options = {"weights": [1, 2.0, 0.5]} if n_users else {}
    before = rb.solve(given[[1, 0]], -15.0, 1, 3)
    together = model(given, -15.0, start=before, **options)
    monkeypatch.setattr("risbf_torch.models.dacbpg.solve_batch", None)  # so the short path must serve
    alone = model(given[1], np.float64(-15.0), start=before[1].phi, **options)
    for name, value in vars(together[1]).items():
        assert getattr(alone, name) is None if value is None else getattr(alone, name).shape == value.shape
        if value is not None:
            assert_allclose(getattr(alone, name), value, atol=1e-6, err_msg=name)


def is_kernel_running():
    return any(frame.f_code is Kernel.__call__.__code__ for frame in sys._current_frames().values())


def test_ctrl_c_stops_the_kernel_within_a_channel():
    given = rb.scenarios.preset("rayleigh", n_users=4, n_rx=1, n_subcarriers=1500).draw(1)
    rb.solve(given.with_parts(**{name: hop[:, :2] for name, hop in given.parts.items()}), 0.0)  # compiles
    endless = rb.DACBPG(1, n_layers=20_000, tolerance=0)
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, 1.0)
    try:
        with pytest.raises(KeyboardInterrupt):
            endless(given, 0.0)
    finally:
        signal.signal(signal.SIGPROF, before)
    # All of its layers would take minutes.
    for _ in range(200):
        time.sleep(0.05 * is_kernel_running())
    assert not is_kernel_running()
