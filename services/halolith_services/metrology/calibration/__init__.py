"""Fitting a process node to what was printed."""
