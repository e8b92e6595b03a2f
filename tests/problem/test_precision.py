"""Very strong and very weak links, where rounding could make a rate wrong."""

import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, single
from numpy.testing import assert_allclose

import risbf_torch as rb


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["exact", "unfolded", "static"])
def test_rounding_noise_is_not_counted_as_rate(method, backend):
    left, right, h_rd = single(0, (8, 8, 1), (8, 1, 4), (8, 4, 8))
    given, snr_db = rb.Channels(left @ right, h_rd), np.linspace(20, 150, 8)
    solution = rb.solve(given, snr_db, 2, 2, method, backend=backend)
    truth = oracle.user_rates(given, solution.precoder, solution.phi, snr_db)[:, 0]
    assert solution.precoder.dtype == torch.complex64
    assert_allclose(solution.rate, truth, atol=1e-3)
    assert_allclose(rb.achievable_rate(given, solution.precoder, solution.phi, snr_db), truth, atol=1e-3)
    with pytest.raises(ValueError, match="precision of complex128"):
        rb.solve(given, 300.0, 2, 2, method, backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("options", [{}, {"step_size": 1e20}, {"learnable": True}])
def test_very_weak_links_keep_the_budget_and_are_still_optimised(options, backend):
    given, model = (
        rb.Channels(*single(0, (60, 5, 2), (60, 3, 5))),
        rb.DACBPG(2, backend=backend, **options).eval(),
    )
    snr_db = np.linspace(-250, -100, 60)
    with torch.no_grad():
        solution, audible = model(given, snr_db), model(given, -50.0)
    assert (solution.precoder.abs().square().sum((-2, -1)) <= 2.0001).all()
    if "step_size" not in options:
        assert (solution.rate.numpy() * 10 ** (-snr_db / 10)).mean() >= 0.99e5 * audible.rate.mean()
