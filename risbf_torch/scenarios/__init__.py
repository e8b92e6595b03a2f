"""Synthetic channels."""

from risbf_torch.scenarios.estimation import estimate
from risbf_torch.scenarios.fading import Clustered, Rician, Scenario
from risbf_torch.scenarios.presets import preset

__all__ = ["Clustered", "Rician", "Scenario", "estimate", "preset"]
