"""The `PilotChain` of a run, and the baselines that it is judged against."""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from risbf_torch import priors
from risbf_torch.core.channels import Channels
from risbf_torch.estimation.patterns import design_pilots
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.models.pretrained import load_pretrained
from risbf_torch.priors.chain import PilotChain
from risbf_torch.scenarios import Scenario
from risbf_torch.scenarios.estimation import observe
from risbf_torch.training.config import Config, PilotsConfig
from risbf_torch.training.data import ChannelDataModule
from risbf_torch.training.runner import Runner, evaluating
from risbf_torch.training.saving import read_any
from risbf_torch.training.targets import build_module, parameter_names

_FITTED = {"learned": priors.learn, "linear_mmse": priors.linear_mmse}
_DRAWS = 4000  # by default, where the channels do not come from one fixed scenario


class ChainBuilder:
    """Checks the config's `pilots` at once, but fits priors and designs patterns only when asked to.

    Args:
        config: The run's.
        data: Its channels.
        examples: One channel of each shape in `data`.

    Attributes:
        pilots: The config's `pilots` as it takes effect, once `load` or `check` has run.
    """

    def __init__(self, config: Config, data: ChannelDataModule, examples: list[Channels]) -> None:
        self.pilots, self._seed, self._data, self._examples = config.pilots, config.seed, data, examples
        self._loaded: PilotChain | None = None
        if config.network:
            raise ValueError(
                "pilots need a DACBPG, so a module of your own belongs in pilots.prior, not model"
            )
        if any(member.estimation_error for member in config.data.members()):
            raise ValueError("data.estimation_error cannot go with pilots, whose noise makes the only error")
        for name in ("n_ris", "wideband", "multiuser"):
            if len(found := {getattr(each, name) for each in examples}) > 1:
                raise ValueError(f"pilots need channels that all have the same {name}, got {sorted(found)}")

    def load(self, path: str) -> DACBPG:
        """Take the whole chain from a checkpoint, and return its network."""
        own = self._given_prior if isinstance(self.pilots.prior, dict) else None
        chain = self._loaded = PilotChain.load(path, own)
        if self.pilots.n_patterns not in (None, len(chain.patterns)):
            raise ValueError(
                f"{path} has {len(chain.patterns)} patterns, got pilots.n_patterns={self.pilots.n_patterns}"
            )
        first_prior = read_any(path)["config"].get("pilots", {}).get("prior")
        if own is None and self.pilots.prior not in (PilotsConfig.prior, first_prior):
            raise ValueError(
                f"{path} holds its own prior, so pilots.prior={self.pilots.prior} cannot replace it"
            )
        if self.pilots.snr_db is not None:
            chain.pilot_snr_db = self.pilots.snr_db
        self.pilots = replace(self.pilots, n_patterns=len(chain.patterns), snr_db=chain.pilot_snr_db)
        return chain.network

    def check(self, network: DACBPG) -> None:
        """Refuse now what would fail once the run has started."""
        if self.pilots.snr_db is None:
            own = getattr(self._data.fixed_scenario(), "pilot_snr_db", None)
            if own is None:
                raise ValueError(
                    "pilots.snr_db must be set, since these channels have no pilot SNR of their own"
                )
            self.pilots = replace(self.pilots, snr_db=float(own))
        first = self._examples[0]
        if network.panel.transmission is not None:
            raise ValueError("pilots cannot go with a STAR panel, since they measure only one side")
        if self._loaded is None and self._is_fitted:
            for name in ("n_tx", "n_rx", "n_subcarriers"):
                if len(found := {getattr(each, name) for each in self._examples}) > 1:
                    raise ValueError(
                        f"pilots.prior={self.pilots.prior} needs one {name}, got {sorted(found)}"
                    )
            if len(network.panel.states) > 1:
                raise ValueError(
                    f"pilots.prior={self.pilots.prior} needs states that do not vary with frequency"
                )
            return
        patterns = design_pilots(network.panel, first.n_ris, self.pilots.n_patterns, random=True)
        chain = self._loaded or PilotChain(patterns, self._given_prior, network, **self._layout)
        with torch.no_grad(), evaluating(chain), warnings.catch_warnings(action="ignore"):
            for each in self._examples:
                chain.estimate(observe(each, chain.pilots().patterns, chain.pilot_snr_db))
            Runner(chain)(self._data.first_test_batch())

    def chain(self, network: DACBPG) -> PilotChain:
        """The chain with which the run starts. Parts whose learning rate is 0 are frozen."""
        if self._loaded is not None:
            chain = self._loaded
        else:
            chain = self._designed(
                self._fit(self.pilots.prior) if self._is_fitted else self._given_prior, network
            )
        for name, parameter in chain.named_parameters():
            if any(self.pilots.lr_factors.get(part) == 0 for part in name.split(".")):
                parameter.requires_grad_(False)
        return chain

    def baselines(self, network: DACBPG) -> dict[str, nn.Module]:
        """The shipped network for the same problem: on the true channels, and behind linear MMSE."""
        shipped = load_pretrained(
            n_streams=network.n_streams,
            panel=network.panel,
            multiuser=self._examples[0].multiuser,
            utility=network.utility,
            backend=network.backend,
        )
        try:
            return {"lmmse": self._designed(self._fit("linear_mmse"), shipped), "known": shipped}
        except ValueError as error:
            print(f"risbf: note: linear MMSE is left out of the verdict: {error}", file=sys.stderr)
            return {"known": shipped}

    @property
    def _is_fitted(self) -> bool:
        return isinstance(self.pilots.prior, str) and self.pilots.prior in _FITTED

    @property
    def _layout(self) -> dict[str, Any]:
        """The arguments of `PilotChain` that follow from the data."""
        first, direct = self._examples[0], any(each.h_sd is not None for each in self._examples)
        flags = {"wideband": first.wideband, "multiuser": first.multiuser, "direct": direct}
        return flags | {"pilot_snr_db": self.pilots.snr_db}

    @cached_property
    def _source(self) -> Scenario | Channels:
        """What priors are fitted to. It shares no channel with the validation and test sets."""
        return self._data.fixed_scenario() or self._data.training_channels(self.pilots.n_draws or _DRAWS)

    @cached_property
    def _given_prior(self) -> nn.Module:
        """A prior that needs no fitting: named, saved, or the user's own."""
        given = self.pilots.prior
        if isinstance(given, dict):
            parameter_names("pilots.prior", given["_target_"])
            return build_module("pilots.prior", given, self._seed)
        return priors.named(given, self._data.fixed_scenario())

    def _fit(self, name: str) -> nn.Module:
        n_draws = self.pilots.n_draws if isinstance(self._source, Scenario) else None
        return _FITTED[name](self._source, self._seed, n_draws=n_draws)

    def _designed(self, prior: nn.Module, network: DACBPG) -> PilotChain:
        """A chain whose patterns are the ones that `design_pilots` gives for `prior`."""
        sizes = self._examples[0].n_ris, self.pilots.n_patterns
        patterns = design_pilots(
            network.panel, *sizes, prior=prior, pilot_snr_db=self.pilots.snr_db, seed=self._seed
        )
        return PilotChain(patterns, prior, network, **self._layout)
