"""The fused CPU loop, on plain arrays. Torch code calls it through `run`."""
