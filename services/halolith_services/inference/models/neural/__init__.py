"""`neural-ilt`: the network, its weights, and its training."""
