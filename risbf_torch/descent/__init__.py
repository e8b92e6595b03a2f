"""The torch back end: one layer of Algorithm 1, its step rules, its starts and the loop over layers."""
