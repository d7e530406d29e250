"""CSV, TSV and their relatives. Regular files are split by NumPy, and the others by `csv`."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._errors import CTBNError, quoted
from ..files import decode
from .byte_column import WIDEST, ByteColumn
from .grid import (
    MAX_TITLE_ROWS,
    Grid,
    Headers,
    check_cells,
    fullest,
    grid_of_rows,
    is_header,
    warn,
)

SEPARATORS = ",;\t| "
_BLOCK = 2**17  # bytes searched at a time, few enough to stay in the cache
_LONGEST_HEADER = 2**20
_NEWLINE, _QUOTE = ord("\n"), ord('"')


def read_delimited(content: bytes, source: str, headers: Headers, separator: str | None) -> Grid:
    text = _utf8_lines(content, source)
    names, separator, line, start = _find_header(text, headers, separator or SEPARATORS)
    if not any(name.strip() for name in names):
        raise CTBNError(f"{source}: the file is empty")
    grid = _split_regular(text, start, source, names, separator, line)
    if grid is None and text.find(b"\n\n", start - 1) >= 0:  # perhaps regular but for empty lines
        dense = text[: start - 1] + re.sub(b"\n\n+", b"\n", text[start - 1 :])
        if grid := _split_regular(dense, start, source, names, separator, line):
            return dataclasses.replace(grid, lines=_filled_lines(text, start) + line + 1)
    return grid or _split_any(text[start:].decode(), source, names, separator, line)


def _utf8_lines(content: bytes, source: str) -> bytes:
    """UTF-8 in which every line ends with a line feed."""
    has_zeros = b"\0" in content
    # In UTF-16, the digits and separators of a table alone make many of its bytes zero.
    is_damaged = has_zeros and content[:4096].count(0) * 16 < len(content[:4096])
    if is_damaged and not content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        _refuse_zero(content, source)
    if has_zeros or not content.isascii():
        content = decode(content, source).encode()
        _refuse_zero(content, source)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if content.endswith(b"\n") and not content.endswith(b"\n\n"):
        return content
    return content.rstrip(b"\n\x1a") + b"\n"  # old Windows programs end a file with Ctrl-Z


def _refuse_zero(content: bytes, source: str) -> None:
    if (at := content.find(0)) >= 0:
        line = content.count(b"\n", 0, at) + 1
        raise CTBNError(f"{source}, line {line}: a zero byte; this is not text, or it is damaged")


def _reader(text: str, separator: str, strict: bool) -> Any:
    lines = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:  # a stray space after a closing quote is no reason to refuse a file
        mark = re.escape(separator)
        stray = re.compile(f'(?<![^{mark}]) *+("(?:[^"]|"")*+") ++(?=[{mark}\n])')
        lines = (stray.sub(r"\1", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(text: bytes, headers: Headers, separators: str) -> tuple[list[str], str, int, int]:
    """The names, their separator, the header's last line, and where the next line starts."""
    lines = text[:_LONGEST_HEADER].split(b"\n", MAX_TITLE_ROWS + 1)
    guesses, end = [], 0
    for number, line in enumerate(lines[: MAX_TITLE_ROWS + 1], 1):
        end += len(line) + 1
        candidates = [(line, number, end)]
        if line.count(b'"') % 2:  # a name may have a line break in it
            for later, more in enumerate(lines[number:-1], number + 1):
                line += b"\n" + more
                if more.count(b'"') % 2:
                    candidates.insert(0, (line, later, end + len(line) - len(lines[number - 1])))
                    break
        for separator in separators:
            for record, last, start in candidates:
                try:
                    names = next(_reader(record.decode(errors="replace"), separator, False), [])
                except csv.Error:
                    continue
                guesses.append((names, separator, last, min(start, len(text))))
                if separator != " " and is_header(names, headers):
                    return guesses[-1]
    # Spaces come last, since a title is also words with spaces between them.
    spaced = (g for g in guesses if g[1] == " " and is_header(g[0], headers))
    others = [g for g in guesses if g[1] != " " or separators == " "] or [([], ",", 1, 0)]
    return next(spaced, None) or others[fullest([names for names, *_ in others])]


