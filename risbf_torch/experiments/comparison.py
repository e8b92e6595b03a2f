"""`compare`: several methods on the same channels, over a grid of settings."""

from __future__ import annotations

import contextlib
import math
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from functools import partial
from typing import Any

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.experiments import progress as progress_bar
from risbf_torch.experiments.feasibility import InfeasibleError
from risbf_torch.experiments.grid import ComparedMethod, GridPoint, plan, read_methods
from risbf_torch.experiments.methods import Setup, is_checkpoint
from risbf_torch.experiments.supply import Supply, longest_chunk
from risbf_torch.experiments.sweep import run_point
from risbf_torch.experiments.table import Comparison, Entry, describe_failure
from risbf_torch.experiments.text import counted
from risbf_torch.scenarios import Scenario
from risbf_torch.solvers.dispatch import ON_KERNEL, solve

DEFAULT_COUNT = 200


def compare(
    methods: Mapping[str, Any] | Sequence[Any],
    source: Scenario | Channels,
    snr_db: Any,
    *,
    n_streams: Any = None,
    bits: Any = 1,
    panel: Panel | Callable[..., Panel] | Sequence[Panel] | Mapping[str, Panel] | None = None,
    weights: Sequence[float] | None = None,
    utility: Any = "sum",
    effort: Any = None,
    estimation_error: Any = 0.0,
    n_patterns: Any = None,
    pilot_snr_db: Any = None,
    prior: Any = None,
    patterns: Any = None,
    n_taps: Any = None,
    coherence: Any = None,
    count: int | None = None,
    seed: int = 0,
    against: str | None = None,
    backend: str | None = None,
    progress: bool = True,
    **scenario: Any,
) -> Comparison:
    """Run several methods on the same channels, and score each of them on the true ones.

    A list of values sweeps a setting, and a dict {name: value} does so with names of your own. Several
    swept settings form a grid. Every setting from `snr_db` to `coherence` can be swept, except `weights`
    and `patterns`, and so can those in `scenario`.

    Args:
        methods: {name: method}, or a list of methods. A method is the name of one of `solve`'s, the path of
            a checkpoint, or a network or function that is called as `method(channels, snr_db)` on up to 256
            channels at a time. That returns a `Solution`, or only integer states or coefficients
            [..., n_ris], which then get the best precoder. If it has parameters without a default that are
            named panel, n_streams, weights, utility or seed, it is given those too.
            A dict {"method": method, ...} gives one method its own effort, estimation_error, n_patterns,
            pilot_snr_db, prior, patterns or n_taps, or sets any of these to True: "known_channels" (it
            needs no estimate), "ignore_coupling" (it solves as if there were none) and "new_precoder"
            (its precoder is replaced by the best one for its RIS setting on the true channel).
        source: A scenario to draw from, or the channels themselves.
        snr_db: Transmit power over noise power in dB.
        n_streams: For each user. By default that of the first `DACBPG` among the methods, or else 1.
        bits, weights, utility, effort, backend: As in `solve`. A sweep of the users takes the first weights.
        panel: In place of `bits`, a `Panel`; or a function that builds one for each point, from those of
            bits, n_ris and shape that it names as parameters.
        estimation_error: The methods see each hop plus noise of this relative power (`scenarios.estimate`).
        n_patterns, pilot_snr_db, prior, patterns, n_taps: With any of these, the methods see an estimate from
            pilots (`estimate_channels`). By default there are as many patterns as least squares needs, and
            the pilots have the scenario's own `pilot_snr_db` if it has one, or else `snr_db`. `patterns` is
            "designed" (`design_pilots`), "random", or integer states or coefficients [n_patterns, n_ris].
            `prior` may also be "least_squares" or a word of `priors.named`; "learned" then learns from the
            scenario at each point, or from the given channels after the first `count`.
        coherence: The symbols in a coherence block. It adds the net rate, for which each pattern takes
            one symbol for each antenna of each user.
        count: How many channels; by default all of `source`, or 200 draws of a scenario.
        seed: Of the channels, the estimates and the built-in methods' random starts.
        against: The name of the method over which gains are measured; by default the first.
        progress: Whether to show a progress bar on stderr once the work has lasted a second.
        scenario: Attributes of the scenario, such as n_ris, n_tx, n_rx, n_users or spacing. A tuple is one
            value, so n_ris=(8, 16) is one panel. Of given channels, the four sizes keep the first ones,
            and `behind` says which users are behind a STAR panel.

    Returns:
        A table to print, plot and export. If a method raises at some point, there is a warning, that row is
        left out, and the table's `failures` say why.

    Raises:
        ValueError: For bad arguments, before any work; and if a method's precoder is over the power budget,
            or the panel cannot set its coefficients. Whatever interrupts the work, Ctrl-C included, carries
            the finished points as its attribute `table`.
    """
    listed = read_methods(methods)
    against = listed[0].name if against is None else against
    checks.one_of("against", against, [method.name for method in listed])
    settings = {"snr_db": snr_db, "n_streams": n_streams, "bits": bits, "panel": panel, "utility": utility}
    settings |= {"effort": effort, "estimation_error": estimation_error, "n_patterns": n_patterns}
    settings |= {"pilot_snr_db": pilot_snr_db, "prior": prior, "n_taps": n_taps, "coherence": coherence}
    supply = _supply(source, count, seed)
    fixed = {"weights": weights, "patterns": patterns, "backend": backend}
    swept, grid = plan(listed, supply, settings, scenario, fixed)

    entries: list[Entry] = []
    failures: list[dict[str, Any]] = []
    errors: list[Exception] = []
    warmed: list[Setup] = []

    def on_failure(place: GridPoint, name: str, error: Exception) -> None:
        if isinstance(error, InfeasibleError):
            raise error
        errors.append(error)
        failures.append({"method": name, **place.labels, "error": _explain(error)})
        warnings.warn(f"{describe_failure(failures[-1])}; going on without that row", stacklevel=4)

    table = Comparison(entries, swept, against, _title(grid), _record(grid, supply), failures)
    longest = longest_chunk(each.method for each in listed)
    with (
        _keeping(table),
        progress_bar.progress(len(grid) * len(listed) * supply.count, "compare", shown=progress) as advance,
    ):
        for place in grid:
            if place.setup not in warmed:
                warmed.append(place.setup)
                _warm_up(listed, place)
            measured = run_point(place.point, advance, longest, partial(on_failure, place))
            for name, measurement in measured.items():
                entries.append(
                    Entry(place.labels, name, measurement, place.setup.weights, place.data_shares[name])
                )
        if not entries:
            raise errors[0]
    return table


