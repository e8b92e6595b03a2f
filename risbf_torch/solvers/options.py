"""What a method gets beside the problem."""

from __future__ import annotations

from typing import NamedTuple


class Options(NamedTuple):
    """The arguments of `solve` that have these names."""

    effort: int | None
    seed: int
    backend: str
    history: bool = False
