"""Drafting a model from a table."""
