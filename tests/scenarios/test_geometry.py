"""Channels from positions and orientations, against closed forms and Sionna's ray tracer."""

import json
import math

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import python
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import risbf_torch as rb
from risbf_torch.scenarios import Geometry, preset

C = 299_792_458
FREE_SPACE = {"rice_factor": math.inf, "element_pattern": "isotropic"}

TRACE = """
import json
import numpy as np
from sionna import rt

scene, hops = rt.load_scene(), []
scene.frequency = 3.5e9
for departure, arrival in json.load(open("hops.json")):
    scene.tx_array, scene.rx_array = (rt.PlanarArray(**end["array"]) for end in (departure, arrival))
    scene.add(rt.Transmitter("tx", departure["position"], departure["orientation"]))
    scene.add(rt.Receiver("rx", arrival["position"], arrival["orientation"]))
    paths = rt.PathSolver()(scene, max_depth=0, synthetic_array=False,
                            samples_per_src=1, max_num_paths_per_src=200)
    hops.append(paths.cfr([-1e8, 0], normalize_delays=False, out_type="numpy")[0, :, 0, :, 0])
    scene.remove("tx"), scene.remove("rx")
np.savez("hops.npz", *hops)
"""


def test_the_line_of_sight_is_the_ray_tracers_element_by_element(tmp_path, ray_tracer):
    """The panel's far field begins at 4 m. The tracer works in single precision, which limits its phases."""
    common = FREE_SPACE | {"carrier_hz": 3.5e9, "n_subcarriers": 2, "bandwidth_hz": 2e8, "spacing": 0.4}
    common |= {"n_tx": (2, 3), "n_ris": (8, 12), "n_rx": (2, 2), "ris_position": (0, 0, 0)}
    common |= {"tx_orientation": (2.5, 0, 0), "ris_orientation": (0.3, 0, 0), "rx_orientation": (-2, 0, 0)}
    near = {"tx_position": (1, -0.6, 0.3), "rx_position": (0.4, 0.3, -0.2)}
    far = {"tx_position": (50, -30, 10), "rx_position": (30, 40, -4)}
    tilted = near | {"ris_orientation": (0.3, 0.4, -0.7), "element_pattern": "tr38901"}
    scenarios = [Geometry(**common | changes) for changes in (near, far, tilted)]

    def end(scenario, name, polarization="V"):
        shape, is_ris = getattr(scenario, f"n_{name}"), name == "ris"
        array = {"num_rows": shape[0], "num_cols": shape[1], "polarization": polarization}
        array["pattern"] = "tr38901" if is_ris and scenario.element_pattern == "tr38901" else "iso"
        array["vertical_spacing"] = array["horizontal_spacing"] = 0.4 if is_ris else 0.5
        return {"array": array} | {
            key: getattr(scenario, f"{name}_{key}") for key in ("position", "orientation")
        }

    def by_rows(traced, arrival, departure):
        """The tracer numbers elements column by column."""
        grid = traced.reshape(*arrival[::-1], *departure[::-1], 2).transpose(4, 1, 0, 3, 2)
        return grid.reshape(2, math.prod(arrival), -1)

    names = [("tx", "ris"), ("ris", "rx"), ("tx", "rx")]
    jobs = [(end(scenario, a), end(scenario, b)) for scenario in scenarios[:2] for a, b in names]
    jobs.append((end(scenarios[2], "ris"), end(scenarios[2], "rx", "VH")))
    (tmp_path / "hops.json").write_text(json.dumps(jobs))
    python("-c", TRACE, cwd=tmp_path)
    *traced, both = np.load(tmp_path / "hops.npz").values()

    ours = [hop[0] for scenario in scenarios[:2] for hop in scenario.draw(1).hops]
    for hop, theirs, (a, b), rtol in zip(ours, traced, names * 2, [1e-4] * 3 + [2e-3] * 3, strict=True):
        assert_allclose(hop, by_rows(theirs, common[f"n_{b}"], common[f"n_{a}"]), rtol=rtol)
    # A tilt turns the polarisation, so the receiver's two together hold the field.
    vertical, horizontal = (by_rows(half, (2, 2), (8, 12)) for half in np.split(both, 2))
    h_rd = scenarios[2].draw(1).h_rd[0].numpy()
    assert_allclose(h_rd**2, vertical**2 + horizontal**2, rtol=1e-3)


@pytest.mark.parametrize(
    ("pattern", "gain"),
    [
        ("isotropic", lambda cosine: 1),
        ("aperture", lambda cosine: 4 * np.pi * 0.3**2 * cosine),
        (3, lambda cosine: 8 * cosine**3),
        (lambda direction: 1 + direction[..., 0], lambda cosine: 1 + cosine),
    ],
)
def test_each_element_has_its_own_distance_and_angle(pattern, gain):
    angles, receiver = (0.4, -0.3, 1.1), np.array([0.3, 0.1, 3.05])
    scenario = Geometry(
        n_ris=(3, 4),
        spacing=0.3,
        carrier_hz=2e9,
        ris_orientation=angles,
        rx_position=receiver,
        element_pattern=pattern,
        path_loss_exponent=2.4,
    )
    wavelength, turn = C / 2e9, Rotation.from_euler("ZYX", angles)
    own = [[0, column - 1.5, 1 - row] for row in range(3) for column in range(4)]
    offsets = receiver - (turn.apply(own) * 0.3 * wavelength + (0, 0, 3))
    metres = np.linalg.norm(offsets, axis=1)
    amplitude = (
        np.sqrt(gain(offsets @ turn.apply([1, 0, 0]) / metres)) * wavelength / (4 * np.pi) / metres**1.2
    )
    h_rd = scenario.line_of_sight(dtype=torch.complex128).h_rd[0]
    assert_allclose(h_rd, amplitude * np.exp(-2j * np.pi * metres / wavelength))


