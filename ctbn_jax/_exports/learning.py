"""Public names of one area."""

from .._learning.dataset import Dataset
from .._learning.fit import fit
from .._learning.likelihood import log_likelihood
from .._learning.predict import Prediction, predict
from .._learning.result import Fit
from .._model.parameters import Parameters

__all__ = ["Dataset", "Fit", "Parameters", "Prediction", "fit", "log_likelihood", "predict"]
