"""A column of cells. Meaning is given to each distinct text once, so long tables stay fast."""

import abc
import datetime
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

_FEW = 16
_SAMPLE = 512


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
    @functools.cached_property
    def coded(self) -> Coded:
        return self._code()

    @functools.cached_property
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
        if values.dtype.kind not in "biufMm" or values.itemsize > 8:
            return code_texts([v if type(v) is str else as_text(v) for v in values.tolist()])
        codes, examples = factorize(values.view(f"u{values.itemsize}"))
        if values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[us]").astype(object)
        return Coded(codes, [as_text(value) for value in values[examples]])

    def _numbers(self) -> Float[np.ndarray, " row"] | None:
        return self.values.astype(float) if self.values.dtype.kind in "iuf" else None


def factorize(*keys: Int[np.ndarray, " row"]) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    """A code for each row's keys, and one row that has each code."""
    count = len(keys[0])
    if count > _SAMPLE and (found := _factorize_few(keys)):
        return found
    runs = np.flatnonzero(_changes(keys))  # a subject's rows mostly come together
    heads = [key[runs] for key in keys]
    order = np.argsort(heads[0]) if len(keys) == 1 else np.lexsort(heads[::-1])
    is_new = _changes([head[order] for head in heads])
    codes = np.empty(len(runs), np.int32)
    codes[order] = np.cumsum(is_new) - 1
    return np.repeat(codes, np.diff(runs, append=count)), runs[order[is_new]]


def _factorize_few(keys: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """With few distinct values, comparing every row with each is quicker than sorting."""
    count = len(keys[0])
    if len(np.unique(keys[0][:: count // _SAMPLE])) > _FEW:
        return None
    codes, left, examples = np.zeros(count, np.uint8), np.ones(count, bool), []
    while left[row := int(left.argmax())]:
        if len(examples) == _FEW:
            return None
        codes += left.view(np.uint8)
        left &= functools.reduce(np.logical_or, (key != key[row] for key in keys))
        examples.append(row)
    codes -= 1
    return codes, np.array(examples)


def _changes(keys: Sequence[np.ndarray]) -> Bool[np.ndarray, " row"]:
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return changes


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
