"""STAR panels: their tables, the channels of users on both sides, and bad input."""

import dataclasses
import pickle

import numpy as np
import pytest
import surfaces
import torch
from numpy.testing import assert_allclose
from surfaces import coupled, drawn
from torch.utils.data import default_collate

import risbf_torch as rb

PHI = 0.7 * np.exp(1j * np.arange(10.0))
BEHIND = [[False, True, True], [True, False, False]]


@pytest.mark.parametrize(
    ("protocol", "splits", "n_states"),
    [
        ("mode_switching", None, 8),
        ("independent_phases", None, 16),
        ("independent_phases", [0, 0.3, 1], 24),
        ("coupled_phases", [0.3, 0.6], 16),
    ],
)
def test_the_usual_tables_are_lossless_and_keep_their_rules(protocol, splits, n_states):
    panel = rb.Panel(**rb.Panel.star(protocol, 2, splits=splits, shape=(2, 3)).arguments())
    r, t = panel.states.flatten().numpy(), panel.transmission.flatten().numpy()
    assert len(set(zip(r, t, strict=True))) == panel.n_states == n_states
    assert_allclose(abs(r) ** 2 + abs(t) ** 2, 1)
    assert set((abs(r) ** 2).round(9)) == set(splits or ([0, 1] if protocol == "mode_switching" else [0.5]))
    assert (abs((r * t.conj()).real).max() < 1e-12) == (protocol != "independent_phases")


@pytest.mark.parametrize("n_subcarriers", [0, 2])
def test_each_user_hears_its_own_side(n_subcarriers):
    given = drawn(n_users=3, n_subcarriers=n_subcarriers).with_behind(BEHIND)
    expected = surfaces.matrices(given, np.stack([PHI, PHI])).ravel()
    cascaded = torch.einsum("...urn,...nt->...unrt", given.h_rd, given.h_sr)
    for same in (
        given,
        rb.Channels.from_cascaded(cascaded, given.h_sd, given.wideband, True, behind=BEHIND),
        rb.Channels.cat([given[0], given[1:]]),
        default_collate([given[0], given[1]]),
        pickle.loads(pickle.dumps(given)),
        dataclasses.replace(given, h_sr=given.h_sr),
        given.with_parts(h_sr=given.h_sr).to(torch.complex64),
        given.with_gains(torch.ones(3)),
    ):
        assert_allclose(same.matrix(PHI).flatten(), expected, atol=1e-5)


def test_the_rate_can_be_mapped_over_the_sides():
    given, precoder = drawn(n_users=3), torch.ones(3, 4, 1)

    def rate(h_sr, h_rd, behind):
        return rb.achievable_rate(rb.Channels(h_sr, h_rd, multiuser=True, behind=behind), precoder, PHI, 0.0)

    inputs = given.h_sr, given.h_rd, torch.tensor(BEHIND)
    assert_allclose(torch.vmap(rate)(*inputs), rate(*inputs))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rb.Panel(states=[1, -1], transmission=[1, 1]), "no more power than it takes.*got 2"),
        (lambda: rb.Panel(states=[0.5, 0], transmission=[0, 0.5, 1]), "transmission must have the shape"),
        (lambda: rb.Panel(states=[0.5, 0], transmission=[0, np.nan]), "transmission has NaN"),
        (lambda: rb.Panel(states=[0.5, 0.5], transmission=[0, 0]), "two different states"),
        (lambda: rb.Panel(bits=1, transmission=[0, 0]), "transmission needs states"),
        (lambda: rb.Panel(3, states=[1, 0], transmission=[0, 1]), "bits=3 contradicts"),
        (lambda: rb.Panel.star("time_switching"), "protocol must be one of"),
        (lambda: rb.Panel.star(bits=None), "bits must be a whole number"),
        (lambda: rb.Panel.star(splits=0.5), "splits cannot go with"),
        (lambda: rb.Panel.star("coupled_phases", splits=[1.5]), "splits must be from 0 to 1"),
        (lambda: rb.Panel.star("independent_phases", 5), "makes 1024"),
        (lambda: drawn(n_users=3).with_behind([True]), r"behind must have shape \[3\] or \[2, 3\]"),
        (lambda: drawn(n_users=3).with_behind([0, 1, 2]), "behind must hold True or False"),
        (lambda: drawn(n_users=3).with_behind(BEHIND).matrix(PHI[:5]), r"\[..., 10\] for users behind"),
        (lambda: drawn().matrix(PHI), r"phi must have shape \[..., 5\]"),
        (lambda: coupled().with_behind(True), "behind cannot go with coupling"),
        (lambda: drawn().with_behind(True).with_coupling(np.eye(5)), "behind cannot go with coupling"),
        (lambda: rb.solve(drawn().with_behind(True), 0.0), "behind the panel, but the panel cannot transmit"),
        (lambda: rb.DACBPG(1)(drawn().with_behind([False, True]), 0.0), "cannot transmit"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
