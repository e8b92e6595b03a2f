"""Coupled channels as containers: the true matrix, impedances, gradients and bad input."""

import dataclasses
import pickle

import numpy as np
import pytest
import reference_coupling
import surfaces
import torch
from numpy.testing import assert_allclose
from oracle import gaussian
from surfaces import coupled, drawn, passive
from torch.utils.data import default_collate

import risbf_torch as rb
from risbf_torch.core import coupling as coupling_module

RNG = np.random.default_rng
PHI = np.exp(1j * np.arange(5.0)) * [1, 0.5, 0, 1, 0.9]


@pytest.mark.parametrize(("lead", "n_subcarriers"), [((), 0), ((2,), 0), ((), 3), ((3,), 3), ((2, 1), 3)])
@pytest.mark.parametrize("chunk_entries", [2**20, 30])
def test_the_matrix_is_the_references(lead, n_subcarriers, chunk_entries, monkeypatch):
    monkeypatch.setattr(coupling_module, "_CHUNK_ENTRIES", chunk_entries)
    given = coupled(lead, n_users=3, n_subcarriers=n_subcarriers)
    phi = np.stack([PHI, PHI[::-1]])
    assert_allclose(given.matrix(phi).flatten(), surfaces.matrices(given, phi).ravel(), atol=1e-12)


@pytest.mark.parametrize("direct", [True, False])
def test_impedances_give_the_voltage_of_the_loaded_circuit(direct):
    z_sr, z_rd, z_sd = (30 * hop.numpy() for hop in drawn(n_ris=4, n_users=3, n_subcarriers=2).hops)
    impedance, phi = reference_coupling.isotropic_impedance(2, 0.2), 0.9 * np.exp(1j * np.arange(4.0))
    given = rb.Channels.from_impedances(z_sr, z_rd, z_sd if direct else None, impedance, 75, True, True)
    currents = np.linalg.solve(impedance + np.diag(75 * (1 + phi) / (1 - phi)), z_sr)
    assert_allclose(given.matrix(phi), (z_sd * direct - z_rd @ currents[:, :, None]) / 150, atol=1e-12)
    assert given.coupling.shape == (1, 4, 4)


@pytest.mark.parametrize("n_users", [0, 2])
def test_the_rate_has_the_right_gradient_in_every_argument(n_users):
    given = coupled(count=1, n_ris=3, n_tx=2, n_rx=1, n_users=n_users)
    precoder = torch.from_numpy(gaussian(RNG(0), *[2] * bool(n_users), 2, 1))
    inputs = [x.clone().requires_grad_() for x in (*given.parts.values(), precoder, torch.tensor(PHI[:3]))]

    def rate(h_sr, h_rd, h_sd, coupling, precoder, phi):
        channels = rb.Channels(h_sr, h_rd, h_sd, multiuser=bool(n_users), coupling=coupling)
        return rb.achievable_rate(channels, precoder, phi, 3.0)

    assert torch.autograd.gradcheck(rate, inputs)


def test_the_rate_can_be_mapped_and_exported():
    given, precoder = coupled((2,)), torch.ones(4, 1, dtype=torch.complex128)

    class Rate(torch.nn.Module):
        def forward(self, h_sr, h_rd, coupling, phi):
            return rb.achievable_rate(rb.Channels(h_sr, h_rd, coupling=coupling), precoder, phi, 3.0)

    inputs = given.h_sr, given.h_rd, given.coupling, torch.tensor(np.stack([PHI, -PHI]))
    assert_allclose(torch.vmap(Rate())(*inputs), Rate()(*inputs))
    assert_allclose(torch.export.export(Rate(), inputs).module()(*inputs), Rate()(*inputs))


