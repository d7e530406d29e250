"""Queries, their answers, and the methods that lead from one to the other (paper §4, §5)."""
