"""Exact inference (paper §4)."""
