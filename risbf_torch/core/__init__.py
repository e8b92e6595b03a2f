"""The problem: channels, alphabets, the rate and its gradients, projections and water-filling."""
