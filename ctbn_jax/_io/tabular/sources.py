"""From any source to a grid that holds only rows of data."""

import functools
import gzip
import io
import os
import zlib
from typing import Any

import numpy as np

from ..._errors import CTBNError, quoted
from ..files import read_bytes
from .delimited import read_delimited
from .frames import read_frame, read_parquet
from .grid import MAX_BYTES, Grid, Headers, folded_name, tidy, warn
from .workbook import read_workbook


def open_source(source: Any, headers: Headers, separator: str | None, sheet: str | None) -> Grid:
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
    return read_delimited(content, name, headers, separator)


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
    times = grid.column(time_column)
    if len(grid.lines) and times.numbers is None and times.instants is None:
        header = folded_name(grid.names[time_column])
        texts = times.coded.texts
        untimed = [not t[:1].isdigit() and folded_name(t) in ("", header) for t in texts]
        suspects, dropped, notes = np.flatnonzero(np.array(untimed)[times.coded.codes]), [], []
        first_cells = functools.cache(lambda: _first_cells(grid, suspects))
        for row in suspects.tolist():
            cells = [tidy(grid.column(index).cell(row)) for index in range(len(grid.names))]
            filled = [cell for cell in cells if cell]
            if not filled or list(map(folded_name, cells)) == list(map(folded_name, grid.names)):
                dropped.append(row)
            elif filled == cells[:1] and _is_note(filled[0], first_cells()):
                notes.append(row)
            else:
                break  # a row with no time, which is an error where times are read
        if notes:
            warn(
                f"{grid.place(notes[0])}: {quoted(grid.column(0).cell(notes[0]))} is not data, "
                f"and is left out ({len(notes):,} such {grid.line_word}{'s' * (len(notes) > 1)})"
            )
        if dropped or notes:
            grid = grid.take(np.delete(np.arange(len(grid.lines)), dropped + notes))
    if not len(grid.lines):
        raise CTBNError(f"{grid.source}: there is a header, and no row of data")
    return grid


def _first_cells(grid: Grid, left_out: np.ndarray) -> set[str]:
    others = np.delete(np.arange(len(grid.lines)), left_out)
    return set(map(tidy, grid.column(0).coded.take(others).texts))


def _is_note(text: str, first_cells: set[str]) -> bool:
    """Words alone on a row. An id alone on a row is a row of data that lacks its time."""
    return (text.startswith("#") or " " in text) and text not in first_cells
