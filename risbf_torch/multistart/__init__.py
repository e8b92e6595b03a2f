"""What runs on top of either back end: the choice between them, restarts and annealing."""
