"""Public names of one area."""

from .._inference.expected import expected_statistics
from .._markov.phase_type import PhaseType
from .._markov.process import MarkovProcess

__all__ = ["MarkovProcess", "PhaseType", "expected_statistics"]
