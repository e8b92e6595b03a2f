"""`risbf solve --least-power`."""

import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import risbf_torch as rb
from tests.cli.runs import SMALL, drawn, oracle

FLAGS = SMALL.removesuffix(" --snr-db -5")


def test_the_saved_power_meets_each_users_target(risbf):
    out = risbf(*f"solve {FLAGS} --users 2 --least-power 1 2.5 --noise-dbm -90 --out r.npz".split())
    result = rb.read_solution("r.npz")
    for index, snr_db in enumerate(result.snr_db.tolist()):
        assert_allclose(oracle(drawn(2), np.load("r.npz"), snr_db)[index], [1, 2.5], atol=1e-3)
    for label, method in (("unfolded", "unfolded"), ("static RIS", "static"), ("no RIS", "no_ris")):
        mean = float(rb.least_power(drawn(2), [1, 2.5], method=method).snr_db.mean())
        decibels, dbm = re.search(rf"{label} +(\S+) dB .* (\S+) dBm  on 5 of 5", out).groups()
        assert_allclose([float(decibels), float(dbm)], [mean, mean - 90], atol=2e-3)


def test_targets_that_cannot_be_met_are_counted(risbf):
    out = risbf(
        *f"solve {FLAGS} --set direct_link=false --least-power 2 --estimation-error 1 --out r.npz".split()
    )
    assert re.search(r"no RIS +inf dB  on 0 of 5", out)
    result = rb.read_solution("r.npz")
    rates = rb.achievable_rate(drawn(direct_link=False), result.precoder, result.phi, result.snr_db)
    assert torch.allclose(result.rate, rates)
    assert f"meets every target on {int((rates > 1.999).sum())} of 5" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("1 --snr-db 0", "finds the power"),
        ("1 --users 2 --utility min", "a target instead"),
        ("1 2 3 --users 2", "each of the 2 users"),
        ("0", "above 0"),
        ("1 -1 --users 2", "not negative"),
        ("1 --n-patterns 16", "pilot_snr_db must be given"),
    ],
)
def test_refusals(risbf, flags, message):
    assert message in risbf.refuses(*f"solve {FLAGS} --least-power {flags}".split())
