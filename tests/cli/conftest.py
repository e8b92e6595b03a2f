import numpy as np
import pytest
from helpers import hops


@pytest.fixture
def file(risbf):
    np.savez("a.npz", **dict(zip(("h_sr", "h_rd", "h_sd"), hops((5, 2)), strict=True)))
    return "a.npz"
