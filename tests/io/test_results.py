import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import channels, gaussian
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb

# Written by each format version. They must open in every later release, so never write them again.
KEPT = Path(__file__).parents[1] / "formats" / "v1"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("lead", [(), (1,), (3, 1), (2, 3)])
@pytest.mark.parametrize(("bits", "n_streams", "dtype"), [(2, 2, np.complex64), (None, 1, np.complex128)])
def test_a_solution_comes_back_whole(tmp_path, suffix, lead, bits, n_streams, dtype):
    solution = rb.DACBPG(n_streams, bits)(channels(lead, dtype=dtype), 0.0, history=bool(bits))
    rb.write_solution(tmp_path / f"a{suffix}", solution, snr_db=0.0, method="exact")
    for name, value in vars(rb.read_solution(tmp_path / f"a{suffix}")).items():
        torch.testing.assert_close(value, getattr(solution, name), rtol=0, atol=0)


def several_users(lead=(2,)):
    """Wideband channels, and a setting for them whose coefficients vary with the subcarrier."""
    rng = np.random.default_rng(0)
    given = rb.Channels(gaussian(rng, *lead, 3, 5, 4), gaussian(rng, *lead, 3, 2, 1, 5), None, True, True)
    states = torch.from_numpy(rng.integers(2, size=(*lead, 5)))
    phi = torch.exp(1j * (torch.arange(3.0).double()[:, None] + 3 * states[..., None, :]))
    precoder = torch.from_numpy(np.exp(1j * rng.random((*lead, 3, 2, 4, 1))) / 2)
    rates = rb.user_rates(given, precoder, phi, 0.0)
    return given, rb.Solution(
        precoder, states, phi, phi, rates.sum(-1), torch.zeros(lead).long(), None, rates
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("lead", [(), (1,), (2, 1)])
def test_user_rates_and_coefficients_by_subcarrier_come_back(tmp_path, suffix, lead):
    _, solution = several_users(lead)
    rb.write_solution(tmp_path / f"a{suffix}", solution)
    torch.testing.assert_close(
        vars(rb.read_solution(tmp_path / f"a{suffix}")), vars(solution), rtol=0, atol=0
    )


def test_a_csv_has_a_row_of_states_or_phases_for_each_channel(tmp_path):
    discrete, continuous = (rb.solve(channels((2, 3)), 0.0, 2, bits) for bits in (2, None))
    rb.write_solution(tmp_path / "a.csv", discrete)
    assert_array_equal(np.loadtxt(tmp_path / "a.csv", delimiter=","), discrete.states.flatten(0, 1))
    rb.write_solution(tmp_path / "a.csv", continuous)
    assert_allclose(
        np.exp(1j * np.loadtxt(tmp_path / "a.csv", delimiter=",")), continuous.phi.flatten(0, 1), atol=1e-7
    )


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "a.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        rb.write_solution(tmp_path / "a.npz", rb.solve(channels(), 0.0, 2))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "a.npz", rate=1)
    with pytest.raises(ValueError, match="not a risbf result"):
        rb.read_solution(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", **{**np.load(KEPT / "result.npz"), "format_version": 4})
    with pytest.raises(ValueError, match="version 4 is newer"):
        rb.read_solution(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["result.npz", "result.mat"])
def test_format_1_still_opens(name):
    solution = rb.read_solution(KEPT / name)
    assert_array_equal(solution.states, np.loadtxt(KEPT / "result.csv", delimiter=","))
    assert_allclose(rb.achievable_rate(channels(), solution.precoder, solution.phi, 0.0), solution.rate)


@pytest.mark.parametrize("name", ["result.npz", "result.mat"])
def test_format_2_still_opens(name):
    solution, (given, _) = rb.read_solution(KEPT.with_name("v2") / name), several_users()
    assert_array_equal(solution.states, np.loadtxt(KEPT.with_name("v2") / "result.csv", delimiter=","))
    assert_allclose(rb.user_rates(given, solution.precoder, solution.phi, 0.0), solution.user_rates)


def test_a_setting_may_be_none_but_the_solution_must_be_one(tmp_path):
    solution = rb.solve(channels(), 0.0, bits=None)
    for name in ("a.npz", "a.mat"):
        rb.write_solution(tmp_path / name, solution, bits=None)
        assert torch.equal(rb.read_solution(tmp_path / name).phi, solution.phi)
    with pytest.raises(ValueError, match="must be a Solution"):
        rb.write_solution(tmp_path / "a.csv", solution.phi)


def with_every_field(lead=(2,)):
    """A STAR panel's solution on an estimate, with a least SNR that one channel cannot meet."""
    _, plain = several_users(lead)
    phi = torch.cat([plain.phi, 1j * plain.phi], -1) / 2**0.5
    snr_db = torch.where(plain.rate == plain.rate.max(), torch.inf, plain.rate)
    return dataclasses.replace(
        plain, phi=phi, relaxed=phi, expected_rate=plain.rate / 2, snr_db=snr_db, transmission=phi[..., 5:]
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("lead", [(), (2, 1)])
def test_every_field_comes_back_beside_a_setting_of_the_same_name(tmp_path, suffix, lead):
    solution = with_every_field(lead)
    rb.write_solution(tmp_path / f"a{suffix}", solution, snr_db=3.0)
    torch.testing.assert_close(
        vars(rb.read_solution(tmp_path / f"a{suffix}")), vars(solution), rtol=0, atol=0
    )
    rb.write_solution(tmp_path / f"a{suffix}", several_users(lead)[1], snr_db=3.0, expected_rate=1.0)
    read = rb.read_solution(tmp_path / f"a{suffix}")
    assert (read.snr_db, read.expected_rate) == (None, None)


@pytest.mark.parametrize("name", ["result.npz", "result.mat"])
def test_format_3_still_opens(name):
    torch.testing.assert_close(vars(rb.read_solution(KEPT.with_name("v3") / name)), vars(with_every_field()))


def test_a_csv_has_the_fields_of_format_3_after_the_states(tmp_path):
    solution = with_every_field()
    rb.write_solution(tmp_path / "a.csv", solution)
    for path in (tmp_path / "a.csv", KEPT.with_name("v3") / "result.csv"):
        table = np.loadtxt(path, delimiter=",")
        assert path.read_text().split(",")[5:8] == ["expected_rate", "least_snr_db", "transmission_real_0"]
        assert_array_equal(table[:, :5], solution.states)
        assert_allclose(table[:, 5:7].T, [solution.expected_rate, solution.snr_db])
        assert_allclose(table[:, 7::2] + 1j * table[:, 8::2], solution.transmission.flatten(1), atol=1e-8)
