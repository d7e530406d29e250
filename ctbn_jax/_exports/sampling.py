"""Public names of one area."""

from .._inference.sampling.gibbs import Gibbs
from .._inference.sampling.importance import Importance
from .._inference.sampling.posterior import estimate_statistics, posterior_paths

__all__ = ["Gibbs", "Importance", "estimate_statistics", "posterior_paths"]
