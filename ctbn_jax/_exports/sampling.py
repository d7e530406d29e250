"""Public names of one area."""

from .._inference.sampling.gibbs import Gibbs
from .._inference.sampling.importance import Importance

__all__ = ["Gibbs", "Importance"]
