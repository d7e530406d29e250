"""The public names. Each one is a promise."""

from ._data.evidence import BoundEvidence, Evidence
from ._errors import CTBNError, CTBNWarning, ImpossibleEvidenceError, NumericalError, TooLargeError
from ._inference.answer import AbstractBelief, Answer
from ._inference.exact import Exact
from ._inference.infer import infer
from ._inference.method import AbstractMethod
from ._inference.query import Query
from ._io.model_reader import from_dict, load
from ._io.model_writer import save, to_dict
from ._model.amalgamate import amalgamate
from ._model.cim import CIM
from ._model.initial import Initial
from ._model.network import Network
from ._model.schedule import Schedule
from ._model.variable import Variable
from ._numerics.status import Status

__all__ = [
    "CIM",
    "AbstractBelief",
    "AbstractMethod",
    "Answer",
    "BoundEvidence",
    "CTBNError",
    "CTBNWarning",
    "Evidence",
    "Exact",
    "ImpossibleEvidenceError",
    "Initial",
    "Network",
    "NumericalError",
    "Query",
    "Schedule",
    "Status",
    "TooLargeError",
    "Variable",
    "amalgamate",
    "from_dict",
    "infer",
    "load",
    "save",
    "to_dict",
]
