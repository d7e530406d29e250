"""Approximate inference on a tree of cliques (paper §5)."""
