"""Named columns of cells, and where each row stood in its source."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from jaxtyping import Int

from ..._errors import CTBNError, index_of, quoted, warn_caller
from .columns import CodedColumn, Column, code_texts

MAX_BYTES = 2**30
MAX_CELLS = 2**27
MAX_TITLE_ROWS = 100

Headers = Sequence[Sequence[str]]
"""The header is the first row that has all the names of one of these lists."""

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", ".", "?"}


@dataclasses.dataclass(frozen=True)
class Grid:
    source: str
    names: Sequence[str]
    column: Callable[[int], Column]
    """Reads a column when it is first asked for, so that extra columns cost little."""
    lines: Int[np.ndarray, " row"]
    line_word: str = "line"
    separator: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", functools.cache(self.column))

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def error(self, row: int, cause: object) -> CTBNError:
        return CTBNError(f"{self.place(row)}: {cause}")

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Grid":
        return dataclasses.replace(
            self, column=lambda index: self.column(index).take(rows), lines=self.lines[rows]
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


def fullest(rows: Sequence[Sequence[str]]) -> int:
    """The likeliest header where none has the wanted names, so that an error can list its own."""
    return int(np.argmax([sum(bool(cell.strip()) for cell in row) for row in rows]))


def warn(message: str) -> None:
    warn_caller(message)


def check_cells(count: int, source: str, limit: int | None = None) -> None:
    if count > (limit := limit or MAX_CELLS):
        raise CTBNError(f"{source}: the table is over the limit of {limit:,} cells")


def grid_of_rows(
    source: str,
    names: Sequence[str],
    rows: Sequence[Sequence[str]],
    lines: Sequence[int],
    line_word: str = "line",
    separator: str | None = None,
) -> Grid:
    """A grid from rows of text. A row that stops short is blank from there on."""
    check_cells(len(rows) * len(names), source)

    def column(index: int) -> Column:
        return CodedColumn(code_texts([row[index] if index < len(row) else "" for row in rows]))

    return Grid(source, names, column, np.asarray(lines, np.int64), line_word, separator)
