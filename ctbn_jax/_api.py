"""The public names. Each one is a promise."""

from ._data.evidence import BoundEvidence, Evidence
from ._data.paths import Paths
from ._data.statistics import Statistics
from ._data.table import Table
from ._errors import CTBNError, CTBNWarning, ImpossibleEvidenceError, NumericalError, TooLargeError
from ._inference.answer import AbstractBelief, Answer
from ._inference.clique_tree.method import CliqueTree
from ._inference.exact.method import Exact
from ._inference.gibbs.method import Gibbs
from ._inference.importance.method import Importance
from ._inference.infer import infer
from ._inference.method import AbstractMethod
from ._inference.queries.expected import expected_statistics
from ._inference.queries.passage import arrival, passage
from ._inference.queries.rewards import expected_reward
from ._inference.queries.stationary import stationary
from ._inference.query import Query
from ._inference.sampling.posterior import posterior_paths
from ._io.model_reader import from_dict, load
from ._io.model_writer import save, to_dict
from ._io.path_writer import save_paths
from ._io.table_reader import read_table
from ._jax.status import Status
from ._learning.fit.fit import fit
from ._learning.fit.result import Fit
from ._learning.likelihood.dataset import Dataset
from ._learning.likelihood.log_likelihood import log_likelihood
from ._learning.predict.predict import predict
from ._learning.structure.learn import learn
from ._model.amalgamate import amalgamate
from ._model.cim import CIM
from ._model.independence import independent, markov_blanket
from ._model.initial import Initial
from ._model.marginalize import marginalize
from ._model.network import Network
from ._model.parameters import Parameters
from ._model.phase_type import PhaseType
from ._model.process import MarkovProcess
from ._model.schedule import Schedule
from ._model.variable import Variable
from ._model.what_if import what_if
from ._sensitivity.ranking import sensitivity
from ._sensitivity.sweeps import sweep
from ._sensitivity.target import Target
from ._sensitivity.uncertainty import uncertainty
from ._simulate.gradient import likelihood_ratio_gradient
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
    "Evidence",
    "Exact",
    "Fit",
    "Gibbs",
    "Importance",
    "ImpossibleEvidenceError",
    "Initial",
    "MarkovProcess",
    "Network",
    "NumericalError",
    "Parameters",
    "Paths",
    "PhaseType",
    "Query",
    "Schedule",
    "Statistics",
    "Status",
    "Table",
    "Target",
    "TooLargeError",
    "Variable",
    "amalgamate",
    "arrival",
    "expected_reward",
    "expected_statistics",
    "fit",
    "from_dict",
    "independent",
    "infer",
    "learn",
    "likelihood_ratio_gradient",
    "load",
    "log_likelihood",
    "marginalize",
    "markov_blanket",
    "passage",
    "posterior_paths",
    "predict",
    "read_table",
    "save",
    "save_paths",
    "sensitivity",
    "simulate",
    "simulate_statistics",
    "stationary",
    "sweep",
    "to_dict",
    "uncertainty",
    "what_if",
]
