"""The pieces from which models, evidence and answers print. All work on the host."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from .._display import MOST_ROWS
from .._jax.arrays import is_traced
from .._text import number
from .variable import Variable, describe_setting, names_of, sizes_of

MOST_COLUMNS = 6
"""Of times or of states."""


def known(
    value: object, shape: tuple[int, ...] | None = None, kind: str = "f"
) -> np.ndarray | None:
    """An array's numbers; None if it is traced, batched, or has been replaced by something else."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | bool) or is_traced(
        value
    ):
        return None
    if isinstance(value, jax.Array) and (value.is_deleted() or not value.is_fully_addressable):
        return None
    array = np.asarray(value)
    return array if array.dtype.kind == kind and shape in (None, array.shape) else None


def listed(texts: Iterable[str], count: int, most: int = MOST_COLUMNS) -> str:
    """The first few of `count` texts."""
    return ", ".join(
        [*itertools.islice(texts, most), *[f"... ({count:,} in all)"] * (count > most)]
    )


def names_listed(variables: Sequence[Variable]) -> str:
    return listed(names_of(variables), len(variables))


def describe_weights(variable: Variable, weights: np.ndarray) -> str:
    """A set of states as `low, high`, and other weights as `low: 0.2, high: 0.9`."""
    weights = weights[: variable.size]
    chosen, is_set = np.flatnonzero(weights), np.isin(weights, (0, 1)).all()
    if is_set and len(chosen) == variable.size > 1:
        return "any"
    texts = (variable.states[i] + ("" if is_set else f": {weights[i]:.3g}") for i in chosen)
    return listed(texts, len(chosen)) or "none"


def conditional_table(
    table: np.ndarray,
    parents: Sequence[Variable],
    variables: Sequence[Variable],
    *,
    is_square: bool,
) -> tuple[list[str], list[list[Any]], int, list[str]]:
    """The header, rows, count of rows and notes for `[*parents, state]`, or `[..., from, to]`."""
    size, rows = table.shape[-1], []
    joint = itertools.product(*(variable.states for variable in variables))
    states = [",".join(state) for state in itertools.islice(joint, MOST_ROWS)]
    for index in itertools.islice(np.ndindex(*sizes_of(parents), *[size] * is_square), MOST_ROWS):
        given = [describe_setting(parents, index[: len(parents)])] if parents else []
        source = [states[index[-1]]] if is_square else []
        rows.append([*given, *source, *table[index][:MOST_COLUMNS].tolist()])
    columns = [f"to {state}" if is_square else state for state in states[:MOST_COLUMNS]]
    notes = [f"the first {MOST_COLUMNS} of {size:,} columns are shown"] * (size > MOST_COLUMNS)
    header = [*["given"] * bool(parents), *["from"] * is_square, *columns]
    return header, rows, table.size // size, notes


def describe_range(rates: np.ndarray) -> str:
    """Of those that are not zero."""
    rates = rates[rates != 0]
    low, high = (number(rates.min()), number(rates.max())) if rates.size else ("0", "0")
    return low if low == high else f"{low} to {high}"
