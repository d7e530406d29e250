"""A table as clean CSV or TSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Shaped

from .._data.table import Table
from .._errors import CTBNError, warn_caller
from .._model.condition import derived_variable
from .._model.variable import Variable, require_distinct
from .csv_writer import as_text, csv_rows
from .files import PathLike, atomic_path
from .table_reader import Columns

_BLOCK = 2**16
_OTHER_FORMATS = (".gz", ".json", ".parquet", ".xls", ".xlsx")


def save_table(table: Table | Columns, file: PathLike) -> None:
    """Write a table as CSV or TSV, whole or not at all.

    Numbers are written in full, and NaN is blank. Text that a spreadsheet would run as a formula
    gets a leading apostrophe, which `read_table` removes.

    Args:
        table: A `Table`, or a dict of columns that have one length.
        file: The file to write: TSV if its name ends in `.tsv`, and otherwise CSV. A name that
            suggests another format, such as `.xlsx`, gets a warning.
    """
    is_table = isinstance(table, Table)
    given = _columns(table) if is_table else [*table.items()] if isinstance(table, Mapping) else []
    header, columns = [as_text(str(name)) for name, _ in given], [np.asarray(c) for _, c in given]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise CTBNError("expected a Table, or a dict of columns that have one length")
    require_distinct(header, f"the columns of {file}")
    with atomic_path(file) as draft, open(draft, "wb") as target:
        target.write(csv_rows(file, [header], header))
        for start in range(0, len(columns[0]), _BLOCK):
            texts: set[str] = set()
            block = [_cells(column[start : start + _BLOCK], is_table, texts) for column in columns]
            target.write(csv_rows(file, zip(*block, strict=True), texts))
    if (ending := Path(file).suffix.lower()) in _OTHER_FORMATS:
        warn_caller(f"{file} holds CSV, though its name ends in {ending}")


def _columns(table: Table) -> list[tuple[str, Shaped[np.ndarray, " row"]]]:
    known = {variable.name: variable for variable in table.variables}
    return [
        ("id", np.repeat(np.array([*table.subjects], object), np.diff(table.starts))),
        ("time", table.times),
        *((n, _states(known.get(n) or derived_variable(n), m)) for n, m in table.masks.items()),
        *((name, own) for name, own in table.covariates.items() if name not in table.masks),
    ]


def _cells(values: Shaped[np.ndarray, " row"], as_typed: bool, texts: set[str]) -> list[Any]:
    """Adds any text to `texts`. With `as_typed`, a whole number has no decimal point."""
    if values.dtype.kind in "iu":
        return values.tolist()
    if values.dtype.kind != "f":
        cells = ["" if value is None else str(value) for value in values.tolist()]
        written = {cell: as_text(cell) for cell in set(cells)}
        texts.update(written.values())
        return [written[cell] for cell in cells]
    numbers = np.where(np.isnan(values), "", values.astype(object))
    whole = as_typed & (values == np.trunc(values)) & (np.abs(values) < np.float64(1e16))
    numbers[whole] = values[whole].astype(np.int64)
    return numbers.tolist()


def _states(variable: Variable, masks: Bool[np.ndarray, "row state"]) -> Shaped[np.ndarray, " row"]:
    states, allowed = np.array(variable.states, object), masks.sum(1)
    cells = np.where(allowed > 1, "", states[masks.argmax(1)])
    for row in np.flatnonzero((allowed > 1) & (allowed < variable.size)):
        cells[row] = "|".join(states[masks[row]])
    return cells
