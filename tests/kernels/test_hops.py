"""The kernel multiplies by the factors of a hop of low rank, and that must change no result."""

import warnings

import numpy as np
import oracle
import pytest
import torch
from helpers import gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.kernels import run, workspace
from risbf_torch.problem.arguments import checked_batch
from risbf_torch.problem.schedule import FIXED_RIS, Start


def rays(rng, lead, rows, columns, rank):
    return gaussian(rng, *lead, rows, rank) @ gaussian(rng, *lead, rank, columns) / rank**0.5


def link(rank, n_tx=37, n_ris=135, n_rx=5, n_users=None, n_subcarriers=None, direct=True, seed=0):
    """Three channels, whose sizes fill no whole vector. Both hops have at most this `rank`."""
    rng, lead = np.random.default_rng(seed), (3, *[n_subcarriers] * bool(n_subcarriers))
    users = (*lead, *[n_users] * bool(n_users))
    h_sr, h_rd = rays(rng, lead, n_ris, n_tx, rank), rays(rng, users, n_rx, n_ris, rank) / n_ris**0.5
    h_sd = gaussian(rng, *users, n_rx, n_tx) if direct else None
    return rb.Channels(h_sr, h_rd, h_sd, wideband=bool(n_subcarriers), multiuser=bool(n_users))


def has_few_rays(channels):
    batch = checked_batch(channels, -10.0, 1, rb.Panel(1))
    assert run.prepare(batch) is None
    return run.descend(batch, FIXED_RIS, Start(batch.relaxation.static)).few_rays.tolist()


def rate_error(channels, solution, snr_db):
    return abs(
        solution.rate.numpy() - oracle.user_rates(channels, solution.precoder, solution.phi, snr_db).sum(-1)
    )


LAYOUTS = {
    "one user": {},
    "no direct link": {"direct": False},
    "a large receiver": {"n_tx": 3, "n_rx": 40},
    "two large arrays": {"n_rx": 33},
    "wideband": {"n_subcarriers": 3},
    "several users": {"n_users": 3, "n_rx": 2},
    "several users, wideband": {"n_users": 2, "n_rx": 2, "n_subcarriers": 2},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("learnable", [False, True])
def test_the_layers_match_torch_which_uses_no_factors(layout, learnable):
    given = link(7, **LAYOUTS[layout])
    assert all(has_few_rays(given))
    # A gradient keeps torch from reducing the channels in any way.
    tracked = given.with_parts(h_sr=given.h_sr.clone().requires_grad_())
    options = {"n_streams": 2, "bits": 2, "n_layers": 4, "learnable": learnable}
    kernel = rb.DACBPG(**options, backend="numba").eval()(given, -12.0)
    plain = rb.DACBPG(**options, backend="torch").eval()(tracked, -12.0)
    assert_allclose(kernel.relaxed, plain.relaxed.detach(), atol=1e-7)
    assert_allclose(kernel.rate, plain.rate.detach(), rtol=1e-5)
    assert rate_error(given, kernel, -12.0).max() < 1e-9


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_only_a_low_rank_gets_factors(dtype):
    ranks = {1: True, 11: True, 18: True, 19: False, 100: False}  # up to half of the 37 antennas
    assert {rank: set(has_few_rays(link(rank).to(dtype))) for rank in ranks} == {
        rank: {found} for rank, found in ranks.items()
    }
    assert not any(has_few_rays(link(2, n_tx=8).to(dtype)))


@pytest.mark.parametrize("n_users", [None, 2])
@pytest.mark.parametrize(
    "extra", ["one entry", "one element", "one antenna", "a weak ray", "weak scattering"]
)
def test_nothing_beside_the_rays_is_missed(extra, n_users):
    """The second stream lives on that alone, and at this SNR it is worth several bits."""
    given, rng = link(1, n_users=n_users, direct=False), np.random.default_rng(1)
    added = gaussian(rng, *given.h_sr.shape)
    if extra == "a weak ray":
        added = rays(rng, (3,), 135, 37, 1)
    elif extra != "weak scattering":
        kept = {"one entry": np.s_[:, 100, 35], "one element": np.s_[:, 100], "one antenna": np.s_[..., 35]}
        mask = np.zeros(added.shape)
        mask[kept[extra]] = 10
        added = added * mask
    h_rd = gaussian(rng, *given.h_rd.shape)
    given = given.with_parts(h_sr=given.h_sr + 1e-7 * torch.from_numpy(added), h_rd=torch.from_numpy(h_rd))
    found = rb.solve(given, 135.0, 1 if n_users else 2, method="unfolded")
    assert rate_error(given, found, 135.0).max() < 1e-4


@pytest.mark.parametrize("weak_rank", [1, 32])
@pytest.mark.parametrize("direct", [0.0, 7e-3])
def test_a_weak_part_of_the_panel_counts_where_the_user_hears_no_other(weak_rank, direct):
    rng = np.random.default_rng(1)
    h_sr = np.concatenate([rays(rng, (16,), 64, 32, 1), 1e-6 * rays(rng, (16,), 64, 32, weak_rank)], 1)
    h_rd = gaussian(rng, 16, 1, 128) * (np.arange(128) >= 64)
    given = rb.Channels(h_sr, h_rd, direct * gaussian(rng, 16, 1, 32)).to(torch.complex64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no rate is above")
        found = rb.solve(given, 27.0, method="unfolded")
    assert (rate_error(given, found, 27.0) < 1e-5 * found.rate.numpy()).all()


@pytest.mark.parametrize("n_users", [None, 3])
def test_single_precision_rates_hold_up_to_its_highest_snr(n_users):
    given = link(5, n_users=n_users, n_rx=2).to(torch.complex64)
    for snr_db in (-60.0, 0.0, 20.0):
        found = rb.solve(given, snr_db, 2, method="unfolded")
        assert (rate_error(given, found, snr_db) < 1e-5 * found.rate.numpy()).all()


def test_a_channel_does_not_depend_on_those_before_it():
    given = rb.Channels.cat([link(rank, seed=rank)[:1] for rank in (12, 100, 2, 100, 7)])
    given = given.with_parts(h_sr=given.h_sr * torch.tensor([1, 1, 1, 0, 1])[:, None, None])
    assert has_few_rays(given) == [True, False, True, False, True]
    together = rb.solve(given, -10.0, 2, method="search", effort=2)
    for i in range(len(given)):
        run._idle.clear()
        assert torch.equal(
            rb.solve(given[i], -10.0, 2, method="search", effort=2).precoder, together.precoder[i]
        )


def test_subcarriers_that_are_packed_anew_go_without_factors(monkeypatch):
    given = link(4, n_subcarriers=3)
    kept = rb.solve(given, -10.0, 2, method="unfolded")
    monkeypatch.setattr(workspace, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(run, "_idle", {})
    assert_allclose(rb.solve(given, -10.0, 2, method="unfolded").relaxed, kept.relaxed, atol=1e-9)


@pytest.mark.parametrize("method", ["exact", "unfolded", "search", "refinement"])
def test_factors_serve_a_panel_with_groups_and_stuck_elements(method):
    given = link(6, n_ris=144)
    panel = rb.Panel(2, groups=np.arange(144) // 2, stuck={3: 1})
    assert rate_error(given, rb.solve(given, -10.0, 2, method=method, panel=panel), -10.0).max() < 1e-9
