"""Training and evaluation through Lightning."""

from risbf_torch.training.config import DataConfig
from risbf_torch.training.data import ChannelDataModule
from risbf_torch.training.module import RateModule

__all__ = ["ChannelDataModule", "DataConfig", "RateModule"]
