"""A solution as rows of named estimates, each with its standard error and interval."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._jax.delta import limits_from_scale
from ..._model.condition_reader import condition_writer
from ..._model.covariates import term_name
from ..._model.flat import rate_cells
from ..._model.outcomes import outcome_numbers
from ..._model.rate_sets import cells_of, describe_rates, overlap, rate_fields
from ..._model.structure import RateSet, Structure
from ..._model.terms import as_tables, has_listed_rates
from .coordinates import Entries
from .solution import Solution

Row = dict[str, Any]


def value_errors(solution: Solution) -> np.ndarray:
    return solution.spread.errors(sparse.eye_array(len(solution.values), format="csr"))


def rate_rows(
    entries: Entries, solution: Solution, level: float
) -> tuple[list[Row], list[Row], list[Row]]:
    """The rates that were positive at the start, hazard ratios, and rules' parameters."""
    structure, errors = entries.structure, value_errors(solution)
    figures = [_in_logs(solution, errors, index, level) for index in range(entries.linear_count)]

    def of(entry: int) -> Row:
        source = entries.sources[entry]
        return figures[source] if source >= 0 else _row(entries.constants[entry], "fixed")

    names = {cell: name for cell, name in rate_names(structure) if entries.constants[cell] > 0}
    ratios = []
    for effect, (covariate, group, rates, shared) in enumerate(
        structure.effects, entries.first_effect
    ):
        acted_on = [names[cell] for cell in cells_of(structure, rates).tolist() if cell in names]
        jumps = (jump for own in rates for jump in _ruled_jumps(structure, own))
        acted_on += ({"variable": None, "given": {}} | rate_fields(structure, j) for j in jumps)
        acted_on = [_in_common(acted_on)] if shared and acted_on else acted_on
        ratios += [{"covariate": covariate, "level": group} | n | figures[effect] for n in acted_on]
    first, added = rate_cells(structure).entries, structure.rules.added if structure.rules else ()
    parameters = [
        {"name": name} | of(first + own)
        for name, own in structure.parameters.items()
        if own not in added
    ]
    if has_listed_rates(structure):
        return _summed_rates(entries, solution, errors, level), ratios, parameters
    return [name | of(cell) for cell, name in names.items()], ratios, parameters


def _in_common(names: list[Row]) -> Row:
    """One name for several rates, with `*` wherever they differ."""
    first = names[0]
    given = {k: v for k, v in first["given"].items() if all(n["given"].get(k) == v for n in names)}
    common = {key: first[key] if all(n[key] == first[key] for n in names) else "*" for key in first}
    return common | {"given": given}


def _summed_rates(
    entries: Entries, solution: Solution, errors: np.ndarray, level: float
) -> list[Row]:
    """The rates of a network with rules, each a sum of terms, by the delta method."""
    tabled, terms = as_tables(entries.structure, False)
    terms = entries.positive(terms)
    (free, starts), count = entries.factors(terms), rate_cells(tabled).entries
    with np.errstate(over="ignore", invalid="ignore"):
        factors = np.where(free < 0, starts, np.exp(np.append(solution.values, [0]))[free])
        each = terms.multiples * factors.prod(1)
    rates, (term, factor) = np.bincount(terms.entries, each, count), np.nonzero(free >= 0)
    shares = np.divide(
        each, rates[terms.entries], out=np.ones(len(each)), where=rates[terms.entries] > 0
    )
    places = terms.entries[term], free[term, factor]
    gradients = sparse.csr_array((shares[term], places), (count, len(errors)))
    spreads, live, rows = solution.spread.errors(gradients), set(terms.entries.tolist()), []
    for cell, name in ((cell, name) for cell, name in rate_names(tabled) if cell in live):
        own = gradients.indices[gradients.indptr[cell] : gradients.indptr[cell + 1]]
        if not len(own):
            rows.append(name | _row(rates[cell], "fixed"))
        elif np.isnan(spreads[cell]):
            rows.append(
                name | _row(rates[cell], str(solution.causes[own[np.isnan(errors[own]).argmax()]]))
            )
        elif len(own) == 1 and solution.posterior is not None:
            found = _in_logs(solution, errors, own[0], level)
            scaled = (found[key] * rates[cell] / found["estimate"] for key in ("se", "low", "high"))
            rows.append(name | _row(rates[cell], "determined", *scaled))
        else:
            limits = limits_from_scale(np.log(rates[cell]), spreads[cell], "log", level)
            rows.append(
                name | _row(rates[cell], "determined", rates[cell] * spreads[cell], *limits)
            )
    return rows


