"""`rb.plot`: what is on the axes, against values worked out by hand."""

import numpy as np
import pytest
import torch
from helpers import channels, python
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb


@pytest.fixture
def ax():
    return Figure().subplots()


def setting(phi, states=None, precoder=((1.0,),)):
    phi = torch.tensor(np.asarray(phi, complex))
    states = None if states is None else torch.tensor(states)
    return rb.Solution(torch.tensor(precoder) + 0j, states, phi, phi, torch.tensor(0.0), torch.tensor(0))


def test_matplotlib_is_imported_only_to_draw(tmp_path):
    code = "import sys, risbf_torch as rb; rb.plot.states; assert 'matplotlib' not in sys.modules; "
    python("-c", code + f"rb.plot.alphabet([1, 1j]).figure.savefig({str(tmp_path / 'a.png')!r})")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_states_lie_row_by_row_with_the_stuck_ones_crossed(ax):
    panel = rb.Panel(2, shape=(3, 2), stuck={4: 0})
    assert rb.plot.states(setting(np.ones(6), [0, 1, 2, 2, 0, 1]), panel=panel, ax=ax) is ax
    assert_array_equal(ax.images[0].get_array(), [[0, 1], [2, 2], [0, 1]])
    assert ax.images[0].get_clim() == (-0.5, 3.5)
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 2]])


def test_continuous_phases_are_drawn_in_degrees(ax):
    rb.plot.states(setting([1, 1j, -1j, 1 + 1j]), ax=ax)
    assert_allclose(ax.images[0].get_array(), [[0, 90], [-90, 45]])


def test_states_that_vary_are_numbered_at_the_middle_subcarrier(ax):
    rb.plot.alphabet(np.array([[[1, 0.5j]], [[0.9, 0.6j]], [[0.1, 0.7j]]]), ax=ax)
    assert [text.get_text() for text in ax.texts] == ["0", "1"]
    assert_allclose([text.xy for text in ax.texts], [(0.9, 0), (0, 0.6)])
    assert_allclose(ax.lines[-1].get_xydata(), [(0, 0.5), (0, 0.6), (0, 0.7)])


def test_continuous_phases_are_a_ring_of_their_amplitude(ax):
    rb.plot.alphabet(rb.Panel(None, amplitude=0.7), ax=ax)
    assert_allclose(np.hypot(*ax.lines[-1].get_xydata().T), 0.7)


def test_a_row_has_the_textbook_array_factor(ax):
    rb.plot.beam_pattern(
        setting(0.5 * np.exp(2j * np.pi * 0.4 * 0.5 * np.arange(8))), None, (1, 8), spacing=0.4, ax=ax
    )
    degrees, decibels = ax.lines[0].get_data()
    offset = 0.4 * (np.sin(np.radians(degrees)) - 0.5)
    expected = 20 * np.log10(0.5 * abs(np.sinc(8 * offset) / np.sinc(offset)) + 1e-20)
    assert_allclose(decibels, np.maximum(expected, expected.max() - 30), atol=1e-6)
    assert degrees[decibels.argmax()] == 30


def test_the_beam_of_a_solved_panel_points_at_the_receiver(ax):
    def response(azimuth, elevation):
        azimuth, elevation = np.radians([azimuth, elevation])
        rows, columns = np.divmod(np.arange(48), 8)
        return np.exp(1j * np.pi * (rows * np.sin(elevation) + columns * np.sin(azimuth) * np.cos(elevation)))

    link = rb.Channels(np.outer(response(-50, 10), [1, 1j]), response(25, -35).conj()[None])
    rb.plot.beam_pattern(rb.solve(link, 0.0, 1, None), link, (6, 8), ax=ax)
    image = ax.images[0].get_array()
    assert np.unravel_index(image.argmax(), image.shape) == (90 - 35, 90 + 25)
    assert ax.images[0].origin == "lower"
    assert image.max() == pytest.approx(0, abs=0.05)


def test_each_users_beam_adds_its_power_at_the_middle_subcarrier(ax):
    h_sr = np.zeros((3, 16, 2), complex)
    h_sr[1] = np.exp(1j * np.pi * np.outer(np.arange(16), [-0.5, 0.5]))
    link = rb.Channels(h_sr, np.ones((3, 2, 1, 16)), wideband=True, multiuser=True)
    both = setting(np.ones((3, 16)), precoder=[[[[1.0], [0.0]], [[0.0], [2.0]]]] * 3)
    rb.plot.beam_pattern(both, link, (1, 16), ax=ax)
    assert_allclose(10 ** (ax.lines[0].get_ydata()[[60, 120]] / 10), [1 / 5, 4 / 5])


def test_convergence_is_the_mean_history_even_with_gradients(ax):
    solution = rb.DACBPG(2, n_layers=5, tolerance=0, learnable=True, backend="torch")(
        channels(), 0.0, history=True
    )
    rb.plot.convergence(solution, ax=ax, label="mine")
    assert_allclose(ax.lines[0].get_ydata(), solution.history.detach().mean(0))
    assert ax.lines[0].get_label() == "mine"


