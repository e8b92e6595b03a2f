"""Whether a model helped: its paired gains over other solvers on the same channels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from risbf_torch.core.channels import Channels
from risbf_torch.core.utility import Utility
from risbf_torch.priors.chain import PilotChain
from risbf_torch.statistics import mean_and_interval
from risbf_torch.training.runner import Runner

_MEASURES = {"sum": "rate", "min": "least rate over weight", "log": "geometric mean rate"}
_BASELINES = {"start": "the starting network", "exact": "exact mode"}
_CHAIN_BASELINES = {"start": "the starting chain", "lmmse": "linear MMSE"}


class Scores(NamedTuple):
    """The results of one batch on the true channels, by solver: "model", "exact" and any other baseline.

    Attributes:
        rates, utilities: For each solver, the weighted sum rate and the utility of each channel.
        by_layer: The model's rate after each layer [channels, n_layers + 1], if it was recorded.
        independent: As in `Sample`.
    """

    rates: dict[str, np.ndarray]
    utilities: dict[str, np.ndarray]
    by_layer: np.ndarray | None
    independent: bool


def summary(batches: list[Scores], name: str, with_utility: bool) -> dict[str, float]:
    """The mean rate of the solver `name`, beside exact mode's."""
    rate, interval = _mean([each.rates[name] for each in batches], batches)
    exact = _mean([each.rates["exact"] for each in batches], batches)[0]
    row = {"rate": rate, "rate_interval": interval, "exact_rate": exact}
    row["percent_of_exact"] = _percent(rate, exact)
    if with_utility:
        row["utility"], row["utility_interval"] = _mean([each.utilities[name] for each in batches], batches)
    return row


def gains(batches: list[Scores]) -> dict[str, float]:
    """The model's paired gain in utility over each baseline, and its share of "search" and of "known"."""
    found = {}
    for name in batches[0].utilities:
        if name not in ("model", "search"):
            differences = [each.utilities["model"] - each.utilities[name] for each in batches]
            found[f"gain_over_{name}"], found[f"gain_over_{name}_interval"] = _mean(differences, batches)
    for name in ("search", "known"):
        if both := [each.utilities for each in batches if name in each.utilities]:
            totals = (sum(float(each[key].sum()) for each in both) for key in ("model", name))
            found[f"percent_of_{name}"] = _percent(*totals)
    return found


def _mean(values: list[np.ndarray], batches: list[Scores]) -> tuple[float, float]:
    """The mean over the channels, and the half-width of its 95% interval."""
    mean, interval = mean_and_interval(np.concatenate(values))
    if all(each.independent for each in batches):
        return mean, interval
    # The channels of a batch share its sizes and geometry, so only whole batches are independent.
    size = sum(map(len, values)) / len(values)
    return mean, mean_and_interval([(each - mean).sum() / size for each in values])[1]


def _percent(value: float, of: float) -> float:
    return 100 * value / of if of else 100.0


def tested(runner: Runner, examples: list[Channels], count: int) -> str:
    """What was tested, on `count` channels with the shapes of `examples`."""

    def sizes(name: str) -> str:
        low, high = (pick(getattr(each, name) for each in examples) for pick in (min, max))
        return f"{name} {low}" + f" to {high}" * (high > low)

    shapes = ", ".join(map(sizes, ("n_users", "n_tx", "n_rx", "n_ris", "n_subcarriers")))
    model, panel = runner.model, runner.panel
    states = "continuous phases" if panel.continuous else f"{panel.n_states} states"
    if runner.solvers:
        size = f"n_layers {len(runner.solvers[-1].layers)}"
        if isinstance(model, PilotChain):
            pilots = f"{len(model.patterns)} patterns at {model.pilot_snr_db:.1f} dB"
            size = f"{pilots}, the prior {type(model.prior).__name__}, {size}"
    else:
        size = f"{type(model).__name__} with {sum(each.numel() for each in model.parameters())} parameters"
    return (
        f"Tested on {count} channels: {shapes}.\nThe model: {size}, n_streams {runner.n_streams}, {states}."
    )


def _number(value: float, width: int = 0) -> str:
    return ("n/a" if math.isnan(value) else f"{value:.3f}").rjust(width)


def describe(test: dict[str, dict[str, float]], paired: dict[str, float], utility: Utility) -> str:
    """The verdict and the table with which a run ends."""
    measure = "utility" if callable(utility) else _MEASURES[utility]
    lines = [f"Paired gain in the {measure} on the test set, with its 95% interval:"]
    titles = _CHAIN_BASELINES if "percent_of_known" in paired else _BASELINES
    own = next(iter(test.values()))
    for name, title in titles.items():
        if f"gain_over_{name}" in paired:
            gain, interval = paired[f"gain_over_{name}"], paired[f"gain_over_{name}_interval"]
            word = "better" if gain > interval else "worse" if -gain > interval else "no clear difference"
            word = "too few batches to tell" if math.isnan(interval) else word
            base = own.get("utility", own["rate"]) - gain
            if titles is _CHAIN_BASELINES and base > 0 and not math.isnan(interval):
                word += f" ({gain / base:+.1%} ± {interval / base:.1%})"
            lines.append(f"  over {title:20} {gain:+7.3f} ± {_number(interval)} bit/s/Hz: {word}")
    if "percent_of_known" in paired:
        lines.append(f"It reaches {paired['percent_of_known']:.2f}% of the {measure} with known channels.")
        lines.append("In the table, known (the shipped network) and exact are given the true channels.")
    if "percent_of_search" in paired:
        lines.append(f"It reaches {paired['percent_of_search']:.2f}% of the search's {measure}.")
    if utility != "sum":
        lines.append("The table has the weighted sum rate, which this model does not maximise.")
    lines.append(f"\n{'test set':10} {'bit/s/Hz':>8}  {'± 95%':>6}  {'% of exact':>10}")
    for name, row in test.items():
        spread = _number(row["rate_interval"], 6)
        lines.append(f"{name:10} {row['rate']:8.3f}  {spread}  {row['percent_of_exact']:10.2f}")
    return "\n".join(lines)
