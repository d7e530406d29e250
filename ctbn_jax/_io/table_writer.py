"""A table as clean CSV or TSV."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Shaped

from .._data.table import Table
from .._errors import CTBNError
from .._model.condition import derived_variable
from .._model.variable import Variable, require_distinct
from .._text import csv_cell
from .files import PathLike, atomic_path

_BLOCK = 2**16


def save_table(table: Table | Mapping[str, Any], file: PathLike) -> None:
    """Write a `Table`, or a dict of columns, as CSV, or as TSV if the name ends in `.tsv`.

    The file is written whole or not at all. Numbers are in full, NaN is blank, and text that a
    spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes.
    """
    separator = "\t" if Path(file).suffix.lower() == ".tsv" else ","
    if isinstance(table, Table):
        covariates = {name: v for name, v in table.covariates.items() if name not in table.masks}
        header = ["id", "time", *table.masks, *covariates]
        blocks = _table_blocks(table, covariates.values())
    else:
        columns = [np.asarray(c) for c in table.values()] if isinstance(table, Mapping) else []
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise CTBNError("expected a Table, or a dict of columns that have one length")
        header = [*map(str, table)]
        blocks = ([_values(c[rows]) for c in columns] for rows in _slices(len(columns[0])))
    require_distinct(header, f"the columns of {file}")
    with atomic_path(file) as draft, open(draft, "w", encoding="utf-8", newline="") as target:
        target.write(separator.join(map(csv_cell, header)) + "\n")
        for block in blocks:
            target.writelines(separator.join(row) + "\n" for row in zip(*block, strict=True))


def _slices(length: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, length, _BLOCK))


def _table_blocks(
    table: Table, covariates: Iterable[Shaped[np.ndarray, " row"]]
) -> Iterator[list[Any]]:
    subjects = np.repeat(_cells(table.subjects), np.diff(table.starts))
    variables = {variable.name: variable for variable in table.variables}
    variables |= {name: derived_variable(name) for name in table.masks if name not in variables}
    for rows in _slices(len(table)):
        # Whole numbers go back as they were most likely typed.
        times, *others = (_values(c[rows], ".0") for c in (table.times, *covariates))
        states = (_states(variables[name], mask[rows]) for name, mask in table.masks.items())
        yield [subjects[rows], times, *states, *others]


def _cells(texts: Sequence[str]) -> Shaped[np.ndarray, " text"]:
    return np.array(list(map(csv_cell, texts)), object)


def _values(values: Shaped[np.ndarray, " row"], needless: str = "") -> list[str]:
    if values.dtype.kind != "f":
        return ["" if value is None else csv_cell(str(value)) for value in values.tolist()]
    return ["" if t == "nan" else t.removesuffix(needless) for t in map(repr, values.tolist())]


def _states(variable: Variable, masks: Bool[np.ndarray, "row state"]) -> Shaped[np.ndarray, " row"]:
    cells, allowed = _cells(variable.states)[masks.argmax(1)], masks.sum(1)
    cells[allowed > 1] = ""
    for row in np.flatnonzero((allowed > 1) & (allowed < variable.size)):
        cells[row] = csv_cell("|".join(variable.states[s] for s in np.flatnonzero(masks[row])))
    return cells