def coefficient_rows(
    entries: Entries, solution: Solution, parameters: list[Row], level: float
) -> tuple[list[Row], list[Row]]:
    """One row for each rate of the rules, and for each hazard ratio of a parent or a covariate."""
    structure, errors = entries.structure, value_errors(solution)
    book, write, names = structure.rules, condition_writer(structure), list(structure.parameters)
    rates: dict[int, list[tuple[str, str]]] = {}
    ratios: dict[int, list[tuple[str, str]]] = {}
    for rule in book.rules if book else ():
        own = structure.variables[rule.variable]
        sources = ",".join(own.states[source] for source in rule.sources)
        jump = f"{own.name}={sources}->{own.states[rule.target]}"
        gates = [f"when {write(rule.when)}"] if rule.when else []
        gates += [f"per {_counted([*map(write, rule.per)])}"] if rule.per else []
        rates.setdefault(rule.rate, []).append((jump, " ".join(gates)))
        for condition, ratio in rule.ratios:
            ratios.setdefault(ratio, []).append((jump, write(condition)))
    declared, figures = book.declared if book else (), {row["name"]: row for row in parameters}

    def rows(uses: dict[int, list[tuple[str, str]]]) -> Iterator[Row]:
        for number, own in uses.items():
            if (name := names[number]) in figures:
                jumps, conditions = (
                    [*dict.fromkeys(filter(None, c))] for c in zip(*own, strict=True)
                )
                labels = {"name": None, "jumps": jumps, "conditions": conditions}
                yield labels | figures[name] | {"name": name if name in declared else None}

    effects = list(rows(ratios))
    for index, (covariate, group, sets, _) in enumerate(structure.effects, entries.first_effect):
        acted_on = [
            jump
            for own in sets
            for jump in (
                [own] if structure.has_table(own.variable) else _ruled_jumps(structure, own)
            )
        ]
        jumps = [describe_rates(structure, [jump]) for jump in acted_on]
        labels = {"name": term_name(covariate, group), "jumps": jumps, "conditions": []}
        effects.append(labels | _in_logs(solution, errors, index, level))
    return list(rows(rates)), effects


def _counted(conditions: list[str]) -> str:
    return ", ".join(conditions) if len(conditions) < 4 else f"each of {len(conditions):,}"


def _ruled_jumps(structure: Structure, rates: RateSet) -> Iterator[RateSet]:
    book = structure.rules
    rules = book.of(rates.variable) if book else []
    for source, target in dict.fromkeys((s, rule.target) for rule in rules for s in rule.sources):
        if overlap(rates, jump := rates._replace(source=source, target=target)):
            yield jump


def rate_names(structure: Structure) -> Iterator[tuple[int, Row]]:
    for index in filter(structure.has_table, range(len(structure.names))):
        variable, cells = (
            structure.variables[index],
            rate_cells(structure).numbers(index).ravel().tolist(),
        )
        settings = _settings(structure, structure.parents[index])
        moves = itertools.product(settings, variable.states, variable.states)
        for cell, (given, source, target) in zip(cells, moves, strict=True):
            yield cell, {"variable": variable.name, "given": given, "from": source, "to": target}


def probability_rows(
    entries: Entries, solution: Solution, level: float
) -> tuple[list[Row], list[Row]]:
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
        limits = limits_from_scale(np.log(chance / rest), error, "logit", level)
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


def outcome_rows(entries: Entries, solution: Solution, level: float) -> list[Row]:
    """Each mean, standard deviation and effect on a mean."""
    structure, errors, rows = entries.structure, value_errors(solution), []
    numbers = outcome_numbers(structure.outcomes)
    for entry, (own, kind, state, covariate) in enumerate(numbers, entries.outcomes.start):
        variable, source = structure.variables[own.variable], int(entries.sources[entry])
        if source < 0:
            figures = _row(entries.constants[entry], "fixed")
        elif kind == "sd":
            figures = _in_logs(solution, errors, source, level)
        elif math.isnan(error := errors[source]):
            figures = _row(solution.values[source], "flat")
        else:
            limits = limits_from_scale(solution.values[source], error, "linear", level)
            figures = _row(solution.values[source], "determined", error, *limits)
        named = {"name": own.column, "number": kind, "covariate": covariate}
        where = {
            "variable": variable.name,
            "state": None if state is None else variable.states[state],
        }
        rows.append(named | where | figures)
    return rows


def _settings(structure: Structure, parents: Sequence[int]) -> list[dict[str, str]]:
    variables = structure.select(parents)
    return [
        {variable.name: state for variable, state in zip(variables, states, strict=True)}
        for states in itertools.product(*(variable.states for variable in variables))
    ]


def _in_logs(solution: Solution, errors: np.ndarray, index: int, level: float) -> Row:
    value, error = solution.values[index], errors[index]
    with np.errstate(over="ignore"):
        estimate = np.exp(value)
    if math.isnan(error):
        return _row(estimate, str(solution.causes[index]))
    low, high = limits_from_scale(value, error, "log", level)
    if solution.posterior is not None:
        shape, rate = (part[index] for part in solution.posterior)
        low, high = special.gammaincinv(shape, [(1 - level) / 2, (1 + level) / 2]) / rate
    return _row(estimate, "determined", estimate * error, low, high)


def _row(estimate: float, status: str, *figures: Any) -> Row:
    se, low, high = map(float, figures) if figures else (None, None, None)
    known = {"estimate": float(estimate), "se": se, "low": low, "high": high}
    return known | {"determined": status == "determined", "status": status}