def test_the_distribution_takes_each_users_rate(ax):
    one = setting([1])
    rb.plot.rate_distribution(
        rb.Solution(**vars(one) | {"user_rates": torch.tensor([[3.0, 1], [2, 7]])}), ax=ax
    )
    assert_allclose(ax.lines[0].get_xydata()[1:], [(1, 0.25), (2, 0.5), (3, 0.75), (7, 1)])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: rb.plot.states(s), r"such as solution\[0\]"),
        (lambda s: rb.plot.states(s.states), "must be a Solution"),
        (lambda s: rb.plot.states(s[0], (2, 4)), "9 elements"),
        (lambda s: rb.plot.beam_pattern(s[0], channels()), r"such as channels\[0\]"),
        (lambda s: rb.plot.beam_pattern(s[0], rb.Channels.from_cascaded(np.ones((9, 3, 4)))), "cascaded"),
        (lambda s: rb.plot.convergence(s), "history=True"),
        (lambda s: rb.plot.rate_distribution([1, np.nan]), "NaN"),
    ],
)
def test_what_cannot_be_drawn(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(rb.solve(channels(), 0.0, 2, method="static"))


def test_a_shape_may_be_an_array():
    solution = rb.solve(channels((), n_ris=8), 0.0)
    ax = rb.plot.states(solution, np.array([4, 2]), ax=Figure().subplots())
    assert ax.images[0].get_array().shape == (4, 2)


@pytest.mark.parametrize(
    "settings", [{}, {"n_subcarriers": 3, "user_positions": [(6, 4, 1.5), (5, -2, 1.5)]}]
)
def test_coverage_at_the_receiver_is_its_snr(ax, settings):
    scenario = rb.scenarios.Geometry(
        n_ris=16, n_tx=4, n_rx=2, rice_factor=np.inf, direct_loss_db=40, **settings
    )
    given = scenario.draw(1)[0]
    solution = rb.solve(given, 130.0, n_streams=2, method="random", backend="torch")
    h, precoder = given.matrix(solution.phi), solution.precoder / 2**0.5
    if settings:
        h, precoder = h[1, 0], precoder[1, 1] / 2**0.5
    user = 1 if settings else None
    assert (
        rb.plot.coverage(solution, scenario, 130.0, x=(0, 8), y=(-2, 6), user=user, resolution=5, ax=ax) is ax
    )
    assert_allclose(
        ax.images[0].get_array()[3, 3], 130 + 20 * np.log10((h @ precoder).norm().item()), atol=1e-3
    )
    assert (ax.images[0].origin, list(ax.images[0].get_extent())) == ("lower", [-1, 9, -3, 7])
    assert_array_equal(ax.lines[-1].get_xydata()[0], [6, 4])


def test_a_beam_points_where_the_geometry_puts_the_receiver(ax):
    scenario = rb.scenarios.preset(
        "geometry", n_tx=1, rice_factor=np.inf, rx_position=(30, -30, 3 + 600**0.5)
    )
    given = scenario.draw(1)[0]
    rb.plot.beam_pattern(
        setting((given.h_sr[:, 0] * given.h_rd[0]).sgn().conj().resolve_conj().numpy(), precoder=((1.0,),)),
        given,
        ax=ax,
    )
    elevation, azimuth = np.unravel_index(ax.images[0].get_array().argmax(), (181, 181))
    assert (elevation - 90, azimuth - 90) == (30, 45)


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (rb.scenarios.preset("fig3"), {}, "must be a Geometry"),
        (rb.scenarios.Geometry(), {}, "for the scenario's channels"),
        (rb.scenarios.Geometry(n_ris=4, n_tx=1), {"x": (3, 1)}, r"x must be \(least, greatest\)"),
        (rb.scenarios.Geometry(n_ris=4, n_tx=1), {"user": 1}, "user must be"),
    ],
)
def test_coverage_refuses_what_it_cannot_draw(ax, scenario, options, message):
    with pytest.raises(ValueError, match=message):
        rb.plot.coverage(setting(np.ones(4)), scenario, 100.0, resolution=2, ax=ax, **options)


def test_both_sides_of_a_star_panel_are_drawn(ax):
    scenario = rb.scenarios.preset(
        "geometry", n_tx=1, n_ris=4, rx_position=(-6, 4, 1.5), behind=True, rice_factor=np.inf
    )
    given = scenario.draw(1)[0]
    solution = rb.precode(given, [0, 0, 0, 0, 1, 1j, 1j, 1], 150.0)
    rb.plot.coverage(solution, scenario, 150.0, x=(-6, 6), y=(-4, 4), resolution=2, ax=ax)
    behind, in_front = ax.images[0].get_array()[1]
    assert (behind, in_front) == (pytest.approx(10 * np.log10(2 ** solution.rate.item() - 1), abs=1e-3), -300)
    rb.plot.beam_pattern(solution, behind=True, ax=ax)
    assert ax.images[1].get_array()[90, 90] == pytest.approx(10 * np.log10(0.5))
    rb.plot.states(solution, ax=ax)
    assert ax.images[2].get_array().shape == (2, 2)
    axes = rb.plot.alphabet(rb.Panel(states=[0.6, 0], transmission=[0.8j, -1]), ax=Figure().subplots())
    assert_allclose(
        [line.get_xydata()[0] for line in axes.lines if line.get_marker() == "s"], [[0, 0.8], [-1, 0]]
    )


def test_a_coupled_panels_beam_is_what_a_receiver_straight_ahead_gets(ax):
    drawn = rb.scenarios.preset("coupled", n_tx=1, n_rx=1, n_ris=(1, 6)).draw(1)[0]
    ahead = drawn.with_parts(h_rd=torch.ones(1, 6), h_sd=None)
    phi = np.exp(1j * np.arange(6))
    rb.plot.beam_pattern(setting(phi), ahead, (1, 6), ax=ax)
    arriving = np.linalg.solve(np.eye(6) - ahead.coupling.numpy() * phi, ahead.h_sr.numpy())
    wanted = 20 * np.log10(ahead.matrix(phi).abs().item() / abs(arriving).sum())
    assert ax.lines[0].get_ydata()[90] == pytest.approx(wanted, abs=1e-3)
