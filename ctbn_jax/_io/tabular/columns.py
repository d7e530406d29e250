"""A column of cells. Meaning is given to each distinct text once, so long tables stay fast."""

import abc
import datetime
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

PADDING = 64
"""The zero bytes that must end a `ByteColumn`'s text, and its widest cell read without Python."""

_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")
_FEW = 8


class Coded(NamedTuple):
    """Each row's cell, as a position among texts. Every text is used."""

    codes: Int[np.ndarray, " row"]
    texts: list[str]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Coded":
        codes, examples = factorize(self.codes[rows])
        return Coded(codes, [self.texts[code] for code in self.codes[rows[examples]]])


class Column(abc.ABC):
    @cached_property
    def coded(self) -> Coded:
        return self._code()

    @cached_property
    def numbers(self) -> Float[np.ndarray, " row"] | None:
        """The cells, if every one is a plain and finite number."""
        numbers = self._numbers()
        return numbers if numbers is not None and np.isfinite(numbers).all() else None

    @property
    def instants(self) -> Shaped[np.ndarray, " row"] | None:
        """The cells, if the source already holds them all as dates or as durations."""
        return None

    def cell(self, row: int) -> str:
        return self.coded.texts[self.coded.codes[row]]

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Column":
        return CodedColumn(self.coded.take(rows))

    @abc.abstractmethod
    def _code(self) -> Coded: ...

    def _numbers(self) -> Float[np.ndarray, " row"] | None:
        return None


class CodedColumn(Column):
    def __init__(self, coded: Coded) -> None:
        self._coded = coded

    def _code(self) -> Coded:
        return self._coded


class ArrayColumn(Column):
    """Cells of any type: numbers, dates, text or Python objects."""

    def __init__(self, values: Shaped[np.ndarray, " row"]) -> None:
        self.values = values

    @property
    def instants(self) -> Shaped[np.ndarray, " row"] | None:
        is_time = self.values.dtype.kind in "Mm" and not np.isnat(self.values).any()
        return self.values if is_time else None

    def take(self, rows: Int[np.ndarray, " kept"]) -> Column:
        return ArrayColumn(self.values[rows])

    def _code(self) -> Coded:
        values = self.values
        if values.dtype.kind not in "biufMm":
            return code_texts([v if type(v) is str else as_text(v) for v in values.tolist()])
        codes, examples = factorize(values.view(f"u{values.itemsize}"))
        if values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[us]").astype(object)
        return Coded(codes, [as_text(value) for value in values[examples]])

    def _numbers(self) -> Float[np.ndarray, " row"] | None:
        return self.values.astype(float) if self.values.dtype.kind in "iuf" else None


class ByteColumn(Column):
    """Cells that still lie in a file's UTF-8 text, read eight bytes at a time."""

    def __init__(
        self, text: bytes, starts: Int[np.ndarray, " row"], ends: Int[np.ndarray, " row"]
    ) -> None:
        self.text, self.starts, self.widths = text, starts, ends - starts

    def cell(self, row: int) -> str:
        return self.text[self.starts[row] : self.starts[row] + self.widths[row]].decode()

    def take(self, rows: Int[np.ndarray, " kept"]) -> Column:
        return ByteColumn(self.text, self.starts[rows], self.starts[rows] + self.widths[rows])

    def _words(self) -> list[Int[np.ndarray, " row"]] | None:
        widest = int(self.widths.max(initial=1))
        if widest > PADDING:
            return None
        words = []
        for offset in range(0, widest, 8):
            anywhere = np.ndarray(len(self.text) - 7 - offset, "<u8", self.text, offset, (1,))
            word = anywhere[self.starts]
            word &= _FIRST_BYTES.take(self.widths - offset, mode="clip")
            words.append(word)
        return words

    def _code(self) -> Coded:
        if (words := self._words()) is None:
            return code_texts([self.cell(row) for row in range(len(self.starts))])
        codes, examples = factorize(words[0])
        for word in words[1:]:
            more, kinds = factorize(word)
            codes, examples = factorize(codes.astype(np.int64) * len(kinds) + more)
        cells = _joined([word[examples] for word in words]).tolist()
        return Coded(codes, list(map(bytes.decode, cells)))

    def _numbers(self) -> Float[np.ndarray, " row"] | None:
        if (words := self._words()) is None:
            return None
        cells = _joined(words)
        if (cells.view(np.uint8) == ord("_")).any():  # Python would read 1_0 as 10
            return None
        try:
            return cells.astype(float)
        except ValueError:
            return None


def _joined(words: list[Int[np.ndarray, " row"]]) -> Shaped[np.ndarray, " row"]:
    return np.stack(words, axis=1).view(f"S{8 * len(words)}")[:, 0]


def factorize(keys: Int[np.ndarray, " row"]) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    """A code for each key, counting from the least, and one row that has each code."""
    ordered = np.sort(keys)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    if len(distinct) <= _FEW:  # comparing with each is quicker than searching
        codes = np.zeros(len(keys), np.uint8)
        for key in distinct[1:]:
            codes += keys >= key
        return codes, np.array([np.argmax(codes == c) for c in range(len(distinct))], np.intp)
    runs = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    codes = np.searchsorted(distinct, keys[runs])
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = runs
    return np.repeat(codes, np.diff(runs, append=len(keys))), examples


def code_texts(cells: Sequence[str]) -> Coded:
    positions = {text: code for code, text in enumerate(dict.fromkeys(cells))}
    return Coded(np.fromiter(map(positions.get, cells), np.intp, len(cells)), list(positions))


def as_text(value: Any) -> str:
    """A frame's or a sheet's cell as a CSV file would hold it. Every kind of null is blank."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, float | np.floating) and np.isnan(value):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
        sign = "-" * (value < datetime.timedelta(0))
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return str(value)
