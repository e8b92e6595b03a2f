"""Arguments that are legal, but probably not what the caller meant."""

import numpy as np
import pytest
from helpers import channels

import risbf_torch as rb


def test_one_snr_for_each_example_is_not_silently_put_on_another_axis():
    with pytest.warns(UserWarning, match=r"snr_db \[3\].*\[3, 1\]"):
        rb.solve(channels((3, 1, 2), wideband=True), np.zeros(3), 1)