def _supply(source: Any, count: Any, seed: Any) -> Supply:
    seed = checks.whole("seed", seed, 0)
    if isinstance(source, Scenario):
        return Supply(source, checks.whole("count", DEFAULT_COUNT if count is None else count), seed)
    if not isinstance(source, Channels):
        raise ValueError(
            f"source must be Channels, or a scenario such as rb.scenarios.preset('fig3'); got {source!r:.60}"
        )
    total = math.prod(source.batch_shape)
    return Supply(source, checks.whole("count", total if count is None else count, 1, total), seed)


@contextlib.contextmanager
def _keeping(table: Comparison) -> Iterator[None]:
    """Attach the finished points to whatever ends the block early, and show them in its traceback."""
    try:
        yield
    except BaseException as error:
        error.table = table  # type: ignore[attr-defined]
        if table.entries:
            error.add_note(f"The finished points are this error's attribute `table`:\n{table}")
        raise


def _warm_up(methods: Sequence[ComparedMethod], place: GridPoint) -> None:
    """Solve one channel, so that loading the kernel and the shipped weights counts in no method's time."""
    setup, point = place.setup, place.point
    one = point.supply.part(0, 1)
    if setup.backend != "torch" and (
        one.multiuser or any(not isinstance(m.method, str) or is_checkpoint(m.method) for m in methods)
    ):
        solve(one.with_coupling(None), point.snr_db, panel=setup.panel)
    for method, curve in zip(methods, point.curves, strict=True):
        if method.method in ON_KERNEL:
            curve.solver(curve.knowledge.seen(one, point.supply, 0), point.snr_db)


def _explain(error: Exception) -> str:
    """The error in one line, with the last place in its traceback that is not inside a library."""
    package = os.path.dirname(os.path.dirname(__file__))
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not f.filename.startswith(package) and "site-packages" not in f.filename]
    where = f" ({os.path.basename(own[-1].filename)}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{where}"


def _title(grid: Sequence[GridPoint]) -> str:
    """The facts that hold at every point."""
    first, *others = (place.facts() for place in grid)
    shared = [fact for key, fact in first.items() if all(other.get(key) == fact for other in others)]
    return ", ".join([*shared, counted(grid[0].point.supply.count, "realisation")])


def _record(grid: Sequence[GridPoint], supply: Supply) -> dict[str, Any]:
    """The settings in plain types, so that a saved table says how it was made."""
    points = []
    for place in grid:
        source = place.point.supply.source
        drawn = isinstance(source, Scenario) and is_dataclass(source)
        described = {"class": type(source).__name__, **asdict(source)} if drawn else repr(source)
        knowledge = {curve.label: curve.knowledge.record() for curve in place.point.curves}
        points.append(
            place.setup.record() | {"snr_db": place.point.snr_db, "source": described, "knowledge": knowledge}
        )
    return {"count": supply.count, "seed": supply.seed, "points": points}
