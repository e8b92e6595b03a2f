"""Priors from files, and from their names."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import torch

from risbf_torch.core.channels import Channels
from risbf_torch.io.disk import PathLike, bundled, existing, load_torch
from risbf_torch.priors.base import FORMAT, FORMAT_VERSION, Prior
from risbf_torch.priors.learning import learn, linear_mmse
from risbf_torch.priors.mixture import GaussianMixture
from risbf_torch.priors.sparse import Sparse
from risbf_torch.priors.two_hops import TwoHops
from risbf_torch.scenarios import Scenario

SHIPPED = ("pilots",)
NAMES = ("learned", "linear_mmse", "sparse", "two_hops", *SHIPPED)
_KINDS: dict[str, type[Prior]] = {kind.kind: kind for kind in (GaussianMixture, Sparse, TwoHops)}


def load(path: PathLike) -> Prior:
    """A saved prior, in eval mode.

    Args:
        path: A file that `prior.save` wrote, a checkpoint that holds a prior, or "pilots" for the shipped
            prior of the scenario with that name.
    """
    file = existing(shipped_path(path) if isinstance(path, str) and path in SHIPPED else path)
    contents = load_torch(file)
    if isinstance(contents, dict) and isinstance(contents.get("prior"), dict):
        contents = contents["prior"]
    try:
        return from_dict(contents)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def shipped_path(name: str) -> Path:
    """Where the shipped prior of a preset lies."""
    return bundled("checkpoints") / f"{name}-prior.pt"


def from_dict(contents: Any) -> Prior:
    """The inverse of `prior.to_dict()`."""
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError("not a risbf prior; give what `prior.save` wrote")
    version = contents.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"prior format version {version} is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade risbf-torch"
        )
    try:
        if not isinstance(version, int) or version < 1:
            raise ValueError("it has no format version")
        with torch.inference_mode(False):
            prior, state = _KINDS[contents["kind"]](**contents["arguments"]), contents["state_dict"]
            if any(value.dtype == torch.float64 for value in state.values()):
                prior.double()
            prior.load_state_dict(state)
        if not all(value.isfinite().all() for value in state.values()):
            raise ValueError("its values are not finite")
        if isinstance(prior, GaussianMixture) and sorted(prior.order.tolist()) != list(
            range(len(prior.order))
        ):
            raise ValueError("its modes are not in any order")
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"damaged prior: {' '.join(str(error).split())[:200]}") from error
    return prior.eval()


def named(name: PathLike, source: Scenario | Channels | None = None, seed: int = 0) -> Prior:
    """The prior that a word on the command line or in a config stands for.

    Args:
        name: "learned" or "linear_mmse", fitted to `source`; "sparse", with the arrays of the scenario
            `source`, or with their shapes as in "sparse:ris=16x16,tx=8x8,rx=4x4"; "two_hops";
            or what `load` takes.
        source: The scenario, or example channels.
        seed: Of the learning.
    """
    if name in ("learned", "linear_mmse"):
        if source is None:
            raise ValueError(f"the prior {name!r} needs a scenario or example channels to learn from")
        return (learn if name == "learned" else linear_mmse)(source, seed)
    if name == "two_hops":
        return TwoHops()
    if name == "sparse" and isinstance(source, Scenario):
        tx, ris, rx = source.grids()
        return Sparse(ris, tx, rx)
    if isinstance(name, str) and name.partition(":")[0] == "sparse":
        return _sparse(name)
    if name not in SHIPPED and not Path(name).expanduser().exists():
        raise ValueError(
            f"prior must be one of {', '.join(NAMES)}, or a saved prior's file; got {str(name)!r}"
        )
    return load(name)


def _sparse(word: str) -> Sparse:
    arguments: dict[str, Any] = {}
    for item in word.partition(":")[2].replace(" ", "").split(","):
        match = re.fullmatch(r"(ris|tx|rx|max_paths)=([0-9]+)(?:x([0-9]+))?", item)
        if not match or match[1] in arguments:
            arguments.clear()
            break
        arguments[match[1]] = (int(match[2]), int(match[3])) if match[3] else int(match[2])
    if "ris" not in arguments:
        raise ValueError(
            f"prior must give the arrays' shapes, as in sparse:ris=16x16,tx=8x8,rx=4x4; got {word!r}"
        )
    return Sparse(**arguments)
