"""What a fit remembers of its data: their size, and enough to tell them from other data."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._data.table import Table
from ..._model.condition import derived_variable
from ..._model.variable import as_list
from ..likelihood.design import column_of
from ..likelihood.gaps import Gaps
from ..likelihood.meaning import Meaning
from .solution import mean_gap


class Sample(NamedTuple):
    subjects: int
    rows: int
    gaps: float
    """By the subjects' weights."""
    mean_gap: float
    uses_initial: bool
    """Whether the initial distribution bears on the likelihood."""
    digest: str
    """Of the subjects, times, states and outcomes."""
    meaning: dict[str, str]
    """Of each keyword that says what the rows mean. A column is there as a digest."""
    covariates: dict[str, str]
    """A digest of each one's values, and of whether it grows."""


def describe_sample(table: Table, meaning: Meaning, gaps: Gaps, initial: bool) -> Sample:
    """Nothing here depends on the order of subjects, variables or states, or on what is hidden."""
    lengths, order = np.diff(table.starts), np.argsort(np.array([*table.subjects], object))
    shifts = table.starts[order] - (np.cumsum(lengths[order]) - lengths[order])
    rows = np.arange(len(table)) + np.repeat(shifts, lengths[order])
    known = {variable.name: variable for variable in table.variables}
    parts: list[Any] = [lengths[order], table.times[rows]]
    for name, mask in sorted(table.masks.items()):
        states, shown = (known.get(name) or derived_variable(name)).states, ~mask.all(1)
        for state in sorted(states):
            if (column := mask[:, states.index(state)] & shown).any():
                parts += [np.array([name, state]), column[rows]]
    shifting = {}
    for own in sorted(gaps.structure.outcomes):
        codes = np.array(sorted(code for _, code in own.codes), float)
        parts += [np.array([own.column]), column_of(table, own.column)[rows], codes]
        shifting |= {f"{n} on a mean": _digest([column_of(table, n)[rows]]) for n, _ in own.effects}
    entries = meaning.exact_entry
    if isinstance(entries, Mapping):
        entries = [f"{name}={state}" for name, own in entries.items() for state in as_list(own)]
    weights = meaning.weights(table)
    columns = {"weight": weights, "true_state": meaning.true_rows(table)}
    columns["row_kind"] = meaning.kinds(table)
    said = {"observed": meaning.observed, "exact_entry": ", ".join(sorted({*as_list(entries)}))}
    said |= {key: _digest([own[rows]]) for key, own in columns.items() if own is not None}
    said["initial"] = "fitted" * initial
    covariates = (own for own in gaps.structure.covariates if not own.changes)
    return Sample(
        len(table.subjects),
        len(table),
        float(np.sum((lengths - 1) * (1 if weights is None else weights[table.starts[:-1]]))),
        mean_gap(gaps),
        bool(initial or not gaps.certain[gaps.first].all()),
        _digest(parts),
        {key: text for key, text in said.items() if text},
        {
            own.name: _digest([column_of(table, own.name)[rows], np.array(own.grows)])
            for own in covariates
        }
        | shifting,
    )


def _digest(arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        is_text = array.dtype.kind in "OUT"
        found.update(ascii(array.tolist()).encode() if is_text else array.tobytes())
    return found.hexdigest()[:16]