def _split_regular(
    text: bytes, start: int, source: str, names: list[str], separator: str, line: int
) -> Grid | None:
    """None unless each line has one cell for each name, and quotes only wrap whole cells."""
    if separator == " " or not separator.isascii():
        return None
    if start < 8 or len(text) < 2 * WIDEST:  # a cell is read backwards from its end
        text, start = bytes(2 * WIDEST) + text, start + 2 * WIDEST
    data, width = np.frombuffer(text, np.uint8), len(names)
    rows = _count(text, start, _NEWLINE)
    if rows * width > len(text):
        return None
    check_cells(rows * width, source)
    # Column k lies between marks[k] and marks[k + 1].
    marks, row, quotes = np.empty((width + 1, rows), np.int32), 0, text.find(b'"', start) >= 0
    for offset, block in _blocks(text, start):
        is_mark = block == _NEWLINE
        count = np.count_nonzero(is_mark)
        is_mark |= block == ord(separator)
        found = np.flatnonzero(is_mark)
        if len(found) != count * width or (block[found[width - 1 :: width]] != _NEWLINE).any():
            return None
        found += offset
        marks[1:, row : row + count] = found.reshape(count, width).T
        row += count
    marks[0, :1], marks[0, 1:] = start - 1, marks[-1, :-1]
    columns, wrapping = [], 0
    for opens, closes in itertools.pairwise(marks):
        if quotes and (wrapped := data[1:].take(opens) == _QUOTE).any():
            wrapped &= (data.take(closes - 1) == _QUOTE) & (closes - opens > 2)
            wrapping += 2 * np.count_nonzero(wrapped)
            opens, closes = opens + wrapped, closes - wrapped
        columns.append(ByteColumn(text, opens, closes))
    if quotes and wrapping != _count(text, start, _QUOTE):
        return None
    lines = np.arange(line + 1, line + 1 + rows, dtype=np.int32)
    return Grid(source, names, columns.__getitem__, lines, separator=separator)


def _filled_lines(text: bytes, start: int) -> Int[np.ndarray, " row"]:
    """The numbers, from 0, of the lines that are not empty."""
    ends = (np.flatnonzero(block == _NEWLINE) for _, block in _blocks(text, start))
    return np.flatnonzero(np.concatenate([np.diff(own, prepend=-1) > 1 for own in ends]))


def _count(text: bytes, start: int, byte: int) -> int:
    """Several times as fast as `bytes.count`."""
    return sum(int(np.count_nonzero(block == byte)) for _, block in _blocks(text, start))


def _blocks(text: bytes, start: int) -> Iterator[tuple[int, Int[np.ndarray, " byte"]]]:
    """Whole lines, a few at a time, and where they start."""
    while start < len(text):
        stop = text.index(b"\n", min(start + _BLOCK, len(text) - 1)) + 1
        yield start, np.frombuffer(text, np.uint8, stop - start, start)
        start = stop


def _split_any(text: str, source: str, names: list[str], separator: str, header: int) -> Grid:
    reader, rows, lines, line = _reader(text, separator, True), [], [], header + 1
    seen: dict[str, str] = {}  # a state's text is then kept once, not once a row
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append([seen.setdefault(cell, cell) for cell in row])
                lines.append(line)
                check_cells(len(rows) * len(names), source)
            start, line = line, header + 1 + reader.line_num
            if line > start + 1 and any(_holds_rows(cell, separator, len(names)) for cell in row):
                warn(
                    f"{source}, line {start}: a quoted cell runs on to line {line - 1}, and holds "
                    "what look like rows of data; check its quotes"
                )
    except csv.Error as error:
        raise CTBNError(
            f"{source}, line {line}: a quoted cell is not closed properly, or is too long ({error})"
        ) from None
    names = _with_row_names(names, rows)
    named = max(index for index, name in enumerate(names, 1) if name.strip())
    for row, line in zip(rows, lines, strict=True):
        if len(row) > len(names) and (extra := "".join(row[len(names) :]).strip()):
            raise CTBNError(
                f"{source}, line {line}: {quoted(extra)} is beyond the {len(names)} columns of "
                f"the header; a cell with {separator!r} in it needs quotes"
            )
    if short := [line for row, line in zip(rows, lines, strict=True) if 1 < len(row) < named]:
        warn(
            f"{source}, line {short[0]}: fewer cells than the header has ({len(short):,} such "
            f"line{'s' * (len(short) > 1)}); the last columns are read as blank"
        )
    return grid_of_rows(source, names, rows, lines, separator=separator)


def _with_row_names(names: list[str], rows: list[list[str]]) -> list[str]:
    """R's `write.table` starts each row with its number, and gives that column no name."""
    numbered = all(len(r) == len(names) + 1 and r[0] == str(n) for n, r in enumerate(rows, 1))
    return ["", *names] if numbered and len(rows) > 1 and any(r[-1] for r in rows) else names


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= width - 1 for line in cell.split("\n")[1:])
