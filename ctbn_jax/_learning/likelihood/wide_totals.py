"""The sufficient statistics of complete paths in a wide network.

A variable's stays are grouped by what its rules say in them, not by the states of its parents.
So the cells are only those that the data visit, and each has its own terms.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._data.complete import warn_of_crowded_rows
from ..._errors import CTBNError
from ..._jax.memory import require_host_memory
from ..._model.condition import Evaluator
from ..._model.flat import rate_cells
from ..._model.terms import Terms, is_stopped, joined, terms_at
from .gaps import Gaps


class Visited(NamedTuple):
    """The entries that the data visit."""

    terms: Terms
    stored: Int[np.ndarray, " entry"]
    """The stored entry that names each, and says which covariates act on it."""


class _Found(NamedTuple):
    terms: Terms
    stored: Int[np.ndarray, " entry"]
    counts: Float[np.ndarray, "pattern entry"]
    times: Float[np.ndarray, "pattern entry"]
    first_rows: Int[np.ndarray, " entry"]


def wide_totals(gaps: Gaps) -> tuple[Visited, np.ndarray, np.ndarray, np.ndarray]:
    """Also the counts and the times, by pattern and entry, and the first row to use each entry."""
    structure = gaps.structure
    for rates in (rates for effect in structure.effects for rates in effect.rates):
        if not structure.has_table(rates.variable) and any(s is not None for s in rates.case):
            raise CTBNError(
                f"a covariate acts on {structure.names[rates.variable]} in some states of its "
                "parents, which needs a table that is too large; name only the jump"
            )
    at = Evaluator(functools.cache(gaps.states))
    stopped = np.broadcast_to(is_stopped(structure, at), gaps.first.shape)
    parts, count = [], 0
    changes = sum(at.states(v) != at.states(v)[gaps.opening] for v in gaps.known)
    warn_of_crowded_rows(gaps.table, np.flatnonzero(changes > 1))
    for variable in gaps.known:
        own = _of_variable(gaps, variable, at, stopped)
        parts.append(own._replace(terms=own.terms._replace(entries=own.terms.entries + count)))
        count += len(own.stored)
        require_host_memory(64 * count * len(gaps.design), f"counting in {count:,} kinds of stay")
    terms, *rest = zip(*parts, strict=True)
    stored, counts, times, first_rows = (np.concatenate(part, -1) for part in rest)
    return Visited(joined(terms), stored), counts, times, first_rows


def _of_variable(gaps: Gaps, variable: int, at: Evaluator, stopped: np.ndarray) -> _Found:
    structure, book, states = gaps.structure, gaps.structure.rules, at.states(variable)
    assert book is not None
    own, family = structure.variables[variable], (*structure.table_parents[variable], variable)
    features = [stopped, *map(at.states, family)]
    for rule in book.of(variable):
        multiples = rule.multiple(at, own)
        features += [multiples, *(at.holds(c) & (multiples > 0) for c, _ in rule.ratios)]
    # Most rows change nothing here, so runs of like rows are found before they are sorted.
    begins = np.append(True, np.any([own[1:] != own[:-1] for own in features], 0))
    starts = np.flatnonzero(begins)
    table = np.column_stack([feature[starts] for feature in features])
    _, firsts, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
    kinds, rows = kinds.ravel()[np.cumsum(begins) - 1], starts[firsts]
    entries = np.arange(len(rows) * own.size).reshape(-1, own.size)
    sample = Evaluator(lambda member: at.states(member)[rows])
    patterns, opening = len(gaps.design), gaps.opening
    places = np.maximum(gaps.patterns[opening], 0) * len(rows) + kinds[opening]
    weights = np.ones(len(opening)) if gaps.weights is None else gaps.weights
    times = np.bincount(places, gaps.durations * weights, patterns * len(rows)).repeat(own.size)
    jumps = np.flatnonzero(states != states[opening])
    made = places[jumps] * own.size + states[jumps]
    first_rows = np.full(entries.size, len(opening))
    np.minimum.at(first_rows, made % entries.size, jumps)
    return _Found(
        terms_at(structure, variable, sample, entries, stopped[rows]),
        rate_cells(structure).numbers(variable)[tuple(map(sample.states, family))].ravel(),
        np.bincount(made, weights[jumps], patterns * entries.size)
        .reshape(patterns, -1)
        .astype(float),
        times.reshape(patterns, -1),
        first_rows,
    )
