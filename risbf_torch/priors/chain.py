"""Pilot patterns, a channel estimator and an unfolded network, as one module that trains end to end."""

from __future__ import annotations

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from risbf_torch import checks
from risbf_torch.core.channels import Channels
from risbf_torch.core.rates import check_channels
from risbf_torch.core.rounding import nearest_setting
from risbf_torch.core.solution import Solution
from risbf_torch.estimation.estimate import estimate_channels
from risbf_torch.estimation.patterns import Pilots
from risbf_torch.io.disk import PathLike
from risbf_torch.models.checkpoints import CHAIN_VERSION, decode, header, read_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.priors.base import Prior
from risbf_torch.priors.files import from_dict
from risbf_torch.scenarios.estimation import checked_coefficients, observe
from risbf_torch.scenarios.randomness import Seed


class PilotChain(nn.Module):
    """The way from pilots to beams: the RIS's patterns, a prior that estimates, and a network that solves.

    On a real link, set `pilots()`, measure, and call `solve(observed, snr_db)`. Calling the chain itself
    on true channels simulates that measurement first. In training mode, the rate that the result gets on
    the true channels has a gradient in all three parts.

    Args:
        patterns: The first patterns, as `design_pilots` gives them for the network's panel.
        prior: One of `risbf_torch.priors`, or any module that maps a `Measurement` to `Channels`.
        network: It solves the estimate. The patterns always stay among its panel's states.
        pilot_snr_db: Each observed entry has noise of variance 10^(-pilot_snr_db / 10).
        wideband, multiuser, direct: As in `estimate_channels`.
    """

    def __init__(
        self,
        patterns: Pilots | Tensor | ArrayLike,
        prior: nn.Module,
        network: DACBPG,
        pilot_snr_db: float,
        *,
        wideband: bool = False,
        multiuser: bool = False,
        direct: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(prior, nn.Module):
            raise ValueError(
                f"prior must be an nn.Module, such as priors.TwoHops(), got {type(prior).__name__}"
            )
        if not isinstance(network, DACBPG):
            raise ValueError(
                f"network must be a DACBPG, such as load_pretrained(), got {type(network).__name__}"
            )
        if network.panel.transmission is not None:
            raise ValueError("a PilotChain cannot have a STAR panel, since pilots measure only one side")
        given = checks.tensor("patterns", patterns.patterns if isinstance(patterns, Pilots) else patterns)
        if given.ndim not in (2, 3) or not given.numel():
            raise ValueError(f"patterns must have shape [n_patterns, n_ris], got {list(given.shape)}")
        given = checked_coefficients(given).detach().to(torch.complex64)
        # The patterns before rounding, with the real and imaginary parts on a last axis.
        self.patterns = nn.Parameter(torch.view_as_real(given.reshape(-1, *given.shape[-2:]).mean(0)))
        self.prior, self.network = prior, network
        self.pilot_snr_db = checks.number("pilot_snr_db", pilot_snr_db, -1000, 1000)
        self.wideband, self.multiuser, self.direct = bool(wideband), bool(multiuser), bool(direct)
        self.training = False  # like the shipped networks and priors; the parts keep their own modes
        rounded = self.pilots().patterns
        if rounded.shape != given.shape or (rounded - given).abs().max() > 1e-4 * given.abs().max():
            raise ValueError(f"patterns must be ones that the network's {network.panel} can set")

    def pilots(self) -> Pilots:
        """The patterns to measure with, and their states for the controller."""
        free = self.patterns if self.training else self.patterns.detach()
        states, phi = nearest_setting(torch.complex(*free.double().unbind(-1)), self.network.panel)
        return Pilots(states, phi.movedim(0, -2))

    def estimate(self, observed: Tensor | ArrayLike) -> Channels:
        """The channels, from `observed` [..., n_patterns, n_rx, n_tx] as `estimate_channels` takes it."""
        return estimate_channels(
            self.pilots().patterns,
            observed,
            self.wideband,
            groups=self.network.panel,
            multiuser=self.multiuser,
            direct=self.direct,
            prior=self.prior,
            pilot_snr_db=self.pilot_snr_db,
        )

    def solve(self, observed: Tensor | ArrayLike, snr_db: Tensor | ArrayLike, **options: Any) -> Solution:
        """The network's solution for the estimate from `observed`. `options` go to the network."""
        return self.network(self.estimate(observed), snr_db, **options)

    def forward(
        self, truth: Channels, snr_db: Tensor | ArrayLike, *, seed: Seed = 0, **options: Any
    ) -> Solution:
        """Observe `truth` through the pilots, with noise drawn from `seed`, and `solve`.

        The solution's `rate` is that on the estimate. `achievable_rate` on `truth` gives the delivered one.
        """
        check_channels(truth)
        for name in ("wideband", "multiuser"):
            if getattr(truth, name) != getattr(self, name):
                raise ValueError(f"the chain has {name}={getattr(self, name)}, but the channels do not")
        return self.solve(observe(truth, self.pilots().patterns, self.pilot_snr_db, seed), snr_db, **options)

    def description(self, config: dict[str, Any]) -> dict[str, Any]:
        """What a checkpoint holds beside its `state_dict`, in tensors and plain types."""
        settings = {name: getattr(self, name) for name in ("pilot_snr_db", "wideband", "multiuser", "direct")}
        # Only a class of ours has a `kind` of its own, and can be rebuilt without the user's code.
        prior = self.prior
        saved = prior.to_dict() if isinstance(prior, Prior) and "kind" in vars(type(prior)) else None
        chain = {"format_version": CHAIN_VERSION, "chain": settings, "prior": saved}
        return header(self.network, config) | chain | {"patterns": self.pilots().patterns.detach().cpu()}

    @staticmethod
    def load(path: PathLike, prior: nn.Module | None = None) -> PilotChain:
        """A trained chain, in eval mode.

        Args:
            path: The model.ckpt or last.ckpt of a run that trained a chain.
            prior: If that chain had an estimator of your own, a new one of its kind to take the weights.
        """
        contents = read_checkpoint(path)
        if "chain" not in contents:
            raise ValueError(f"{path} holds no patterns and no prior; open it with load_checkpoint")
        if prior is None and contents.get("prior") is None:
            raise ValueError(
                f"{path} was trained with an estimator of your own, which a file cannot hold; give it again, "
                "as prior= in Python or pilots.prior in a config"
            )
        try:
            network = DACBPG(**decode(contents["model"]))
            estimator = from_dict(contents["prior"]) if prior is None else prior
            chain = PilotChain(contents["patterns"], estimator, network, **contents["chain"])
            weights = {key.removeprefix("model."): value for key, value in contents["state_dict"].items()}
            chain.to(weights["patterns"].dtype).load_state_dict(weights)
            if not all(value.isfinite().all() for value in chain.parameters()):
                raise ValueError("its weights are not finite")
        except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
            cause = "damaged checkpoint" if prior is None else "damaged, or not trained with this prior"
            raise ValueError(f"{path}: {cause}: {' '.join(str(error).split())[:200]}") from error
        return chain.eval()

    def extra_repr(self) -> str:
        return f"n_patterns={len(self.patterns)}, pilot_snr_db={self.pilot_snr_db:g}"
