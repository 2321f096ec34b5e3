"""The tables of docs/benchmarks.md: `make bench`, or `make bench TABLES="iccad models"`."""
