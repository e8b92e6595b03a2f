"""Training and evaluation through Lightning, and the names that a user's own step rule needs."""

from risbf_torch.descent.steps import PRECODER, SURFACE, Step
from risbf_torch.training.config import DataConfig
from risbf_torch.training.data import ChannelDataModule
from risbf_torch.training.module import RateModule
from risbf_torch.training.sample import Sample

__all__ = ["PRECODER", "SURFACE", "ChannelDataModule", "DataConfig", "RateModule", "Sample", "Step"]
