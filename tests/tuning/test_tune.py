import itertools
import math
import multiprocessing
import os
import signal

import numpy as np
import pytest
from helpers import UNEVEN
from numpy.testing import assert_array_equal
from simulated_testbed import Testbed

import risbf_torch as rb
from risbf_torch.tuning.loop import METHODS

SMALL = rb.Panel(shape=(4, 4))


def quietly(*args, **kwargs):
    return rb.tune(*args, progress=False, **kwargs)


class Failing:
    """`measure`, until its call number `count` does something else."""

    def __init__(self, measure, count, instead):
        self.measure, self.left, self.instead = measure, count, instead

    def __call__(self, states):
        self.left -= 1
        return self.instead() if self.left == 0 else self.measure(states)


def test_the_testbed_s_optimum_against_every_pattern():
    testbed = Testbed(rb.Panel(states=UNEVEN, shape=(2, 6), groups="columns", stuck={3: 1}))
    every = np.tile(list(itertools.product(range(3), repeat=6)), 2)
    assert testbed.optimum_db() == pytest.approx(testbed.true_db(every).max())


@pytest.mark.parametrize("direct", [0, 1, 10])
def test_two_readings_for_each_element_beat_the_usual_methods(direct):
    losses = {}
    for method in METHODS:
        testbed = Testbed(rb.Panel(shape=(8, 16)), direct=direct)
        losses[method] = testbed.loss_db(quietly(testbed, testbed.panel, 256, method=method).states)
    assert losses.pop("fit") < min(1.5, *losses.values())


@pytest.mark.parametrize(
    "panel",
    [
        rb.Panel(2, shape=(4, 6)),
        rb.Panel(states=UNEVEN, shape=(3, 24), groups="columns", stuck={0: 1, 24: 2, 48: 0, 5: 2}),
    ],
    ids=repr,
)
def test_other_panels_with_wild_and_missed_readings(panel):
    testbed, given = Testbed(panel, wild=0.03), []

    def measure(states):
        given.append(states.clone())
        power_db = math.nan if len(given) % 11 == 0 else testbed(states)
        states += 1  # the caller may do as it likes with its argument
        return power_db

    result = quietly(measure, panel, 160)
    assert testbed.loss_db(result.states) < 0.4
    assert_array_equal(result.patterns, np.stack(given))
    assert_array_equal(result.states, given[-1])
    assert (len(given), result.readings_db.isnan().sum()) == (160, 14)
    assert result.power_db == pytest.approx(testbed.true_db(result.states), abs=1)
    assert all((result.patterns[:, element] == state).all() for element, state in panel.stuck.items())
    rb.pack_states(result.patterns, panel, per="line")  # refuses states that differ within a group


@pytest.mark.parametrize("bits", [1, 2])
def test_greedy_flips_reach_a_local_optimum_on_a_quiet_meter(bits):
    testbed = Testbed(rb.Panel(bits, shape=(3, 4)), noise_db=0)
    states = quietly(testbed, testbed.panel, 200, method="greedy").states.numpy()
    steps = np.vstack([step * np.eye(12, dtype=int) for step in range(1, 2**bits)])
    assert testbed.true_db((states + steps) % 2**bits).max() < testbed.true_db(states)


def test_the_conditional_mean_aligns_each_line_with_a_strong_direct_link():
    testbed = Testbed(rb.Panel(2, shape=(4, 4)), direct=10, wild=0.02)
    assert testbed.loss_db(quietly(testbed, testbed.panel, 1500, method="conditional_mean").states) < 0.2


@pytest.mark.filterwarnings("ignore:a measured pattern")
@pytest.mark.parametrize("method", METHODS)
def test_a_pattern_that_reads_clearly_best_is_kept_whatever_the_model_says(method):
    testbed, seen = Testbed(SMALL, noise_db=0.1), []

    def measure(states):
        seen.append(states.tolist())
        return -30.0 if states.tolist() in seen[9:10] else testbed(states)

    result = quietly(measure, SMALL, 80, method=method)
    assert (result.states.tolist(), result.power_db) == (seen[9], -30)


@pytest.mark.parametrize("method", METHODS)
def test_a_spike_is_measured_again_and_not_believed(method):
    result = quietly(Failing(Testbed(SMALL), 10, lambda: 0.0), SMALL, 80, method=method)
    assert result.power_db < -50
    assert not result.states.equal(result.patterns[9])


