"""Every method on random problems of every kind: feasible, with a true rate."""

import oracle
import pytest

from risbf_torch.solvers.dispatch import METHODS


@pytest.mark.parametrize("seed", range(48))
def test_a_slice_of_the_soundness_sweep(seed):
    case = oracle.random_case(seed, 6, [METHODS[seed % len(METHODS)]])
    assert oracle.faults(case)[1] == []
