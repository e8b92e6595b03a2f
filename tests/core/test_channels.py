"""Channels as containers: cascaded forms, estimates with an error, and joining."""

import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, channels, gaussian, python
from numpy.testing import assert_allclose

import risbf_torch as rb


def rank_one_cascades(count=6, n_ris=20):
    drawn = rb.scenarios.preset("rayleigh", n_ris=n_ris).draw(count, dtype=torch.complex128)
    return torch.einsum("brn,bnt->bnrt", drawn.h_rd, drawn.h_sr).contiguous(), drawn.h_sd


def full_rank(*shape):
    return torch.from_numpy(gaussian(np.random.default_rng(0), *shape))


@pytest.mark.parametrize("group_size", [1, 2, 4, 5])
def test_a_cascaded_channels_result_does_not_depend_on_its_batch(group_size):
    cascaded, direct = rank_one_cascades()
    alone = rb.Channels.from_cascaded(cascaded, direct)
    joined = rb.Channels.cat([alone, rb.Channels.from_cascaded(full_rank(20, 4, 8), direct[0])])
    panel = rb.Panel(groups=np.arange(20) // group_size)
    first, second = (rb.solve(c, -15.0, 2, method="unfolded", panel=panel)[:6] for c in (alone, joined))
    assert_allclose(first.relaxed, second.relaxed, atol=1e-8)


@pytest.mark.parametrize("rank_one", [False, True])
def test_asking_for_a_gradient_does_not_change_a_cascaded_channels_result(rank_one):
    cascaded = rank_one_cascades()[0] if rank_one else full_rank(6, 20, 4, 8)
    both = (rb.Channels.from_cascaded(c) for c in (cascaded, cascaded.clone().requires_grad_()))
    first, second = (rb.solve(c, -15.0, 2, method="unfolded", backend="torch") for c in both)
    assert_allclose(first.relaxed, second.relaxed.detach(), atol=1e-8)


@pytest.mark.parametrize("kind", ["full rank", "rank one", "a dead element"])
def test_the_paths_of_a_cascaded_channel_carry_its_whole_gradient(kind):
    cascaded = rank_one_cascades(1, 4)[0] if kind == "rank one" else full_rank(1, 4, 4, 8)
    cascaded[:, 2] *= kind != "a dead element"
    cascaded, phi = cascaded.requires_grad_(), full_rank(4)
    given = rb.Channels.from_cascaded(cascaded)
    first, second = given.paths()
    through_paths = (second * phi.repeat_interleave(first.shape[-2] // 4)) @ first
    slopes = [
        torch.autograd.grad((h * full_rank(4, 8)).real.sum(), cascaded)[0]
        for h in (through_paths, given.matrix(phi))
    ]
    assert_allclose(slopes[0].resolve_conj(), slopes[1].resolve_conj(), atol=1e-9)


def test_cascaded_channels_have_hops_only_at_rank_one():
    cascaded, _ = rank_one_cascades()
    given = rb.Channels.from_cascaded(cascaded)
    assert_allclose(rb.Channels(given.h_sr, given.h_rd).matrix(full_rank(20)), given.matrix(full_rank(20)))
    with pytest.raises(AttributeError, match="rank one"):
        _ = rb.Channels.from_cascaded(full_rank(10, 4, 4)).h_sr


@pytest.mark.parametrize("multiuser", [False, True])
def test_paths_are_the_cascaded_channel_that_they_multiply_to(multiuser):
    first, second = full_rank(3, 2, 6, 2, 4), full_rank(3, 2, *[2] * multiuser, 3, 6, 2)
    given = rb.Channels.from_paths(first, second, wideband=True, multiuser=multiuser)
    cascaded = torch.einsum("bknpt,bk...rnp->bk...nrt", first, second)
    assert_allclose(given.cascaded, cascaded)
    assert_allclose(given[1].matrix(full_rank(6)), (cascaded[1] * full_rank(6)[:, None, None]).sum(-3))
    solution = rb.solve(given, 0.0, 2)
    assert_allclose(solution.rate, oracle.user_rates(given, solution.precoder, solution.phi, 0.0).sum(-1))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("cascaded", [False, True])
def test_the_error_of_an_estimate_counts_as_noise(cascaded, backend):
    given = rb.scenarios.preset("rayleigh", n_ris=8, n_users=3, n_rx=1).draw(2, dtype=torch.complex128)
    if cascaded:
        matrices = torch.einsum("burn,bnt->bunrt", given.h_rd, given.h_sr)
        given = rb.Channels.from_cascaded(matrices, given.h_sd, multiuser=True)
    error, snr = torch.tensor([[0.0, 0.5, 2.0], [1.0, 1.0, 0.1]]), 10.0
    solution = rb.solve(given.with_error(error), 10.0, backend=backend)
    heard = snr / 3 * (given.matrix(solution.phi)[:, :, 0] @ solution.precoder[..., 0].mT).abs().square()
    own = heard.diagonal(dim1=1, dim2=2)
    for noise, rate in ((1, solution.rate), (1 + snr * error * 2 / 3, solution.expected_rate)):
        assert_allclose(rate, (1 + own / (noise + heard.sum(-1) - own)).log2().sum(-1), rtol=1e-6)
    assert rb.solve(given, 10.0, backend=backend).expected_rate is None


def test_an_error_follows_its_channels():
    given = channels((4,)).with_error([1.0, 2.0, 3.0, 4.0])
    assert given[1:3].to(torch.complex64).error.tolist() == [2, 3]
    assert rb.Channels.cat([given[3], given[:1]]).error.tolist() == [4, 1]
    assert rb.solve(given[0], 0.0).expected_rate.allclose(rb.solve(given[0], -10 * np.log10(2)).rate)
    for bad, words in ((-1.0, "not negative"), ([1.0, 2.0], r"shape \[4\]"), (np.nan, "NaN")):
        with pytest.raises(ValueError, match=words):
            given.with_error(bad)


def test_channels_are_joined_along_the_batch():
    given = channels((5, 3), wideband=True)
    shared = given.with_parts(h_sr=given.h_sr[0, :1])
    joined = rb.Channels.cat([given[:2], shared[2:4], given[4]])
    expected = [given.matrix(np.ones(9))[:2], shared.matrix(np.ones(9))[2:4], given.matrix(np.ones(9))[4:]]
    assert_allclose(joined.matrix(np.ones(9)), torch.cat(expected))
    with pytest.raises(ValueError, match=r"alike.*n_ris=8"):
        rb.Channels.cat([channels(), channels(n_ris=8)])


def test_a_diagonal_matrix_is_not_silently_a_batch_of_settings():
    given = channels(())
    with pytest.warns(UserWarning, match="give its diagonal"):
        rb.achievable_rate(given, np.ones((4, 1)), np.diag(np.full(9, 1j)), 0.0)


def test_neither_unaligned_arrays_nor_the_limits_of_the_process_crash_it():
    python(
        "-c",
        "import numpy as np, torch, risbf_torch as rb\n"
        "states = np.frombuffer(bytearray(8 + 48), complex, offset=8); states[:] = [1, -1j, 0.5]\n"
        "for given in (states, torch.from_numpy(states)):\n"
        "    assert rb.Panel(states=given).states.flatten().tolist() == [1, -1j, 0.5]\n"
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))\n"
        "try: rb.scenarios.preset('fig3').draw(30_000)\n"
        "except ValueError as error: assert 'GB' in str(error)\n"
        "else: raise SystemExit('drawn')",
    )


def test_panels_and_solutions_print_briefly():
    assert repr(rb.Panel(bits=1)) == "Panel(bits=1)"
    assert repr(rb.Panel(states=[1, 1j, -1], shape=(2, 2))) == "Panel(3 states, shape=(2, 2))"
    solution = rb.solve(channels((50,)), 0.0)
    assert f"mean rate={solution.rate.mean():.4g}" in repr(solution)
    assert len(repr(solution)) < 200


def test_a_new_estimate_does_not_keep_an_old_error():
    assert rb.scenarios.estimate(channels().with_error(1e-4), 1.0).error is None
