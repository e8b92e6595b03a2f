"""One RIS setting for many fading draws, and several panels side by side."""

import itertools

import helpers
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.scenarios import preset

SMALL = {"n_tx": 3, "n_rx": 2, "n_ris": 4}


def drawn(kind, seed=0, **changes):
    name = "coupled" if kind == "coupled" else "rician"
    behind = {"behind": [False, True]} if kind == "star" else {}
    given = preset(name, **SMALL | behind | changes).draw(6, seed, dtype=torch.complex128)
    if kind != "cascaded":
        return given
    spec = "...urn,...nt->...unrt" if given.multiuser else "...rn,...nt->...nrt"
    cascaded = torch.einsum(spec, given.h_rd, given.h_sr)
    return rb.Channels.from_cascaded(cascaded, given.h_sd, given.wideband, given.multiuser)


def phases(count):
    return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(count).random(count)))


KINDS = pytest.mark.parametrize("kind", ["hops", "cascaded", "coupled", "star"])
LAYOUTS = pytest.mark.parametrize("layout", [{}, {"n_users": 2, "n_subcarriers": 3}])


@KINDS
@LAYOUTS
def test_pooled_draws_have_every_draws_channel(kind, layout):
    draws, phi = drawn(kind, **layout)[torch.arange(6).view(2, 3)], phases(8 if kind == "star" else 4)
    pooled = rb.statistical_csi(draws)
    assert (pooled.batch_shape, pooled.n_subcarriers) == ((2,), 3 * draws.n_subcarriers)
    assert_allclose(pooled.matrix(phi).flatten(1), draws.matrix(phi).flatten(1))


def test_one_setting_maximises_the_mean_rate_over_the_draws():
    draws = preset("rician", **SMALL | {"n_ris": 6}).draw(20)
    found = rb.solve(rb.statistical_csi(draws), -10.0, 2, method="search")
    every = np.array(list(itertools.product([1.0, -1.0], repeat=6)))[:, None]
    assert found.rate == pytest.approx(
        helpers.water_filled_rate(draws, every, -10.0, 2).mean(1).max(), rel=1e-5
    )
    assert found.states.shape == (6,)


def test_a_setting_from_statistics_serves_fresh_draws():
    scenario = preset("geometry", n_tx=2, n_ris=64, rice_factor=2.0)
    phi, fresh = (
        rb.solve(rb.statistical_csi(scenario.draw(50)), 130.0, bits=2).phi,
        scenario.draw(100, seed=1),
    )
    known, static = (rb.solve(fresh, 130.0, bits=2, method=m).rate.mean() for m in ("exact", "static"))
    assert known > rb.precode(fresh, phi, 130.0).rate.mean() > 0.8 * known > 2 * static


def test_an_error_must_be_common_to_the_draws():
    draws = drawn("hops", n_users=2)
    assert rb.statistical_csi(draws.with_error([0.1, 0.2])).error.tolist() == [0.1, 0.2]
    with pytest.raises(ValueError, match="error must be the same in every fading draw"):
        rb.statistical_csi(draws.with_error(torch.rand(6, 2)))
    with pytest.raises(ValueError, match="must have a batch dimension"):
        rb.statistical_csi(draws[0])


@KINDS
@LAYOUTS
def test_panels_side_by_side_add_their_channels(kind, layout):
    first = drawn(kind, **layout)
    second = drawn("hops" if kind == "coupled" else kind, 1, n_ris=5, direct_link=False, **layout)[0]
    sides = 2 if kind == "star" else 1
    a, b = phases(4 * sides), phases(5 * sides)
    phi = torch.cat([a.view(sides, -1), b.view(sides, -1)], 1).flatten()
    assert_allclose(rb.side_by_side([first, second]).matrix(phi), first.matrix(a) + second.matrix(b))


def test_the_direct_link_counts_once_and_errors_add():
    given = drawn("hops").with_error(0.25)
    joined = rb.side_by_side([given, given])
    assert joined.h_sd.equal(given.h_sd)
    assert joined.error.tolist() == [0.5] * 6


def test_each_panel_keeps_its_states_groups_and_stuck_elements():
    panels = [
        rb.Panel(shape=(2, 2), groups="columns"),
        rb.Panel(states=[0.8j, -0.5], shape=(3, 2), stuck={1: 1}),
    ]
    panel = rb.side_by_side(panels)
    given = rb.side_by_side([drawn("hops"), drawn("hops", 1, n_ris=6, direct_link=False)]).to(torch.complex64)
    assert (panel.shape, dict(panel.stuck)) == ((5, 2), {5: 1})
    assert panel.labels(10).tolist() == [0, 1, 0, 1, 2, 3, 4, 5, 6, 7]
    found = rb.solve(given, 0.0, panel=panel)
    assert_allclose(found.phi[:, :4], np.array([1, -1])[found.states[:, :4]], atol=1e-6)
    assert_allclose(found.phi[:, 4:], np.array([0.8j, -0.5])[found.states[:, 4:]], atol=1e-6)


def test_continuous_and_star_panels():
    panel = rb.side_by_side([rb.Panel(None, amplitude=0.9, stuck={0: 1j})] * 2, n_ris=[3, 2])
    assert (panel.continuous, panel.amplitude, dict(panel.stuck)) == (True, 0.9, {0: 1j, 3: 1j})
    star = rb.Panel.star("mode_switching")
    assert rb.side_by_side([star, star], n_ris=[1, 2]).transmission.equal(star.transmission)
    mixed = rb.side_by_side([star, rb.Panel(2)], n_ris=[1, 2])
    assert_allclose(mixed.transmission[0], [star.transmission[0, 0].tolist(), [0] * 4, [0] * 4])


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (lambda: [drawn("hops"), drawn("hops", 1)], "different direct links"),
        (lambda: [drawn("hops"), drawn("hops", n_tx=2)], "the same n_tx"),
        (lambda: [drawn("hops", n_users=2), drawn("star", n_users=2)], "behind must be the same"),
        (lambda: [drawn("hops"), rb.Panel()], "a list of Channels or of Panels"),
        (lambda: drawn("hops"), "a list of Channels or of Panels"),
        (lambda: [rb.Panel(), rb.Panel()], "n_ris must list"),
        (lambda: [rb.Panel(bits, shape=(2, 2)) for bits in (1, 2)], "the same number of states"),
    ],
)
def test_what_cannot_stand_side_by_side(items, message):
    with pytest.raises(ValueError, match=message):
        rb.side_by_side(items())
