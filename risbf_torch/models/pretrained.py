"""The networks that ship with the package."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.core.utility import Utility
from risbf_torch.descent import readout
from risbf_torch.io.disk import bundled
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG, DEFAULT_STREAMS
from risbf_torch.multistart.annealing import family_of, for_states, shipped_name
from risbf_torch.problem.schedule import NORMALISED


def pretrained_path(panel: Panel, multiuser: bool = False, utility: Utility = "sum") -> Path:
    """The shipped network that was trained for the nearest number of states."""
    return bundled("checkpoints") / f"{shipped_name(panel.n_states, family_of(multiuser, utility))}.ckpt"


def load_shipped(path: Path, **changes: Any) -> DACBPG:
    """`load_checkpoint` for a `pretrained_path`, whose weights were trained for at most 8 states."""
    model = load_checkpoint(path, **changes)
    if model.panel.n_states > 8:
        readout.assign(model.layers, for_states(readout.numbers(model.layers), model.panel.n_states))
    return model


def load_pretrained(
    bits: int | None = 1,
    n_streams: int | None = None,
    *,
    alphabet: Tensor | ArrayLike | None = None,
    amplitude: float = 1.0,
    panel: Panel | None = None,
    multiuser: bool | None = None,
    utility: Utility = "sum",
    effort: int = 1,
    backend: str = "auto",
) -> DACBPG:
    """A shipped network, in eval mode. The other arguments are those of `DACBPG`.

    There are weights for 1, 2 and 3 bits and continuous phases: 8 layers for one user, 64 for several users
    under "min", and 32 for several under any other utility. Any other alphabet takes those for the nearest
    number of states.

    Args:
        n_streams: By default 2, or 1 on channels that have a single antenna at either end.
        multiuser: Which weights the network holds. By default one user's, unless `utility` is not the sum.
            Called on several users, such a network then runs their shipped weights in place of its own, as
            long as you have neither changed it nor put it in training mode.
    """
    checks.one_of("multiuser", multiuser, (False, True, None))
    several = utility != "sum" if multiuser is None else multiuser
    path = pretrained_path(Panel._of(bits, alphabet, amplitude, panel), several, utility)
    options = {"bits": bits, "alphabet": alphabet, "amplitude": amplitude, "panel": panel, "effort": effort}
    streams = DEFAULT_STREAMS if n_streams is None else n_streams
    model = load_shipped(path, n_streams=streams, **options, utility=utility, backend=backend)
    model._default_streams = n_streams is None
    if multiuser is None and not several:
        model._users_network = _UsersNetwork(readout.numbers(model.layers))
    return model


class _UsersNetwork:
    """Gives the network for several users that stands in for one user's, whose layers were `shipped`.

    It is no submodule, so that the `state_dict` is that of one user's network alone.
    """

    def __init__(self, shipped: np.ndarray) -> None:
        self._shipped = shipped
        self._loaded: dict[Path, DACBPG] = {}

    def __call__(self, model: DACBPG) -> DACBPG:
        if checks.is_transformed() and not all(type(p) is nn.Parameter for p in model.parameters()):
            return model  # torch.func has put its own weights in
        own = readout.kernel_numbers(model.layers, NORMALISED)
        if own is None or own.shape != self._shipped.shape or not np.allclose(own, self._shipped):
            return model
        if model.training:
            warnings.warn(
                "these are the shipped weights for one user, and the channels have several; to train those "
                "for several users, call load_pretrained(multiuser=True)",
                stacklevel=2,
            )
            return model
        path = pretrained_path(model.panel, True, model.utility)
        if path not in self._loaded:
            with checks.outside_transforms():
                self._loaded[path] = load_shipped(path, panel=model.panel, effort=model.effort)
        network = self._loaded[path]
        network.n_streams, network._default_streams = model.n_streams, model._default_streams
        network.utility, network.backend = model.utility, model.backend
        return network