@pytest.mark.parametrize("lead", [(), (1,), (4,)])
def test_the_coupling_follows_its_channels_and_a_shared_one_is_not_repeated(lead):
    given = coupled(lead, count=4)
    twin = given.with_coupling(given.coupling.clone())
    for same in (
        given[[0, 1, 2, 3]],
        rb.Channels.cat([given[0], twin[1:]]),
        default_collate([given[i] for i in range(4)]),
        pickle.loads(pickle.dumps(given)),
        dataclasses.replace(given, h_sr=given.h_sr),
        given.to(torch.complex64),
        given.with_error(0.1).with_gains(torch.ones(1)),
    ):
        assert_allclose(same.matrix(PHI), given.matrix(PHI), atol=1e-5)
        assert same.coupling.numel() == given.coupling.numel()
    assert_allclose(given.with_coupling(None).matrix(PHI), drawn(4).matrix(PHI))


def test_channels_with_different_couplings_keep_them_when_joined():
    first, second = coupled(), drawn().with_coupling(0.5 * np.eye(5))
    joined = rb.Channels.cat([first, second])
    assert_allclose(joined.matrix(PHI), torch.cat([first.matrix(PHI), second.matrix(PHI)]))
    with pytest.raises(ValueError, match=r"alike.*coupled"):
        rb.Channels.cat([first, drawn()])


def test_large_loops_are_factorised_after_the_thread_count_was_set(two_threads):
    given = coupled(n_ris=160)
    phi = np.exp(1j * RNG(0).random((2, 160)))
    assert_allclose(given.matrix(phi).flatten(), surfaces.matrices(given, phi).ravel(), atol=1e-10)


@pytest.mark.parametrize(
    ("coupling", "words"),
    [
        (np.zeros((4, 4)), r"coupling must have shape \[..., 5, 5\].*got \[4, 4\]"),
        (np.zeros((4, 5)), r"coupling must have shape \[..., 5, 5\]"),
        (np.zeros(5), "coupling must have shape"),
        (np.zeros((3, 5, 5)), r"do not broadcast.*coupling \[3\]"),
        (np.full((5, 5), np.nan), "coupling has NaN"),
        (np.full((5, 5), 0.25), "coupling must be passive.*got 1.25"),
        (np.stack([np.eye(5), 50 * np.eye(5)]), "passive.*from_impedances"),
    ],
)
def test_a_bad_coupling_is_refused(coupling, words):
    with pytest.raises(ValueError, match=words):
        rb.Channels(*drawn().hops, coupling=coupling)
    with pytest.raises(ValueError, match=words):
        drawn().with_coupling(coupling)


def test_a_coupling_may_overshoot_as_field_solvers_do():
    assert drawn().with_coupling(passive(RNG(0), 5, gain=1.00008)).coupling is not None


@pytest.mark.parametrize(
    ("impedance", "ohms", "words"),
    [
        (np.eye(4), 50, r"impedance must have shape \[..., 5, 5\].*z_sr"),
        (-10 * np.eye(5), 50, "impedance must be passive"),
        (-50 * np.eye(5), 50, "impedance must be passive"),
        (np.eye(5), 0, "reference_ohms"),
    ],
)
def test_bad_impedances_are_refused(impedance, ohms, words):
    with pytest.raises(ValueError, match=words):
        rb.Channels.from_impedances(*drawn().hops, impedance, ohms)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("coupling", [np.eye(5), np.full((5, 5), 0.2)], ids=["exactly", "within rounding"])
def test_a_singular_loop_is_refused(coupling, dtype):
    given = drawn().with_coupling(coupling).to(dtype)
    with pytest.raises(ValueError, match="singular"):
        given.matrix(np.ones(5))
    with pytest.raises(ValueError, match="singular"):
        rb.solve(given, 0.0, method="static")
    assert given.matrix(-np.ones(5)).isfinite().all()


def test_cascaded_channels_take_no_coupling():
    with pytest.raises(ValueError, match="coupling needs the two hops"):
        rb.Channels.from_cascaded(np.ones((5, 2, 2))).with_coupling(np.zeros((5, 5)))
