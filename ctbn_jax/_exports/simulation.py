"""Public names of one area."""

from .._data.paths import Paths
from .._data.statistics import Statistics
from .._io.path_writer import save_paths
from .._simulate.devices import sharded
from .._simulate.gradient import GradientEstimate, likelihood_ratio_gradient
from .._simulate.simulate import simulate, simulate_statistics

__all__ = [
    "GradientEstimate",
    "Paths",
    "Statistics",
    "likelihood_ratio_gradient",
    "save_paths",
    "sharded",
    "simulate",
    "simulate_statistics",
]
