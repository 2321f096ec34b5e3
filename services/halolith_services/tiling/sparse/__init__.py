"""Sparse dies: the places that need solving in two dimensions, and the smooth edges between them, which need one."""
