"""Measuring a process: calibration, process windows and SEM pictures. The tiler's server answers these calls too."""
