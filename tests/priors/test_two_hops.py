import numpy as np
import pytest
import reference_users
from helpers import gaussian, stacked

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def estimated(truth, patterns, level, prior, **options):
    observed, options = rb.scenarios.observe(truth, patterns, level), {"pilot_snr_db": level} | options
    return rb.estimate_channels(
        patterns, observed, truth.wideband, multiuser=truth.multiuser, prior=prior, **options
    )


def relative_error(found, truth):
    phi = np.exp(1j * np.arange(truth.n_ris) ** 2)
    return (found.matrix(phi) - truth.matrix(phi)).abs().square().mean() / truth.matrix(
        phi
    ).abs().square().mean()


@pytest.mark.parametrize("name", ["miso-25dB-2bit", "crowded-1bit", "mimo-2bit"])
def test_it_delivers_more_than_least_squares_and_about_what_it_expects(name):
    row = reference_users.ROWS[name]
    truth, patterns = (
        stacked(row.links(50), multiuser=True),
        rb.design_pilots(rb.Panel(row.bits), row.n_ris).patterns,
    )
    rates = []
    for prior in (None, rb.priors.TwoHops()):
        found = estimated(truth, patterns, 10.0, prior, pilot_snr_db=prior and 10.0)
        solution = rb.solve(found, row.snr_db, row.n_streams, row.bits, "unfolded", weights=row.weights)
        rates.append(
            rb.achievable_rate(truth, solution.precoder, solution.phi, row.snr_db, weights=row.weights).mean()
        )
    assert rates[1] > 1.08 * rates[0]
    assert abs(solution.expected_rate.mean() / rates[1] - 1) < 0.08


def test_it_needs_fewer_patterns_than_elements():
    truth = rb.scenarios.preset("rayleigh", n_tx=8, n_rx=8, n_ris=32).draw(3)
    patterns = rb.design_pilots(rb.Panel(None), 32, 20, random=True).patterns
    assert relative_error(estimated(truth, patterns, 30.0, rb.priors.TwoHops()), truth) < 1e-3


def test_it_finds_the_delays_by_itself():
    rng = np.random.default_rng(0)
    truth = rb.Channels.from_cascaded(np.fft.fft(gaussian(rng, 4, 3, 31, 1, 1), 64, axis=1), wideband=True)
    patterns = rb.design_pilots(rb.Panel(1), 31).patterns
    ours, told = (
        estimated(truth, patterns, -15.0, prior, n_taps=n_taps, direct=False)
        for prior, n_taps in ((rb.priors.TwoHops(), None), (None, 3))
    )
    assert relative_error(ours, truth) < 1.3 * relative_error(told, truth)


def test_the_noise_shows_in_what_exceeds_rank_one():
    truth, patterns = (
        rb.scenarios.preset("rayleigh", n_ris=31).draw(4),
        rb.design_pilots(rb.Panel(1), 31).patterns,
    )
    told, untold = (
        estimated(truth, patterns, 5.0, rb.priors.TwoHops(), pilot_snr_db=level) for level in (5.0, None)
    )
    assert ((untold.error / told.error - 1).abs() < 0.15).all()


def test_matrices_of_full_rank_draw_a_warning():
    truth = rb.Channels.from_cascaded(gaussian(np.random.default_rng(0), 2, 15, 4, 4))
    with pytest.warns(UserWarning, match="TwoHops does not fit 100%"):
        estimated(truth, rb.design_pilots(rb.Panel(1), 15).patterns, 20.0, rb.priors.TwoHops())


def test_it_admits_that_rank_one_cannot_separate_lines_of_sight():
    truth = rb.scenarios.preset("rician", n_tx=8, n_rx=8, n_ris=32, rice_factor=1e4).draw(20)
    patterns, phi = rb.design_pilots(rb.Panel(None), 32, 21, random=True).patterns.split(20)
    found = estimated(truth, patterns, 30.0, rb.priors.TwoHops())
    assert 0.5 < found.error.mean() / (found.matrix(phi) - truth.matrix(phi)).abs().square().mean() < 2
