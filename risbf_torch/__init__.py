"""Joint MIMO precoding and discrete RIS beamforming: exact and unfolded DA-CBPG."""

from risbf_torch.core.alphabet import lossy_alphabet
from risbf_torch.core.channels import Channels
from risbf_torch.core.problem import achievable_rate
from risbf_torch.core.solution import Solution
from risbf_torch.models.dacbpg import DACBPG

__version__ = "0.1.0"
