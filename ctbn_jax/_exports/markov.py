"""Public names of one area."""

from .._inference.expected import expected_statistics
from .._inference.passage import arrival, passage
from .._inference.rewards import expected_reward
from .._inference.stationary import stationary
from .._markov.phase_type import PhaseType
from .._markov.process import MarkovProcess
from .._model.independence import independent, markov_blanket
from .._model.what_if import what_if
from .._sensitivity.ranking import sensitivity
from .._sensitivity.sweeps import sweep
from .._sensitivity.target import Target
from .._sensitivity.uncertainty import uncertainty

__all__ = [
    "MarkovProcess",
    "PhaseType",
    "Target",
    "arrival",
    "expected_reward",
    "expected_statistics",
    "independent",
    "markov_blanket",
    "passage",
    "sensitivity",
    "stationary",
    "sweep",
    "uncertainty",
    "what_if",
]
