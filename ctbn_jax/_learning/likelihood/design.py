"""From a table's covariate columns to a design matrix."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Table, is_blank
from ..._errors import CTBNError, error_context, index_of, quoted
from ..._model.covariates import MOST_LEVELS
from ..._model.structure import Structure

_DRIFT = 0.01
"""The share of the time elapsed by which a growing covariate may stray, as with leap years."""


def find_levels(
    table: Table, names: Iterable[str], given: Mapping[str, Sequence[str] | None]
) -> dict[str, Sequence[str]]:
    """The levels of the columns that hold text or are named in `given`, sorted unless given."""
    levels = {}
    for name in names:
        column = column_of(table, name)
        if name not in given and column.dtype.kind == "f":
            continue
        present = ~is_blank(column)
        found = given.get(name) or [_label(value) for value in np.unique(column[present])]
        if name not in given:
            _refuse_stray_text(table, name, present)
        if len(found) > MOST_LEVELS:
            raise CTBNError(
                f"{table.source}: the covariate {quoted(name)} has {len(found):,} levels, and the "
                f"limit is {MOST_LEVELS}"
            )
        levels[name] = found
    return levels


def design_matrix(
    structure: Structure, table: Table
) -> tuple[Float[np.ndarray, "pattern term"], Int[np.ndarray, " row"]]:
    """The distinct covariate values, and which are in force from each row on.

    A blank on a subject's last row keeps the value before it. If there is none, the pattern is -1.
    Numbers count from their references. Periods are left at their first level.
    """
    count = len(table.times)
    if not structure.covariates:
        return np.zeros((1, 0)), np.zeros(count, int)
    last, alone = np.zeros(count, bool), np.zeros(count, bool)
    last[table.starts[1:] - 1] = True
    alone[table.starts[:-1][np.diff(table.starts) == 1]] = True
    columns, unknown = [], np.zeros(count, bool)
    for name, levels, reference, grows, _, changes in structure.covariates:
        if changes:
            columns.append(np.zeros((count, len(changes))))
            continue
        blank = is_blank(column_of(table, name))
        if grows:  # only first rows are needed
            blank = blank & np.isin(np.arange(count), table.starts)
        for row in np.flatnonzero(blank & ~last):
            raise CTBNError(
                f"{table.place(row)}: the covariate {quoted(name)} is blank, and the gap that this "
                "row opens needs it; `blank_covariates='drop'` leaves such subjects out"
            )
        terms = np.zeros((count, len(levels[1:]) or 1))
        rows = np.flatnonzero(~blank)
        if levels:
            terms[rows] = _levels(table, name, rows, levels)
        else:
            terms[rows, 0] = (_grown if grows else _numbers)(table, name, rows) - reference
        columns.append(terms[np.arange(count) - (blank & ~alone)])
        unknown |= blank & alone
    design, patterns = np.unique(np.hstack(columns)[~unknown], axis=0, return_inverse=True)
    if not len(design):
        raise CTBNError(f"{table.source}: no row has a value for every covariate")
    numbers = np.full(count, -1)
    numbers[~unknown] = patterns.ravel()
    return design, numbers


def column_of(table: Table, name: str) -> np.ndarray:
    names = list(table.covariates)
    return np.asarray(table.covariates[names[index_of(name, names, "a covariate of the table")]])


def _label(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _as_number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return np.nan


def _refuse_stray_text(table: Table, name: str, present: Bool[np.ndarray, " row"]) -> None:
    """One typing slip must not turn a column of ages into fifty levels."""
    rows = np.flatnonzero(present)
    values, inverse = np.unique(column_of(table, name)[rows], return_inverse=True)
    numeric = np.isfinite([_as_number(value) for value in values])[inverse]
    if numeric.size and 0.9 < numeric.mean() < 1:
        row = rows[np.argmin(numeric)]
        raise CTBNError(
            f"{table.place(row)}: the covariate {quoted(name)} is mostly numbers, but here it is "
            f"{quoted(column_of(table, name)[row])}; correct that, or declare it categorical"
        )


def numbers_in(
    table: Table, name: str, rows: Int[np.ndarray, " some"], what: str
) -> Float[np.ndarray, " some"]:
    column = column_of(table, name)[rows]
    numbers = column if column.dtype.kind == "f" else np.array([*map(_as_number, column)])
    for bad in np.flatnonzero(~np.isfinite(numbers)):
        raise CTBNError(
            f"{table.place(rows[bad])}: {what} must be a finite number, not {quoted(column[bad])}"
        )
    return numbers


def _numbers(table: Table, name: str, rows: Int[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
    return numbers_in(table, name, rows, f"the covariate {quoted(name)}")


def _grown(table: Table, name: str, rows: Int[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
    """The first row's value plus the time since. Later cells say that, repeat it or are blank."""
    firsts = np.repeat(table.starts[:-1], np.diff(table.starts))
    shown, values = np.flatnonzero(~is_blank(column_of(table, name))), np.full(len(table), np.nan)
    values[shown] = _numbers(table, name, shown)
    elapsed = table.times - table.times[firsts]
    grown = values[firsts] + elapsed
    slack = _rounding(values[shown]) + _rounding(table.times) + _DRIFT * elapsed
    for row in np.flatnonzero((values != values[firsts]) & (np.abs(values - grown) > slack))[:1]:
        raise CTBNError(
            f"{table.place(row)}: the covariate {quoted(name)} is {values[row]:.15g}, but growing "
            f"from the subject's first row it would be {grown[row]:.10g}; give it in the unit of "
            "the times"
        )
    return grown[rows]


def _rounding(values: Float[np.ndarray, " some"]) -> float:
    """The last decimal place to which they are written."""
    return next((10.0**-n for n in range(6) if (np.round(values, n) == values).all()), 1e-6)


def _levels(table: Table, name: str, rows: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    column = column_of(table, name)[rows]
    values, firsts, inverse = np.unique(column, return_index=True, return_inverse=True)
    chosen = []
    for value, first in zip(values, firsts, strict=True):
        equal = [
            level for level in levels if isinstance(value, float) and _as_number(level) == value
        ]
        with error_context(table.place(int(rows[first]))):
            chosen.append(index_of((equal or [_label(value)])[0], levels, f"a level of {name}"))
    return np.array(chosen, int)[inverse, None] == np.arange(1, len(levels))
