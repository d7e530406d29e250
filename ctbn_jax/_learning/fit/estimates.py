"""A solution as rows of named estimates, each with its standard error and 95% interval."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._jax.delta import limits_from_scale
from ..._model.covariates import effect_cells
from ..._model.flat import rate_cells
from ..._model.structure import Structure
from .coordinates import Entries
from .solution import Solution

Row = dict[str, Any]


def value_errors(solution: Solution) -> np.ndarray:
    return solution.spread.errors(sparse.eye_array(len(solution.values), format="csr"))


def rate_rows(entries: Entries, solution: Solution) -> tuple[list[Row], list[Row]]:
    """The rates that were positive at the start, and their hazard ratios."""
    structure, errors = entries.structure, value_errors(solution)
    figures = [_in_logs(solution, errors, index) for index in range(entries.linear_count)]
    names = {cell: name for cell, name in rate_names(structure) if entries.constants[cell] > 0}
    rates = []
    for cell, name in names.items():
        source = entries.sources[cell]
        rates.append(
            name | (figures[source] if source >= 0 else _row(entries.constants[cell], "fixed"))
        )
    ratios = []
    for effect, _, cell in effect_cells(structure).T:
        covariate, level, _ = structure.effects[effect]
        if cell in names:
            term = {"covariate": covariate, "level": level}
            ratios.append(term | names[cell] | figures[entries.rate_count + effect])
    return rates, ratios


def rate_names(structure: Structure) -> Iterator[tuple[int, Row]]:
    for index, variable in enumerate(structure.variables):
        cells = rate_cells(structure).numbers(index).ravel().tolist()
        settings = _settings(structure, structure.parents[index])
        moves = itertools.product(settings, variable.states, variable.states)
        for cell, (given, source, target) in zip(cells, moves, strict=True):
            yield cell, {"variable": variable.name, "given": given, "from": source, "to": target}


def probability_rows(entries: Entries, solution: Solution) -> tuple[list[Row], list[Row]]:
    """The fitted probabilities of misclassification, and of the initial distribution."""
    structure, chances = entries.structure, entries.probabilities(solution.values)
    sources = entries.sources[entries.chances]
    fitted = (entries.row_sums((sources >= 0) * 1.0) > 0) & (entries.constants[entries.chances] > 0)

    def figures(entry: int) -> Row:
        row = np.flatnonzero(entries.rows == entries.rows[entry])
        chance, rest = chances[entry], chances[row[row != entry]].sum()
        gradient = np.zeros(len(solution.values) + 1)
        gradient[sources[row]] = np.where(row == entry, 1, -chances[row] / (rest or 1))
        error = float(solution.spread.errors(gradient[None, :-1])[0])
        if math.isnan(error):
            return _row(chance, "boundary" if min(chance, rest) < 1e-4 else "flat")
        limits = limits_from_scale(np.log(chance / rest), error, "logit")
        return _row(chance, "determined", error * chance * rest, *limits)

    errors, initial = [], []
    for index in structure.misclassified:
        name, states = structure.names[index], structure.variables[index].states
        for (true, read), entry in np.ndenumerate(
            structure.misclassification_layout.numbers(index)
        ):
            if fitted[entry] and true != read:
                cell = {"variable": name, "true": states[true], "observed": states[read]}
                errors.append(cell | figures(entry))
    for index, variable in enumerate(structure.variables):
        cells = entries.error_count + structure.initial_layout.numbers(index).ravel()
        starts = itertools.product(
            _settings(structure, structure.initial_parents[index]), variable.states
        )
        initial += [
            {"variable": variable.name, "given": given, "state": state} | figures(entry)
            for entry, (given, state) in zip(cells, starts, strict=True)
            if fitted[entry]
        ]
    return errors, initial


def _settings(structure: Structure, parents: Sequence[int]) -> list[dict[str, str]]:
    variables = structure.select(parents)
    return [
        {variable.name: state for variable, state in zip(variables, states, strict=True)}
        for states in itertools.product(*(variable.states for variable in variables))
    ]


def _in_logs(solution: Solution, errors: np.ndarray, index: int) -> Row:
    value, error = solution.values[index], errors[index]
    with np.errstate(over="ignore"):
        estimate = np.exp(value)
    if math.isnan(error):
        return _row(estimate, str(solution.causes[index]))
    low, high = limits_from_scale(value, error, "log")
    if solution.posterior is not None:
        shape, rate = (part[index] for part in solution.posterior)
        low, high = special.gammaincinv(shape, [0.025, 0.975]) / rate
    return _row(estimate, "determined", estimate * error, low, high)


def _row(estimate: float, status: str, *figures: Any) -> Row:
    se, low, high = map(float, figures) if figures else (None, None, None)
    known = {"estimate": float(estimate), "se": se, "low": low, "high": high}
    return known | {"determined": status == "determined", "status": status}
