"""Paths as a table in CSV, TSV or Parquet."""

import importlib.util
import itertools
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any, final

import numpy as np

from .._data.paths import Paths, Rows, column_names, fetch, row_blocks
from .._errors import CTBNError
from .._model.variable import Variable, require_distinct, sizes_of
from .csv_writer import as_text, csv_rows
from .files import PathLike, atomic_path

_OTHER_FORMATS = (".gz", ".json", ".xls", ".xlsx", ".yaml", ".yml", ".zip")
_ROW_GROUP_BYTES = 2**24


def save_paths(
    paths: Paths, file: PathLike, *, first_id: int = 0, id: str = "id", time: str = "time"
) -> None:
    """Write paths to a file as the table `paths.columns()`, whole or not at all.

    Args:
        paths: The paths, as from `simulate`.
        file: The `.csv`, `.tsv` or `.parquet` file to write. Parquet needs the `tables` extra.
        first_id: The id of the first path. The others count up from it.
        id: The name of the column of ids.
        time: The name of the column of times.
    """
    paths = fetch(paths)
    write_rows(table_format(file, paths.variables, id, time), row_blocks(paths, first_id), file)


def write_rows(form: "Format", blocks: Iterable[Rows], file: PathLike) -> None:
    pieces = itertools.chain([form.header], map(form.encode, blocks))
    with atomic_path(file) as draft, open(draft, "wb") as target:
        if isinstance(form, Delimited):
            target.writelines(pieces)
            return
        with tempfile.TemporaryFile(dir=draft.parent if draft.is_file() else None) as spool:
            spool.writelines(pieces)
            spool.seek(0)
            form.convert(spool, target)


def table_format(file: PathLike, variables: Sequence[Variable], id: str, time: str) -> "Format":
    names, suffix = column_names(variables, id, time), Path(file).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise CTBNError(f"{file}: paths are written as .csv, .tsv or .parquet, not {suffix}")
    if suffix not in (".parquet", ".pq"):
        return Delimited(variables, names, file)
    if importlib.util.find_spec("pyarrow") is None:
        raise CTBNError(f'{file}: Parquet needs PyArrow: in the clone, run pip install ".[tables]"')
    return Parquet(variables, names)


@final
class Delimited:
    """The model decides the quoting, so the bytes do not depend on where a block ends."""

    def __init__(self, variables: Sequence[Variable], names: list[str], file: PathLike) -> None:
        names = [*map(as_text, names)]
        self._file, self.header = file, csv_rows(file, [names], names)
        self._states = [np.array([*map(as_text, v.states)], object) for v in variables]
        require_distinct(names, "the columns, once they are written as text")
        for variable, own in zip(variables, self._states, strict=True):
            require_distinct(own, f"the states of {variable.name}, once they are written as text")

    def encode(self, rows: Rows) -> bytes:
        columns = (rows.ids, rows.times, *map(np.take, self._states, rows.states))
        cells = zip(*(column.tolist() for column in columns), strict=True)
        return csv_rows(self._file, cells, itertools.chain(*self._states))


@final
class Parquet:
    """A Parquet file cannot be added to, so rows are kept as plain records until all are there."""

    header = b""

    def __init__(self, variables: Sequence[Variable], names: list[str]) -> None:
        self._variables, self._names = variables, names
        state = np.min_scalar_type(-max(sizes_of(variables)))
        self._record = np.dtype(
            [("id", "i8"), ("time", "f8"), ("states", state, (len(variables),))]
        )

    def encode(self, rows: Rows) -> bytes:
        records = np.empty(len(rows.ids), self._record)
        records["id"], records["time"], records["states"] = rows.ids, rows.times, rows.states.T
        return records.tobytes()

    def convert(self, spool: IO[bytes], target: IO[bytes]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        def table(data: bytes) -> pa.Table:
            records = np.frombuffer(data, self._record)
            states = [
                pa.DictionaryArray.from_arrays(column.copy(), list(variable.states))
                for column, variable in zip(records["states"].T, self._variables, strict=True)
            ]
            return pa.table([records["id"].copy(), records["time"].copy(), *states], self._names)

        repeating: Any = [self._names[0], *self._names[2:]]
        size = (1 + _ROW_GROUP_BYTES // self._record.itemsize) * self._record.itemsize
        with pq.ParquetWriter(target, table(b"").schema, use_dictionary=repeating) as writer:
            while data := spool.read(size):
                writer.write_table(table(data))


Format = Delimited | Parquet
