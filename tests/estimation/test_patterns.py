import itertools

import numpy as np
import pytest
from helpers import gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb


@pytest.mark.parametrize("bits", [1, 2, None])
def test_designed_pilots_are_orthogonal_and_few(bits):
    for n_ris in [*range(1, 70), 256]:
        patterns = rb.design_pilots(rb.Panel(bits), n_ris).patterns
        design = np.c_[patterns, np.ones(len(patterns))]
        assert_allclose(design.conj().T @ design, len(design) * np.eye(n_ris + 1), atol=1e-9)
        assert len(design) <= n_ris + 12
    for count in range(12, 40):
        design = np.c_[rb.design_pilots(rb.Panel(bits), 10, count).patterns, np.ones(count)]
        assert np.trace(np.linalg.inv(design.conj().T @ design)).real < 1.2 * 11 / count


def test_bad_designs_are_refused():
    with pytest.raises(ValueError, match="n_ris must be given"):
        rb.design_pilots(rb.Panel())
    with pytest.raises(ValueError, match="n_patterns must be a whole number of at least 68"):
        rb.design_pilots(rb.Panel(), 64, 64)


def test_states_that_differ_within_a_group_are_refused_by_name():
    states = np.exp(0.1j * np.arange(4))[:, None] * [1, -1]
    with pytest.raises(ValueError, match="differ between the elements of a group"):
        rb.design_pilots(rb.Panel(states=states, groups=[0, 0, 1, 1]))
    assert len(rb.design_pilots(rb.Panel(states=states[[0, 0, 1, 1]], groups=[0, 0, 1, 1])).states) == 4


@pytest.mark.parametrize("n_tables", [1, 5])
def test_each_line_switches_between_its_farthest_states(n_tables):
    table = gaussian(np.random.default_rng(0), 3, n_tables, 7)
    states = rb.design_pilots(rb.Panel(states=table), 5).states
    for element in range(5):
        own = table[:, element % n_tables]
        gaps = {
            pair: np.linalg.norm(own[:, pair[0]] - own[:, pair[1]])
            for pair in itertools.combinations(range(7), 2)
        }
        assert tuple(states[:, element].unique().tolist()) == max(gaps, key=gaps.get)


def test_random_patterns_keep_to_the_panel_and_the_seed():
    panel = rb.Panel(2, shape=(2, 3), groups="columns", stuck={4: 3})
    states, patterns = rb.design_pilots(panel, n_patterns=200, random=True)
    assert patterns.equal(panel.states[0, 0, states])
    assert states[:, [0, 2]].equal(states[:, [3, 5]]) and (states[:, 4] == 3).all()
    assert states[:, :3].flatten().bincount().min() > 120
    assert rb.design_pilots(panel, n_patterns=2, random=True).states.equal(states[:2])
    assert not rb.design_pilots(panel, n_patterns=200, random=True, seed=1).states.equal(states)


def test_a_prior_without_a_design_gets_orthogonal_patterns_if_there_are_enough():
    panel, prior = rb.Panel(1, shape=(1, 7)), rb.priors.TwoHops()
    assert rb.design_pilots(panel, prior=prior).states.equal(rb.design_pilots(panel).states)
    assert rb.design_pilots(panel, 7, 3, prior=prior).states.equal(
        rb.design_pilots(panel, 7, 3, random=True).states
    )


def test_star_panels_are_refused_by_name():
    with pytest.raises(ValueError, match="STAR"):
        rb.design_pilots(rb.Panel.star("mode_switching"), 8)
