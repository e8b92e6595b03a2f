"""A Touchstone file of a whole link, against scikit-rf's own result for the terminated network."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import Bomb, gaussian
from numpy.testing import assert_allclose

import risbf_torch as rb

skrf = pytest.importorskip("skrf")
pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
# Out of order, and port 5 has no role.
PORTS = {"tx_ports": [9, 1], "ris_ports": [2, 3, 8, 4], "rx_ports": [7, 6]}
PHI = 0.9 * np.exp(1j * np.arange(4) ** 2.0)
BAND = skrf.Frequency(27, 29, 3, "GHz")


def network(z0=50, **writing):
    """Passive but not reciprocal, so that a transposed block would show."""
    s = gaussian(np.random.default_rng(0), 3, 9, 9)
    names = ["txB", "cell0", "cell1", "cell3", "spare", "ue1", "ue0", "cell2", "txA"]
    link = skrf.Network(frequency=BAND, s=s / (1.1 * np.linalg.norm(s, 2, (1, 2), True)), z0=z0, name="link")
    link.port_names = names
    link.write_touchstone("link.s9p", **writing)
    return link


def terminated(link, ohms=50):
    """[frequency, rx, tx], with a load of PHI, relative to `ohms`, on each of the panel's ports."""
    left = list(range(1, 10))
    for port, phi in sorted(zip(PORTS["ris_ports"], PHI, strict=True), reverse=True):
        load = skrf.Network(frequency=BAND, s=np.full((3, 1, 1), phi), z0=ohms)
        link = skrf.network.connect(link, port - 1, load, 0)
        left.remove(port)
    return link.s[
        np.ix_(range(3), *([left.index(n) for n in PORTS[key]] for key in ("rx_ports", "tx_ports")))
    ]


@pytest.mark.parametrize("writing", [{"form": "ri"}, {"form": "db"}, {"form": "ma", "version": "2.1"}])
def test_the_link_is_that_of_the_terminated_network(writing):
    wanted = terminated(network(**writing))
    assert_allclose(rb.read_channels("link.s9p", wideband=True, **PORTS).matrix(PHI), wanted, atol=1e-9)
    assert_allclose(rb.read_channels("link.s9p", frequencies=28e9, **PORTS).matrix(PHI), wanted[1], atol=1e-9)
    band = rb.read_channels("link.s9p", frequencies=[29e9, 27e9], **PORTS)
    assert_allclose(band.matrix(PHI), wanted[[2, 0]], atol=1e-9)


@pytest.mark.parametrize(
    "arguments",
    [
        {"rx_ports": [[7], [6]]},
        {"rx_ports": "7-6", "multiuser": True},
        {"tx_ports": "txA, txB", "ris_ports": "cell0,3,cell[2],4", "rx_ports": [["ue0"], ["ue1"]]},
    ],
)
def test_users_and_other_ways_to_name_the_ports(arguments):
    wanted = terminated(network())
    read = rb.read_channels("link.s9p", frequencies=28e9, **PORTS | arguments)
    assert_allclose(read.matrix(PHI), wanted[1, :, None], atol=1e-9)


def test_states_relative_to_another_impedance():
    link = network(z0=[50, 30, 40, 75, 50, 50, 50, 120, 50], write_z0=True)
    with pytest.warns(UserWarning, match="30 to 120 ohms.*reference_ohms="):
        rb.read_channels("link.s9p", wideband=True, **PORTS)
    read = rb.read_channels("link.s9p", wideband=True, reference_ohms=377, **PORTS)
    assert_allclose(read.matrix(PHI), terminated(link, 377), atol=1e-8)


def test_a_hop_keeps_its_amplitude_between_points():
    def write(degrees):
        rows = [
            f"{ghz} 0 0 0 0 0 0\n0.5 {turn} 0.1 0 0 0\n0 0 0.2 0 0 0" for ghz, turn in ((1, 0), (2, degrees))
        ]
        Path("a.s3p").write_text("\n".join(["# GHz S MA R 50", *rows]))
        return rb.read_channels("a.s3p", tx_ports=1, ris_ports=2, rx_ports=3, frequencies=1.25e9)

    assert_allclose(write(-40).h_sr, [[0.5 * np.exp(-1j * np.radians(10))]])
    with pytest.warns(UserWarning, match="150 degrees.*too coarse"):
        write(-150)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tx_ports": None}, "tx_ports is missing"),
        (dict.fromkeys([*PORTS, "frequencies"]), "a Touchstone file; name its ports"),
        (dict.fromkeys(PORTS), "frequencies needs the ports"),
        ({"tx_ports": [0]}, "each of tx_ports must be a whole number from 1 to 9"),
        ({"tx_ports": "9-99999999999"}, "from 1 to 9"),
        ({"tx_ports": {1, 9}}, "must be a list in the order"),
        ({"tx_ports": "bs*"}, r"the file's names \(txB, cell0"),
        ({"tx_ports": [2]}, "port 2 is named twice"),
        ({"rx_ports": [[5, 6], [7]]}, "every user as many ports"),
        ({"n_ris": 5}, "n_ris=5 was given"),
        ({"frequencies": None}, "3 frequencies, from 27 GHz to 29 GHz"),
        ({"frequencies": 28}, "must lie within"),
        ({"h_sr": "G"}, "h_sr cannot go with the ports"),
    ],
)
def test_bad_arguments(arguments, message):
    network()
    with pytest.raises(ValueError, match=message):
        rb.read_channels("link.s9p", **PORTS | {"frequencies": 28e9} | arguments)


def test_a_pickle_is_refused_unread():
    Path("link.s9p").write_bytes(pickle.dumps(Bomb(Path("exploded").resolve())))
    with pytest.raises(ValueError, match="pickle"):
        rb.read_channels("link.s9p", **PORTS)
    assert not Path("exploded").exists()


def test_the_command_line_solves_the_coupled_link(risbf):
    network()
    ports = ["--tx-ports", "9,1", "--ris-ports", "2-3,8,4", "--rx-ports", "7", "6"]
    band = ["--frequencies", "27e9:29e9", "--subcarriers", 3]
    out = risbf("solve", "link.s9p", *ports, *band, "--snr-db", 20, "--method", "random", "--out", "a.npz")
    assert "3 subcarriers; 2 transmit antennas, 4 RIS elements, 2 users" in out
    solution = rb.read_solution("a.npz")
    read = rb.read_channels("link.s9p", wideband=True, multiuser=True, **PORTS)
    assert_allclose(solution.rate, rb.achievable_rate(read, solution.precoder, solution.phi, 20.0), rtol=1e-6)
