"""The paper's figures and the comparisons."""
