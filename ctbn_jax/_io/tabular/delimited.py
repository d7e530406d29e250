"""CSV, TSV and their relatives. Regular files are split by NumPy, and the others by `csv`."""

import csv
import io
import re
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._errors import CTBNError, quoted
from ..files import decode
from .columns import PADDING, ByteColumn, Column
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
_BLOCK = 2**18  # bytes searched at a time, few enough to stay in the cache
_LONGEST_HEADER = 2**20
_NEWLINE, _QUOTE = ord("\n"), ord('"')


def read_delimited(content: bytes, source: str, headers: Headers, separator: str | None) -> Grid:
    text = _utf8_lines(content, source)
    names, separator, line, start = _find_header(text, headers, separator or SEPARATORS)
    if not any(name.strip() for name in names):
        raise CTBNError(f"{source}: the file is empty")
    grid = _split_regular(text, start, source, names, separator, line)
    return grid or _split_any(text[start:-PADDING].decode(), source, names, separator, line)


def _utf8_lines(content: bytes, source: str) -> bytes:
    """UTF-8 in which every line ends with a line feed, followed by padding."""
    if not content.isascii() or b"\0" in content:
        content = decode(content, source).encode()
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise CTBNError(f"{source}, line {line}: a zero byte; this is not text, or it is damaged")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    end = len(content.rstrip(b"\n\x1a"))  # old Windows programs end a file with Ctrl-Z
    return b"".join([memoryview(content)[:end], b"\n", bytes(PADDING)])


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
    lines = text[: min(_LONGEST_HEADER, len(text) - PADDING)].split(b"\n", MAX_TITLE_ROWS + 1)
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
                guesses.append((names, separator, last, min(start, len(text) - PADDING)))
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
    data, width = np.frombuffer(text, np.uint8), len(names)
    found, cells, rows = [np.array([start - 1], np.int32)], 0, 0
    for offset in range(start, len(data), _BLOCK):
        block = data[offset : offset + _BLOCK]
        is_end = block == _NEWLINE
        rows += np.count_nonzero(is_end)
        is_end |= block == ord(separator)
        found.append(np.flatnonzero(is_end).astype(np.int32) + offset)
        check_cells(cells := cells + len(found[-1]), source)
    marks = np.concatenate(found)
    if cells != rows * width or (data[marks[width::width]] != _NEWLINE).any():
        return None

    def bounds(index: int) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
        return marks[index:-1:width].astype(np.intp) + 1, marks[index + 1 :: width].astype(np.intp)

    wrapped = {}
    if text.find(b'"', start) >= 0:
        for index in range(width):
            starts, ends = bounds(index)
            if (opens := data[starts] == _QUOTE).any():
                wrapped[index] = opens & (data[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * sum(map(np.count_nonzero, wrapped.values())) != text.count(b'"', start):
            return None

    def column(index: int) -> Column:
        starts, ends = bounds(index)
        if index in wrapped:
            starts, ends = starts + wrapped[index], ends - wrapped[index]
        return ByteColumn(text, starts, ends)

    return Grid(source, names, column, np.arange(rows) + line + 1, separator=separator)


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
