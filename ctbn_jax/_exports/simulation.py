"""Public names of one area."""

__all__ = []
