"""CSV, TSV and their relatives: which line is the header, and which line each row came from."""

import csv
import dataclasses
import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from ..._errors import CTBNError, quoted, warn_caller
from ..files import as_utf8
from .frames import code_values, complete_values
from .grid import (
    MAX_TITLE_ROWS,
    Coded,
    Grid,
    Headers,
    check_cells,
    find_header,
    folded_name,
    is_header,
)

_LONGEST_HEADER = 2**20
_WIDEST_BYTES = 32


def read_delimited(
    content: bytes, source: str, headers: Headers, separator: str | None, numeric: Sequence[str]
) -> Grid:
    """The columns named in `numeric` are read as numbers at once, if that is what they hold."""
    text = as_utf8(content, source)
    if (at := text.find(0)) >= 0:
        line = text.count(b"\n", 0, at) + 1
        raise CTBNError(f"{source}, line {line}: a zero byte; this is not text, or it is damaged")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if text.endswith((b"\n\n", b"\x1a")):  # old Windows programs end a file with Ctrl-Z
        text = text.rstrip(b"\n\x1a")
    top = text[:_LONGEST_HEADER].splitlines(keepends=True)[: 2 * MAX_TITLE_ROWS]
    names, separator, line = _header(top, headers, separator)
    if not any(name.strip() for name in names):
        raise CTBNError(f"{source}: the file is empty")
    sample = [cells for cells, _ in _records(top[line:], separator)]
    width = max(map(len, [names, *sample]))
    body = _Body(text, sum(map(len, top[:line])), line + 1, source, separator, width)
    wanted, kinds = set(map(folded_name, numeric)), {}
    for index, column in enumerate(itertools.zip_longest(names, *sample, fillvalue="")):
        name, *cells = column
        # Bytes of a fixed width are several times as quick to read as Python's strings.
        size = max((len(cell.encode()) for cell in cells), default=0) // 8 * 8 + 8
        if folded_name(name) not in wanted or pd.isna(pd.to_numeric(cells, "coerce")).any():  # pyright: ignore
            kinds[index] = f"S{size}" if size <= _WIDEST_BYTES and separator.isascii() else object
    frame = body.read(dtype=kinds)

    def cells_of(index: int) -> Coded:
        own = frame[index].to_numpy()
        if own.dtype.kind == "S" and not own.view(np.uint8)[own.itemsize - 1 :: own.itemsize].any():
            return _code_bytes(own)
        return code_values(frame[index] if kinds.get(index) is object else body.column(index))

    lines = body.lines(len(frame))[:-1]
    grid = Grid(
        source, names, cells_of, lambda i: complete_values(frame[i]), lines, "line", separator
    )
    return _check_widths(grid, body)


def _records(
    lines: Iterable[bytes], separator: str, strict: bool = False
) -> Iterator[tuple[list[str], int]]:
    """The cells of some lines, each row with the number of lines read so far."""
    texts = (line.decode(errors="replace") for line in lines)
    if separator == " ":
        texts = (text.replace("\t", " ").strip() for text in texts)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        yield from ((cells, reader.line_num) for cells in reader)
    except csv.Error:  # a cell too long to be a name or, if strict, a stray quote
        return


def _header(top: list[bytes], headers: Headers, given: str | None) -> tuple[list[str], str, int]:
    """The names, their separator, and their last line."""
    guesses = []
    # Spaces come last, since a title is also words with spaces between them.
    for separators in [given] if given else [",;\t|", " "]:
        for start, mark in itertools.product(range(MAX_TITLE_ROWS + 1), separators):
            names, length = next(_records(top[start:], mark), ([], 0))
            if is_header(names, headers):
                return names, mark, start + length
            if given or mark != " ":
                guesses.append((names, mark, start + length))
    return guesses[find_header([names for names, *_ in guesses], headers)]


