import math

import numpy as np
import pytest
import torch
from helpers import UNEVEN, outside_file
from numpy.testing import assert_allclose
from simulated_testbed import Testbed

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OWN_TABLES = np.random.default_rng(0).normal(size=(12, 3, 2)) @ [0.5, 0.5j]
PANELS = {
    "1 bit": rb.Panel(1, shape=(3, 4)),
    "2 bits": rb.Panel(2, shape=(2, 4)),
    "measured": rb.Panel(states=UNEVEN, shape=(2, 4)),
    "groups and stuck": rb.Panel(
        states=[0.9, -0.6 + 0.3j], shape=(3, 8), groups="columns", stuck={1: 1, 9: 0}
    ),
    "a dead line": rb.Panel(2, shape=(2, 6), groups="columns", stuck={0: 1, 6: 2}),
    "a table for each element": rb.Panel(states=OWN_TABLES, shape=(2, 6), groups="columns"),
}


def solved_loss(fit, testbed, method):
    states = rb.solve(fit.channels, 80.0, 1, method=method, panel=testbed.panel).states
    return testbed.loss_db(states)


@pytest.mark.parametrize("name", PANELS)
def test_any_panel_is_solved_from_its_readings(name):
    testbed = Testbed(PANELS[name], noise_db=0.1)
    states, power_db = testbed.random_readings(150)
    fit = rb.estimate_from_power(testbed.coefficients(states), power_db, groups=testbed.panel)
    assert solved_loss(fit, testbed, "exhaustive") < 0.1
    fresh = testbed.random_readings(100)[0]
    assert np.median(abs(fit.predict(fresh).numpy() - testbed.true_db(fresh))) < 0.1
    # The channels are the model, in the readings' linear unit.
    phi = torch.from_numpy(testbed.coefficients(fresh))
    power = fit.channels.matrix(phi).abs().square().sum((1, 2)) + 10 ** (fit.floor_db / 10)
    assert_allclose(10 * power.log10(), fit.predict(phi), atol=1e-6)


@pytest.mark.parametrize("direct", [0, 1, 10])
@pytest.mark.parametrize("wild", [0, 0.02])
def test_four_readings_for_each_element_come_near_the_optimum(direct, wild):
    testbed = Testbed(rb.Panel(shape=(8, 16)), direct=direct, wild=wild)
    fit = rb.estimate_from_power(*testbed.random_readings(512))
    states = rb.solve(fit.channels, 80.0, method="search").states
    assert testbed.loss_db(states) < 0.4


def test_continuous_phases():
    testbed = Testbed(rb.Panel(None, shape=(2, 4)), noise_db=0.1)
    phi = np.exp(2j * np.pi * testbed.rng.random((100, 8)))
    fit = rb.estimate_from_power(phi, testbed.noisy(testbed.power_db(phi)), groups=testbed.panel)
    best = np.exp(1j * np.angle(testbed.direct / testbed.cascaded[0]))
    assert fit.predict(best).item() == pytest.approx(testbed.power_db(best), abs=0.2)


def test_states_that_vary_with_frequency():
    rng = np.random.default_rng(0)
    table = np.array([[0.9, -0.8], [0.8j, 0.2 - 0.7j], [-0.5, 0.6 + 0.5j]])[:, None]
    panel, states = rb.Panel(states=table), rng.integers(2, size=(200, 6))
    truth = rb.Channels(np.ones((3, 6, 1)), rng.normal(size=(3, 1, 6, 2)) @ [1, 1j], np.ones((3, 1, 1)), True)

    def mean_db(channels, patterns):
        powers = [channels.matrix(table[:, 0, each]).abs().square().sum((1, 2)).mean() for each in patterns]
        return 10 * np.log10(powers)

    fit = rb.estimate_from_power(table[:, 0, states], mean_db(truth, states), groups=panel)
    assert fit.error_db < 0.1
    assert_allclose(fit.predict(table[:, 0, states]), fit.predict(states))
    best = rb.solve(fit.channels, 0.0, method="exhaustive", panel=panel).states
    assert mean_db(truth, [best])[0] == pytest.approx(mean_db(truth, states).max(), abs=0.1)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_rank_and_the_error_come_from_held_out_readings(rank):
    testbed = Testbed(rb.Panel(2, shape=(2, 6)), rank=rank, noise_db=0.2, floor=0.3)
    fit = rb.estimate_from_power(*testbed.random_readings(400), groups=testbed.panel)
    states, power_db = testbed.random_readings(2000)
    assert fit.rank == rank
    assert fit.error_db == pytest.approx(
        np.sqrt(np.mean((fit.predict(states).numpy() - power_db) ** 2)), rel=0.2
    )
    assert fit.floor_db == pytest.approx(10 * math.log10(testbed.floor), abs=1)


