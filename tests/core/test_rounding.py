"""`round_to_panel` against exhaustive search, and its gradient."""

import numpy as np
import pytest
import torch
from helpers import UNEVEN, gaussian

import risbf_torch as rb
from risbf_torch.core.rounding import nearest_setting, round_to_panel

RNG = np.random.default_rng(0)
WIRED = {"shape": (2, 3), "groups": "columns", "stuck": {4: 1}}
PANELS = {
    "1 bit": rb.Panel(1),
    "8 bits": rb.Panel(8, amplitude=0.7),
    "uneven": rb.Panel(states=UNEVEN, **WIRED),
    "by element": rb.Panel(states=gaussian(RNG, 6, 4), **WIRED),
    "by frequency": rb.Panel(states=gaussian(RNG, 2, 6, 3), **WIRED),
}


@pytest.mark.parametrize("panel", PANELS.values(), ids=PANELS)
def test_each_line_takes_its_nearest_state_and_passes_a_gradient(panel):
    z = torch.tensor(gaussian(np.random.default_rng(1), 5, 6), requires_grad=True)
    states, phi = nearest_setting(z, panel)
    table, labels = panel.states.expand(-1, 6, -1).numpy(), panel.labels(6).numpy()
    for element in range(6):
        line = [n for n in range(6) if labels[n] == labels[element] and n not in panel.stuck]
        costs = (abs(z.numpy(force=True)[:, None, line, None] - table[:, line].mean(0)) ** 2).sum((1, 2))
        wanted = np.full(5, panel.stuck[element]) if element in panel.stuck else costs.argmin(-1)
        np.testing.assert_array_equal(states[:, element], wanted)
        np.testing.assert_array_equal(
            phi.detach().reshape(5, -1, 6)[..., element], table[:, element, wanted].T
        )
    assert torch.equal(phi, round_to_panel(z.detach(), panel))
    phi.real.sum().backward()
    assert (z.grad != 0).any(0).tolist() == [n not in panel.stuck for n in range(6)]


@pytest.mark.parametrize("bits", [1, 2, 6, None])
def test_gradient_ascent_through_the_rounding_finds_the_best_setting(bits):
    target = torch.tensor(gaussian(np.random.default_rng(2), 32), dtype=torch.complex64)
    phases, panel = torch.full((32,), 0.3, requires_grad=True), rb.Panel(bits)
    optimizer = torch.optim.Adam([phases], 0.1)

    def gain(z):
        return (round_to_panel(z, panel) * target.conj()).real.sum()

    for _ in range(80):
        optimizer.zero_grad()
        (-gain(torch.exp(1j * phases))).backward()
        optimizer.step()
    assert gain(torch.exp(1j * phases)) > 0.99 * gain(target)


def test_a_star_panel_takes_the_state_that_is_nearest_on_both_sides():
    panel = rb.Panel.star("coupled_phases", 2, splits=[0.3, 1])
    z = torch.tensor(gaussian(np.random.default_rng(3), 4, 10), requires_grad=True)
    states, phi = nearest_setting(z, panel)
    front, back = panel.states[0, 0], panel.transmission[0, 0]
    costs = (z[:, :5, None] - front).abs().square() + (z[:, 5:, None] - back).abs().square()
    assert torch.equal(states, costs.argmin(-1))
    assert torch.equal(phi, torch.cat([front[states], back[states]], -1))
    assert torch.autograd.grad(phi.real.sum(), z)[0].all()


def test_continuous_phases_are_projected_exactly():
    panel = rb.Panel(None, amplitude=0.5, groups=[0, 0, 1, 2], stuck={3: 0.2j})
    z = torch.tensor([1, 1j, -3, 5], dtype=torch.complex128, requires_grad=True)
    np.testing.assert_allclose(round_to_panel(z, panel).detach(), [*[0.5 * 1j**0.5] * 2, -0.5, 0.2j])
    assert torch.autograd.gradcheck(lambda z: round_to_panel(z, panel), z)
    assert round_to_panel(torch.zeros(4), panel).dtype == torch.complex64


@pytest.mark.parametrize(
    ("coefficients", "panel", "message"),
    [
        ([0, 1], rb.Panel(), "complex or real"),
        ([np.nan], rb.Panel(), "coefficients"),
        ([1.0], 2, "must be a Panel"),
        ([1.0], PANELS["uneven"], "6 elements"),
    ],
)
def test_bad_input(coefficients, panel, message):
    with pytest.raises(ValueError, match=message):
        round_to_panel(coefficients, panel)
