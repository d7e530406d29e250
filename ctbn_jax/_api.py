"""The public names. Each one is a promise. `__init__.py` reads these imports as a table."""

from ._data.diagnostics import Diagnostics
from ._data.evidence import BoundEvidence, Evidence, Intervals, Points, Transitions
from ._data.observation import Observation
from ._data.paths import Paths
from ._data.statistics import RuleStatistics, Statistics
from ._data.table import Table
from ._errors import CTBNError, CTBNWarning, ImpossibleEvidenceError, NumericalError, TooLargeError
from ._inference.answer import Answer, StandardErrors
from ._inference.belief import AbstractBelief
from ._inference.clique_tree.method import CliqueTree
from ._inference.exact.method import Exact
from ._inference.gibbs.method import Gibbs
from ._inference.importance.method import Importance
from ._inference.infer import infer
from ._inference.mean_field.method import MeanField
from ._inference.method import AbstractMethod
from ._inference.queries.all_time import arrival, passage, stationary
from ._inference.queries.expected import expected_statistics
from ._inference.queries.most_likely import MostLikelyStates, most_likely_states
from ._inference.queries.over_time import over_time
from ._inference.queries.posterior import posterior_paths
from ._inference.queries.rewards import expected_reward
from ._inference.queries.simulated import simulate_marginals
from ._inference.query import Query
from ._io.model_reader import from_dict, load
from ._io.model_writer import save, to_dict
from ._io.path_stream import simulate_to_file
from ._io.path_writer import save_paths
from ._io.table_reader import read_table
from ._io.table_writer import save_table
from ._jax.status import Status
from ._learning.draft.draft import Draft, draft
from ._learning.fit.compare import compare
from ._learning.fit.fit import fit
from ._learning.fit.result import Fit, Interval, load_fit
from ._learning.likelihood.dataset import Dataset
from ._learning.likelihood.log_likelihood import log_likelihood
from ._learning.predict.predict import Prediction, predict
from ._learning.predict.prevalence import prevalence
from ._learning.structure.learn import LearnedGraph, learn
from ._model.amalgamate import amalgamate
from ._model.cim import CIM
from ._model.graphs import from_graph
from ._model.independence import independent, markov_blanket
from ._model.initial import Initial
from ._model.marginalize import marginalize
from ._model.network import Network
from ._model.parameters import Parameters
from ._model.phase_type import PhaseType
from ._model.process import MarkovProcess, Subsystem
from ._model.rules import Rule, Rules
from ._model.schedule import Schedule
from ._model.variable import Variable
from ._model.what_if import what_if
from ._sensitivity.ranking import ParameterEffect, RateEffect, Sensitivity, sensitivity
from ._sensitivity.screen import Screen, screen
from ._sensitivity.sweeps import sweep
from ._sensitivity.target import Target
from ._sensitivity.uncertainty import Uncertainty, uncertainty
from ._simulate.gradient import GradientEstimate, likelihood_ratio_gradient
from ._simulate.simulate import simulate, simulate_statistics

__all__ = [
    "CIM",
    "AbstractBelief",
    "AbstractMethod",
    "Answer",
    "BoundEvidence",
    "CTBNError",
    "CTBNWarning",
    "CliqueTree",
    "Dataset",
    "Diagnostics",
    "Draft",
    "Evidence",
    "Exact",
    "Fit",
    "Gibbs",
    "GradientEstimate",
    "Importance",
    "ImpossibleEvidenceError",
    "Initial",
    "Interval",
    "Intervals",
    "LearnedGraph",
    "MarkovProcess",
    "MeanField",
    "MostLikelyStates",
    "Network",
    "NumericalError",
    "Observation",
    "ParameterEffect",
    "Parameters",
    "Paths",
    "PhaseType",
    "Points",
    "Prediction",
    "Query",
    "RateEffect",
    "Rule",
    "RuleStatistics",
    "Rules",
    "Schedule",
    "Screen",
    "Sensitivity",
    "StandardErrors",
    "Statistics",
    "Status",
    "Subsystem",
    "Table",
    "Target",
    "TooLargeError",
    "Transitions",
    "Uncertainty",
    "Variable",
    "amalgamate",
    "arrival",
    "compare",
    "draft",
    "expected_reward",
    "expected_statistics",
    "fit",
    "from_dict",
    "from_graph",
    "independent",
    "infer",
    "learn",
    "likelihood_ratio_gradient",
    "load",
    "load_fit",
    "log_likelihood",
    "marginalize",
    "markov_blanket",
    "most_likely_states",
    "over_time",
    "passage",
    "posterior_paths",
    "predict",
    "prevalence",
    "read_table",
    "save",
    "save_paths",
    "save_table",
    "screen",
    "sensitivity",
    "simulate",
    "simulate_marginals",
    "simulate_statistics",
    "simulate_to_file",
    "stationary",
    "sweep",
    "to_dict",
    "uncertainty",
    "what_if",
]
