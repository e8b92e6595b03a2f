"""The baselines, the search, and `solve`."""
