"""A solution as plain data, keyed by its parameters' labels, for the key `fit` of a model file."""

import math
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ..._errors import CTBNError, index_of
from ..._io.fit_key import DIGEST_KEY
from ..._io.model_reader import from_dict, read_model
from ..._io.model_writer import to_dict
from ..._io.place import Place
from ..._model.parameters import Parameters
from .coordinates import Entries
from .estimates import value_errors
from .information import CovarianceFactor
from .sample import Sample
from .solution import CAUSES, Gamma, Solution

_MOST_NUMBERS = 100_000
_FITTED = ("misclassification", "initial")
_OF_A_PARAMETER = ("value", "se", "status", "gamma", "axes", "flat", "length")


def write_record(
    model: dict[str, Any], entries: Entries, solution: Solution, sample: Sample
) -> dict[str, Any]:
    """`model` is the rest of the file."""
    labels, spread = entries.parameters.labels, solution.spread
    is_independent = sparse.issparse(spread.axes)
    if not is_independent and len(labels) ** 2 > _MOST_NUMBERS:
        raise CTBNError(f"a covariance matrix of {len(labels):,} parameters is too large to keep")
    if len({*labels}) < len(labels):
        raise CTBNError("two of its parameters have the same name")
    parameters = {}
    for index, error in enumerate(value_errors(solution).tolist()):
        own: dict[str, Any] = {}
        if solution.values[index] != -np.inf:  # JSON cannot hold the log of a rate of zero
            own["value"] = float(solution.values[index])
        own |= {"status": str(solution.causes[index])} if math.isnan(error) else {"se": error}
        if solution.posterior is not None:
            own["gamma"] = [float(part[index]) for part in solution.posterior]
        if not is_independent:
            own |= {"axes": spread.axes[index].tolist(), "flat": spread.flat[index].tolist()}
            own["length"] = float(spread.lengths[index])
        parameters[labels[index]] = own
    is_free = np.split(entries.sources[entries.chances] >= 0, [entries.error_count])
    fitted = [name for name, own in zip(_FITTED, is_free, strict=True) if own.any()]
    record: dict[str, Any] = {"converged": bool(solution.converged)}
    if solution.log_likelihood is not None:
        record["log_likelihood"] = float(solution.log_likelihood)
    record |= {"data": sample._asdict(), "fitted": fitted, "parameters": parameters}
    with jax.enable_x64(True):
        # A rate that has vanished is no parameter of the fitted model, but is one of the fit.
        if _parameters(from_dict(model), fitted).labels != labels:
            record["start"] = to_dict(entries.parameters.template)
    return record


def read_record(root: Place, place: Place) -> tuple[Entries, Solution, Sample]:
    fields = place.fields(
        [DIGEST_KEY, "converged", "data", "fitted", "parameters"], ["log_likelihood", "start"]
    )
    saved = fields["parameters"].entries()
    with jax.enable_x64(True):
        fitted = [item.text() for item in fields["fitted"].items()]
        entries = Entries(_parameters(read_model(fields.get("start", root)), fitted))
        if sorted(saved) != sorted(labels := entries.parameters.labels):
            raise fields["parameters"].error("these are not the model's parameters; fit it again")
        rows = [saved[label].fields([], _OF_A_PARAMETER) for label in labels]
        value = float(fields["log_likelihood"].numbers(())) if "log_likelihood" in fields else None
        causes = [_cause(row["status"]) if "status" in row else "flat" for row in rows]
        solution = Solution(
            _column(rows, "value", -np.inf),
            _spread(place, rows),
            np.array(causes, object),
            value,
            fields["converged"].is_true(),
            Gamma(*_matrix(place, rows, "gamma", 2).T) if rows and "gamma" in rows[0] else None,
        )
        return entries, solution, _sample(fields["data"])


def _parameters(net: Any, fitted: list[str]) -> Parameters:
    return Parameters(net, misclassification=_FITTED[0] in fitted, initial=_FITTED[1] in fitted)


def _spread(place: Place, rows: list[dict[str, Place]]) -> CovarianceFactor:
    if rows and "axes" in rows[0]:
        axes, flat = (_matrix(place, rows, key) for key in ("axes", "flat"))
        return CovarianceFactor(axes, flat, _column(rows, "length", 1))
    errors = _column(rows, "se", np.nan)
    axes, flat = (
        sparse.csc_array(sparse.diags_array(own)) for own in (errors, np.ones(len(errors)))
    )
    is_firm = ~np.isnan(errors)
    return CovarianceFactor(axes[:, is_firm], flat[:, ~is_firm], np.ones(len(errors)))


def _column(rows: list[dict[str, Place]], key: str, default: float) -> np.ndarray:
    return np.array([row[key].numbers(()) if key in row else default for row in rows], float)


def _matrix(
    place: Place, rows: list[dict[str, Place]], key: str, width: int | None = None
) -> np.ndarray:
    if any(key not in row for row in rows):
        raise place.error(f"a parameter has no {key!r}")
    width = len(rows[0][key].items()) if width is None else width
    return np.array([row[key].numbers((width,)) for row in rows], float)


def _cause(place: Place) -> str:
    with place.error_context():
        return list(CAUSES)[index_of(place.value, list(CAUSES), "a status")]


def _sample(place: Place) -> Sample:
    fields = place.fields(Sample._fields)
    subjects, rows, gaps, mean_gap = (float(fields[k].numbers(())) for k in Sample._fields[:4])
    meaning, covariates = (
        {name: own.text() for name, own in fields[key].entries().items()}
        for key in ("meaning", "covariates")
    )
    uses_initial, digest = fields["uses_initial"].is_true(), fields["digest"].text()
    return Sample(
        int(subjects), int(rows), gaps, mean_gap, uses_initial, digest, meaning, covariates
    )
