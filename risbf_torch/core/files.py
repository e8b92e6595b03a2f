"""An import path that scripts written against the first release use."""

from risbf_torch.io.disk import bundled

__all__ = ["bundled"]
