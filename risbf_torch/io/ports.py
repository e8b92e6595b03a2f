"""Coupled channels from the S-parameters of a whole link, as a field solver or a network analyser gives them.

With t, i and r the ports of the transmitter, the panel and the receivers, loads that reflect with the
coefficients phi give H = S_rt + S_ri (diag(phi)^-1 - S_ii)^-1 S_it. Every other port is matched.
"""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.io.disk import RefusedError
from risbf_torch.io.panel import FREQUENCY_SLACK, format_hertz
from risbf_torch.io.readings import Request
from risbf_torch.io.text import read_text
from risbf_torch.io.touchstone import Scattering, read_scattering

Ports = int | str | Iterable[Any]
_MAX_BYTES = 2**30  # 256 ports at 200 frequencies take half of that
_COARSE = np.pi / 4  # the turn of phase between a file's points beyond which interpolating is a guess


def read_link(
    path: Path,
    ports: Mapping[str, Ports | None],
    frequencies: Any,
    reference_ohms: float | None,
    request: Request,
) -> tuple[dict[str, Tensor], Request, list[str], list[str]]:
    """The blocks of the file's scattering matrix, by the names that `Channels` gives them.

    Returns:
        The blocks; `request` with the users and subcarriers that the arguments imply; lines that describe
        what was read; and the doubts.
    """
    if missing := [name for name, value in ports.items() if value is None]:
        raise ValueError(f"a Touchstone file needs tx_ports, ris_ports and rx_ports; {missing[0]} is missing")
    ohms = None if reference_ohms is None else checks.positive("reference_ohms", reference_ohms)
    try:
        network = read_scattering(path.name, read_text(path, _MAX_BYTES))
        if not np.isfinite(network.matrices).all():
            raise ValueError("it has values that are not finite")
        tx, ris = (_numbers(name, ports[name], network) for name in ("tx_ports", "ris_ports"))
        rx = _users(ports["rx_ports"], network, request)
        _check_ports(tx, ris, rx, request)
        network, doubts = _with_panel_reference(network, ris, ohms)
        hertz = _hertz(frequencies, network, request.wideband)
    except ValueError as error:
        raise RefusedError(str(error)) from error

    wideband = request.wideband or (frequencies is not None and np.ndim(frequencies) > 0)
    multiuser = request.multiuser or len(rx) > 1
    order = np.argsort(network.hertz)
    known, receivers, parts, turn = network.hertz[order], rx.ravel(), {}, 0.0
    blocks = {"h_sr": (ris, tx), "h_rd": (receivers, ris), "h_sd": (receivers, tx), "coupling": (ris, ris)}
    for role, (rows, columns) in blocks.items():
        block = network.matrices[np.ix_(order, rows, columns)]
        # A straight line between passive matrices stays passive. A hop's phase turns with its delay instead.
        block, turned = _interpolated(known, block, hertz, polar=role != "coupling")
        if multiuser and rows is receivers:
            block = block.reshape(len(hertz), *rx.shape, -1)
        parts[role], turn = torch.from_numpy(block if wideband else block[0]), max(turn, turned)
    if turn > _COARSE:
        doubts.append(
            f"its phases turn by up to {np.degrees(turn):.0f} degrees between the points around those "
            "frequencies, which is too coarse to interpolate safely; read it at frequencies that it has"
        )
    span = format_hertz(hertz[0]) + f" to {format_hertz(hertz[-1])}" * (len(hertz) > 1)
    spare = network.matrices.shape[1] - len(tx) - len(ris) - rx.size
    lines = [
        f"read at {span}, with the panel's coupling; the states are relative to {_reference(network, ris)}"
    ]
    lines += [f"{spare} other port{'s are' if spare > 1 else ' is'} taken as matched"] * (spare > 0)
    return parts, replace(request, wideband=wideband, multiuser=multiuser), lines, doubts


def _numbers(name: str, ports: Any, network: Scattering) -> np.ndarray:
    """The indices, from 0, of ports that were given by their numbers from 1, ranges or names."""
    n_ports, found = network.matrices.shape[1], []
    if isinstance(ports, set | frozenset | Mapping):
        raise ValueError(
            f"{name} must be a list in the order of the antennas or elements, got a {type(ports).__name__}"
        )
    ports = ports.tolist() if isinstance(ports, Tensor | np.ndarray) else ports
    for item in ports if _is_list(ports) else [ports]:
        if not isinstance(item, str):
            found.append(item)
            continue
        for word in [item] if item in network.port_names.values() else re.split(r"\s*,\s*", item.strip()):
            if match := re.fullmatch(r"(\d+)(?:\s*[-:]\s*(\d+))?", word):
                first, last = (min(int(n), n_ports + 1) for n in (match[1], match[2] or match[1]))
                found += range(first, last + 1) if first <= last else range(first, last - 1, -1)
                continue
            names = sorted(network.port_names.items())
            named = [n for n, port in names if port == word] or [
                n for n, port in names if fnmatch.fnmatchcase(port, word)
            ]
            if not named:
                listed = ", ".join(port for _, port in names[:8]) or "none"
                raise ValueError(
                    f"{name} must be numbers such as 1-4,7, or the file's names ({listed}); got {word!r}"
                )
            found += named
    if not found:
        raise ValueError(f"{name} must have at least one port, got none")
    return np.array([checks.whole(f"each of {name}", number, 1, n_ports) - 1 for number in found])


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _users(ports: Any, network: Scattering, request: Request) -> np.ndarray:
    """The receivers' ports [n_users, n_rx]."""
    ports = ports.tolist() if isinstance(ports, Tensor | np.ndarray) else ports
    if isinstance(ports, list | tuple) and any(map(_is_list, ports)):
        users = [_numbers("rx_ports", each, network) for each in ports]
        if len({len(each) for each in users}) > 1:
            raise ValueError(
                f"rx_ports must give every user as many ports, got {[len(each) for each in users]}"
            )
        return np.stack(users)
    flat = _numbers("rx_ports", ports, network)
    if not request.multiuser:
        return flat[None]
    n_rx = request.sizes.get("n_rx") or len(flat) // request.sizes.get("n_users", len(flat))
    if not n_rx or len(flat) % n_rx:
        raise ValueError(f"the {len(flat)} rx_ports cannot be shared out equally among the users")
    return flat.reshape(-1, n_rx)


