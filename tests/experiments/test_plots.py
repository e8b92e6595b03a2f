import numpy as np

from risbf_torch.experiments import plots
from risbf_torch.experiments.rows import ResultRow


def test_a_static_ris_does_not_flatten_the_other_gains():
    gains = {"exact": np.nan, "unfolded": 0.01, "search": 0.03, "static": -3.0}
    rows = [
        ResultRow("", name, x, 7.0, 0.1, "exact" * (name != "exact"), gain * x, 0.002, 0, 9)
        for name, gain in gains.items()
        for x in (1, 2)
    ]
    _, close, far = plots.comparison(rows, "bits", "", "rate").axes
    assert np.ptp(close.get_ylim()) < 0.1
    assert [text.get_text() for text in far.get_legend().get_texts()] == ["static"]
