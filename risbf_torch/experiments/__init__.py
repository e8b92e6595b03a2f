"""Comparisons of methods on the same channels, and the figures that reproduce published results."""
