"""Public names of one area."""

from .._model.parameters import Parameters

__all__ = ["Parameters"]
