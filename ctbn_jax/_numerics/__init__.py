"""Generators as operators, their exponentials, and how a kernel reports failure."""
