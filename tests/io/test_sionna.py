"""The adapter, against the real package."""

import numpy as np
import pytest
import torch
from helpers import gaussian, python
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.io.sionna import from_ofdm, precoded_channel

phy = pytest.importorskip("sionna.phy")


def drawn(n_rx, n_rx_ant, n_tx_ant, n_symbols=2):
    grid = phy.ofdm.ResourceGrid(n_symbols, 6, 1e6)
    tdl = phy.channel.tr38901.TDL("A", 300e-9, 3.5e9, num_rx_ant=n_rx_ant, num_tx_ant=n_tx_ant, min_speed=3e4)
    return torch.cat([phy.channel.GenerateOFDMChannel(tdl, grid)(3) for _ in range(n_rx)], 1)


@pytest.mark.parametrize("method", ["exact", "unfolded", "search"])
def test_our_rate_is_that_of_the_channel_that_sionna_applies(method):
    phy.config.seed = 0
    h_sr, h_rd, h_sd = 1e-4 * drawn(1, 12, 4), 1e-3 * drawn(2, 3, 12), 1e-7 * drawn(2, 3, 4)
    channels = from_ofdm(h_sr, h_rd, h_sd)
    solution = rb.solve(channels, 130.0, 2, 2, method)
    assert solution.rate.shape == (3, 2, 2)

    # Sionna carries each stream over the first hop, the panel and the second hop, to receiver 1.
    apply, h = phy.channel.ApplyOFDMChannel(), precoded_channel(channels, solution, 130.0)
    columns = []
    for stream in range(2):
        x = solution.precoder[:, 1, ..., stream].permute(0, 3, 1, 2)[:, None] * (1e13 / 2) ** 0.5
        reflected = apply(x, h_sr) * solution.phi[:, 1].mT[:, None, :, :, None]
        columns.append((apply(reflected, h_rd) + apply(x, h_sd))[:, 1])
        symbols = torch.zeros(3, 1, 2, 2, 6, dtype=h.dtype)
        symbols[:, :, stream] = 1
        assert_allclose(apply(symbols, h)[:, 1], columns[-1], atol=1e-4)
    applied = torch.stack(columns, -1).permute(0, 2, 3, 1, 4)
    rate = torch.logdet(torch.eye(2) + applied.mH @ applied).real.mean(-1) / np.log(2)
    assert_allclose(solution.rate[:, 1], rate, rtol=1e-5)


def test_one_setting_can_be_held_over_time_and_gradients_pass():
    h_sr, h_rd = drawn(1, 12, 4).requires_grad_(), drawn(1, 3, 12)
    solution = rb.solve(from_ofdm(h_sr[..., :1, :], h_rd[..., :1, :]), 0.0, 2)
    h = precoded_channel(from_ofdm(h_sr, h_rd), solution, 0.0)
    assert h.shape == (3, 1, 3, 1, 2, 2, 6)
    h.abs().sum().backward()
    assert h_sr.grad.any()
    assert from_ofdm(h_sr[0], h_rd[0]).batch_shape == (1, 1, 2)


def test_wrong_layouts():
    with pytest.raises(ValueError, match="h_sr must have one transmitter and one RIS"):
        from_ofdm(drawn(2, 12, 4), drawn(2, 3, 12))
    with pytest.raises(ValueError, match=r"h_rd must have shape \[batch, rx, rx_ant"):
        from_ofdm(drawn(1, 12, 4), torch.ones(3, 12))


def users(n_rx_ant=2):
    phy.config.seed = 0
    return 1e-4 * drawn(1, 12, 6), 1e-3 * drawn(3, n_rx_ant, 12), 1e-7 * drawn(3, n_rx_ant, 6)


