"""`risbf reproduce`."""

import json
from pathlib import Path

import pytest

import risbf_torch as rb
from risbf_torch.experiments import paper, pilot_benchmark
from tests import reference_pilots
from tests.cli.runs import table


@pytest.mark.parametrize(
    ("name", "n_curves", "n_rows"), [("fig2", 8, 2 * (7 * 31 + 9)), ("fig3", 12, 9 * 12), ("fig4", 7, 7 * 13)]
)
def test_reproduce_draws_every_curve(risbf, name, n_curves, n_rows):
    risbf("reproduce", name, "--count", 2, "--seed", 3)
    rows = table(f"results/{name}.csv")
    assert (len({row["curve"] for row in rows}), len(rows)) == (n_curves, n_rows)
    assert json.loads(Path(f"results/{name}.json").read_text())["seed"] == 3
    assert Path(f"results/{name}.pdf").read_bytes().startswith(b"%PDF")
    scenario, snr_db, bits = {"fig2": ("fig3", 115, 2), "fig3": ("fig3", 115, 2), "fig4": ("fig4", 125, 1)}[
        name
    ]
    drawn = rb.scenarios.preset(scenario, n_ris=400 if name == "fig3" else 256).draw(2, 3)
    assert float(rows[-1]["rate"]) == pytest.approx(
        float(rb.solve(drawn, snr_db, 2, bits, "search", seed=3).rate.mean())
    )


def test_an_interrupted_figure_goes_on_from_its_finished_points(risbf, monkeypatch):
    command, measure, begun = ("reproduce", "fig3", "--count", 2), paper.measure, []
    risbf(*command, "--out", "whole")

    def interrupted_once(point, advance):
        begun.append(point.x)
        if len(begun) == 3:
            raise KeyboardInterrupt
        return measure(point, advance)

    monkeypatch.setattr(paper, "measure", interrupted_once)
    assert "interrupted" in risbf.refuses(*command)
    risbf(*command)
    assert begun == [16, 36, 64, 64, 100, 144, 196, 256, 324, 400]
    assert table("results/fig3.csv") == table("whole/fig3.csv")
    risbf(*command, "--seed", 1)
    assert len(begun) == 19


def test_the_pilots_benchmark_stands_beside_the_published_rates(risbf, monkeypatch):
    for name, rates in reference_pilots.PUBLISHED.items():
        assert (
            dict(zip(pilot_benchmark.N_PATTERNS, pilot_benchmark.PUBLISHED[f"published {name}"], strict=True))
            == rates
        )
    monkeypatch.setattr(pilot_benchmark, "N_PATTERNS", (2,))
    monkeypatch.setattr(pilot_benchmark, "PUBLISHED", {"published": (3.0,)})
    monkeypatch.delitem(pilot_benchmark._OURS, "linear MMSE, random patterns")  # it takes long to learn
    risbf("reproduce", "pilots", "--count", 40)
    rates = {row["curve"]: float(row["rate"]) for row in table("results/pilots.csv")}
    known = rb.solve(rb.scenarios.preset("pilots").draw(40), 105.0, bits=None, method="unfolded").rate.mean()
    assert rates["known channels"] == pytest.approx(float(known))
    assert rates["published"] == 3.0
    assert 3 < rates["learned prior, random patterns"] < rates["learned prior, designed patterns"] < known
    assert "Jiang" in json.loads(Path("results/pilots.json").read_text())["published_by"]