def test_a_panel_that_does_not_switch_draws_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="no better than their mean"):
        quietly(lambda _: rng.normal(-60, 0.5), SMALL, 200)


@pytest.mark.parametrize("count", [1, 2, 3, 9])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tiny_budgets(method, count):
    result = quietly(Testbed(SMALL), SMALL, count, method=method)
    assert len(result.readings_db) == count
    assert (result.patterns == result.states).all(1).any()


@pytest.mark.parametrize(
    ("method", "stop", "error"),
    [
        ("fit", 1, OSError),
        ("fit", 41, KeyboardInterrupt),
        ("fit", 62, OSError),
        ("greedy", 30, KeyboardInterrupt),
        ("conditional_mean", 30, OSError),
    ],
)
def test_a_stopped_run_goes_on_as_if_it_had_not_stopped(tmp_path, method, stop, error):
    def fail():
        raise error

    whole = quietly(Testbed(SMALL), SMALL, 64, method=method)
    measure, log = Failing(Testbed(SMALL), stop, fail), tmp_path / "new" / "run.csv"
    with pytest.raises(error):
        quietly(measure, SMALL, 64, log, method=method)
    assert len(rb.read_power_log(log, SMALL).power_db) == stop - 1
    for own in (measure, lambda _: fail()):  # the second call finds the run finished
        resumed = quietly(own, SMALL, 64, log, method=method)
        assert_array_equal(resumed.readings_db, whole.readings_db)
        assert_array_equal(resumed.states, whole.states)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_run_loses_no_reading(tmp_path):
    log = tmp_path / "run.csv"
    measure = Failing(Testbed(SMALL), 33, lambda: os.kill(os.getpid(), signal.SIGKILL))
    child = multiprocessing.get_context("fork").Process(target=quietly, args=(measure, SMALL, 64, log))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == -signal.SIGKILL
    resumed = quietly(Testbed(SMALL, noise_db=0), SMALL, 64, log)
    assert_array_equal(resumed.readings_db[:32], quietly(Testbed(SMALL), SMALL, 64).readings_db[:32])
    assert len(log.read_text().splitlines()) == 65


@pytest.mark.parametrize(
    ("tail", "kept"), [("0x12", 0), ("0x1234,-6", 0), ("0x1234,-61.5,20", 1), ("\0" * 9, 0)]
)
def test_a_line_that_a_power_cut_left_unfinished(tmp_path, recwarn, tail, kept):
    log = tmp_path / "run.csv"
    quietly(Testbed(SMALL), SMALL, 10, log, method="random")
    log.write_text(log.read_text() + tail)
    measure = Failing(Testbed(SMALL), 0, None)
    result = quietly(measure, SMALL, 30, log, method="random")
    assert -measure.left == 20 - kept
    assert sum("cut short" in str(warning.message) for warning in recwarn) == 1 - kept
    assert_array_equal(rb.read_power_log(log, SMALL).power_db, result.readings_db)


@pytest.mark.parametrize("text", ["pattern,power_db,time\n0x123456,-50,now\n", "my notes\n"])
def test_another_file_is_refused_and_left_as_it_was(tmp_path, text):
    (log := tmp_path / "run.csv").write_text(text)
    with pytest.raises(ValueError, match=r"run\.csv"):
        quietly(Testbed(SMALL), SMALL, 64, log)
    assert log.read_text() == text


def test_the_bar_counts_readings(capsys):
    rb.tune(Testbed(SMALL), rb.Panel(), n_ris=16, method="random")
    assert "64/64" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measure": None}, "measure must be a function"),
        ({"measure": lambda _: None}, "one real number .* got None"),
        ({"measure": lambda _: np.zeros(2)}, "one real number"),
        ({"measure": lambda _: np.complex64(1)}, "one real number"),
        ({"measure": lambda _: math.nan}, "readings were missed"),
        ({"panel": rb.Panel()}, "n_ris must be given"),
        ({"panel": rb.Panel(None, shape=(4, 4))}, "continuous phases"),
        ({"panel": rb.Panel(shape=(1, 1), stuck={0: 0})}, "not stuck"),
        ({"panel": rb.Panel.star("mode_switching", shape=(4, 4))}, "STAR panel"),
        ({"n_readings": 0}, "n_readings must be"),
        ({"method": "best"}, "method must be one of"),
        ({"log": 3}, "log must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        quietly(**{"measure": Testbed(SMALL), "panel": SMALL} | arguments)
