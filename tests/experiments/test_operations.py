import pytest

from risbf_torch.experiments import operations


def test_the_formulas_give_the_papers_counts_at_plausible_iterations():
    assert operations.multiplications("DA-CBPG", 256, 23) == pytest.approx(6e6, rel=0.02)
    assert operations.multiplications("quantised PGM", 256, 40) == pytest.approx(24e6, rel=0.02)
    assert operations.multiplications("successive refinement", 16, 1) == pytest.approx(2e6, rel=0.2)
