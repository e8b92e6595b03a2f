"""`DACBPG`, its checkpoints, and the networks that ship with the package."""
