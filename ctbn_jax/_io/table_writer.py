"""A table as clean CSV or TSV, with one row per subject and time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Shaped

from .._data.table import Table
from .._model.variable import Variable, require_distinct
from .csv_text import csv_cell
from .files import PathLike, atomic_path

_BLOCK = 2**16


def write_table(table: Table, path: PathLike) -> None:
    separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
    covariates = {name: v for name, v in table.covariates.items() if name not in table.masks}
    header = ["id", "time", *table.masks, *covariates]
    require_distinct(header, f"the columns of {path}")
    subjects = np.repeat(_cells(table.subjects), np.diff(table.starts))
    with atomic_path(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        file.write(separator.join(map(csv_cell, header)) + "\n")
        for start in range(0, len(table), _BLOCK):
            rows = slice(start, start + _BLOCK)
            columns = [subjects[rows], _values(table.times[rows])]
            columns += [_states(v, table.masks[v.name][rows]) for v in table.variables]
            columns += [_values(values[rows]) for values in covariates.values()]
            file.writelines(separator.join(row) + "\n" for row in zip(*columns, strict=True))


def _cells(texts: Sequence[str]) -> Shaped[np.ndarray, " text"]:
    return np.array(list(map(csv_cell, texts)), object)


def _values(values: Shaped[np.ndarray, " row"]) -> list[str]:
    if values.dtype.kind != "f":
        return list(map(csv_cell, values.tolist()))
    return ["" if text == "nan" else text.removesuffix(".0") for text in map(repr, values.tolist())]


def _states(variable: Variable, masks: Bool[np.ndarray, "row state"]) -> Shaped[np.ndarray, " row"]:
    cells, allowed = _cells(variable.states)[masks.argmax(1)], masks.sum(1)
    cells[allowed > 1] = ""
    for row in np.flatnonzero((allowed > 1) & (allowed < variable.size)):
        cells[row] = csv_cell("|".join(variable.states[s] for s in np.flatnonzero(masks[row])))
    return cells
