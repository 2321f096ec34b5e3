"""Decomposition: sharing the shapes of a layer among several exposures, each of which is a *colour*."""
