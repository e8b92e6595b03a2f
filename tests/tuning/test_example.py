import re
import runpy
import sys

from helpers import ROOT


def test_the_example_s_fit_beats_the_usual_methods(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["power_tuning.py", "--readings", "384", "--log", str(tmp_path / "run.csv")]
    )
    runpy.run_path(str(ROOT / "examples" / "power_tuning.py"))
    power = {label: float(dbm) for label, dbm in re.findall(r"(.+): (\S+) dBm", capsys.readouterr().out)}
    assert power["with the true channel"] - 2 < power["fit"] <= power["with the true channel"] + 0.1
    assert power["fit"] > max(power[method] for method in ("conditional_mean", "greedy", "random"))
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 385
