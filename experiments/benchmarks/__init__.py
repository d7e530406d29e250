"""Benchmarks against peers: `python -m experiments.benchmarks [SUITE ...]`."""
