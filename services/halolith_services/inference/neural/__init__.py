"""The network behind `neural-ilt`, its weights, and its training."""
