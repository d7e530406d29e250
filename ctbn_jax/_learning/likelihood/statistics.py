"""The sufficient statistics of data in which every variable that matters is seen throughout."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._data.complete import KnownGaps, complete_gaps
from ..._jax.memory import require_host_memory
from ..._model.flat import rate_cells
from .gaps import Gaps
from .wide_totals import Visited, wide_totals


class Totals(NamedTuple):
    counts: Float[np.ndarray, "pattern cell"]
    times: Float[np.ndarray, "pattern cell"]
    """The time spent in each cell's row."""
    firsts: Float[np.ndarray, "*pattern initial"]
    """How many subjects begin in each cell of the initial distribution."""
    visited: Visited | None
    """In a wide network: what the cells are."""


def known_paths(gaps: Gaps) -> KnownGaps:
    """The paths of the known variables. It warns of rows on which several of them change."""
    variables = gaps.structure.select(gaps.known)
    paths = complete_gaps(dataclasses.replace(gaps.table, variables=variables))
    weights = None if gaps.weights is None else gaps.weights[paths.rows]
    return dataclasses.replace(paths, weights=weights)


def count_totals(
    gaps: Gaps, per_pattern: bool = False
) -> tuple[Totals, Int[np.ndarray, " cell"], Int[np.ndarray, " initial"]]:
    """The statistics, and the first row that counts towards each rate and initial probability."""
    structure, starts = gaps.structure, gaps.table.starts[:-1]
    firsts = np.zeros((len(gaps.design) if per_pattern else 1, structure.initial_layout.size))
    first_rows = np.full(firsts.shape[1], len(gaps.first))
    for variable in gaps.known:
        scope = (*structure.initial_parents[variable], variable)
        states = tuple(gaps.masks[member][starts].argmax(1) for member in scope)
        begun = structure.initial_layout.numbers(variable)[states]
        np.add.at(
            firsts,
            (gaps.patterns[starts] * per_pattern, begun),
            1 if gaps.weights is None else gaps.weights[starts],
        )
        np.minimum.at(first_rows, begun, starts)
    visited, counts, times, jump_rows = wide_totals(gaps) if structure.rules else _in_tables(gaps)
    return (
        Totals(counts, times, firsts if per_pattern else firsts[0], visited),
        jump_rows,
        first_rows,
    )


def _in_tables(gaps: Gaps) -> tuple[None, np.ndarray, np.ndarray, np.ndarray]:
    structure, paths = gaps.structure, known_paths(gaps)
    shape = (len(gaps.design), rate_cells(structure).entries)
    require_host_memory(64 * shape[0] * shape[1], f"{shape[0]:,} distinct values of the covariates")
    counts, times, jump_rows = np.zeros(shape), np.zeros(shape), np.full(shape[1], len(gaps.first))
    patterns = gaps.patterns[paths.rows]
    for column, variable in enumerate(gaps.known):
        size, cells = structure.sizes[variable], rate_cells(structure).numbers(variable).ravel()
        parents = [gaps.known.index(parent) for parent in structure.parents[variable]]
        spent, made = paths.statistics(column, parents, patterns, shape[0])
        times[:, cells] = np.repeat(spent.reshape(shape[0], -1), size, 1)
        counts[:, cells] = made.reshape(shape[0], -1)
        jumps = paths.jumps(column)
        made = cells[paths.settings([*parents, column])[jumps] * size + paths.after[column][jumps]]
        np.minimum.at(jump_rows, made, paths.rows[jumps] + 1)
    return None, counts, times, jump_rows
