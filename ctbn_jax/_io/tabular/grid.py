"""Named columns of cells, and where each row stood in its source.

Meaning is given to each distinct text once, so long tables stay fast.
"""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from ..._errors import CTBNError, index_of, quoted

MAX_BYTES = 2**30
MAX_CELLS = 2**27
MAX_TITLE_ROWS = 100

Headers = Sequence[Sequence[str]]
"""The header is the first row that has all the names of one of these lists."""

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", ".", "?"}


class Coded(NamedTuple):
    """Each row's cell, as a position among texts. They stand in the order of their first use."""

    codes: Int[np.ndarray, " row"]
    texts: list[str]

    def first_row(self, code: int | np.integer) -> int:
        return int(np.argmax(self.codes == code))

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Coded":
        codes, used = pd.factorize(self.codes[rows])
        return Coded(codes, [self.texts[code] for code in used.tolist()])

    def each(self, meaning: Callable[[str], Any]) -> Shaped[np.ndarray, " row"]:
        return np.array(list(map(meaning, self.texts)))[self.codes]


def code_texts(cells: Iterable[str]) -> Coded:
    codes, texts = pd.factorize(np.fromiter(cells, object))
    return Coded(codes, texts.tolist())


def stacked(columns: Sequence[Coded]) -> Coded:
    """One column under another."""
    merged = code_texts(text for column in columns for text in column.texts)
    starts = np.cumsum([0, *(len(column.texts) for column in columns)])
    codes = [
        column.codes.astype(int) + start for column, start in zip(columns, starts, strict=False)
    ]
    return Coded(merged.codes[np.concatenate(codes)], merged.texts)


def where(condition: Bool[np.ndarray, " row"], chosen: Coded, other: Coded) -> Coded:
    return stacked([chosen, other]).take(np.arange(len(condition)) + len(condition) * ~condition)


@dataclasses.dataclass(frozen=True)
class Grid:
    source: str
    names: Sequence[str]
    cells: Callable[[int], Coded]
    """A column as text, read when it is first asked for, so that extra columns cost little."""
    typed: Callable[[int], Shaped[np.ndarray, " row"] | None]
    """A column that the source already holds as numbers, dates or durations, with no blank."""
    lines: Int[np.ndarray, " row"]
    line_word: str = "line"
    separator: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", functools.cache(self.cells))

    def text(self, index: int, row: int | np.integer) -> str:
        codes, texts = self.cells(index)
        return texts[codes[row]]

    def place(self, row: int | np.integer) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def error(self, row: int | np.integer, cause: object) -> CTBNError:
        return CTBNError(f"{self.place(row)}: {cause}")

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Grid":
        return dataclasses.replace(
            self,
            cells=lambda index: self.cells(index).take(rows),
            typed=lambda index: None if (values := self.typed(index)) is None else values[rows],
            lines=self.lines[rows],
        )

    def with_columns(self, columns: dict[int, tuple[str, Coded]]) -> "Grid":
        """With these names and cells in place of some columns, or after the last."""
        names = dict(enumerate(self.names)) | {i: name for i, (name, _) in columns.items()}
        return dataclasses.replace(
            self,
            names=list(names.values()),
            cells=lambda index: columns[index][1] if index in columns else self.cells(index),
            typed=lambda index: None if index in columns else self.typed(index),
        )

    def find(self, name: str, taken: Collection[int | None] = ()) -> int | None:
        """The column of this name or, failing that, of this name in another letter case."""
        for spell in (str, tidy, folded_name):
            wanted = spell(name)
            found = [i for i, n in enumerate(self.names) if i not in taken and spell(n) == wanted]
            if len(found) > 1:
                raise CTBNError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                    f"{quoted(name)}"
                )
            if found:
                return found[0]
        return None

    def first_of(self, *names: str) -> int | None:
        return next((index for index in map(self.find, names) if index is not None), None)

    def require(self, name: str, advice: str = "") -> int:
        if (index := self.find(name)) is not None:
            return index
        try:
            return index_of(name, [n for n in self.names if n], "a column")
        except CTBNError as error:
            raise CTBNError(f"{self.source}: {error}{advice}") from None


def tidy(text: str) -> str:
    """Text without stray spaces and invisible marks, and with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def unguarded(text: str) -> str:
    """Text without the apostrophe that kept a spreadsheet from running it."""
    return text[1:] if re.match(r"'+[-=+@\s]", text) else text


def folded_name(name: str) -> str:
    """What `PatientID`, `patient_id` and `Patient id` share."""
    return unguarded(tidy(name)).replace("_", "").replace(" ", "").casefold()


def is_missing(text: str) -> bool:
    return tidy(text).casefold() in _MISSING


def is_header(cells: Iterable[str], headers: Headers) -> bool:
    present = set(map(folded_name, cells))
    return any(all(folded_name(name) in present for name in names) for names in headers)


def find_header(rows: Sequence[Sequence[str]], headers: Headers) -> int:
    """Where no row has the wanted names, the one with most words, for an error to list."""
    found = next((index for index, row in enumerate(rows) if is_header(row, headers)), None)
    words = ([cell for cell in row if any(map(str.isalpha, cell))] for row in rows)
    return int(np.argmax(list(map(len, words)))) if found is None else found


def check_cells(count: int, source: str, limit: int | None = None) -> None:
    if count > (limit := limit or MAX_CELLS):
        raise CTBNError(f"{source}: the table is over the limit of {limit:,} cells")
