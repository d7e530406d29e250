"""Public names of one area."""

from .._data.paths import Paths
from .._data.statistics import Statistics
from .._simulate.simulate import simulate

__all__ = ["Paths", "Statistics", "simulate"]
