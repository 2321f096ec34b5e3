"""Mask rule checks (MRC), and what is done about a violation."""
