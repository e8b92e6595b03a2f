"""The scenario with mutual coupling, against a plain NumPy generator of the same model."""

import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose
from reference_coupling import ROWS, effective

from risbf_torch.scenarios import estimate, preset


@pytest.mark.parametrize("name", ["siso-half-1bit", "mimo-quarter-2bit", "users-quarter-2bit"])
def test_channels_are_distributed_as_the_references(name):
    row = ROWS[name]
    settings = {key: getattr(row, key) for key in ("n_users", "n_tx", "n_rx", "spacing")}
    drawn = preset("coupled", **settings).draw(200, dtype=torch.complex128)
    assert_allclose(drawn.coupling, row.coupling, atol=1e-12)
    phi, links = (-1.0) ** (np.arange(64) // 3), row.links(200)
    ours = [*drawn.hops, drawn.matrix(phi)]
    theirs = [
        *map(np.stack, zip(*links, strict=True)),
        np.stack([effective(link, row.coupling, phi) for link in links]),
    ]
    for a, b in zip(ours, theirs, strict=True):
        a, b = (np.linalg.norm(np.asarray(h).reshape(200, -1), axis=1) for h in (a, b))
        assert scipy.stats.ks_2samp(a, b).pvalue > 0.001


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rice_factor": 5.0, "n_subcarriers": 2},
        {"direct_link": True, "gain_sd_db": -3.0, "gain_sr_db": 7.0, "n_users": 2},
    ],
)
def test_mean_powers(changes):
    scenario = preset("coupled", n_ris=(2, 5), n_tx=2, n_rx=2, spacing=0.2, **changes)
    drawn = scenario.draw(8000)
    assert (drawn.dtype, drawn.coupling.numel()) == (torch.complex64, 100)
    assert_allclose([hop.abs().square().mean() for hop in drawn.hops], scenario.mean_powers(), rtol=0.04)


def test_the_coupling_fades_with_the_spacing_and_stays_passive():
    norms = [
        torch.linalg.matrix_norm(preset("coupled", n_ris=16, spacing=d).draw(1).coupling, 2)
        for d in (0.05, 0.25, 0.5, 50.3)
    ]
    assert 1 > norms[0] > norms[1] > norms[2] > 0.01 > norms[3]


def test_an_estimate_keeps_the_coupling():
    scenario = preset("coupled", n_ris=4)
    truth = scenario.draw(3)
    assert estimate(truth, 0.1, mean_powers=scenario.mean_powers()).coupling.equal(truth.coupling)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"element_loss": -0.1}, "element_loss"),
        ({"gain_sd_db": -10}, "needs direct_link=True"),
        ({"behind": True}, "behind cannot go with coupling"),
        ({"n_ris": 10**6}, "of memory"),
    ],
)
def test_impossible_settings(changes, message):
    with pytest.raises(ValueError, match=message):
        preset("coupled", **changes)
