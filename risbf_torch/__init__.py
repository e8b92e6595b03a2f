"""Joint MIMO precoding and discrete RIS beamforming: exact and unfolded DA-CBPG."""

from risbf_torch import plot, priors, scenarios
from risbf_torch.core.alphabet import lossy_alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.panel import Panel
from risbf_torch.core.rates import achievable_rate, user_rates
from risbf_torch.core.rounding import round_to_panel
from risbf_torch.core.solution import Solution
from risbf_torch.estimation.estimate import estimate_channels
from risbf_torch.estimation.patterns import design_pilots
from risbf_torch.estimation.power import estimate_from_power
from risbf_torch.experiments.comparison import compare
from risbf_torch.io.alphabet import read_alphabet
from risbf_torch.io.channels import read_channels, write_channels
from risbf_torch.io.controller import pack_states, state_grid, unpack_states
from risbf_torch.io.panel import read_panel
from risbf_torch.io.power_log import read_power_log
from risbf_torch.io.results import read_solution, write_solution
from risbf_torch.models.checkpoints import load_checkpoint
from risbf_torch.models.dacbpg import DACBPG
from risbf_torch.models.pretrained import load_pretrained
from risbf_torch.priors.chain import PilotChain
from risbf_torch.scenarios.combining import side_by_side, statistical_csi
from risbf_torch.solvers.dispatch import solve
from risbf_torch.solvers.least_power import least_power
from risbf_torch.solvers.precode import precode
from risbf_torch.tuning.loop import tune

__version__ = "0.3.0"
__all__ = [
    "DACBPG",
    "Channels",
    "Panel",
    "PilotChain",
    "Solution",
    "achievable_rate",
    "compare",
    "design_pilots",
    "estimate_channels",
    "estimate_from_power",
    "least_power",
    "load_checkpoint",
    "load_pretrained",
    "lossy_alphabet",
    "pack_states",
    "plot",
    "precode",
    "priors",
    "read_alphabet",
    "read_channels",
    "read_panel",
    "read_power_log",
    "read_solution",
    "round_to_panel",
    "scenarios",
    "side_by_side",
    "solve",
    "state_grid",
    "statistical_csi",
    "tune",
    "unpack_states",
    "user_rates",
    "write_channels",
    "write_solution",
]
