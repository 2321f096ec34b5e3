"""Independent judges of a mask. They share no code with the product. Run one as `python -m benchmarks.judges.abbe`."""