@dataclasses.dataclass
class _Body:
    """What follows the header. Its width grows to that of the longest row."""

    text: bytes
    start: int
    first_line: int
    source: str
    separator: str
    width: int

    @functools.cached_property
    def breaks(self) -> int:
        """How many line ends there are, but for a last one."""
        text, step = np.frombuffer(self.text, np.uint8)[self.start : -1], 2**18
        pieces = (text[at : at + step] for at in range(0, len(text), step))
        return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)

    def read(self, **options: Any) -> Any:
        check_cells((self.breaks + 1) * self.width, self.source)
        (file := io.BytesIO(self.text)).seek(self.start)
        try:
            with warnings.catch_warnings(action="ignore"):  # of its engine, and of mixed types
                frame = pd.read_csv(
                    file,
                    sep=r"\s+" if self.separator == " " else self.separator,
                    names=range(self.width),
                    na_filter=False,
                    skip_blank_lines=False,
                    skipinitialspace=b'"' in self.text and b' "' in self.text,
                    **options,
                )
        except pd.errors.ParserError as error:
            if longer := re.search(r"saw (\d+)", str(error)):
                self.width = int(longer[1])
                return self.read(**options)
            row = re.search(r"row (\d+)", str(error))
            place = f", line {self.lines(int(row[1]))[-1]}" if row else ""
            raise CTBNError(f"{self.source}{place}: a quoted cell is not closed properly") from None
        if not isinstance(frame.index, pd.RangeIndex):  # pandas' reading of a long first row
            self.width += frame.index.nlevels
            return self.read(**options)
        return frame

    def column(self, index: int) -> Any:
        """One column as text. With `usecols`, pandas fails on a long run of short rows."""
        others = dict.fromkeys(range(self.width), "S1" if self.separator.isascii() else object)
        return self.read(dtype=others | {index: object})[index]

    def lines(self, count: int) -> Int[np.ndarray, " row_plus_1"]:
        """Where the first rows begin. A quoted cell may have line breaks in it."""
        lines = np.arange(self.first_line, self.first_line + count + 1, dtype=np.int32)
        if not count or b'"' not in self.text or self.breaks < count:
            return lines
        columns = [code_values(c) for _, c in self.read(nrows=count, dtype=object).items()]
        lines[1:] += np.cumsum(sum(column.each(lambda t: t.count("\n")) for column in columns))
        least = self.width - 1
        swallows = sum(
            c.each(lambda t: "\n" in t and t.count(self.separator) >= least) for c in columns
        )
        suspects = np.flatnonzero(swallows)
        texts = self.text.splitlines(keepends=True) if len(suspects) else []
        for row in suspects:
            message = (
                f"{self.source}, line {lines[row]}: a quoted cell runs on to line "
                f"{lines[row + 1] - 1}, and holds what look like rows of data; check its quotes"
            )
            # pandas lets one stray quote close another.
            if not any(_records(texts[lines[row] - 1 : lines[row + 1] - 1], self.separator, True)):
                raise CTBNError(message)
            if row == suspects[0]:
                warn_caller(message)
        return lines


def _code_bytes(cells: Shaped[np.ndarray, " row"]) -> Coded:
    words = cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8).T
    words = [words[0], *filter(np.any, words[1:])]
    # A subject's rows mostly come together, and then only the first of each run need be looked up.
    is_new = np.append(True, np.logical_or.reduce([word[1:] != word[:-1] for word in words]))
    heads = np.flatnonzero(is_new) if 3 * np.count_nonzero(is_new) < len(cells) else slice(None)
    codes = pd.factorize(words[0][heads], size_hint=2**10)[0]
    for word in words[1:]:
        codes = pd.factorize(codes * len(cells) + pd.factorize(word[heads])[0])[0]
    examples = np.empty(codes.max(initial=-1) + 1, cells.dtype)
    examples[codes] = cells[heads]
    codes = codes.astype(np.int8 if len(examples) < 2**7 else np.int32)
    if not isinstance(heads, slice):
        codes = np.repeat(codes, np.diff(heads, append=len(cells)))
    return Coded(codes, list(map(bytes.decode, examples.tolist())))


def _check_widths(grid: Grid, body: _Body) -> Grid:
    """Rows with more cells than the header are errors, and those with fewer get a warning."""
    count = len(grid.names)
    for index in range(count, body.width):
        if not (filled := grid.cells(index).each(lambda text: bool(text.strip()))).any():
            continue
        # R's `write.table` starts each row with a name of its own, and the header has none for it.
        named = grid.cells(0).each(bool)
        is_keyed = len(grid.cells(0).take(np.flatnonzero(named)).texts) == named.sum() > 1
        if body.width == count + 1 and is_keyed and not len(_short_rows(grid, body, count + 1)):
            return dataclasses.replace(grid, names=["", *grid.names])
        raise grid.error(
            row := filled.argmax(),
            f"{quoted(grid.text(index, row))} is beyond the {count} columns of the header; a cell "
            f"with {body.separator!r} in it needs quotes",
        )
    named = max(index for index, name in enumerate(grid.names, 1) if name.strip())
    if short := _short_rows(grid, body, named):
        warn_caller(
            f"{grid.place(short[0])}: fewer cells than the header has ({len(short):,} such "
            f"line{'s' * (len(short) > 1)}); the last columns are read as blank"
        )
    return grid


def _short_rows(grid: Grid, body: _Body, width: int) -> list[int]:
    """pandas pads a short row with blanks, so the lines that end in one are looked at again."""
    if grid.typed(width - 1) is not None or "" not in (last := grid.cells(width - 1)).texts:
        return []
    lines = body.text.splitlines()
    is_single = np.diff(grid.lines, append=len(lines) + 1) == 1
    rows = np.flatnonzero((last.codes == last.texts.index("")) & is_single)
    records = _records((lines[line - 1] for line in grid.lines[rows].tolist()), body.separator)
    return [int(rows[read - 1]) for cells, read in records if 1 < len(cells) < width and any(cells)]
