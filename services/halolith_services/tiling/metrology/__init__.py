"""Measuring prints at chosen edges: calibration, and process windows."""