@pytest.mark.parametrize("method", ["exact", "static"])
def test_users_get_the_rates_of_the_channel_that_sionna_applies(method):
    h_sr, h_rd, h_sd = users()
    channels = from_ofdm(h_sr, h_rd, h_sd, multiuser=True)
    solution = rb.solve(channels, 135.0, 2, 2, method)
    assert solution.user_rates.shape == (3, 2, 3)

    apply, h = phy.channel.ApplyOFDMChannel(), precoded_channel(channels, solution, 135.0)
    columns = []
    for stream in range(6):
        x = solution.precoder[..., stream // 2, :, stream % 2].permute(0, 3, 1, 2)[:, None]
        x = x * (10**13.5 / 6) ** 0.5
        reflected = apply(x, h_sr) * solution.phi.mT[:, None, :, :, None]
        columns.append(apply(reflected, h_rd) + apply(x, h_sd))
        symbols = torch.zeros(3, 1, 6, 2, 6, dtype=h.dtype)
        symbols[:, :, stream] = 1
        assert_allclose(apply(symbols, h), columns[-1], atol=1e-4)
    for user, heard in enumerate(torch.stack(columns, -1).permute(1, 0, 3, 4, 2, 5).to(torch.complex128)):
        others = heard[..., [stream for stream in range(6) if stream // 2 != user]]
        whole, noise = (torch.logdet(torch.eye(2) + x @ x.mH).real for x in (heard, others))
        assert_allclose(solution.user_rates[..., user], (whole - noise).mean(-1) / np.log(2), atol=1e-4)


def test_sionnas_equaliser_sees_each_users_rate():
    channels = from_ofdm(*users(), multiuser=True)
    solution = rb.solve(channels, 135.0, 1, 2)
    h = precoded_channel(channels, solution, 135.0)
    grid = phy.ofdm.ResourceGrid(2, 6, 1e6, num_streams_per_tx=3)
    equaliser = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((3, 1), int), 3))
    noise = equaliser(h[:, :, :, 0, 0], h, torch.zeros(()), torch.ones(()))[1].reshape(3, 3, 2, 6)
    rates = torch.log2(1 + 1 / noise).nan_to_num().mean(-1)  # a silent user's noise is 0 / 0
    assert_allclose(solution.user_rates, rates.mT, atol=1e-3)


def test_real_and_imaginary_parts_are_joined():
    hops = [hop[0] for hop in users()]
    want = from_ofdm(*hops)
    for pair in (lambda h: (h.real, h.imag), lambda h: [h.real.numpy(), h.imag.numpy()]):
        for lead in (hops, [hop[None] for hop in hops]):
            for got, hop in zip(from_ofdm(*map(pair, lead)).hops, want.hops, strict=True):
                assert torch.equal(got, hop)
    assert from_ofdm([hops[0], hops[0]], hops[1]).batch_shape == (2, 3, 2)
    with pytest.raises(ValueError, match=r"h_sr is real .* \(real, imaginary\)"):
        from_ofdm(np.array([hops[0].real, hops[0].imag]), hops[1])
    with pytest.raises(ValueError, match=r"h_sr .* cir_to_ofdm_channel"):
        from_ofdm(phy.channel.tr38901.TDL("A", 300e-9, 3.5e9)(1, 1, 1e6), hops[1])


@pytest.mark.parametrize("multiuser", [False, True])
@pytest.mark.parametrize("n_examples, n_steps", [(3, 1), (2, 2)])
def test_an_snr_for_each_example_stays_with_its_example(n_examples, n_steps, multiuser):
    hops = [hop[:n_examples, ..., :n_steps, :] for hop in users()]
    channels = from_ofdm(*hops, multiuser=multiuser)
    solution, snr_db = rb.solve(channels, 130.0, 1, method="static"), 120.0 + 10 * torch.arange(n_examples)
    want = [precoded_channel(channels, solution, float(value))[i] for i, value in enumerate(snr_db)]
    assert_allclose(precoded_channel(channels, solution, snr_db), torch.stack(want), rtol=1e-6)
    with pytest.raises(ValueError, match="snr_db must match the first axes"):
        precoded_channel(channels, solution, torch.zeros(5))


@pytest.mark.filterwarnings("ignore:snr_db")
def test_a_solution_whose_snrs_became_time_steps_is_refused():
    channels, snr_db = from_ofdm(*(hop[..., :1, :] for hop in users())), torch.tensor([120.0, 130.0, 140.0])
    with pytest.raises(ValueError, match=r"snr_db .* \[3, 1, 1\]"):
        precoded_channel(channels, rb.solve(channels, snr_db, 1, method="static"), snr_db)


def test_nulled_carriers_are_left_out_and_come_back_as_zeros():
    grid, hops = phy.ofdm.ResourceGrid(2, 6, 1e6, num_guard_carriers=(1, 1), dc_null=True), users()
    remove = phy.ofdm.RemoveNulledSubcarriers(grid)
    channels, used = from_ofdm(*hops, resource_grid=grid), from_ofdm(*map(remove, hops))
    assert channels.n_subcarriers == from_ofdm(*map(remove, hops), resource_grid=grid).n_subcarriers == 3
    solution = rb.solve(channels, 130.0, 1)
    assert torch.equal(solution.rate, rb.solve(used, 130.0, 1).rate)
    h = precoded_channel(channels, solution, 130.0, resource_grid=grid)
    assert_allclose(remove(h), precoded_channel(used, solution, 130.0))
    assert h.shape[-1] == 6
    assert not h[..., [0, 3, 5]].any()
    with pytest.raises(ValueError, match="h_sr must have the 6 subcarriers"):
        from_ofdm(*(hop[..., :5] for hop in hops), resource_grid=grid)
    with pytest.raises(ValueError, match="resource_grid uses 3 subcarriers, but the channels have 6"):
        precoded_channel(from_ofdm(*hops), rb.solve(from_ofdm(*hops), 130.0, 1), 130.0, resource_grid=grid)


def test_cascaded_channels_with_states_that_vary_with_frequency():
    rng = np.random.default_rng(0)
    cascaded, table = gaussian(rng, 3, 3, 5, 2, 2), gaussian(rng, 3, 1, 2)
    channels = rb.Channels.from_cascaded(cascaded, wideband=True)
    solution = rb.solve(channels, 0.0, 2, panel=rb.Panel(states=table))
    want = np.einsum("bkn,bknrt,bkts->brsk", solution.phi, cascaded, solution.precoder) / 2**0.5
    assert_allclose(precoded_channel(channels, solution, 0.0)[:, 0, :, 0, :, 0], want, atol=1e-12)


def test_shape_renumbers_the_elements_as_sionnas_arrays_place_them():
    array = phy.channel.tr38901.AntennaArray(3, 4, "single", "V", "omni", 3.5e9)
    _, y, z = array.ant_pos.T
    places = torch.complex(y, z).reshape(1, 1, 12, 1, 1, 1, 1)
    channels = from_ofdm(places, places.transpose(2, 4), shape=(3, 4))
    for grid in (hop.reshape(3, 4) for hop in channels.hops):
        assert (grid.real.diff(dim=1) > 0).all() and not grid.imag.diff(dim=1).any()
        assert (grid.imag.diff(dim=0) < 0).all() and not grid.real.diff(dim=0).any()
    with pytest.raises(ValueError, match=r"12 elements.*dual polarisation"):
        from_ofdm(places, places.transpose(2, 4), shape=(3, 2))


@pytest.mark.filterwarnings("error::UserWarning")
def test_without_shape_a_panels_columns_draw_a_warning():
    hops, panel = (drawn(1, 12, 4), drawn(1, 3, 12)), rb.Panel(shape=(3, 4), groups="columns")
    with pytest.warns(UserWarning, match="shape"):
        rb.solve(from_ofdm(*hops)[0], 0.0, panel=panel, method="static")
    rb.solve(from_ofdm(*hops, shape=(3, 4)), 0.0, panel=panel, method="static")
    rb.solve(from_ofdm(*hops), 0.0, method="static")


def test_a_coupled_or_star_panel_reaches_sionna_as_it_was_solved():
    plain = from_ofdm(*users(1), multiuser=True)
    coupled, star = plain.with_coupling(0.05 * torch.ones(12, 12)), plain.with_behind([False, True, True])
    for channels, panel in ((coupled, rb.Panel(2)), (star, rb.Panel.star("coupled_phases"))):
        solution = rb.solve(channels, 135.0, 1, panel=panel, method="random")
        power = precoded_channel(channels, solution, 135.0)[:, :, 0, 0].abs() ** 2
        own = power.diagonal(dim1=1, dim2=2)
        rates = torch.log2(1 + own / (1 + power.sum(2).movedim(1, -1) - own)).mean(2)
        assert_allclose(solution.user_rates, rates, atol=1e-4)


FREE_SPACE = """
from sionna import phy, rt
import numpy as np
import torch
from risbf_torch.io.sionna import from_ofdm, from_paths

scene = rt.load_scene()
scene.frequency = 3e9
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")

def trace(start, end):
    scene.add([rt.Transmitter("tx", start), rt.Receiver("rx", end)])
    paths = rt.PathSolver()(scene, max_depth=0)
    scene.remove("tx"), scene.remove("rx")
    return paths

tx, ris, rx = [0, 0, 0], [3, 0, 0], [3, 4, 0]
paths = trace(tx, ris), trace(ris, rx), trace(tx, rx)
offsets = rt.subcarrier_frequencies(3, 2e7)
readings = [
    from_paths(*paths, frequencies=[-2e7, 0, 2e7]),
    from_paths(*paths, frequencies=offsets, multiuser=True),
    # Like a tensor on a GPU, this one refuses a plain numpy().
    from_paths(*paths, frequencies=torch.tensor([-2e7, 0, 2e7], requires_grad=True)),
    from_paths(*paths, resource_grid=phy.ofdm.ResourceGrid(1, 4, 2e7, num_guard_carriers=(1, 0))),
    from_ofdm(*(hop.cfr(offsets, normalize_delays=False) for hop in paths)),
]
np.save("hops.npy", [[hop.flatten().numpy() for hop in channels.hops] for channels in readings])

def refusal(*hops, **arguments):
    try:
        from_paths(*hops, **arguments)
    except ValueError as error:
        return str(error)

print(refusal(*paths, frequencies=3e9 + np.array([-2e7, 0, 2e7])))

# A panel of 2 rows and 3 columns, with a receiver at its own height but off to one side.
single = scene.tx_array
scene.rx_array = rt.PlanarArray(num_rows=2, num_cols=3, pattern="iso", polarization="V")
to_ris = trace(tx, ris)
scene.tx_array, scene.rx_array = scene.rx_array, single
hops = to_ris, trace(ris, [0, 2, 0])
np.save("grid.npy", from_paths(*hops, frequencies=[0], shape=(2, 3)).h_rd.reshape(2, 3).numpy())
print(refusal(*hops, frequencies=[0], shape=(3, 2)))
"""


def test_traced_hops_keep_their_loss_their_delay_and_their_places(tmp_path, ray_tracer):
    said = python("-c", FREE_SPACE, cwd=tmp_path).stdout
    assert "frequencies must be offsets from the carrier of 3e+09 Hz" in said
    assert "shape must be the (2, 3) with which paths_sr traced" in said
    grid = np.load(tmp_path / "grid.npy")
    assert_allclose(grid[0], grid[1], rtol=1e-4)
    assert_allclose(abs(np.angle(grid[0, 1:] / grid[0, :-1])), np.pi * 2 / 13**0.5, rtol=1e-3)
    metres, hertz = np.array([[3], [4], [5]]), 3e9 + np.array([-2e7, 0, 2e7])
    friis = 299_792_458 / 3e9 / (4 * np.pi * metres) * np.exp(-2j * np.pi * hertz * metres / 299_792_458)
    assert_allclose(np.load(tmp_path / "hops.npy"), [friis] * 5, rtol=1e-3)
