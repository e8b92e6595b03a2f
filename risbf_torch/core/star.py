"""The states of STAR panels, whose elements reflect to the front and transmit to the back at once."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.alphabet import MAX_BITS, ideal_alphabet
from risbf_torch.core.coupling import MOST_PASSIVE_GAIN
from risbf_torch.core.numerics import power

PROTOCOLS = ("mode_switching", "independent_phases", "coupled_phases")


def star_states(protocol: str, bits: int, splits: Any) -> tuple[Tensor, Tensor]:
    """The reflection and the transmission coefficients [n_states] that `Panel.star` describes."""
    checks.one_of("protocol", protocol, PROTOCOLS)
    if protocol == "mode_switching" and splits is not None:
        raise ValueError(f"splits cannot go with 'mode_switching', which splits no power; got {splits!r}")
    if splits is None:
        splits = (1, 0) if protocol == "mode_switching" else 0.5
    given = checks.tensor("splits", splits).flatten().tolist()
    shares = dict.fromkeys(checks.number("each of splits", share, 0, 1) for share in given)
    phases = ideal_alphabet(bits).numpy()
    pairs = []
    for share in shares:
        if share in (0, 1):  # the phase of a side that gets no power makes no new state
            pairs += [(share * phase, (1 - share) * phase) for phase in phases]
            continue
        for phase in phases:
            others = (1j * phase, -1j * phase) if protocol == "coupled_phases" else phases
            pairs += [(share**0.5 * phase, (1 - share) ** 0.5 * other) for other in others]
    if not 2 <= len(pairs) <= 2**MAX_BITS:
        raise ValueError(
            f"a panel has 2 to {2**MAX_BITS} states, but {protocol!r} with bits={bits} and "
            f"{len(shares)} splits makes {len(pairs)}"
        )
    reflection, transmission = torch.from_numpy(np.array(pairs).T.copy())
    return reflection, transmission


def check_tables(reflection: Tensor, transmission: Tensor) -> None:
    """Refuse two tables [K, n, n_states] that are not the two sides of one passive element."""
    if reflection.shape != transmission.shape:
        raise ValueError(
            "transmission must have the shape of states, as [subcarriers, elements, states] "
            f"{list(reflection.shape)}, got {list(transmission.shape)}"
        )
    total = (power(reflection) + power(transmission)).amax((0, 1))
    if total.max() > MOST_PASSIVE_GAIN**2:
        raise ValueError(
            "a passive element gives out no more power than it takes, so |states|^2 + |transmission|^2 "
            f"must be at most 1, got {total.max():.5g} in state {int(total.argmax())}; "
            "an even split has amplitudes of sqrt(0.5)"
        )
    if all((table == table[..., :1]).all() for table in (reflection, transmission)):
        raise ValueError("states and transmission must describe at least two different states, got one")


def nearest_states(phi: Tensor, reflection: Tensor, transmission: Tensor) -> Tensor:
    """The states [..., 1, n_ris] nearest on both sides to the coefficients `phi` [..., 1 or K, 2 * n_ris]."""
    sides = zip(phi.chunk(2, -1), (reflection, transmission), strict=True)
    front, back = (power(side[..., None] - table.to(phi.device)) for side, table in sides)
    return (front + back).sum(-3, keepdim=True).argmin(-1)


def two_sided_paths(paths: list[Tensor], behind: Tensor) -> list[Tensor]:
    """`Channels.paths` of a panel of twice the size: first the elements' fronts, and then their backs.

    Both halves are lit alike, and each is seen only by the users on its side, given by `behind` [..., U].
    """
    first, second, *direct = paths
    rows = behind.repeat_interleave(second.shape[-2] // behind.shape[-1], -1)[..., None, :, None]
    return [torch.cat([first, first], -2), torch.cat([second * ~rows, second * rows], -1), *direct]
