"""`DACBPG`: its layer, step rules, starts and checkpoints."""