def _check_ports(tx: np.ndarray, ris: np.ndarray, rx: np.ndarray, request: Request) -> None:
    numbers, counts = np.unique(np.concatenate([tx, ris, rx.ravel()]), return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"port {numbers[counts.argmax()] + 1} is named twice; each port has one role")
    found = {"n_tx": len(tx), "n_ris": len(ris), "n_users": len(rx), "n_rx": rx.shape[1]}
    for name, size in request.sizes.items():
        if found[name] != size:
            raise ValueError(f"{name}={size} was given, but the ports make it {found[name]}")


def _reference(network: Scattering, ris: np.ndarray) -> str:
    return replace(network, ohms=None if network.ohms is None else network.ohms[:, ris]).describe_reference()


def _with_panel_reference(
    network: Scattering, ris: np.ndarray, ohms: float | None
) -> tuple[Scattering, list[str]]:
    """`network` with the panel's ports relative to `ohms`. Without them, a doubt if those ports differ."""
    if ohms is not None:
        wanted = (
            np.zeros(network.matrices.shape[:2], complex) if network.ohms is None else network.ohms.copy()
        )
        wanted[:, ris] = ohms
        return network if network.has_reference(wanted) else network.renormalised(wanted), []
    if network.ohms is None or np.allclose(network.ohms[:, ris], network.ohms[0, ris[0]], rtol=1e-3):
        return network, []
    return network, [
        f"the panel's ports are relative to {_reference(network, ris)}, so one state means different loads; "
        "convert them with --reference-ohms (in Python: reference_ohms=)"
    ]


def _hertz(frequencies: Any, network: Scattering, wideband: bool) -> np.ndarray:
    """The frequencies to read, [n], which must lie within the file's."""
    low, high = network.hertz.min(), network.hertz.max()
    span = f"{format_hertz(low)} to {format_hertz(high)}"
    if frequencies is None:
        if len(network.hertz) > 1 and not wideband:
            raise ValueError(
                f"it has {len(network.hertz)} frequencies, from {span}; give those to read with "
                "--frequencies, or take all as subcarriers with --wideband "
                "(in Python: frequencies=, wideband=)"
            )
        return network.hertz
    hertz = checks.tensor("frequencies", frequencies).numpy(force=True)
    if hertz.ndim > 1 or not hertz.size or hertz.dtype.kind not in "iuf":
        raise ValueError(
            f"frequencies must be real, one or [n_subcarriers]; got {hertz.dtype} {list(hertz.shape)}"
        )
    hertz = hertz.astype(float).ravel()
    inside = (hertz >= low * (1 - FREQUENCY_SLACK)) & (hertz <= high * (1 + FREQUENCY_SLACK))
    if not inside.all():
        raise ValueError(
            f"frequencies must lie within its {span}, got {format_hertz(hertz[inside.argmin()])}; give "
            "them in hertz, with the carrier added"
        )
    return hertz


def _interpolated(
    known: np.ndarray, block: np.ndarray, hertz: np.ndarray, polar: bool
) -> tuple[np.ndarray, float]:
    """`block` [n_points, rows, columns] at `hertz`, and the largest step of phase that this bridges."""
    place = np.interp(hertz, known, np.arange(len(known)))
    nearest = place.round().astype(int)
    place = np.where(abs(known[nearest] - hertz) <= FREQUENCY_SLACK * hertz, nearest, place)
    share = (place % 1)[:, None, None]
    below, above = block[np.floor(place).astype(int)], block[np.ceil(place).astype(int)]
    turn = np.angle(above * below.conj())
    strong = np.minimum(abs(below), abs(above)) > 0.3 * abs(below).max((1, 2), keepdims=True)
    values = (1 - share) * below + share * above
    if polar:
        amplitude = (1 - share) * abs(below) + share * abs(above)
        rotated = amplitude * np.exp(1j * (np.angle(below) + share * turn))
        values = np.where((share > 0) & (below * above != 0), rotated, values)
    return values, float(abs(turn * strong).max())
