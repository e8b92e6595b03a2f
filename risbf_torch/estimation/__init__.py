"""Channels from measurements: pilot patterns, least squares, priors and power readings."""
