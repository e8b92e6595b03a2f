"""Pictures of a panel and of its results.

Each function draws on the Matplotlib axes `ax`, or in a new pyplot figure, and returns the axes.
Matplotlib is imported only then.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import check_channels
from risbf_torch.core.solution import Solution
from risbf_torch.scenarios.arrays import grid
from risbf_torch.scenarios.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["alphabet", "beam_pattern", "convergence", "coverage", "rate_distribution", "states"]

_FLOOR_DB = 30  # how far below its peak a beam pattern is drawn
_COVERAGE_FLOOR_DB = 50  # the same for a coverage map
_PAIRS_AT_ONCE = 2**19  # of elements, whose distances a coverage map holds in memory
_NUMBERED_STATES = 16


def states(
    solution: Solution,
    shape: tuple[int, int] | None = None,
    *,
    panel: Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one channel's RIS states on the panel's grid, or its phases if they are continuous.

    Args:
        solution: Of one channel, such as `solution[0]`.
        shape: (rows, columns). By default the panel's, or as square as the elements allow.
        panel: Gives the shape and the number of states. Its stuck elements are crossed.
    """
    from matplotlib import colormaps

    _check_one(solution)
    if panel is not None and not isinstance(panel, Panel):
        raise ValueError(f"panel must be a Panel, got {type(panel).__name__}")
    shape = _grid(panel.shape if shape is None and panel else shape, solution.reflection.shape[-1])
    ax = _axes(ax)
    if solution.states is None:
        degrees = np.degrees(np.angle(solution.reflection.numpy(force=True))).reshape(-1, *shape)
        image = ax.imshow(degrees[len(degrees) // 2], cmap="twilight", vmin=-180, vmax=180)
        ax.figure.colorbar(image, ax=ax, label="phase (degrees)", ticks=range(-180, 181, 90))
    else:
        chosen = solution.states.numpy(force=True).reshape(shape)
        count = max(int(chosen.max()) + 1, panel.n_states if panel else 2)
        image = ax.imshow(chosen, cmap=colormaps["viridis"].resampled(count), vmin=-0.5, vmax=count - 0.5)
        ax.figure.colorbar(image, ax=ax, label="state", ticks=range(0, count, math.ceil(count / 8)))
    image.set_interpolation("nearest")
    if panel and panel.stuck:
        rows, columns = np.divmod(list(panel.stuck), shape[1])
        ax.plot(columns, rows, "X", color="red", markeredgecolor="white", label="stuck")
    ax.set(xlabel="column", ylabel="row", aspect="equal" if 8 * min(shape) > max(shape) else "auto")
    _whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def alphabet(panel: Panel | Tensor | ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The states of a panel, or of a table as `Panel(states=...)` takes it, against the unit circle.

    A state that varies by subcarrier is a curve, and one that varies by element a cloud. Each state's
    index is written at its value on the middle subcarrier, averaged over the elements.
    A STAR panel's reflection coefficients are circles, and its transmission coefficients squares.
    """
    panel = panel if isinstance(panel, Panel) else Panel(states=panel)
    table = panel.states.numpy(force=True)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
    ax = _axes(ax)
    ax.plot(circle.real, circle.imag, ":", color="grey", linewidth=0.8)
    if panel.continuous:
        ring = panel.amplitude * circle
        ax.plot(ring.real, ring.imag)
    sides = [("o", table)] + (
        [] if panel.transmission is None else [("s", panel.transmission.numpy(force=True))]
    )
    for (marker, side), index in itertools.product(sides, range(panel.n_states)):
        spread, colour = side[..., index], f"C{index % 10}"
        mean = spread[len(spread) // 2].mean()
        ax.plot(
            mean.real, mean.imag, marker, color=colour, markeredgecolor="black", zorder=3 + (marker == "o")
        )
        if spread.size > 1:
            marks = ".-" if spread.shape[1] == 1 else "."
            each = spread.ravel()
            ax.plot(each.real, each.imag, marks, color=colour, markersize=3, rasterized=each.size > 1000)
        if panel.n_states <= _NUMBERED_STATES:
            ax.annotate(
                str(index),
                (mean.real, mean.imag),
                (5, 5 if marker == "o" else -12),
                textcoords="offset points",
            )
    reach = 1.2 * abs(table).max(initial=max(1, panel.amplitude))
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.grid(alpha=0.3)
    return ax


def beam_pattern(
    solution: Solution,
    channels: Channels | None = None,
    shape: tuple[int, int] | None = None,
    *,
    spacing: float = 0.5,
    behind: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The far-field power that a panel of isotropic elements reflects in each direction.

    0 dB is what lossless elements would give if all were in phase. The element in row r and column c
    reaches a direction with the phase exp(-2j pi spacing (r sin(elevation) + c sin(azimuth) cos(elevation))),
    as in the scenarios. In a `Geometry`, elevation is positive upwards, and azimuth towards the first column.
    Wideband solutions are drawn at the middle subcarrier, and a single row of elements as a curve.

    Args:
        solution: Of one channel, such as `solution[0]`.
        channels: That channel, whose `h_sr` and the precoder give the field that falls on the panel.
            By default it is a plane wave from straight ahead.
        shape: (rows, columns); by default as square as the elements allow.
        spacing: Between elements, in wavelengths.
        behind: Whether to draw what a STAR panel transmits, and not what it reflects.
    """
    _check_one(solution)
    side = solution.transmission if behind else solution.reflection
    if side is None:
        raise ValueError("behind=True draws what a STAR panel transmits, but this solution only reflects")
    phi = side.numpy(force=True).reshape(-1, side.shape[-1])
    shape, spacing = _grid(shape, phi.shape[1]), checks.positive("spacing", spacing)
    incident = np.ones((1, phi.shape[1])) if channels is None else _incident(solution, channels)
    best = (abs(incident).sum(1) ** 2).sum() or 1.0
    reflected = (incident * phi[len(phi) // 2]).reshape(-1, *shape)

    # Enough directions for several in each lobe, and an odd number so that head-on is one.
    degrees = np.linspace(-90, 90, 1 + 180 * min(math.ceil(max(shape) * spacing / 12), 4))
    angles, gains = np.radians(degrees), []
    for elevation in angles if shape[0] > 1 else [0.0]:
        up = np.exp(-2j * np.pi * spacing * np.sin(elevation) * np.arange(shape[0]))
        across = np.exp(-2j * np.pi * spacing * np.cos(elevation) * np.outer(range(shape[1]), np.sin(angles)))
        gains.append((abs(up @ reflected @ across) ** 2).sum(0) / best)
    decibels = 10 * np.log10(np.maximum(gains, 1e-30))
    decibels = decibels.clip(min=decibels.max() - _FLOOR_DB)

    ax, label = _axes(ax), f"{'transmitted' if behind else 'reflected'} power (dB)"
    if shape[0] == 1:
        ax.plot(degrees, decibels[0])
        ax.set(ylabel=label)
        ax.grid(alpha=0.3)
    else:
        image = ax.imshow(decibels, origin="lower", extent=(-90, 90, -90, 90), cmap="magma")
        ax.figure.colorbar(image, ax=ax, label=label)
        ax.set(ylabel="elevation (degrees)", yticks=range(-90, 91, 45))
    ax.set(xlabel="azimuth (degrees)", xticks=range(-90, 91, 45))
    return ax


def coverage(
    solution: Solution,
    scenario: Geometry,
    snr_db: float,
    *,
    x: tuple[float, float] | None = None,
    y: tuple[float, float] | None = None,
    height: float | None = None,
    user: int | None = None,
    resolution: int = 120,
    ax: Axes | None = None,
) -> Axes:
    """A map, seen from above, of the SNR that a solution's precoder and RIS setting deliver to each place.

    At each point stands a receiver like the scenario's, and its SNR is the power that all its antennas get
    over the lines of sight, without fading. Wideband solutions are drawn at the middle subcarrier.

    Args:
        solution: Of one channel of `scenario`, such as `solution[0]`.
        scenario: A `Geometry`, which says where everything stands.
        snr_db: Transmit power over noise power in dB.
        x, y: The map's (least, greatest) coordinates in metres. By default it shows the RIS and the users.
        height: The map's z in metres; by default that of the users.
        user: With several users, the one whose streams are drawn. By default all streams count.
        resolution: The number of points along each side.
    """
    _check_one(solution)
    if not isinstance(scenario, Geometry):
        raise ValueError(
            f"scenario must be a Geometry, which has positions and angles; got {type(scenario).__name__}"
        )
    gain, resolution = (
        10 ** (checks.number("snr_db", snr_db, -1000, 1000) / 10),
        checks.whole("resolution", resolution, 2),
    )
    users = scenario.user_extent().numpy()
    shown = np.vstack([users, scenario.ris_position])[:, :2]
    margin = 0.3 * np.ptp(shown, axis=0).max() or 1.0
    x, y = (
        _interval(name, (low - margin, high + margin) if given is None else given)
        for name, given, low, high in zip("xy", (x, y), shown.min(0), shown.max(0), strict=True)
    )
    height = float(users[:, 2].mean()) if height is None else checks.number("height", height)
    places = np.stack(np.meshgrid(np.linspace(*x, resolution), np.linspace(*y, resolution), [height]), -1)
    snr = gain * _received_power(solution, scenario, places.reshape(-1, 3), user)
    decibels = 10 * np.log10(np.maximum(snr, 1e-30)).reshape(resolution, resolution)

    ax = _axes(ax)
    half_x, half_y = ((high - low) / (resolution - 1) / 2 for low, high in (x, y))
    extent = (x[0] - half_x, x[1] + half_x, y[0] - half_y, y[1] + half_y)
    image = ax.imshow(
        decibels, origin="lower", extent=extent, cmap="magma", vmin=decibels.max() - _COVERAGE_FLOOR_DB
    )
    ax.figure.colorbar(image, ax=ax, label=f"SNR (dB) at a height of {height:.3g} m", extend="min")
    marks = [("transmitter", "^", [scenario.tx_position]), ("RIS", "s", [scenario.ris_position])]
    if not scenario.n_users or scenario.user_positions:
        marks.append(("users" if len(users) > 1 else "receiver", "o", users.tolist()))
    for label, marker, positions in marks:
        inside = [at[:2] for at in positions if x[0] <= at[0] <= x[1] and y[0] <= at[1] <= y[1]]
        if inside:
            ax.plot(*np.transpose(inside), marker, color="white", markeredgecolor="black", label=label)
    if ax.lines:
        ax.legend(loc="lower left", fontsize="small")
    ax.set(xlabel="x (m)", ylabel="y (m)")
    return ax


def _interval(name: str, given: Any) -> tuple[float, float]:
    if np.shape(given) != (2,) or not checks.number(name, given[0]) < checks.number(name, given[1]):
        raise ValueError(f"{name} must be (least, greatest) in metres, got {given!r}")
    return float(given[0]), float(given[1])


def _received_power(
    solution: Solution, scenario: Geometry, places: np.ndarray, user: int | None
) -> np.ndarray:
    """||H F||^2 [n] for a transmit power of 1, at `places` [n, 3] and on the middle subcarrier."""
    n_tx, n_ris, n_rx = map(math.prod, scenario.grids())
    precoder, phi = (
        value.detach().to("cpu", torch.complex128) for value in (solution.precoder, solution.phi)
    )
    lead = tuple(size for size in (scenario.n_subcarriers, scenario.n_users) if size)
    if precoder.shape[:-1] != (*lead, n_tx) or solution.reflection.shape[-1] != n_ris:
        raise ValueError(
            f"solution must be for the scenario's channels, with {n_ris} elements and a precoder "
            f"{[*lead, n_tx]} for each stream; "
            f"got {solution.reflection.shape[-1]} and {list(precoder.shape[:-1])}"
        )
    middle = (scenario.n_subcarriers or 1) // 2
    precoder = precoder.reshape(-1, scenario.n_users or 1, *precoder.shape[-2:])[middle]
    precoder = precoder / math.sqrt(len(precoder) * precoder.shape[-1])
    if user is not None:
        precoder = precoder[checks.whole("user", user, 0, len(precoder) - 1), None]
    carrier, phi = replace(scenario, n_subcarriers=None), phi[middle] if phi.ndim > 1 else phi
    if scenario.behind is not None and phi.shape[-1] == n_ris:  # the panel passes nothing to its back
        phi = torch.cat([phi, 0 * phi])
    powers = []
    for some in torch.from_numpy(places).split(max(1, _PAIRS_AT_ONCE // (n_rx * (n_ris + n_tx)))):
        h = carrier.line_of_sight(some, dtype=torch.complex128).matrix(phi)
        powers.append((h[:, None] @ precoder).abs().square().sum((1, 2, 3)))
    return torch.cat(powers).numpy()


def convergence(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The mean rate after each layer of a `DACBPG` called with `history=True`; `style` goes to `ax.plot`."""
    if not isinstance(solution, Solution) or solution.history is None:
        raise ValueError("solution must be a Solution with a history; call a DACBPG with history=True")
    history = solution.history.numpy(force=True)
    ax = _axes(ax)
    ax.plot(history.reshape(-1, history.shape[-1]).mean(0)[: int(solution.iterations.max()) + 1], **style)
    ax.set(xlabel="iteration", ylabel="mean rate (bit/s/Hz)")
    _whole_ticks(ax.xaxis)
    ax.grid(alpha=0.3)
    return ax


def rate_distribution(rates: Solution | Tensor | ArrayLike, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The empirical distribution function of rates in bit/s/Hz; `style` goes to `ax.ecdf`.

    A `Solution` contributes the rate of every user of every channel.
    """
    prefix = ""
    if isinstance(rates, Solution):
        prefix, rates = ("", rates.rate) if rates.user_rates is None else ("user's ", rates.user_rates)
    values = checks.tensor("rates", rates)
    if values.is_complex() or not values.numel():
        raise ValueError(f"rates must hold real numbers, got {values.dtype} of shape {list(values.shape)}")
    checks.finite("rates", values)
    ax = _axes(ax)
    ax.ecdf(values.numpy(force=True).ravel(), **style)
    ax.set(xlabel=f"{prefix}rate (bit/s/Hz)", ylabel="share at or below")
    ax.grid(alpha=0.3)
    return ax


def _incident(solution: Solution, channels: Channels) -> np.ndarray:
    """The field [streams of all users, n_ris] that falls on the panel, at the middle subcarrier."""
    check_channels(channels)
    if channels.is_cascaded:
        raise ValueError("cascaded channels do not tell what falls on the panel; leave channels out")
    precoder = solution.precoder.numpy(force=True)
    got, wanted = (channels.n_ris, channels.n_tx), (solution.reflection.shape[-1], precoder.shape[-2])
    if channels.batch_shape or got != wanted or precoder.ndim != 2 + channels.wideband + channels.multiuser:
        raise ValueError(f"channels must be the solution's one channel, such as channels[0]; got {channels}")
    h_sr = channels.h_sr.numpy(force=True).astype(complex)
    if channels.wideband:
        h_sr, precoder = h_sr[len(h_sr) // 2], precoder[len(precoder) // 2]
    field = (h_sr @ precoder).swapaxes(-1, -2).reshape(-1, channels.n_ris)
    if channels.coupling is None:
        return field
    # Coupled elements also receive what their neighbours send out.
    coupling = channels.canonical()["coupling"].numpy(force=True)
    phi = solution.phi.numpy(force=True).reshape(-1, channels.n_ris)
    return np.linalg.solve(
        np.eye(channels.n_ris) - coupling[len(coupling) // 2] * phi[len(phi) // 2], field.T
    ).T


def _check_one(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, got {type(solution).__name__}")
    if solution.rate.ndim:
        raise ValueError(
            f"solution must be one channel's, such as solution[0]; got a batch of {list(solution.rate.shape)}"
        )


def _grid(shape: tuple[int, int] | None, n_ris: int) -> tuple[int, int]:
    rows, columns = grid("shape", n_ris if shape is None else np.asarray(shape).tolist())
    if rows * columns != n_ris:
        raise ValueError(f"shape must hold the solution's {n_ris} elements, got {rows} x {columns}")
    return rows, columns


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _whole_ticks(*each: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in each:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
