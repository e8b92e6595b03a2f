"""A RIS as it was built: its states, its control lines and its dead elements."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.alphabet import MAX_BITS, check_alphabet, check_short_forms, ideal_alphabet
from risbf_torch.core.star import check_tables, star_states


class Panel:
    """The hardware that a solution must fit. Elements are numbered row by row.

    Args:
        bits: 1 to 8 for 2**bits evenly spaced phases, or None for continuous phases.
        states: In place of `bits`, the complex states: [n_states], [n_ris, n_states], or
            [n_subcarriers, 1 or n_ris, n_states].
        transmission: For a STAR panel: what each state passes to the users behind it, shaped like `states`,
            which are then what it reflects. `Panel.star` builds the usual tables.
        amplitude: The modulus of the states that `bits` describes.
        shape: (rows, columns).
        groups: Which elements share a control line, and so a state: labels [n_ris] or [rows, columns];
            or, with `shape`, "rows", "columns", or the tuple (rows, columns) of one tile.
        stuck: {element: the index of the state that it is stuck in}; with continuous phases,
            {element: its coefficient}.
    """

    def __init__(
        self,
        bits: int | None = 1,
        *,
        states: Tensor | ArrayLike | None = None,
        transmission: Tensor | ArrayLike | None = None,
        amplitude: float = 1.0,
        shape: tuple[int, int] | None = None,
        groups: str | Tensor | ArrayLike | None = None,
        stuck: Mapping[int, complex] | None = None,
    ) -> None:
        self._amplitude = checks.positive("amplitude", amplitude)
        self._is_ideal = states is None
        self._transmission = None if transmission is None else _check_states("transmission", transmission)
        if self._transmission is not None:
            if states is None:
                raise ValueError("transmission needs states, the reflection coefficients of the same states")
            self._table = _check_states("states", states)
            check_tables(self._table, self._transmission)
            check_short_forms(self.n_states, bits, amplitude)
        elif states is not None:
            self._table = _check_states("states", states)
            check_alphabet(self._typical_states(), bits, amplitude)
        elif bits is None:
            self._table = torch.zeros(1, 1, 0, dtype=torch.complex128, device="cpu")
        else:
            self._table = ideal_alphabet(bits, self._amplitude)[None, None]
        self._shape = _check_shape(shape)
        self._labels = None if groups is None else self._read_groups(groups)
        counts = {
            "shape": self._shape and math.prod(self._shape),
            "groups": None if self._labels is None else len(self._labels),
            "states": None if self.states.shape[1] == 1 else self.states.shape[1],
        }
        self._counts = {name: count for name, count in counts.items() if count}
        if len(set(self._counts.values())) > 1:
            found = ", ".join(f"{count} in {name}" for name, count in self._counts.items())
            raise ValueError(f"the panel's arguments must agree on the number of elements, got {found}")
        if not isinstance(stuck, Mapping | None):
            raise ValueError(f"stuck must be a dict of element: state, got {type(stuck).__name__}")
        last = min(self._counts.values(), default=math.inf) - 1
        self._stuck = {
            checks.whole("each element of stuck", element, 0, last): self._read_stuck(state)
            for element, state in (stuck or {}).items()
        }

    @staticmethod
    def star(
        protocol: str = "mode_switching", bits: int = 1, *, splits: ArrayLike | None = None, **layout: Any
    ) -> Panel:
        """A lossless STAR panel, whose elements reflect r and transmit t, with |r|^2 + |t|^2 = 1.

        Args:
            protocol: "mode_switching", where an element either reflects or transmits; or energy splitting
                with "independent_phases", or with "coupled_phases", where t is a quarter turn from r.
            bits: Each phase takes 2**bits evenly spaced values.
            splits: For energy splitting, the shares |r|^2 that an element can choose from; 0.5 by default.
            layout: `shape`, `groups` and `stuck`, as in `Panel`.
        """
        reflection, transmission = star_states(protocol, bits, splits)
        return Panel(states=reflection, transmission=transmission, **layout)

    @staticmethod
    def _of(bits: int | None, alphabet: Any, amplitude: float, panel: Any) -> Panel:
        """The panel that a solver's arguments describe: `panel` itself, or the three short forms."""
        amplitude = checks.positive("amplitude", amplitude)
        if alphabet is None:
            short = _shared(None if bits is None else checks.whole("bits", bits, 1, MAX_BITS), amplitude)
        else:
            short = _shared(1, 1.0, check_alphabet(alphabet, bits, amplitude))
        if panel is None:
            return short
        if not isinstance(panel, Panel):
            raise ValueError(f"panel must be a Panel, got {type(panel).__name__}")
        if not (short._has_states_of(_shared(1, 1.0)) or short._has_states_of(panel)):
            raise ValueError("bits, alphabet and amplitude cannot go with a panel, which has its own states")
        return panel

    def _typical_states(self) -> Tensor:
        """[n_states]: the first row of the table whose states are not all equal."""
        rows = self._table.flatten(0, 1)
        return rows[(rows != rows[:, :1]).any(1).byte().argmax()]

    def _has_states_of(self, other: Panel) -> bool:
        if self is other:
            return True
        if self.continuous and self._amplitude != other._amplitude:
            return False
        return self._typical_states().equal(other._typical_states())

    @property
    def states(self) -> Tensor:
        """[1 or n_subcarriers, 1 or n_ris, n_states]; with continuous phases, n_states is 0."""
        return self._table.clone()

    @property
    def transmission(self) -> Tensor | None:
        """Like `states`, for the users behind a STAR panel; None if the panel only reflects."""
        return None if self._transmission is None else self._transmission.clone()

    @property
    def n_states(self) -> int:
        """How many states an element has; 0 for continuous phases."""
        return self._table.shape[2]

    @property
    def continuous(self) -> bool:
        """Whether an element can take any phase."""
        return not self.n_states

    @property
    def amplitude(self) -> float:
        """The modulus of the states that `bits` describes; 1 for a table, whose states carry their own."""
        return self._amplitude

    @property
    def shape(self) -> tuple[int, int] | None:
        return self._shape

    @property
    def stuck(self) -> Mapping[int, Any]:
        return MappingProxyType(self._stuck)

    def labels(self, n_ris: int) -> Tensor:
        """Each element's control line [n_ris], numbered from 0 in the order of the sorted labels."""
        for name, count in self._counts.items():
            if count != n_ris:
                raise ValueError(
                    f"the panel has {count} elements in its {name}, but the channels have {n_ris}"
                )
        for element in self._stuck:
            checks.whole("each element of stuck", element, 0, n_ris - 1)
        return torch.arange(n_ris, device="cpu") if self._labels is None else self._labels.clone()

    def arguments(self) -> dict[str, Any]:
        """Arguments that build this panel again, in tensors and plain types, as checkpoints need."""
        stuck = {n: [s.real, s.imag] if self.continuous else s for n, s in self._stuck.items()}
        own: dict[str, Any] = {"shape": self._shape, "groups": self._labels, "stuck": stuck}
        if not self._is_ideal:
            back = {} if self._transmission is None else {"transmission": self._transmission}
            return own | {"states": self._table} | back
        return own | {"bits": self._bits(), "amplitude": self._amplitude}

    def _bits(self) -> int | None:
        return None if self.continuous else self.n_states.bit_length() - 1

    def __repr__(self) -> str:
        n_subcarriers, n_elements, n_states = self._table.shape
        facts = [f"bits={self._bits()}" if self._is_ideal else f"{n_states} states"]
        facts += ["STAR"] * (self._transmission is not None)
        facts += [f"varying over {n_subcarriers} subcarriers"] * (n_subcarriers > 1)
        facts += [f"varying over {n_elements} elements"] * (n_elements > 1)
        facts += [f"amplitude={self._amplitude:g}"] * (self._amplitude != 1)
        facts += [f"shape={self._shape}"] * bool(self._shape)
        facts += [] if self._labels is None else [f"{int(self._labels.max()) + 1} groups"]
        facts += [f"{len(self._stuck)} stuck"] * bool(self._stuck)
        return f"Panel({', '.join(facts)})"

    def _read_groups(self, groups: Any) -> Tensor:
        is_tile = isinstance(groups, tuple) and len(groups) == 2 and np.ndim(groups[0]) == 0
        if isinstance(groups, str) or is_tile:
            if not is_tile:
                checks.one_of("groups, as a word,", groups, ("rows", "columns"))
            if self._shape is None:
                raise ValueError(f"groups={groups!r} needs the panel's shape=(rows, columns)")
            rows, columns = self._shape
            tile = groups if is_tile else (1, columns) if groups == "rows" else (rows, 1)
            high = checks.whole("a tile's rows", tile[0], 1, rows)
            wide = checks.whole("a tile's columns", tile[1], 1, columns)
            groups = np.arange(rows)[:, None] // high * columns + np.arange(columns) // wide
        labels = groups.numpy(force=True) if isinstance(groups, Tensor) else np.asarray(groups)
        if labels.ndim not in (1, 2) or not labels.size or labels.dtype.kind not in "biufUS":
            raise ValueError(
                f"groups must be labels [n_ris] or [rows, columns], got {labels.dtype} {list(labels.shape)}"
            )
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError("groups has NaN or infinite labels; give each element one")
        if labels.ndim == 2 and 1 not in labels.shape:
            if self._shape not in (None, labels.shape):
                raise ValueError(f"groups must have the shape {self._shape}, got {labels.shape}")
            self._shape = (labels.shape[0], labels.shape[1])
        return torch.from_numpy(np.unique(labels.ravel(), return_inverse=True)[1].astype(np.int64))

    def _read_stuck(self, state: Any) -> Any:
        if not self.continuous:
            return checks.whole("each state of stuck", state, 0, self.n_states - 1)
        if isinstance(state, list) and len(state) == 2:
            state = complex(*state)
        if not isinstance(state, float | complex | np.inexact) or not np.isfinite(state):
            raise ValueError(f"with continuous phases, stuck must give coefficients like 1.0, got {state!r}")
        return complex(state)


@functools.lru_cache(maxsize=64)
def _shared(bits: int | None, amplitude: float, states: tuple[complex, ...] | None = None) -> Panel:
    """One panel for each alphabet, so that what the solvers derive from it is worked out once."""
    return Panel(bits, amplitude=amplitude, states=states)


def _check_states(name: str, states: Any) -> Tensor:
    table = checks.tensor(name, states).detach().to("cpu", torch.complex128, copy=True).resolve_conj()
    if not 1 <= table.ndim <= 3 or not table.numel() or not 2 <= table.shape[-1] <= 2**MAX_BITS:
        raise ValueError(
            f"{name} must have shape [n_states], [n_ris, n_states] or [n_subcarriers, 1 or n_ris, n_states], "
            f"with 2 to {2**MAX_BITS} states, got {list(table.shape)}"
        )
    checks.finite(name, table)
    return table.reshape((1,) * (3 - table.ndim) + table.shape)


def _check_shape(shape: Any) -> tuple[int, int] | None:
    if shape is None:
        return None
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    return checks.whole("the rows of shape", shape[0]), checks.whole("the columns of shape", shape[1])
