"""What the solvers see: a batch of links, the relaxation of the panel, the objective and the schedule."""
