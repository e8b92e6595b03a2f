"""`rb.compare` refuses answers that the hardware could not use, and accepts those that it could."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import UNEVEN, channels
from numpy.testing import assert_allclose

import risbf_torch as rb

WIRED = {"shape": (3, 3), "groups": "rows"}
BY_SUBCARRIER = np.array([[[1, -1]], [[1j, -1j]]])


def changed(values, element, value):
    return np.r_[values[:element], value, values[element + 1 :]]


@pytest.mark.parametrize(
    ("panel", "answer", "message"),
    [
        (rb.Panel(1), np.full(9, 1j), "one of its 2 states"),
        (rb.Panel(1), np.full(9, 1.001), "one of its 2 states"),
        (rb.Panel(1), np.full(9, 2), "only 0 to 1"),
        (rb.Panel(1), np.full(9, -1), "only 0 to 1"),
        (rb.Panel(1), np.full(9, np.nan), "NaN"),
        (rb.Panel(1), np.ones(8), r"\[..., 9\]"),
        (rb.Panel(1), np.ones((5, 9)), "batch shape"),
        (rb.Panel(1), None, "got NoneType"),
        (rb.Panel(1), np.ones((3, 2, 9)) * [[1], [-1]], "the same one on all subcarriers"),
        (rb.Panel(states=BY_SUBCARRIER), np.ones(9), "one of its 2 states"),
        (rb.Panel(1, **WIRED), changed(np.zeros(9, int), 4, 1), "apart from its group"),
        (rb.Panel(1, stuck={4: 1}), np.ones(9), "stuck in state 1"),
        (rb.Panel(None), np.full(9, 0.5j), "modulus 0.5"),
        (rb.Panel(None, amplitude=0.8), np.ones(9), "modulus 1"),
        (rb.Panel(None), np.zeros(9, int), "no integer states"),
        (rb.Panel(None), np.ones((3, 2, 9)) * [[1], [1j]], "differ between the subcarriers"),
        (rb.Panel(None, **WIRED), changed(np.ones(9), 4, 1j), "apart from its group"),
        (rb.Panel(None, stuck={4: 0.0}), np.ones(9), "stuck at 0"),
    ],
)
def test_a_setting_that_the_panel_cannot_take(panel, answer, message):
    with pytest.raises(ValueError, match=f"method 'mine' is refused: .*{message}"):
        rb.compare({"mine": lambda *_: answer}, channels((3, 2), wideband=True), 0.0, panel=panel)


@pytest.mark.parametrize("n_users", [None, 2])
def test_a_precoder_over_the_budget_on_one_subcarrier(n_users):
    def scaled(factors):
        def method(given, snr_db):
            found = rb.solve(given, snr_db)
            scale = torch.tensor(factors).reshape(2, *[1] * (found.precoder.ndim - 2))
            return replace(found, precoder=found.precoder * scale)

        source = rb.scenarios.preset("rayleigh", n_ris=4, n_subcarriers=2, n_users=n_users)
        return rb.compare(["exact", method], source, 0.0, count=3)

    assert scaled([1.0, 0.5]).rows[1]["gain"] < 0
    with pytest.raises(ValueError, match="over the power budget"):
        scaled([1.001, 0.5])


@pytest.mark.parametrize(
    "panel",
    [
        rb.Panel(8),
        rb.Panel(states=UNEVEN, **WIRED, stuck={3: 2}),
        rb.Panel(states=BY_SUBCARRIER),
        rb.Panel(None, amplitude=0.7, **WIRED, stuck={0: 0.0}),
    ],
)
def test_our_own_answers_are_accepted(panel):
    def mine(given, snr_db, panel, n_streams):
        return rb.solve(given, snr_db, n_streams, panel=panel)

    given = channels((3, 2), wideband=True, dtype=np.complex64)
    table = rb.compare(["exact", mine], given, 0.0, panel=panel, n_streams=2)
    assert_allclose(table.rates("mine"), table.rates("exact"), rtol=1e-6)


def test_a_star_panel_is_checked_on_both_sides():
    source, panel = (
        rb.scenarios.preset("rayleigh", n_ris=4, n_rx=1, n_users=2),
        rb.Panel.star("coupled_phases"),
    )

    def run(change, panel=panel):
        def mine(given, snr_db, panel):
            return change(rb.solve(given, snr_db, panel=panel))

        return rb.compare(["exact", mine], source, 0.0, panel=panel, behind=[False, True], count=3)

    table = run(lambda found: found)
    assert_allclose(table.rates("mine"), table.rates("exact"), rtol=1e-6)
    assert_allclose(run(lambda found: found.states).rates("mine"), run(lambda found: found.phi).rates("mine"))
    with pytest.raises(ValueError, match="one of its 4 states"):
        run(lambda found: torch.cat([found.reflection] * 2, -1))
    with pytest.raises(ValueError, match="need a STAR panel"):
        run(lambda found: found, rb.Panel(1))


def test_more_streams_than_the_others_get_are_pointed_out():
    with pytest.warns(UserWarning, match="sends 2 streams"):
        rb.compare({"mine": lambda given, snr_db: rb.solve(given, snr_db, 2)}, channels(), 0.0)
