"""What `rb.compare` returns: printing, plotting and exporting it."""

import csv
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from helpers import channels
from numpy.testing import assert_allclose

import risbf_torch as rb
from risbf_torch.experiments import plots

NAME = r"=[a]_$\frac$ & <b>50%</b> #{^~}"


@pytest.fixture(scope="module")
def table():
    return rb.compare({NAME: "static", "exact": "exact"}, channels(), [5.0, -5.0, 0.0], bits=[2, None])


def test_it_prints_every_row(table):
    lines = str(table).splitlines()[2:]
    assert repr(table) == str(table)
    for line, row in zip(lines, table.rows, strict=True):
        assert f"{row['method']}  " in line
        assert f"{row['rate']:.3f} ± {row['rate_ci95']:.3f}" in line
        assert (f"{row['gain']:+.3f}" in line) == (row["method"] == "exact")
        assert ("continuous" in line) == (row["bits"] is None)


def test_names_stay_text_in_a_notebook(table):
    cells = [cell.text for cell in ElementTree.fromstring(table._repr_html_()).iter("td")]
    assert cells.count(NAME) == 6


def test_names_stay_text_in_latex(table):
    escaped = (
        r"={[}a]\_\$\textbackslash{}frac\$ \& \textless{}b\textgreater{}50\%\textless{}/b\textgreater{} "
        r"\#\{\textasciicircum{}\textasciitilde{}\}"
    )
    lines = [line.removesuffix(r" \\").split(" & ") for line in table.to_latex().splitlines() if "&" in line]
    assert [len(line) for line in lines] == [6] * 13
    assert lines[1][2] == escaped
    compact = table.to_latex("rate").splitlines()
    assert compact[2] == rf"snr\_db & bits & {escaped} & exact \\"
    assert compact[4].endswith(rf"${table.rows[1]['rate']:.3f} \pm {table.rows[1]['rate_ci95']:.3f}$ \\")


def test_it_saves_every_format(table, empty_folder):
    table.save("out/t")
    with open("out/t.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["method"], row["bits"]) for row in rows[1:3]] == [("exact", "2"), ("'" + NAME, "continuous")]
    assert_allclose([float(row["rate"]) for row in rows], [row["rate"] for row in table.rows])
    assert json.loads(Path("out/t.json").read_text())["rows"] == table.rows
    assert Path("out/t.tex").read_text() == table.to_latex()
    assert Path("out/t.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="must end in"):
        table.save("t.xlsx")


def test_a_failed_save_replaces_nothing(table, empty_folder, monkeypatch):
    Path("t.csv").write_text("old")
    monkeypatch.setattr(plots, "comparison_table", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        table.save("t")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"t.csv": "old"}


def test_the_plot_has_a_column_for_each_other_setting(table):
    figure, times = table.plot(), table.plot("bits", "time_s")
    assert [axes.get_title() for axes in figure.axes[:2]] == ["bits 2", "bits continuous"]
    (line,) = (line for line in figure.axes[1].lines if line.get_label() == "exact")
    expected = [[snr, table.rates("exact", snr_db=snr, bits=None).mean()] for snr in (-5, 0, 5)]
    assert_allclose(line.get_xydata(), expected)
    times.canvas.draw()
    assert len(times.axes[0].get_legend().get_texts()) == 6
    plt.close("all")
    with pytest.raises(ValueError, match="x must"):
        table.plot("n_ris")


def test_pandas_is_optional(table, monkeypatch):
    pytest.importorskip("pandas")
    assert table.to_pandas()["rate"].tolist() == [row["rate"] for row in table.rows]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_pandas()
