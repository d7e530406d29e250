"""From any source to a grid that holds only rows of data."""

import gzip
import io
import os
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import CTBNError, quoted, warn_caller
from ..files import read_bytes
from .delimited import read_delimited
from .frames import read_frame, read_parquet
from .grid import MAX_BYTES, Grid, Headers, folded_name, tidy
from .workbook import read_workbook


def open_source(
    source: Any, headers: Headers, separator: str | None, sheet: str | None, numeric: Sequence[str]
) -> Grid:
    """A file is known by its content, since its name may mislead."""
    if not isinstance(source, str | os.PathLike):
        return read_frame(source)
    name, content = str(source), read_bytes(source, MAX_BYTES)
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, name)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, name, headers, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise CTBNError(f"{name}: an old or encrypted Excel file; save it as plain xlsx or as CSV")
    if sheet is not None:
        raise CTBNError(f"{name}: only an xlsx workbook has sheets to choose from")
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        return read_parquet(content, name)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
        raise CTBNError(f"a separator is one character, tab or space, not {quoted(separator)}")
    return read_delimited(content, name, headers, separator, numeric)


def _gunzip(content: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            if file.seek(MAX_BYTES + 1) > MAX_BYTES:  # counts, and keeps nothing
                raise CTBNError(f"{name}: it expands past the limit of {MAX_BYTES >> 20} MiB")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise CTBNError(f"{name}: not a readable gzip file: {error}") from None


def data_rows(grid: Grid, time_column: int) -> Grid:
    """Without blank rows, repeats of the header and, with a warning, notes."""
    if len(grid.lines) and grid.typed(time_column) is None:
        header = folded_name(grid.names[time_column])
        untimed = grid.cells(time_column).each(
            lambda text: not text[:1].isdigit() and folded_name(text) in ("", header)
        )
        if untimed.any():
            grid = grid.take(np.delete(np.arange(len(untimed)), _not_data(grid, untimed)))
    if not len(grid.lines):
        raise CTBNError(f"{grid.source}: there is a header, and no row of data")
    return grid


def _not_data(grid: Grid, untimed: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " some"]:
    """Any other row with no time is an error, where times are read."""
    rows = np.flatnonzero(untimed)
    columns = [grid.cells(index).take(rows) for index in range(len(grid.names))]
    folded = np.array([column.each(folded_name) for column in columns])
    repeats = np.all(list(map(folded_name, grid.names)) == folded.T, 1)
    # Words alone on a row are a note. An id alone on a row is a row of data that lacks its time.
    ids = set(map(tidy, grid.cells(0).take(np.flatnonzero(~untimed)).texts))
    is_wordy = columns[0].each(lambda t: (t[:1] == "#" or " " in tidy(t)) and tidy(t) not in ids)
    is_note = is_wordy & (folded[1:] == "").all(0)
    if len(notes := rows[is_note]):
        warn_caller(
            f"{grid.place(notes[0])}: {quoted(grid.text(0, notes[0]))} is not data, and is left "
            f"out ({len(notes):,} such {grid.line_word}{'s' * (len(notes) > 1)})"
        )
    return rows[(folded == "").all(0) | repeats | is_note]
