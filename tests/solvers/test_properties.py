"""What holds for every method, on seeded random problems."""

import numpy as np
import pytest
import torch
from helpers import UNEVEN, channels, gaussian, hops, plain_rate
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.solvers.dispatch import METHODS

EVERY = [*METHODS, "exact in torch", "unfolded in torch"]
WIDEBAND = [method for method in EVERY if method != "pgm"]
every_method = pytest.mark.parametrize("method", EVERY)


def solve(given, snr_db, n_streams, method, **states):
    if method.endswith("torch"):
        build = rb.DACBPG if method.startswith("exact") else rb.load_pretrained
        with torch.no_grad():
            return build(n_streams=n_streams, backend="torch", **states)(given, snr_db)
    return rb.solve(given, snr_db, n_streams, method=method, **states)


@every_method
@pytest.mark.parametrize("seed", range(8))
def test_solutions_are_feasible_and_their_rate_is_true(method, seed):
    rng = np.random.default_rng(seed)
    n_tx, n_rx, n_ris = (int(n) for n in rng.integers(1, 7, 3))
    n_streams = int(rng.integers(min(n_tx, n_rx))) + 1
    wideband, dtype = seed % 3 == 0 and method != "pgm", (np.complex64, np.complex128)[seed % 2]
    given = channels((2, 3), n_tx, n_ris, n_rx, seed < 5, seed, dtype, wideband=wideband)
    states, table = [
        ({"bits": 1}, [1, -1]),
        ({"bits": 2, "amplitude": 0.8}, [0.8, 0.8j, -0.8, -0.8j]),
        ({"alphabet": UNEVEN}, UNEVEN),
        ({"bits": 3}, np.exp(2j * np.pi * np.arange(8) / 8)),
    ][seed // 2]
    snr_db = rng.uniform(-20, 30, given.batch_shape)
    solution = solve(given, snr_db, n_streams, method, **states)

    assert solution.precoder.shape == (2, 3, n_tx, n_streams)
    assert solution.precoder.dtype == solution.phi.dtype == given.h_sr.dtype
    assert solution.rate.dtype == given.h_sr.real.dtype
    assert solution.phi.shape == solution.relaxed.shape == (*given.batch_shape, n_ris)
    if method == "no_ris":
        assert solution.states is None
        assert not solution.phi.any()
    else:
        assert_allclose(solution.phi, np.array(table)[solution.states], atol=1e-6)
    assert (solution.precoder.abs().square().sum((-2, -1)) <= n_streams * (1 + 1e-5)).all()
    truth = plain_rate(given, solution.precoder, solution.phi, snr_db)
    assert_allclose(solution.rate, truth, rtol=2e-5, atol=1e-6)
    assert_allclose(
        rb.achievable_rate(given, solution.precoder, solution.phi, snr_db), truth, rtol=2e-5, atol=1e-6
    )


@pytest.mark.parametrize("method", [m for m in EVERY if m not in ("refinement", "exhaustive", "no_ris")])
def test_continuous_phases_lie_on_the_circle(method):
    given = channels()
    solution = solve(given, 0.0, 2, method, bits=None, amplitude=0.6)
    assert solution.states is None
    assert_allclose(solution.phi.abs(), 0.6)
    assert_allclose(solution.rate, plain_rate(given, solution.precoder, solution.phi, 0.0))


@every_method
def test_batch_mates_do_not_matter(method):
    parts = hops((6,))
    parts[0][0] *= 1e6
    parts[1][1] = 0
    given, snr_db = rb.Channels(*parts), np.linspace(-20, 20, 6)
    together = solve(given, snr_db, 2, method)
    for i in range(6):
        alone = solve(given[i], snr_db[i], 2, method)
        assert_allclose(alone.rate, together.rate[i], rtol=1e-9)
        assert_allclose(alone.phi, together.phi[i], atol=1e-9)


@every_method
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("first", "second"), [(1e-15, 1), (1e-7, 1e-8), (1e10, 1e5)])
def test_300_db_may_move_between_channels_and_power(method, dtype, first, second):
    h_sr, h_rd, h_sd = hops((4,), dtype=dtype)
    plain = solve(rb.Channels(h_sr, h_rd, h_sd), 0.0, 2, method)
    scaled = rb.Channels(h_sr * first, h_rd * second, h_sd * (first * second))
    moved = solve(scaled, -20 * np.log10(first * second), 2, method)
    assert_allclose(moved.rate, plain.rate, rtol=1e-3 if dtype == np.complex64 else 1e-7)


@every_method
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_zero_and_rank_one_channels(method, dtype):
    rng = np.random.default_rng(0)
    h_sr, h_rd = (
        gaussian(rng, 4, rows, 1) * gaussian(rng, 4, 1, columns) for rows, columns in ((9, 4), (3, 9))
    )
    h_sr[0] = h_rd[0] = h_sr[1] = 0
    given = rb.Channels(h_sr.astype(dtype), h_rd.astype(dtype), np.zeros((3, 4), dtype))
    for snr_db in (-80.0, 0.0, 70.0):
        solution = solve(given, snr_db, 3, method)
        assert all(value.isfinite().all() for value in vars(solution).values() if value is not None)
        assert not solution.rate[:2].any()
        assert_allclose(solution.rate, plain_rate(given, solution.precoder, solution.phi, snr_db), rtol=1e-4)


