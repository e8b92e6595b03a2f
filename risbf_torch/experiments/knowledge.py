"""What a method knows of the channels: the truth, a noisy copy, or an estimate from pilots."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from risbf_torch import checks, priors
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import MAX_SNR_DB
from risbf_torch.estimation.estimate import estimate_channels
from risbf_torch.estimation.patterns import check_prior, design_pilots
from risbf_torch.experiments.feasibility import checked_patterns
from risbf_torch.experiments.methods import evaluating
from risbf_torch.experiments.supply import Supply
from risbf_torch.experiments.text import counted
from risbf_torch.scenarios import Scenario
from risbf_torch.scenarios.estimation import observe

PILOT_SETTINGS = ("n_patterns", "pilot_snr_db", "prior", "patterns", "n_taps")
LEAST_SQUARES = "least_squares"
_LEARNED_FROM_EXAMPLES = ("learned", "linear_mmse")


@dataclass(frozen=True, eq=False)
class PilotScheme:
    """The pilots that are sent, and the estimator that receives them.

    Attributes:
        patterns: [n_patterns, n_ris], or [n_subcarriers, n_patterns, n_ris].
        origin: Where they come from: "designed", "random" or "given".
        prior_name: What tables call the prior.
        panel, pilot_snr_db, prior, n_taps: For `estimate_channels`.
    """

    patterns: Tensor
    origin: str
    prior_name: str
    panel: Panel
    pilot_snr_db: float
    prior: nn.Module | None
    n_taps: int | None

    def estimate(self, truth: Channels, seed: int, first: int) -> Channels:
        """Simulate the pilots on the chunk that begins at realisation `first`, and estimate it from them."""
        observed = observe(truth, self.patterns, self.pilot_snr_db, seed, first=first)
        with torch.no_grad() if self.prior is None else evaluating(self.prior):
            return estimate_channels(
                self.patterns,
                observed,
                truth.wideband,
                self.n_taps,
                self.panel,
                multiuser=truth.multiuser,
                direct=truth.h_sd is not None,
                prior=self.prior,
                pilot_snr_db=self.pilot_snr_db,
            )


@dataclass(frozen=True)
class Knowledge:
    """How the channels that a method sees differ from those that it is scored on.

    Attributes:
        estimation_error: The power of Gaussian noise on each hop, relative to the hop's.
        pilots: In place of that noise, the pilots from which the channels are estimated.
        ignore_coupling: Whether the coupling between the elements is left out.
    """

    estimation_error: float = 0.0
    pilots: PilotScheme | None = None
    ignore_coupling: bool = False

    def seen(self, truth: Channels, supply: Supply, first: int) -> Channels:
        """What is known of the chunk `truth`, which begins at realisation `first` of `supply`."""
        if self.pilots is not None:
            return self.pilots.estimate(truth, supply.seed, first)
        seen = supply.estimate(truth, first, self.estimation_error)
        return seen.with_coupling(None) if self.ignore_coupling else seen

    def pilot_symbols(self, channels: Channels) -> int:
        """The length of the pilots: under each pattern, every antenna of every user sends one symbol."""
        n_patterns = 0 if self.pilots is None else self.pilots.patterns.shape[-2]
        return n_patterns * channels.n_users * channels.n_rx

    def facts(self) -> dict[str, str]:
        """A few words on each setting, for a title."""
        facts = {"error": f"estimation error {self.estimation_error:g}"} if self.estimation_error else {}
        if (pilots := self.pilots) is not None:
            facts["patterns"] = counted(pilots.patterns.shape[-2], f"{pilots.origin} pattern")
            facts["pilot_snr_db"] = f"pilot_snr_db {pilots.pilot_snr_db:.4g}"
            facts["prior"] = "least squares" if pilots.prior is None else f"prior {pilots.prior_name}"
        return facts | ({"coupling": "coupling ignored"} if self.ignore_coupling else {})

    def record(self) -> dict[str, Any]:
        """As plain types, for a file of settings."""
        record: dict[str, Any] = {"estimation_error": self.estimation_error}
        if (pilots := self.pilots) is not None:
            record |= {"n_patterns": pilots.patterns.shape[-2], "patterns": pilots.origin}
            record |= {"pilot_snr_db": pilots.pilot_snr_db, "prior": pilots.prior_name}
            record |= {"n_taps": pilots.n_taps} if pilots.n_taps else {}
        return record | ({"ignore_coupling": True} if self.ignore_coupling else {})


class KnowledgePlanner:
    """Builds each method's `Knowledge`. A prior is learned, and a set of patterns designed, only once."""

    def __init__(self) -> None:
        self._made: dict[Any, tuple[Any, Any]] = {}

    def plan(self, settings: Mapping[str, Any], supply: Supply, panel: Panel) -> Knowledge:
        """What a method knows, given `settings` that are named like the arguments of `compare`."""
        error = checks.number("estimation_error", settings["estimation_error"], 0)
        ignore_coupling = bool(settings.get("ignore_coupling"))
        if ignore_coupling and supply.part(0, 1).coupling is None:
            raise ValueError("ignore_coupling needs coupled channels, but these have no coupling")
        if settings.get("known_channels"):
            return Knowledge(ignore_coupling=ignore_coupling)
        if all(settings[key] is None for key in PILOT_SETTINGS):
            return Knowledge(error, ignore_coupling=ignore_coupling)
        if ignore_coupling:
            raise ValueError("ignore_coupling cannot go with pilots, whose estimates never have a coupling")
        if error:
            raise ValueError(
                "estimation_error stands in for pilots, so it cannot go with real ones; give one"
            )
        pilot_snr_db = settings["pilot_snr_db"]
        if pilot_snr_db is None:
            pilot_snr_db = getattr(supply.source, "pilot_snr_db", settings["snr_db"])
        if pilot_snr_db is None:
            raise ValueError("pilot_snr_db must be given, since there is no snr_db for the pilots to share")
        pilot_snr_db = checks.number("pilot_snr_db", pilot_snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        own = settings["n_patterns"], settings["patterns"], settings["prior"], settings["n_taps"]
        return Knowledge(pilots=self._once(self._scheme, supply, panel, pilot_snr_db, *own))

    def _once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        # The arguments are kept too, so that their ids are not used again.
        key = (make.__name__, *(a if isinstance(a, str | float) else id(a) for a in arguments))
        if key not in self._made:
            self._made[key] = make(*arguments), arguments
        return self._made[key][0]

    def _scheme(
        self,
        supply: Supply,
        panel: Panel,
        pilot_snr_db: float,
        count: Any,
        patterns: Any,
        prior: Any,
        n_taps: Any,
    ) -> PilotScheme:
        name, one = LEAST_SQUARES if prior is None else type(prior).__name__, supply.part(0, 1)
        if isinstance(prior, str | os.PathLike):
            name = os.fspath(prior)
            prior = self._once(named_prior, name, supply)
        check_prior(prior)
        if patterns is None or isinstance(patterns, str):
            checks.one_of("patterns, as a word,", patterns, (None, "designed", "random"))
            origin = patterns or "designed"
            design: dict[str, Any] = {"prior": prior, "pilot_snr_db": pilot_snr_db, "seed": supply.seed}
            patterns = design_pilots(panel, one.n_ris, count, random=origin == "random", **design).patterns
        else:
            origin, patterns = "given", checked_patterns(patterns, panel, one.n_ris)
            if count is not None:
                patterns = patterns[..., : checks.whole("n_patterns", count, 1, patterns.shape[-2]), :]
        scheme = PilotScheme(patterns, origin, name, panel, pilot_snr_db, prior, n_taps)
        scheme.estimate(one, supply.seed, 0)  # whatever the estimator refuses, it refuses before the work
        return scheme


def named_prior(name: str, supply: Supply) -> nn.Module | None:
    """What `priors.named` gives, or None for least squares. It never learns from the test channels."""
    source = supply.source
    if name == LEAST_SQUARES:
        return None
    if name in _LEARNED_FROM_EXAMPLES and not isinstance(source, Scenario):
        spare = math.prod(source.batch_shape) - supply.count
        if not spare:
            raise ValueError(
                f"the prior {name!r} must not learn from the channels that it is tested on; give a smaller "
                "count, so that it learns from the rest, or a prior that was learned elsewhere"
            )
        source = supply.part(supply.count, spare)
    return priors.named(name, source, supply.seed)
