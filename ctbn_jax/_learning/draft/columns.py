"""Which columns of a table are variables, when nobody has said."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._data.paths import Paths, fetch, paths_table
from ..._data.table import Table
from ..._errors import CTBNError, index_of, quoted, warn_caller
from ..._io.table_reader import read_table
from ..._model.rules import is_number
from ..._model.variable import Variable, as_list, names_of
from ..._text import printable
from ..likelihood.meaning import Meaning
from .changes import Changes, in_order

_MOST_NUMBERED_STATES = 10
_FEWEST_CASES = 5  # of each kind, for a pattern not to be put down to chance


def read_variables(
    source: Any,
    variables: str | Iterable[str] | None,
    covariates: Sequence[str],
    meaning: Meaning,
    options: Mapping[str, Any],
) -> tuple[Table, dict[str, str]]:
    """A table of these variables or else of the likely ones, and why each other column is not."""
    chosen = None if variables is None else as_list(variables)
    columns, left_out = [*covariates, *meaning.columns], {}
    if chosen == []:
        raise CTBNError("`variables` must name at least one")
    for name in (name for name in chosen or () if name in columns):
        raise CTBNError(f"{quoted(name)} cannot be a variable, and a covariate or a weight too")
    if isinstance(source, Paths | Table):
        for option in options:
            raise CTBNError(f"{quoted(option)} is an option of read_table, and this table is read")
        table = source if isinstance(source, Table) else _path_rows(source, meaning)
        table = only(table, chosen or [v.name for v in table.variables if v.name not in columns])
    else:
        options = {"observed": meaning.observed, "_skip_measurements": chosen is None, **options}
        table = read_table(source, variables=chosen, covariates=columns, **options)
        left_out = {} if chosen else dict.fromkeys(table.unread, "it does not hold states")
    if chosen is None and not isinstance(source, Paths):
        left_out |= _doubts(table, meaning)
        table = only(table, [v.name for v in table.variables if v.name not in left_out])
    listed = printable("; ".join(f"{quoted(name)}, as {why}" for name, why in left_out.items()))
    if not table.variables:
        raise CTBNError(
            f"{table.source}: no column looks like a variable, so name some with `variables=`. "
            f"These were left out: {listed}"
        )
    if left_out:
        warn_caller(
            f"{table.source}: left out {listed}. To use a column, list it in `variables=` or make "
            "it a covariate"
        )
    return table if isinstance(source, Paths | Table) else in_order(table), left_out


def only(table: Table, names: Iterable[str]) -> Table:
    known = names_of(table.variables)
    chosen = dict.fromkeys(index_of(name, known, "a variable of the data") for name in names)
    kept = tuple(table.variables[index] for index in chosen)
    return dataclasses.replace(
        table, variables=kept, masks={v.name: table.masks[v.name] for v in kept}
    )


def _path_rows(paths: Paths, meaning: Meaning) -> Table:
    if not meaning.complete:
        raise CTBNError('paths have a row at every jump, so they need observed="complete"')
    return paths_table(fetch(paths))


def _doubts(table: Table, meaning: Meaning) -> dict[str, str]:
    """Why each column that is probably no variable is not."""
    entered, doubts = _entered(names_of(table.variables), meaning), {}
    changes = {v.name: Changes(table, v.name) for v in table.variables}
    for variable in (v for v in table.variables if v.name not in entered):
        if not changes[variable.name].moved.any():
            doubts[variable.name] = "it is constant within every subject"
        elif _is_measurement(variable):
            doubts[variable.name] = "it is a count or a measurement"
        elif not meaning.complete and _numbers_visits(table, changes[variable.name]):
            doubts[variable.name] = "it only tells which visit a row is"
    # From the last, so that of two copies the first stays.
    for name in (name for name in reversed(changes) if name not in {*doubts, *entered}):
        others = (other for other in changes if other != name and other not in doubts)
        if source := next((o for o in others if _follows(changes[name], changes[o])), None):
            doubts[name] = f"it follows from {quoted(source)}"
    return {name: doubts[name] for name in changes if name in doubts}


def _entered(names: Sequence[str], meaning: Meaning) -> Collection[str]:
    """The variables that exact entries name."""
    texts = [f"{entry}=" for entry in as_list(meaning.exact_entry)]
    return {name for name in names if any(text.startswith(f"{name}=") for text in texts)}


def _is_measurement(variable: Variable) -> bool:
    texts = [state.replace(",", ".") for state in variable.states]
    numbers = [float(text) for text in texts if is_number(text)]
    is_fractional = len(numbers) == len(texts) and any(number % 1 for number in numbers)
    return is_fractional or len(numbers) > _MOST_NUMBERED_STATES


def _numbers_visits(table: Table, own: Changes) -> bool:
    rows = np.flatnonzero(own.states >= 0)
    places = rows - table.starts[np.searchsorted(table.starts, rows, "right") - 1]
    return _decides(places, own.states[rows], len(rows))


def _follows(own: Changes, other: Changes) -> bool:
    """Whether it is a recoding or a running summary of the other, such as its worst state yet."""
    moves = own.closing[own.moved]
    if not np.isin(moves, other.closing[other.moved], kind="table").all():
        return False
    before, after, cause = (
        own.states[own.opening],
        own.states[own.closing],
        other.states[own.closing],
    )
    known = (before >= 0) & (after >= 0) & (cause >= 0)
    return _decides((before * other.size + cause)[known], after[known], len(moves))


def _decides(keys: np.ndarray, values: np.ndarray, cases: int) -> bool:
    """Whether equal keys go with equal values, in too many cases for that to be chance."""
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    is_function = bool((values == values[examples][kinds]).all())
    return is_function and 0 < _FEWEST_CASES * len(examples) <= cases
