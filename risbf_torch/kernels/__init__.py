"""The fused CPU loop, on plain arrays. `run` is its door from torch."""
