"""Data frames, dicts of columns and Parquet files. No frame library is imported to read a frame."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import CTBNError, quoted
from .columns import ArrayColumn, Coded, CodedColumn, Column, as_text, code_texts
from .grid import MAX_BYTES, Grid, check_cells

INSTALL = 'in the clone, run pip install ".[tables]"'


def read_frame(frame: Any, source: str = "the data frame") -> Grid:
    if hasattr(frame, "collect") and _library(frame) == "polars":
        frame = frame.collect()
    if isinstance(frame, Mapping):
        names, columns = list(frame), list(frame.values())
    elif hasattr(frame, "iloc") and frame.ndim == 2:
        index = [n for n in frame.index.names if n is not None and n not in frame.columns]
        names = [*index, *frame.columns]
        columns = [frame.index.get_level_values(name).to_series() for name in index]
        columns += [frame.iloc[:, position] for position in range(frame.shape[1])]
    elif hasattr(frame, "get_columns"):
        names, columns = frame.columns, frame.get_columns()
    elif hasattr(frame, "column_names"):
        names, columns = frame.column_names, frame.columns
    else:
        raise CTBNError(
            "expected a file's path, a pandas or Polars frame, or a dict of columns, not "
            f"{quoted(type(frame).__name__)}"
        )
    for name, column in zip(names, columns, strict=True):
        is_list = hasattr(column, "__len__") and not isinstance(column, str | Mapping)
        if not is_list or getattr(column, "ndim", 1) != 1 or len(column) != len(columns[0]):
            raise CTBNError(
                f"{source}: the column {quoted(name)} must be a list with one cell for each row"
            )
    rows = np.arange(len(columns[0]) if columns else 0)
    return Grid(source, list(map(str, names)), lambda i: _column(columns[i]), rows, "row")


def read_parquet(content: bytes, source: str) -> Grid:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise CTBNError(f"{source}: Parquet files need pyarrow: {INSTALL}") from None
    try:
        layout = pyarrow.parquet.read_metadata(io.BytesIO(content))
        check_cells(layout.num_rows * layout.num_columns, source)
        size = sum(layout.row_group(k).total_byte_size for k in range(layout.num_row_groups))
        if size > 2 * MAX_BYTES:
            raise CTBNError(f"{source}: it expands past the limit of {MAX_BYTES >> 29} GiB")
        # As dictionaries, long texts that repeat are not written out once a row.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content), read_dictionary=layout.schema.names)
        return read_frame(file.read(), source)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise CTBNError(f"{source}: not a readable Parquet file: {quoted(error)}") from None


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _column(cells: Any) -> Column:
    library = _library(cells)
    if library == "pandas":
        return _pandas_column(cells)
    if library == "polars":
        return _polars_column(cells)
    if library == "pyarrow":
        return _arrow_column(cells)
    if hasattr(cells, "dtype"):
        return ArrayColumn(np.asarray(cells))
    return ArrayColumn(np.fromiter(cells, object, len(cells)))


def _coded(codes: Any, values: Any) -> Column:
    """From a library's own codes, in which -1 is null."""
    distinct = code_texts(["", *map(as_text, values)])
    coded = Coded(distinct.codes[np.asarray(codes, np.intp) + 1], distinct.texts)
    return CodedColumn(coded.take(np.arange(len(coded.codes))))


def _pandas_column(series: Any) -> Column:
    if getattr(series.dtype, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype):
        return ArrayColumn(series.to_numpy())
    return _coded(*series.factorize())


def _polars_column(series: Any) -> Column:
    # With a null among them, whole numbers would become floats, and long ids would merge.
    is_exact = not series.dtype.is_integer() or not series.null_count()
    if is_exact and (series.dtype.is_numeric() or series.dtype.is_temporal()):
        return ArrayColumn(series.to_numpy())
    return _column(series.to_list())


def _arrow_column(array: Any) -> Column:
    import pyarrow

    array = array.combine_chunks() if hasattr(array, "combine_chunks") else array
    if pyarrow.types.is_dictionary(array.type):
        codes = array.indices.cast("int64").fill_null(-1)
        return _coded(codes.to_numpy(), array.dictionary.to_pylist())
    if array.null_count or not pyarrow.types.is_primitive(array.type):
        return _column(array.to_pylist())
    return ArrayColumn(array.to_numpy(zero_copy_only=False))
