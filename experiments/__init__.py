"""Experiments and benchmarks. Run each from the top of the clone with `python -m`."""
