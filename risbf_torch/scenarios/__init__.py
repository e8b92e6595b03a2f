"""Synthetic channels, and simulated estimates of them."""

from risbf_torch.scenarios.base import Scenario
from risbf_torch.scenarios.coupled import Coupled
from risbf_torch.scenarios.estimation import estimate, observe
from risbf_torch.scenarios.fading import Clustered, Rician
from risbf_torch.scenarios.geometry import Geometry
from risbf_torch.scenarios.pilot_benchmark import PilotBenchmark
from risbf_torch.scenarios.presets import preset

__all__ = [
    "Clustered",
    "Coupled",
    "Geometry",
    "PilotBenchmark",
    "Rician",
    "Scenario",
    "estimate",
    "observe",
    "preset",
]
