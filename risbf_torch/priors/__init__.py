"""What is known of the channels before any pilot is sent, for `estimate_channels` and `design_pilots`."""

from risbf_torch.estimation.measurement import Measurement
from risbf_torch.priors.base import Prior
from risbf_torch.priors.files import from_dict, load, named
from risbf_torch.priors.learning import learn, linear_mmse
from risbf_torch.priors.sparse import Sparse
from risbf_torch.priors.two_hops import TwoHops

__all__ = ["Measurement", "Prior", "Sparse", "TwoHops", "from_dict", "learn", "linear_mmse", "load", "named"]
