"""Paths as a table in CSV, TSV or Parquet."""

import importlib.util
import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, final

import numpy as np

from .._data.paths import Paths, Rows, column_names, fetch, row_blocks
from .._errors import CTBNError
from .._model.variable import Variable, require_distinct, sizes_of
from .._text import csv_cell
from .files import PathLike, atomic_path

_OTHER_FORMATS = (".gz", ".json", ".xls", ".xlsx", ".yaml", ".yml", ".zip")
_MOST_PHRASES = 4096
_ROW_GROUP_BYTES = 2**24


def save_paths(
    paths: Paths, file: PathLike, *, first_id: int = 0, id: str = "id", time: str = "time"
) -> None:
    """Write `paths.columns()` to a .csv, .tsv or .parquet file, whole or not at all."""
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
        return Delimited(variables, names, "\t" if suffix == ".tsv" else ",")
    if importlib.util.find_spec("pyarrow") is None:
        raise CTBNError(f'{file}: Parquet needs PyArrow: in the clone, run pip install ".[tables]"')
    return Parquet(variables, names)


@final
class Delimited:
    """Times are written in full, so that they read back exactly."""

    def __init__(self, variables: Sequence[Variable], names: list[str], separator: str) -> None:
        require_distinct(map(csv_cell, names), "the columns, once they are written as text")
        self.header = (separator.join(map(csv_cell, names)) + "\n").encode()
        self._separator, self._sizes = separator, sizes_of(variables)
        cells = [[separator + csv_cell(state) for state in v.states] for v in variables]
        for variable, own in zip(variables, cells, strict=True):
            require_distinct(own, f"the states of {variable.name}, once they are written as text")
        cells[-1] = [cell + "\n" for cell in cells[-1]]
        # Neighbouring columns share a list of ready phrases, so that a row has few pieces to join.
        self._phrases = [
            (group, np.array(["".join(row) for row in itertools.product(*cells[group])], object))
            for group in _groups(self._sizes)
        ]

    def encode(self, rows: Rows) -> bytes:
        first, last = int(rows.ids[0]), int(rows.ids[-1])
        ids = np.array([f"{id}{self._separator}" for id in range(first, last + 1)], object)
        pieces = np.empty((len(rows.ids), 2 + len(self._phrases)), object)
        pieces[:, 0], pieces[:, 1] = ids[rows.ids - first], list(map(repr, rows.times.tolist()))
        for column, (group, phrases) in enumerate(self._phrases, 2):
            joint = np.ravel_multi_index(tuple(rows.states[group]), self._sizes[group])
            pieces[:, column] = phrases[joint]
        return "".join(pieces.ravel().tolist()).encode()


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


def _groups(sizes: Sequence[int]) -> Iterator[slice]:
    start = 0
    for end in range(1, len(sizes)):
        if math.prod(sizes[start : end + 1]) > _MOST_PHRASES or end - start == 12:
            yield slice(start, end)
            start = end
    yield slice(start, len(sizes))
