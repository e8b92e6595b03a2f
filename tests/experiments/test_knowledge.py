"""`rb.compare` on estimates from pilots."""

import math

import numpy as np
import pytest
from helpers import channels
from numpy.testing import assert_allclose

import risbf_torch as rb

SCENARIO = rb.scenarios.preset("rayleigh", n_tx=3, n_rx=2, n_ris=6, n_users=2)


def by_hand(truth, patterns, pilot_snr_db, prior=None, seed=0):
    observed = rb.scenarios.observe(truth, patterns, pilot_snr_db, seed)
    seen = rb.estimate_channels(patterns, observed, multiuser=True, prior=prior, pilot_snr_db=pilot_snr_db)
    found = rb.solve(seen, 0.0)
    return rb.achievable_rate(truth, found.precoder, found.phi, 0.0), found.expected_rate


def test_each_prior_is_scored_on_the_truth_across_chunks():
    priors = {"least squares": None, "two hops": rb.priors.TwoHops()}
    methods = {name: {"method": "exact", "prior": prior} for name, prior in priors.items()}
    table = rb.compare(methods, SCENARIO, 0.0, pilot_snr_db=3.0, count=260, seed=2)
    patterns = rb.design_pilots(rb.Panel(1), 6).patterns
    for row, prior in zip(table.rows, priors.values(), strict=True):
        delivered, expected = by_hand(SCENARIO.draw(260, 2), patterns, 3.0, prior, 2)
        assert_allclose(table.rates(row["method"]), delivered, rtol=1e-3)
        assert row["expected_rate"] == pytest.approx(float(expected.mean()), rel=1e-4)


def test_the_net_rate_pays_for_each_antenna_of_each_user():
    methods = {"known": {"method": "exact", "known_channels": True}, "estimated": "exact"}
    table = rb.compare(methods, SCENARIO, 0.0, n_patterns=[8, 16, 32], coherence=100, count=4)
    assert_allclose([row["net_rate"] / row["rate"] for row in table.rows], [1, 0.68, 1, 0.36, 1, 0])
    known, estimated = table.rows[:2]
    assert estimated["net_gain"] == pytest.approx(estimated["net_rate"] - known["rate"])
    assert math.isnan(known["expected_rate"])
    assert "pilot_snr_db" not in table.swept
    assert table.settings["points"][0]["knowledge"]["estimated"]["pilot_snr_db"] == 0.0


def test_a_sweep_keeps_the_first_of_the_users_own_patterns():
    states = np.random.default_rng(0).integers(2, size=(30, 6))
    table = rb.compare("exact", SCENARIO, 0.0, patterns=states, n_patterns=[20, 30], count=3)
    expected, _ = by_hand(SCENARIO.draw(3), 1.0 - 2 * states[:20], 0.0)
    assert_allclose(table.rates("exact", n_patterns=20), expected, rtol=1e-4)


def test_a_prior_never_learns_from_the_channels_that_it_is_tested_on(monkeypatch):
    given, examples = channels((40,), n_ris=4), []
    with pytest.raises(ValueError, match="must not learn from"):
        rb.compare("exact", given, 0.0, prior="learned")
    monkeypatch.setattr(rb.priors, "named", lambda _, source, seed: examples.append(source))
    rb.compare(["exact", "static"], given, [0.0, 5.0], prior="learned", count=10)
    (source,) = examples
    assert_allclose(source.h_sr, given.h_sr[10:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_patterns": [8, 3]}, "at least 8"),
        ({"n_patterns": 8, "estimation_error": 0.1}, "cannot go with"),
        ({"patterns": "hadamard"}, "'designed', 'random'"),
        ({"patterns": np.ones((8, 5))}, r"\[n_patterns, 6\]"),
        ({"patterns": np.full((8, 6), 2)}, "only 0 to 1"),
        ({"prior": "best"}, "prior must"),
        ({"prior": rb.priors.TwoHops}, "prior must"),
        ({"n_taps": 2}, "wideband"),
        ({"n_patterns": 8, "coherence": 0}, "coherence must"),
    ],
)
def test_bad_pilots_are_refused_before_any_work(arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.compare({"never": lambda *_: pytest.fail("the work has begun")}, SCENARIO, 0.0, **arguments)
