"""A call's options, and arguments that are legal but probably not what the caller meant."""

import warnings

import numpy as np
import pytest
from helpers import channels

import risbf_torch as rb


def test_one_snr_for_each_example_is_not_silently_put_on_another_axis():
    with pytest.warns(UserWarning, match=r"snr_db \[3\].*\[3, 1\]"):
        rb.solve(channels((3, 1, 2), wideband=True), np.zeros(3), 1)


def test_an_snr_that_the_path_loss_swallows_draws_a_hint():
    given = rb.scenarios.preset("fig4", n_ris=16).draw(2)
    for chosen in (given, given[0]):
        with pytest.warns(UserWarning, match="before the path loss"):
            rb.solve(chosen, 30.0)
    with warnings.catch_warnings(action="error"):
        rb.solve(given, 115.0)
        rb.solve(channels(), -70.0)


def test_a_grid_on_channels_that_count_by_columns_draws_a_warning():
    given = channels(()).with_element_order("columns")
    with pytest.warns(UserWarning, match=r"shape=\(3, 3\)"):
        rb.solve(given, 0.0, panel=rb.Panel(shape=(3, 3)))
    with warnings.catch_warnings(action="error"):
        rb.solve(given, 0.0)


@pytest.mark.parametrize("method", ["exact", "unfolded"])
def test_solve_records_a_history_and_shows_its_progress(method, capsys):
    given = channels((2, 3))
    plain, shown = (rb.solve(given, 0.0, 2, method=method, history=True, progress=p) for p in (False, True))
    assert "6/6" in capsys.readouterr().err
    assert shown.history.equal(plain.history)
    assert shown.history[..., -1].allclose(rb.solve(given, 0.0, 2, method=method).rate)
    with pytest.raises(ValueError, match="history belongs to"):
        rb.solve(given, 0.0, method="search", history=True)