def test_far_away_the_received_power_grows_as_the_square_of_the_element_count():
    far = {"tx_position": (300, -200, 3), "rx_position": (200, 100, 3), "n_tx": 1, "rice_factor": math.inf}
    powers = []
    for n_ris in (16, 64, 1024):
        given = preset("geometry", n_ris=n_ris, **far).draw(1)
        powers.append(given.matrix(rb.solve(given, 180.0, bits=None).phi).abs().item() ** 2 / n_ris**2)
    # The radar equation for a flat plate with the area of one element.
    area, d_tx, d_rx = (C / 28e9 / 2) ** 2, np.hypot(300, 200), np.hypot(200, 100)
    assert_allclose(powers, area**2 * (300 / d_tx) * (200 / d_rx) / (4 * np.pi * d_tx * d_rx) ** 2, rtol=2e-3)


@pytest.mark.parametrize("n_subcarriers", [None, 2])
def test_fading_is_rician_round_the_line_of_sight(n_subcarriers):
    scenario = Geometry(
        n_tx=2, n_ris=4, rice_factor=3, direct_rice_factor=0, direct_loss_db=20, n_subcarriers=n_subcarriers
    )
    drawn, sight = scenario.draw(10_000), scenario.line_of_sight()
    for hop, fixed, share, mean_power in zip(
        drawn.hops, sight.hops, (0.75, 0.75, 0), scenario.mean_powers(), strict=True
    ):
        ratio = (hop / fixed).numpy()
        assert_allclose(ratio.mean(0), share**0.5, atol=0.03)
        assert_allclose(ratio.var(0), 1 - share, rtol=0.05)
        assert hop.abs().double().square().mean() / mean_power == pytest.approx(1, abs=0.02)
    clear = Geometry(n_tx=2, n_ris=4, n_subcarriers=n_subcarriers).line_of_sight()
    assert_allclose(sight.h_sd, clear.h_sd / 10, rtol=1e-5)


def test_fixed_users_have_the_channels_of_a_receiver_in_their_place():
    places, angles = [(3, 1, 1), (5, -2, 1.5), (9, 0, 2)], [(3, 0, 0), (2, 0.2, 0), (4, 0, 1)]
    common = FREE_SPACE | {"n_ris": 6, "n_rx": 2}
    users = Geometry(user_positions=np.array(places), user_orientations=angles, **common).draw(2)
    assert users.n_users == 3
    assert Geometry(user_positions=places, n_users=2, **common).draw(1).n_users == 2
    for user, (place, angle) in enumerate(zip(places, angles, strict=True)):
        alone = Geometry(rx_orientation=angle, **common).line_of_sight([[place]])
        assert alone.batch_shape == (1, 1)
        assert_allclose(users.h_rd[1, user], alone.h_rd[0, 0], rtol=1e-5)
        assert_allclose(users.h_sd[1, user], alone.h_sd[0, 0], rtol=1e-5)


@pytest.mark.parametrize("region", [2.0, ((1, -1, 0), (3, 5, 2))])
def test_dropped_users_fill_their_region(region):
    h_rd = Geometry(n_ris=1, n_users=2, user_region_m=region, **FREE_SPACE).draw(1000).h_rd
    rng = np.random.default_rng(0)
    if region == 2.0:
        places = rng.uniform((-2, -2, 0), (2, 2, 0), (5000, 3))
        places = places[np.linalg.norm(places, axis=1) < 2] + (6, 4, 1.5)
    else:
        places = rng.uniform(*region, (5000, 3))
    metres = C / 28e9 / (4 * np.pi) / h_rd.abs().flatten()
    assert scipy.stats.ks_2samp(metres, np.linalg.norm(places - (0, 0, 3), axis=1)).pvalue > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rx_position": (1, 2)}, "rx_position must be three finite numbers"),
        ({"ris_orientation": (0, math.nan, 0)}, "ris_orientation must be three finite numbers"),
        ({"rx_position": (0, 0, 3)}, "a wavelength apart"),
        ({"ris_orientation": (math.pi, 0, 0)}, "the RIS receives nothing"),
        ({"element_pattern": "cosine"}, "element_pattern must be one of"),
        ({"element_pattern": -1}, "element_pattern, unless"),
        ({"element_pattern": lambda direction: direction}, "real power gains"),
        ({"user_positions": [(1, 1, 1)], "n_users": 2}, "an entry for each"),
        ({"user_positions": [(1, 1, 1)], "user_region_m": 2}, "give one"),
        ({"user_orientations": [(0, 0, 0)]}, "needs n_users"),
        ({"n_users": 2, "user_region_m": (1, 2)}, "user_region_m must be 2 rows"),
        ({"direct_loss_db": 10}, "need direct_link=True"),
    ],
)
def test_impossible_layouts(changes, message):
    with pytest.raises(ValueError, match=message):
        preset("geometry", **changes)
