import contextlib
import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import risbf_torch as rb
from risbf_torch.io.power_log import LogWriter, read_power_log

PANEL = rb.Panel(shape=(2, 8), groups="columns")
LINES = np.array([[0, 0, 0, 0, 1, 0, 1, 1], [1, 1, 0, 0, 0, 1, 0, 0], [0, 1, 1, 1, 0, 0, 1, 0]])
STATES = np.tile(LINES, 2)
POWER = [-61.5, -58.25, -70.0]


def rows(template):
    def cells(values, between=","):
        return between.join(map(str, values))

    return "".join(
        template.format(
            i=i, hex=hexes, short=hexes.lstrip("0"), upper=hexes.upper(), line=hexes[:2], db=power,
            comma=str(power).replace(".", ","), elements=cells(states), lines=cells(states[:8]),
            backward=cells(states[7::-1]), signs=cells(1 - 2 * states[:8]), digits=cells(states, ""),
            spaced=cells(states, " "), floats=cells((f"{each:.18e}" for each in states), " "),
        ) + "\n"
        for i, (hexes, states, power) in enumerate(zip(["0b0b", "c4c4", "7272"], STATES, POWER, strict=True))
    )  # fmt: skip


def titles(stem, numbers):
    return ",".join(f"{stem}{number}" for number in numbers)


PLAIN = "pattern,power_dbm\n" + rows("0x{hex},{db}")
LOGS = {
    "plain": PLAIN,
    "no 0x": "Hex,RSSI (dB)\n" + rows("{upper},{db}"),
    "no leading zeros": "pattern,power_dbm\n" + rows("0x{short},{db}"),
    "hex for each line": "pattern,power_dbm\n" + rows("{line},{db}"),
    "serial commands": "pattern,power_dbm\n" + rows("!0x{hex},{db}"),
    "misleading titles": "reading,pattern,tx_power_dbm,rx\n" + rows("{i},{hex},1{i},{db}"),
    "no header": rows("0x{hex},{db}"),
    "no header, and other numbers": rows("{i},{hex},1700000000.{i},{db}"),
    "unknown titles": "Messreihe 3\nNr;Muster;Leistung\n" + rows("{i};{hex};{comma}"),
    "other columns": "time,n,tx_power_dbm,pattern,freq_hz,rx_power_dbm,note\n"
    + rows("2025-01-02 10:00:0{i},100{i},10,{hex},5.5e9,{db},fine"),
    "titles and a summary": "Power of each pattern, hall B\nTx power,10\n\n# by the door\n" + PLAIN
    + "\nMean,-63.25\nMeasured on Tuesday\n",
    "a row of units": "pattern\tpower\n\tdBm\n" + rows("0x{hex}\t{db}"),
    "units in the cells": "pattern;power\n" + rows("0x{hex};{comma} dBm"),
    "a repeated header": PLAIN.replace("0xc4", "pattern,power_dbm\n0xc4"),
    "a commented header": "# " + PLAIN,
    "no last line end": PLAIN.strip(),
    "a column for each element": f"repeat,{titles('e', range(16))},power_db\n" + rows("1,{elements},{db}"),
    "a column for each line": f"power_db,{titles('', range(1, 9))}\n" + rows("{db},{lines}"),
    "columns out of order": f"{titles('col ', range(8, 0, -1))},dBm\n" + rows("{backward},{db}"),
    "signs": rows("{signs},{db}"),
    "savetxt": rows("{floats} {db:.18e}"),
    "digits": "pattern,power_dbm\n" + rows("{digits},{db}"),
    "a list in a cell": "states,power_dbm\n" + rows("[{spaced}],{db}"),
}  # fmt: skip


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


@pytest.mark.parametrize("name", LOGS)
def test_logs_as_people_keep_them_are_read_and_extended(path, name):
    path.write_text(LOGS[name])
    log = read_power_log(path, PANEL)
    assert_array_equal(log.states, STATES)
    assert log.power_db.tolist() == POWER
    with contextlib.closing(LogWriter(path, PANEL, log.layout)) as writer:
        writer.add(STATES[0], -1.125)
    assert path.read_text().startswith(LOGS[name])
    again = read_power_log(path, PANEL)
    assert_array_equal(again.states, STATES[[0, 1, 2, 0]])
    assert again.power_db.tolist() == [*POWER, -1.125]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(path, encoding):
    path.write_bytes(("At 30°\n" + PLAIN).replace("\n", "\r\n").encode(encoding))
    log = read_power_log(path, PANEL)
    assert (log.power_db.tolist(), log.unit) == (POWER, "dBm")


@pytest.mark.parametrize("cell", ["", "NaN", "-inf", "#N/A", "9.91e37"])
def test_missed_readings(path, cell):
    path.write_text(PLAIN.replace("-61.5", cell))
    assert_array_equal(read_power_log(path, PANEL).power_db, [math.nan, *POWER[1:]])


def test_columns_of_repeats(path):
    path.write_text("pattern,power_1,power_2\n0x0b0b,-1,-2\n0xc4c4,-3,\n")
    log = read_power_log(path, PANEL)
    assert_array_equal(log.states, STATES[[0, 0, 1]])
    assert log.power_db.tolist() == [-1, -2, -3]


def test_a_column_can_be_chosen(path):
    path.write_text("pattern,left_dbm,right_dbm\n" + rows("{hex},-{i},{db}"))
    with pytest.raises(ValueError, match="'left_dbm', 'right_dbm' could all be"):
        read_power_log(path, PANEL)
    assert read_power_log(path, PANEL, power_column="right_dbm").power_db.tolist() == POWER


@pytest.mark.parametrize("name", ["plain", "a column for each element", "digits"])
def test_the_log_tells_the_size_of_a_panel_without_a_shape(path, name):
    path.write_text(LOGS[name])
    assert_array_equal(read_power_log(path, rb.Panel()).states, STATES)


@pytest.mark.parametrize("row", ["0xc0,-1", "1,1,0,0,0,0,0,0,-1.5"])
def test_elements_in_the_order_of_columns(path, row):
    path.write_text(row)
    log = read_power_log(path, rb.Panel(shape=(2, 4)), order="columns")
    assert log.states.tolist() == [[1, 0, 0, 0, 1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0xc4c4", "0xc4c5"), "line 3: .* one control line"),
        (PLAIN.replace("0xc4c4", "0xc4c"), "line 3: the pattern has 3 digits"),
        (PLAIN.replace("0xc4c4", "7.27E+03"), "line 3: the pattern must be hex"),
        (PLAIN.replace("0x0b0b", ""), "line 2: the pattern must be hex"),
        (PLAIN.replace("0x", "0xff"), "6 hex digits, but the panel needs 4 hex digits"),
        (PLAIN.replace("-70.0", "low"), "line 4: the reading must be a number"),
        (PLAIN.replace(".", ","), "line 2 has more cells than the header"),
        ("pattern,power_dbm,note\n" + rows("{hex},{comma}"), "decimal comma"),
        (rows("0x{hex},{comma}"), "decimal commas"),
        (PLAIN.replace("dbm", "mw"), "is linear"),
        (LOGS["a column for each line"].replace("-70.0,0", "-70.0,2"), "line 4: a state must be from 0 to 1"),
        (rows("{elements},1,{db}"), "17 columns of states"),
        ("nothing to see\n", "found no rows"),
    ],
)
def test_a_log_that_could_be_misread_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read_power_log(path, PANEL)