def test_repeats_do_not_flatter_the_held_out_error():
    states, power_db = Testbed(rb.Panel(shape=(8, 8)), direct=0).random_readings(40)
    with pytest.warns(UserWarning, match="too few: 40 different patterns|no better"):
        fit = rb.estimate_from_power(states.repeat(8, 0), power_db.repeat(8))
    assert fit.error_db > 0.8 * power_db.std()


@pytest.mark.parametrize("spread", [0, 1])
def test_readings_that_ignore_the_patterns_draw_a_warning(spread):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="no better than their mean"):
        fit = rb.estimate_from_power(rng.choice([-1, 1], (200, 16)), -60 + spread * rng.normal(size=200))
    assert len(fit.warnings) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda states: states * (np.arange(8) != 3), "such as line 3, never change"),
        (lambda states: states[:, [0, 0, 2, 3, 4, 5, 6, 7]], "tell only 7 of 8 apart"),
        (lambda states: states // 2 * 2, "conjugate"),
    ],
)
def test_patterns_that_hide_a_part_of_the_channel_draw_a_warning(change, message):
    testbed = Testbed(PANELS["2 bits"], noise_db=0.1)
    states = change(testbed.random_readings(100)[0])
    with pytest.warns(UserWarning, match=message):
        rb.estimate_from_power(states, testbed(states), groups=testbed.panel)


def test_the_unit_and_missed_readings_change_nothing_else():
    states, power_db = Testbed(PANELS["1 bit"]).random_readings(100)
    fit = rb.estimate_from_power(states, power_db)
    missed = np.append(power_db + 130, [math.nan, -math.inf])
    other = rb.estimate_from_power(torch.tensor(np.vstack([states, states[:2]])), missed.tolist())
    assert_allclose(other.predict(1 - 2 * states), fit.predict(states) + 130, atol=0.01)


def test_the_precision_follows_the_inputs_and_no_random_state_changes():
    states, power_db = Testbed(PANELS["1 bit"]).random_readings(100)
    before = torch.get_rng_state()
    fit = rb.estimate_from_power(torch.tensor(1.0 - 2 * states).cfloat(), torch.tensor(power_db).float())
    assert (fit.channels.dtype, fit.predict(states[0]).dtype) == (torch.complex64, torch.float32)
    assert torch.equal(before, torch.get_rng_state())


def test_linear_powers_draw_a_warning():
    states, power_db = Testbed(PANELS["1 bit"]).random_readings(100)
    with pytest.warns(UserWarning, match="linear powers"):
        rb.estimate_from_power(states, 10 ** (power_db / 10))


def test_indices_that_were_read_as_floats_draw_a_warning():
    states, power_db = Testbed(PANELS["1 bit"]).random_readings(100)
    with pytest.warns(UserWarning, match="give indices as integers"):
        rb.estimate_from_power(states.astype(float), power_db)


@pytest.mark.parametrize(
    ("patterns", "power_db", "groups", "message"),
    [
        ([1, -1], [0.0, 1.0], None, r"patterns must have shape \[n, n_ris\]"),
        ([[1, -1], [1, 1]], [0.0], None, "one reading for each pattern"),
        ([[1, -1], [1, 1]], [1j, 1], None, "must be real"),
        ([[1, -1], [1, math.nan]], [0.0, 1.0], None, "patterns has NaN"),
        ([[1, -1], [1, 1]], [0.0, math.nan], None, "too few readings"),
        ([[1, -1], [1, 1]], [0.0, 1.0], [0, 0], "pattern 0 differs on line 0"),
        ([[0, 3], [1, 1]], [0.0, 1.0], None, "below the panel's 2"),
        ([[0, 1], [1, 1]], [0.0, 1.0], rb.Panel.star("mode_switching"), "STAR panel"),
        ([[1, -1], [1, 1]], [0.0, 1.0], PANELS["1 bit"], "12 elements"),
    ],
)
def test_bad_input(patterns, power_db, groups, message):
    with pytest.raises(ValueError, match=message):
        rb.estimate_from_power(patterns, power_db, groups=groups)


@pytest.mark.parametrize("position", [4, 5])
def test_a_real_panel_s_best_pattern_in_another_codebook(position):
    panel = rb.Panel(shape=(16, 16), groups="columns")
    seen, other = (
        rb.read_power_log(outside_file(f"power_logs/{name}_{position}.csv"), panel) for name in ("eu", "pk")
    )
    fit = rb.estimate_from_power(seen.states, seen.power_db, groups=panel)
    assert other.power_db[fit.predict(other.states).argmax()] > other.power_db.max() - 0.25
