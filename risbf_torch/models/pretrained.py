"""The networks that ship with the package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.panel import Panel
from risbf_torch.core.utility import Utility
from risbf_torch.descent import readout
from risbf_torch.io.disk import bundled
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.multistart.annealing import family_of, for_states, shipped_name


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
    n_streams: int = 2,
    *,
    alphabet: Tensor | ArrayLike | None = None,
    amplitude: float = 1.0,
    panel: Panel | None = None,
    multiuser: bool = False,
    utility: Utility = "sum",
    effort: int = 1,
    backend: str = "auto",
) -> DACBPG:
    """A shipped network, in eval mode. The arguments are those of `DACBPG`.

    There are weights for 1, 2 and 3 bits and continuous phases: 8 layers for one user, and with
    `multiuser`, 32 for several. Any other alphabet takes those for the nearest number of states.
    """
    checks.one_of("multiuser", multiuser, (False, True))
    path = pretrained_path(Panel._of(bits, alphabet, amplitude, panel), multiuser, utility)
    hardware = {"bits": bits, "alphabet": alphabet, "amplitude": amplitude, "panel": panel}
    return load_shipped(
        path, n_streams=n_streams, **hardware, utility=utility, effort=effort, backend=backend
    )