@every_method
def test_batch_dimensions_broadcast(method):
    h_sr, h_rd, h_sd = hops((2, 3))
    snr_db = np.array([0.0, 5.0])[:, None, None]
    short = solve(rb.Channels(h_sr[0, 0], h_rd[:, :1], h_sd[0]), snr_db, 2, method)
    full = [
        np.broadcast_to(hop, (2, 2, 3, *hop.shape[-2:])).copy() for hop in (h_sr[0, 0], h_rd[:, :1], h_sd[0])
    ]
    assert_allclose(short.rate, solve(rb.Channels(*full), snr_db, 2, method).rate)


@every_method
def test_views_are_read_as_they_look_and_inputs_stay_untouched(method):
    parts = hops()
    views = [torch.tensor(hop.conj().swapaxes(-1, -2).copy()).mH for hop in parts]
    expected = solve(rb.Channels(*parts), 0.0, 2, method)
    assert_allclose(solve(rb.Channels(*views), 0.0, 2, method).rate, expected.rate)
    assert all(np.array_equal(now, before) for now, before in zip(parts, hops(), strict=True))
    assert expected.precoder.numpy().shape == (3, 4, 2)  # fails on a lazy conjugate


@every_method
def test_no_global_state_changes(method, two_threads):
    def state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        return torch.get_rng_state().tolist(), numpy_state, torch.get_num_threads(), torch.get_default_dtype()

    before = state()
    solve(rb.scenarios.preset("rayleigh", n_ris=6).draw(64), 0.0, 2, method)
    assert state() == before


@every_method
def test_one_subcarrier_gives_the_narrowband_result(method):
    parts = hops()
    narrow = solve(rb.Channels(*parts), 0.0, 2, method)
    wide = solve(rb.Channels(*(hop[:, None] for hop in parts), wideband=True), 0.0, 2, method)
    assert torch.equal(wide.rate, narrow.rate)
    assert torch.equal(wide.precoder[:, 0], narrow.precoder)


@pytest.mark.parametrize("method", WIDEBAND)
def test_a_flat_band_gives_the_narrowband_rate(method):
    parts = hops()
    flat = rb.Channels(parts[0][:, None].repeat(5, 1), *(hop[:, None] for hop in parts[1:]), wideband=True)
    assert_allclose(
        solve(flat, 0.0, 2, method).rate, solve(rb.Channels(*parts), 0.0, 2, method).rate, rtol=1e-6
    )


@pytest.mark.parametrize("method", ["exact", "unfolded", "search"])
def test_threads_and_earlier_calls_do_not_matter(method, two_threads):
    given = channels((150,), 16, 70, 5, dtype=np.complex64)
    threaded = solve(given, -10.0, 2, method, bits=2)
    torch.set_num_threads(1)
    solve(given[:3], 60.0, 2, method, alphabet=rb.lossy_alphabet(2))
    assert torch.equal(
        solve(given[list(range(149, -1, -1))], -10.0, 2, method, bits=2).rate.flip(0), threaded.rate
    )


def test_ten_thousand_elements():
    given = rb.scenarios.preset("fig3", n_ris=10_000).draw(1)
    solution = rb.solve(given, 115.0, 2, 2)
    assert_allclose(solution.rate, plain_rate(given, solution.precoder, solution.phi, 115.0), rtol=1e-5)
    assert solution.rate > rb.solve(given, 115.0, 2, 2, "static").rate + 5


@pytest.mark.parametrize("method", ["exact", "unfolded"])
@pytest.mark.parametrize("states", [{"bits": 2}, {"bits": None}])
@pytest.mark.parametrize("wideband", [False, True])
def test_one_channel_at_a_time_is_solved_as_in_a_batch(method, states, wideband):
    parts = hops((4, 2) if wideband else (4,), n_ris=70, dtype=np.complex64)
    for part in parts:
        part[2] = part[2].real  # a saddle point
    given, snr_db = rb.Channels(*parts, wideband), [-10.0, 3.0, 0.0, 120.0]
    together = rb.solve(given, snr_db, 2, method=method, **states)
    model = (rb.DACBPG if method == "exact" else rb.load_pretrained)(n_streams=2, **states)
    for i, power in enumerate(snr_db):
        for index in (i, slice(i, i + 1)):
            for alone in (
                model(given[index], power),
                rb.solve(given[index], power, 2, method=method, **states),
            ):
                torch.testing.assert_close(vars(alone), vars(together[index]), rtol=0, atol=0)


@pytest.mark.parametrize("n_users", [None, 3])
def test_a_first_hop_too_large_to_keep_packed_gives_the_same_result(n_users, monkeypatch):
    from risbf_torch.kernels import run, workspace

    given = rb.scenarios.preset("rician", n_ris=30, n_subcarriers=3, n_users=n_users).draw(3)
    kept = rb.solve(given, -15.0, 2, method="search", effort=1)
    monkeypatch.setattr(workspace, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(run, "_idle", {})
    assert torch.equal(rb.solve(given, -15.0, 2, method="search", effort=1).precoder, kept.precoder)
    assert {space.fields.link.fields.resident for space in run._idle.values()} == {1}
