"""Data frames, dicts of columns and Parquet files. Each column becomes a pandas series."""

import functools
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ..._errors import CTBNError, quoted
from .grid import MAX_BYTES, Coded, Grid, check_cells, code_texts

INSTALL = 'in the clone, run pip install ".[tables]"'


def read_frame(frame: Any, source: str = "the data frame") -> Grid:
    if hasattr(frame, "collect_schema"):  # Polars, lazy or not
        frame = frame.lazy().collect().to_dict()
    elif hasattr(frame, "column_names"):  # Arrow
        # Left to itself, Arrow fails on the type that pandas records for a column of lists.
        frame = frame.to_pandas(
            integer_object_nulls=True,
            types_mapper=lambda kind: pd.ArrowDtype(kind) if kind.num_fields else None,
        )
    if isinstance(frame, pd.DataFrame):
        index: Any = [n for n in frame.index.names if n is not None and n not in frame.columns]
        columns = [*((name, frame.index.get_level_values(name)) for name in index), *frame.items()]
    elif isinstance(frame, Mapping):
        columns = list(frame.items())
    else:
        raise CTBNError(
            "expected a file's path, a pandas or Polars frame, or a dict of columns, not "
            f"{quoted(type(frame).__name__)}"
        )
    for name, column in columns:
        is_list = hasattr(column, "__len__") and not isinstance(column, str | Mapping)
        if not is_list or getattr(column, "ndim", 1) != 1 or len(column) != len(columns[0][1]):
            raise CTBNError(
                f"{source}: the column {quoted(name)} must be a list with one cell for each row"
            )
    series = functools.cache(lambda index: _series(columns[index][1]))
    return Grid(
        source,
        [str(name) for name, _ in columns],
        lambda index: code_values(series(index)),
        lambda index: complete_values(series(index)),
        np.arange(len(columns[0][1]) if columns else 0),
        "row",
    )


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
        flat = [column.name for column in layout.schema if column.name == column.path]
        table = pyarrow.parquet.ParquetFile(io.BytesIO(content), read_dictionary=flat).read()
        return read_frame(table, source)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise CTBNError(f"{source}: not a readable Parquet file: {quoted(error)}") from None


def _series(cells: Any) -> Any:
    # With a blank among them, whole numbers would become floats, and long ids would merge.
    if hasattr(cells, "is_null") and hasattr(cells, "dtype"):  # Polars
        is_plain = cells.dtype.is_numeric() and "128" not in str(cells.dtype)
        is_plain |= cells.dtype.is_temporal()
        cells = cells.to_numpy() if is_plain and not cells.null_count() else cells.to_list()
    elif hasattr(cells, "to_pylist"):  # Arrow
        cells = cells.to_pandas(integer_object_nulls=True)
    elif np.ma.is_masked(cells):
        cells = cells.tolist()
    elif isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        cells = cells.astype("m8[us]")  # pandas would count months and years from 1970
    if not hasattr(cells, "dtype"):
        return pd.Series(np.fromiter(cells, object, len(cells)), dtype=object)
    series: Any = pd.Series(cells if isinstance(cells, pd.Series | pd.Index) else np.asarray(cells))
    return series.dt.to_timestamp() if isinstance(series.dtype, pd.PeriodDtype) else series


def complete_values(series: Any) -> Shaped[np.ndarray, " row"] | None:
    """The cells, if all are finite numbers, or dates, or durations."""
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if series.dtype.kind not in "iufMm" or (values := series.to_numpy()).dtype.kind == "O":
        return None
    return values if np.isfinite(values).all() else None


def code_values(series: Any) -> Coded:
    is_uniform = isinstance(series.dtype, pd.StringDtype | pd.CategoricalDtype)
    if series.dtype.kind in "OS" and not is_uniform:
        return code_texts(v if type(v) is str else as_text(v) for v in series.tolist())
    codes, values = series.factorize(use_na_sentinel=False)
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind == "f"
    distinct = code_texts(map(as_text, values.to_numpy() if is_plain else values))
    return Coded(distinct.codes[codes], distinct.texts)


def as_text(value: Any) -> str:
    """A frame's or a sheet's cell as a CSV file would hold it. Every kind of null is blank."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.timedelta64):
        value = pd.Timedelta(value.astype("m8[us]"))
    return "" if value is np.ma.masked or pd.isna(value) is True else str(value)
