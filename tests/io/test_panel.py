"""A panel's states from Touchstone files and tables, and out to its controller."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import Bomb, channels, outside_file
from numpy.testing import assert_allclose, assert_array_equal

import risbf_torch as rb

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("empty_folder")]
GRID = np.linspace(3e9, 4e9, 6)
BAND = [3.95e9, 3e9, 3.33e9]


def state(number, hertz):
    """Linear in amplitude and in phase, which passes 180 degrees."""
    offset = np.asarray(hertz) / 1e9 - 3
    return (0.9 - 0.1 * number - 0.2 * offset) * np.exp(1j * (2 + number + 2.5 * offset))


def expected(numbers, hertz=BAND):
    return np.stack([state(number, hertz) for number in numbers], -1)[:, None]


def touchstone(name, *columns, unit="GHz", form="RI", head=None):
    def pair(values):
        if form == "RI":
            return values.real, values.imag
        return 20 * np.log10(abs(values)) if form == "DB" else abs(values), np.angle(values, deg=True)

    scale = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}[unit]
    rows = np.column_stack([GRID / scale, *(part for values in columns for part in pair(values))])
    np.savetxt(
        name, rows, header=f"! 5 µm gap\n{head or f'# {unit} S {form} R 50'}", comments="", encoding="utf-8"
    )
    return name


@pytest.fixture
def files(empty_folder):
    pytest.importorskip("skrf")
    return [touchstone(f"{number}.s1p", state(number, GRID)) for number in range(2)]


@pytest.mark.parametrize("unit", ["Hz", "kHz", "MHz", "GHz"])
@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
def test_units_and_formats(files, unit, form, capsys):
    third = touchstone("third.S1P", state(2, GRID), unit=unit, form=form)
    panel = rb.read_panel([third, *files], BAND, shape=(2, 3), groups="rows", stuck={1: 2})
    assert_allclose(panel.states, expected([2, 0, 1]))
    assert (panel.labels(6).tolist(), dict(panel.stuck)) == ([0, 0, 0, 1, 1, 1], {1: 2})
    lines = capsys.readouterr().out.splitlines()[1:]
    assert [(line.split(":")[0].strip(), line.split("(")[1].split(",")[0]) for line in lines] == [
        (f"state {i}", name) for i, name in enumerate([third, *files])
    ]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.lower().replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace(" ", "\t").encode("utf-16"),
        lambda text: text.replace(".", ",").encode(),
        lambda text: text.replace("# GHz S RI R 50", "  #R 50 ri ! any order, with defaults").encode(),
        lambda text: (
            "[Version] 2.0\n"
            + text.replace("R 50", "R 50\n[Number of Ports] 1\n[Number of Frequencies] 6\n[Network Data]")
            + "[End]"
        ).encode(),
    ],
)
def test_other_spellings(files, change):
    Path(files[0]).write_bytes(change(Path(files[0]).read_text("utf-8")))
    assert_allclose(rb.read_panel(files, BAND).states, expected([0, 1]))


def test_the_choice_of_parameter(files):
    s11, s21, s12, s22 = (state(number, GRID) for number in range(4))
    head = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Network Data]"
    pair = [touchstone("a.s2p", s11, s21, s12, s22), touchstone("b.ts", s22, s21, s12, s11, head=head)]
    for parameter, numbers in [(None, [0, 3]), ("S21", [1, 2]), ("s12", [2, 1])]:
        assert_allclose(rb.read_panel(pair, BAND, parameter=parameter).states, expected(numbers))


def test_an_admittance_becomes_a_reflection(files):
    s = state(0, GRID)
    touchstone(files[0], (1 - s) / (1 + s), head="# GHz Y RI R 50")
    assert_allclose(rb.read_panel(files, BAND).states, expected([0, 1]))


def test_metal_and_empty_references(files):
    path, room = 0.1 * np.exp(-40j * GRID / 1e9), 0.05 * np.exp(7j * GRID / 1e9)
    raw = [touchstone(f"raw{number}.s1p", room + path * state(number, GRID)) for number in range(2)]
    metal, empty = touchstone("metal.s1p", room + path), touchstone("empty.s1p", room)
    assert_allclose(rb.read_panel(raw, BAND, metal=metal, empty=empty).states, expected([0, 1]))
    assert_allclose(
        rb.read_panel(raw, GRID, empty=empty).states, path[:, None, None] * expected([0, 1], GRID)
    )
    with pytest.raises(ValueError, match="metal must differ from empty"):
        rb.read_panel(raw, BAND, metal=empty, empty=empty)


@pytest.mark.parametrize("protocol", range(6))
def test_a_pickle_is_refused_unread(files, protocol):
    Path(files[0]).write_bytes(pickle.dumps(Bomb(Path("exploded").resolve()), protocol))
    with pytest.raises(ValueError, match="pickle"):
        rb.read_panel(files, BAND)
    assert not Path("exploded").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequencies": [3.5e9, 4.01e9]}, "3 GHz to 4 GHz of 0.s1p.*4.01 GHz"),
        ({"frequencies": 3.5}, "in hertz"),
        ({"frequencies": [np.nan]}, "frequencies must be finite"),
        ({"frequencies": None}, "give frequencies"),
        ({"parameter": "S21"}, "needs port 2"),
        ({"parameter": "Z11"}, "parameter must be like"),
        ({"files": "0.s1p"}, "2 to 256 states, got 1"),
        ({"files": {"0.s1p", "1.s1p"}}, "in the states' order"),
    ],
)
def test_bad_arguments(files, arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.read_panel(**{"files": files, "frequencies": BAND} | arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 0.5 0\n4 0.5 0\n", "no option line"),
        ("# GHz S RI R 50\n3 0.5 0\n4 0.5", "truncated"),
        ("# GHz S RI R 50\n3 0.5 0\n4 n/a 0", "line 3"),
        ("# GHz S RI R 50\n3 0.5 0\n4 nan 0", "not finite"),
        ("# THz S RI R 50\n3 0.5 0\n", "'thz'"),
        ("[Version] 2.0\n# S RI\n[Number of Frequencies] 3\n3 0.5 0\n4 0.5 0\n", "2 of 3"),
    ],
)
def test_bad_touchstone_files(files, text, message):
    Path(files[0]).write_text(text)
    with pytest.raises(ValueError, match=f"0.s1p: .*{message}"):
        rb.read_panel(files, BAND)


def test_without_the_extra(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(ValueError, match=r"risbf-torch\[touchstone\]"):
        rb.read_panel(files, BAND)


def test_files_sorted_as_text(files):
    names = sorted(touchstone(f"{volts}V.s1p", state(volts / 5, GRID)) for volts in (0, 5, 10))
    with pytest.warns(UserWarning, match="sorted as text"):
        assert_allclose(rb.read_panel(names, BAND, report=None).states, expected([0, 2, 1]))


@pytest.mark.parametrize(
    ("title", "label", "numbers"),
    [("state", "{}", [0, 1, 2]), ("bias (V)", "{}.5", [2, 0, 1]), ("note", "", [2, 0, 1])],
)
@pytest.mark.parametrize(("unit", "scale"), [("freq_GHz", 1e9), ("Frequency (kHz)", 1e3)])
@pytest.mark.parametrize("by_state", [False, True])
def test_a_table_with_a_frequency_column(title, label, numbers, unit, scale, by_state):
    pairs = [(number, hertz) for hertz in GRID[::-1] for number in (2, 0, 1)]
    pairs = sorted(pairs, key=lambda pair: (pair[0] + 1) % 3) if by_state else pairs
    rows = [f"{label.format(n)},{f / scale},{state(n, f).real},{state(n, f).imag}" for n, f in pairs]
    Path("a.csv").write_text("\n".join([f"{title},{unit},Re,Im", *rows]))
    assert_allclose(rb.read_panel("a.csv", BAND).states, expected(numbers))
    assert_allclose(rb.read_panel("a.csv", 3.5e9).states, expected(numbers, [3.5e9]))


def test_a_table_without_frequencies():
    Path("a.csv").write_text("real,imag\n1,0\n0,-0.5\n")
    assert_allclose(rb.read_panel("a.csv", report=None).states, [[[1, -0.5j]]])
    with pytest.warns(UserWarning, match="without a frequency"):
        assert_allclose(rb.read_panel("a.csv", BAND, report=None).states, [[[1, -0.5j]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("freq,re,im\n3,1,0\n3,0,1\n", "unit of the column 'freq'"),
        ("state,GHz,re,im\n0,3,1,0\n0,3,0,1\n1,4,1,0\n1,3,0,1\n", "once at each frequency"),
        ("GHz,re,im\n3,1,0\n3,0,1\n4,1,0\n", "unequal numbers of rows"),
        ("state,GHz,re,im\n0,3,1,0\n1,3,0,1\n0,4,1,0\n", "3 GHz to 3 GHz of a.csv, state 1"),
    ],
)
def test_unclear_tables(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        rb.read_panel("a.csv", BAND)


def test_other_peoples_measurements(files):
    folder = outside_file("states")
    cell = [folder / "cst_unit_cell" / f"{volts}.s1p" for volts in (0.01, 10, 15, 19.8)]
    listed = [0.533966 + 0.708899j, -0.517025 + 0.093304j, 0.081874 - 0.736960j, 0.613917 - 0.654582j]
    assert_allclose(rb.read_panel(cell, 10.9e9).states[0, 0], listed, atol=1e-6)
    for given, hertz, listed in [
        ([folder / "vna_130mm" / "0.01.s1p", cell[0]], 11e9, [-0.162881 - 0.065112j]),
        (folder / "unit_cell_look_up_table.txt", None, [0.705882 + 0.454875j]),
        (folder / "measured_16state.csv", [3.6e9, 4e9], [-0.627862 + 0.439634j, -0.706712 + 0.159264j]),
    ]:
        assert_allclose(rb.read_panel(given, hertz).states[:, 0, 0], listed, atol=1e-6)


def test_a_solution_as_a_grid():
    solution = rb.solve(channels((2,), n_ris=6), 0.0, 2, 2, method="random")
    grid = rb.state_grid(solution, rb.Panel(2, shape=(2, 3)))
    assert_array_equal(grid, [[row[:3], row[3:]] for row in solution.states.tolist()])


@pytest.mark.parametrize("n_states", [2, 3, 4, 5, 16, 256])
@pytest.mark.parametrize("order", ["rows", "columns"])
def test_packed_bits_against_whole_numbers(n_states, order):
    panel = rb.Panel(states=np.exp(1j * np.arange(n_states)), shape=(3, 5))
    states = np.random.default_rng(0).integers(n_states, size=(2, 3, 5))
    width = len(f"{n_states - 1:b}")
    size = -(-15 * width // 8)
    high, low = (
        rb.pack_states(states.reshape(2, 15), panel, order=order, bit_order=b) for b in ("msb", "lsb")
    )
    for i, grid in enumerate(states):
        sequence = (grid if order == "rows" else grid.T).ravel().tolist()
        bits = "".join(f"{each:0{width}b}" for each in sequence).ljust(8 * size, "0")
        assert high[i] == int(bits, 2).to_bytes(size, "big")
        assert low[i] == sum(each << width * n for n, each in enumerate(sequence)).to_bytes(size, "little")


def test_a_line_takes_the_state_of_its_working_elements():
    panel = rb.Panel(2, groups=[7, 7, 3, 3, 5, 9], stuck={0: 0, 4: 2})
    assert rb.pack_states([0, 3, 1, 1, 2, 0], panel, per="line").hex() == f"{0b01_10_11_00:02x}"


@pytest.mark.parametrize(
    ("states", "panel", "arguments", "message"),
    [
        ([0, 2], {}, {}, "from 0 to 1"),
        ([0.0, 1.0], {}, {}, "whole numbers"),
        (None, {"bits": None}, {}, "continuous"),
        ([0, 1], {"shape": (2, 2)}, {}, "4 elements"),
        ([0, 1], {}, {"order": "columns"}, "needs a panel with shape"),
        ([0, 1], {"groups": [0, 0]}, {"per": "line"}, "differ on line 0"),
        ([0, 1], {}, {"per": "line", "order": "columns"}, "is for elements"),
        ([0, 1], {}, {"bit_order": "big"}, "bit_order must be one of"),
    ],
)
def test_states_that_do_not_fit_the_panel(states, panel, arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.pack_states(states, rb.Panel(**panel), **arguments)


@pytest.mark.parametrize(("title", "degrees"), [("unwrapped phase", 160), ("phase", -20)])
def test_a_phase_that_the_file_unwraps_keeps_its_turns(tmp_path, title, degrees):
    rows = "27,0,0,-100\n29,0,0,-300\n27,1,0,10\n29,1,0,30\n"
    (tmp_path / "a.csv").write_text(f"frequency (GHz),state,amplitude (dB),{title} (deg)\n{rows}")
    states = rb.read_panel(tmp_path / "a.csv", 28e9, report=None).states
    assert_allclose(np.degrees(states.angle().numpy().ravel()), [degrees, 20])


@pytest.mark.parametrize(("title", "sign"), [("IL", ""), ("RL", ""), ("RL", "-")])
def test_a_loss_under_its_initials_is_no_gain(tmp_path, title, sign):
    (tmp_path / "a.csv").write_text(f"{title} (dB),phase (deg)\n{sign}20,0\n{sign}40,180\n")
    assert_allclose(rb.read_alphabet(tmp_path / "a.csv"), [0.1, -0.01], atol=1e-12)


def test_states_that_amplify_draw_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("A (dB),phase (deg)\n1,0\n2,180\n")
    with pytest.warns(UserWarning, match="passive"):
        rb.read_alphabet(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="real gains"):
        rb.DACBPG(1, alphabet=[0, 90, 180, 270])


@pytest.mark.parametrize("titles", ["D1,D2", "state A,state B", "V1 (V),V2 (V)"])
def test_states_named_by_two_columns_are_matched_by_name(titles):
    rows = ["0,0,27,1,0", "0,1,27,0,1", "1,0,27,-1,0", "1,1,27,0,-1"]
    later = [rows[i].replace("27", "29") for i in (3, 2, 0, 1)]
    numbered = [f"{number + 100},{row}" for number, row in enumerate(rows + later)]
    Path("a.csv").write_text("\n".join([f"run,{titles},GHz,re,im", *numbered]))
    said = []
    assert_allclose(
        rb.read_panel("a.csv", 28e9, report=said.append).states.ravel(), [1, 1j, -1, -1j], atol=1e-12
    )
    assert "{} 1, {} 0".format(*titles.split(",")) in said[0]
    Path("a.csv").write_text("\n".join([f"{titles},GHz,re,im", *rows]))
    assert_allclose(rb.read_alphabet("a.csv"), [1, 1j, -1, -1j])


def test_rows_whose_names_do_not_pair_up_draw_a_warning():
    Path("a.csv").write_text("D1,D2,GHz,re,im\n0,0,27,1,0\n0,1,27,0,1\n1,0,29,-1,0\n0,0,29,1,0\n")
    with pytest.warns(UserWarning, match="by position, though they differ in 'D1'"):
        rb.read_panel("a.csv", 28e9, report=None)


def test_a_second_condition_does_not_multiply_the_states():
    rows = [f"{state},{degrees},{ghz},1,{state}" for state in (0, 1) for degrees in (0, 30) for ghz in (3, 4)]
    Path("a.csv").write_text("\n".join(["state,incidence,GHz,re,im", *rows]))
    with pytest.raises(ValueError, match="once at each frequency"):
        rb.read_panel("a.csv", BAND)


@pytest.mark.parametrize(
    "head",
    [
        "# GHz S RI R 50\n{}",
        "# GHz S RI R\n{}",
        "# GHz S RI R 377\n{}\n! Gamma 0 1\n! Port Impedance50 0",
        "[Version] 2.0\n# GHz S RI R 1\n[Number of Ports] 1\n[Reference] 50\n[Network Data]\n{}",
    ],
)
def test_files_are_converted_to_the_first_reference_impedance(files, head):
    loads = np.array([5 + 377j, 5 - 377j])
    for name, text, load, ohms in zip(files, ["# GHz S RI R 377\n{}", head], loads, (377, 50), strict=True):
        reflection = (load - ohms) / (load + ohms)
        Path(name).write_text(text.format(f"28 {reflection.real} {reflection.imag}"))
    with pytest.warns(
        UserWarning, match="1.s1p is relative to 50 ohms and 0.s1p to 377 ohms; it was converted"
    ):
        assert_allclose(rb.read_panel(files, report=None).states.ravel(), (loads - 377) / (loads + 377))


def test_port_impedances_as_scikit_rf_writes_them(files):
    import skrf

    for name, value in zip(files, (0.9, -0.8), strict=True):
        band = skrf.Frequency(27, 29, 3, "GHz")
        network = skrf.Network(frequency=band, s=np.full((3, 1, 1), value), z0=[376, 377, 378], name="cell")
        network.write_touchstone(name, write_z0=True)
    assert_allclose(rb.read_panel(files, 28e9, report=None).states.ravel(), [0.9, -0.8])
    Path(files[1]).write_text("# GHz S RI R 0\n28 -0.8 0\n")
    with pytest.warns(UserWarning, match="an unknown impedance.*could not be converted"):
        rb.read_panel(files, 28e9, report=None)
